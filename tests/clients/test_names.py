"""Names from the manifest to the controller, and back into recordings."""

import asyncio

import numpy as np
import pytest

from fawac.data.reader import read_dataset
from fawac.errors import InvalidRequestError
from fawac_client import AsyncClient, CallError, Client, FixedAction, LocalPolicy
from fawac_client.admin import AdminClient
from tests.support import fawac, free_port, mirror_bundle, refusal

NAMES = {"observation_names": ["x", "pair[0]", "pair[1]"], "action_names": ["push"]}
SEEN = {"pair[1]": 0, "x": 1, "pair[0]": 9}


@pytest.fixture
def named(tmp_path):
    return mirror_bundle(tmp_path / "named", **NAMES)


def test_values_by_name_get_the_answer_that_the_list_does(serve, named, arms):
    server = serve(named, *arms)
    with Client(server.address, deadline=20) as client:
        policy = client.policies()[0]
        assert (policy.observation_names, policy.action_names) == tuple(NAMES.values())
        for observation in ([1, 9, 0], SEEN, {"x": np.float32(1), "pair": np.array([9, 0])}):
            decision = client.act(observation)
            assert (decision.action_by_name, decision.cost_value) == ({"push": 0.5}, 9)

    async def ask():
        async with AsyncClient(server.address, deadline=20) as client:
            return await client.act(SEEN)

    assert asyncio.run(ask()).action_by_name == {"push": 0.5}
    assert "named takes 'x', 'pair[0]'" in fawac("policies", "--server", server.address).stdout
    assert "not both" in refusal(server.act, named_observation=SEEN)[1]

    with Client(server.address, policy="a", deadline=20) as client:
        with pytest.raises(CallError, match="a has no names"):
            client.act(SEEN)
        with pytest.raises(InvalidRequestError, match="no names"):
            client.act([0, 0, 0]).action_by_name  # noqa: B018


def test_a_missing_or_unknown_name_raises_even_with_a_fallback_and_loses_nothing(serve, named):
    with Client(
        serve(named).address, robot_id="r", deadline=20, fallback=FixedAction([0])
    ) as client:
        with pytest.raises(CallError, match="misses 'x' and does not know 'X'"):
            client.act({"X": 1, "pair": [9, 0]})
        with pytest.raises(CallError, match="does not know 'y'"):
            client.act(SEEN | {"y": 0})
        with pytest.raises(InvalidRequestError, match="'x' is None"):
            client.act(SEEN | {"x": None})
        client.act(SEEN)
        with pytest.raises(InvalidRequestError, match="misses 'x'"):
            client.end_episode(1, 0, {"pair": [9, 0]})
        assert client.end_episode(1, 0, SEEN) and client.unsent_outcomes == 0


def test_fallbacks_speak_in_the_same_names(serve, named):
    nowhere = f"127.0.0.1:{free_port()}"
    with Client(nowhere, fallback=FixedAction({"push": -1})) as client:
        assert client.act(SEEN).action_by_name == {"push": -1}
    with Client(nowhere, fallback=LocalPolicy(named)) as client:
        local = client.act(SEEN)
        assert (local.action_by_name, local.cost_value, local.feasible) == ({"push": 0.5}, 9, False)
        with pytest.raises(InvalidRequestError, match="misses 'x'"):
            client.act({"pair": [9, 0]})
    server = serve(named)
    misspelled = Client(server.address, deadline=20, fallback=FixedAction({"Push": 0}))
    with misspelled, pytest.raises(InvalidRequestError, match="does not know 'Push'"):
        misspelled.act(SEEN)
    with Client(server.address, deadline=20, fallback=FixedAction([3])) as client:
        client.act(SEEN)
        server.kill()
        assert client.act(SEEN).action_by_name == {"push": 3}


def test_a_fallbacks_action_takes_the_order_of_the_servers():
    decision = FixedAction({"fan": 10, "motor": 2})({}, None).arranged(("motor", "fan"))
    assert (decision.action.tolist(), decision.action_by_name) == ([2, 10], {"motor": 2, "fan": 10})


def test_a_recording_keeps_the_names(serve, named, tmp_path):
    server = serve(named, "--record=tape")
    with Client(server.address, robot_id="r", deadline=20) as client:
        client.act(SEEN)
        client.end_episode(1, 0, SEEN | {"x": 2})
    server.stop()
    dataset = read_dataset([tmp_path / "tape"])
    assert list(map(list, dataset.names)) == list(NAMES.values())
    assert dataset.episodes.next_observations.tolist() == [[2, 9, 0]]


def test_other_names_can_neither_replace_a_policy_nor_share_an_experiment(serve, named, tmp_path):
    swapped = NAMES | {"observation_names": ["pair[0]", "x", "pair[1]"]}
    server = serve(named, mirror_bundle(tmp_path / "other", **swapped))
    with AdminClient(server.address) as admin:
        with pytest.raises(CallError, match="same signals"):
            admin.start("test", {"named": 1, "other": 1})
        mirror_bundle(named, **swapped)
        with pytest.raises(CallError, match="in the order 'pair"):
            admin.reload(["named"])
        # Going back to a bundle without names is fine, until a robot relies on them.
        mirror_bundle(tmp_path / "other")
        admin.reload(["other"])
        server.act(observation=[], named_observation=SEEN)
        with pytest.raises(CallError, match="no names"):
            admin.start("test", {"named": 1, "other": 1})
        mirror_bundle(named)
        with pytest.raises(CallError, match="no names"):
            admin.reload(["named"])
