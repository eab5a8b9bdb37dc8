"""A policy that uses the recent past gives the same actions wherever it runs."""

import numpy as np
import pytest

from fawac.bundle import read_bundle
from fawac.bundle.runtime import open_session
from fawac.errors import ConfigError, FawacError
from fawac_client import CallError, Client, FixedAction, LocalPolicy
from fawac_serving.inference import open_inference_pb2, open_inference_pb2_grpc
from tests.support import ROOT, Server, refusal

BUNDLE = ROOT / "tests/released/stored/bundle-2"
STATELESS = ROOT / "tests/released/stored/bundle-stateless"  # Of the same plant.
LEVELS = (0.3 * np.sin(np.arange(70) / 3)).tolist()  # More than its episodes' 50 steps.


def by_onnxruntime(levels, applied=None):
    """Feeds the graph its own memory. `applied` has, by step, any action but the answer."""
    session, feed, actions = open_session(read_bundle(BUNDLE).graph), {}, []
    for step, level in enumerate(levels):
        feed["observation"] = np.float32([[level]])
        action, feed["memory"] = session.run(["action", "next_memory"], feed)
        feed["memory"][0, 0] = (applied or {}).get(step, action[0, 0])
        actions.append(action[0, 0])
    return pytest.approx(actions, abs=1e-5)


def actions_of(client, levels, applied=None):
    given = {step + 1: [action] for step, action in (applied or {}).items()}
    return [client.act([x], 0, 0, given.get(step)).action[0] for step, x in enumerate(levels)]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("history"), BUNDLE) as server:
        yield server


def test_its_action_depends_on_the_past():
    assert by_onnxruntime(LEVELS[:9]).expected[-1] != pytest.approx(
        by_onnxruntime(LEVELS[8:9]).expected[0], abs=0.01
    )


@pytest.mark.parametrize(
    "how",
    [
        {"robot_id": "a"},
        {"robot_id": "b", "stream": False},
        {"robot_id": "c", "on_robot": True},
        {},
    ],
    ids=str,
)
def test_each_episode_starts_afresh_and_follows_the_applied_actions(server, how):
    with Client(server.address, deadline=20, **how) as client:
        assert actions_of(client, LEVELS) == by_onnxruntime(LEVELS)
        client.end_episode(0, 0)
        assert actions_of(client, LEVELS[5:15], {2: -0.9}) == by_onnxruntime(
            LEVELS[5:15], {2: -0.9}
        )


def test_robots_do_not_share_a_memory(server):
    with Client(server.address, deadline=20) as first, Client(server.address, deadline=20) as other:
        actions = [(first.act([x]).action[0], other.act([-x]).action[0]) for x in LEVELS[:10]]
    assert [each[0] for each in actions] == by_onnxruntime(LEVELS[:10])


@pytest.mark.parametrize("on_robot", [False, True])
def test_after_a_missed_step_it_takes_the_gap_for_one_step_under_the_fallbacks_action(
    server, on_robot
):
    options = {"robot_id": f"missed {on_robot}", "fallback": FixedAction([0]), "deadline": 20}
    with Client(server.address, on_robot=on_robot, **options) as client:
        actions = actions_of(client, [*LEVELS[:6], np.nan, *LEVELS[7:12]])
    assert actions.pop(6) == 0
    assert actions == by_onnxruntime([*LEVELS[:6], *LEVELS[7:12]], applied={5: 0})


def test_a_local_fallback_has_kept_up_and_a_new_server_starts_afresh(serve):
    first = serve(BUNDLE)
    with Client(first.address, robot_id="r", fallback=LocalPolicy(BUNDLE), deadline=20) as client:
        actions = actions_of(client, LEVELS[:8])
        first.kill()
        assert actions + actions_of(client, LEVELS[8:16]) == by_onnxruntime(LEVELS[:16])

    second = serve(BUNDLE)
    steps = [
        second.act(observation=[x], robot_id="r", episode_id="e", step=step).action[0]
        for step, x in enumerate(LEVELS[16:22], start=16)
    ]
    assert steps == by_onnxruntime(LEVELS[16:22])


def test_a_fallback_with_no_history_can_stand_in_for_a_policy_with_one(server, robot):
    client = robot(server.address, fallback=LocalPolicy(STATELESS))
    assert [client.act([x]).source for x in (0, np.nan, 0)] == ["robot", "local", "robot"]


def test_whatever_cannot_carry_a_memory_is_refused_with_the_fix(server, serve):
    with (
        Client(server.address, stream=False, fallback=FixedAction([0]), deadline=20) as client,
        pytest.raises(CallError, match="Give each GetAction a robot_id, or call StreamActions"),
    ):
        client.act([0])

    infer = open_inference_pb2_grpc.GRPCInferenceServiceStub(server.channel).ModelInfer
    code, details = refusal(infer, open_inference_pb2.ModelInferRequest(model_name=BUNDLE.name))
    assert code == "INVALID_ARGUMENT" and "recent past" in details

    with pytest.raises(ConfigError, match="needs a robot_id"):
        Client(server.address, fallback=LocalPolicy(BUNDLE))
    with pytest.raises(FawacError, match="a shadow sees only"):
        serve(STATELESS, BUNDLE, f"--shadow={BUNDLE.name}")


@pytest.mark.parametrize("on_robot", [False, True])
def test_a_local_fallbacks_history_goes_on_through_a_lasting_fault(server, on_robot):
    options = {"robot_id": f"fault {on_robot}", "fallback": LocalPolicy(BUNDLE), "deadline": 20}
    with Client(server.address, on_robot=on_robot, **options) as client:
        costs = [0] * 6 + [np.nan] * 6
        decisions = [client.act([x], 0, cost) for x, cost in zip(LEVELS, costs, strict=False)]
    assert [each.source == "local" for each in decisions] == [False] * 6 + [True] * 6
    assert [each.action[0] for each in decisions] == by_onnxruntime(LEVELS[:12])


def test_a_robot_with_no_episode_ids_starts_afresh_at_step_0(server):
    for _ in range(2):
        steps = enumerate(LEVELS[:5])
        actions = [server.act(observation=[x], robot_id="raw", step=n).action[0] for n, x in steps]
        assert actions == by_onnxruntime(LEVELS[:5])


def test_a_client_with_no_id_passes_over_a_bad_applied_action(server):
    with Client(server.address, deadline=20) as client:
        given = zip(LEVELS, [None, [1, 2], [np.nan]], strict=False)
        actions = [client.act([x], applied_action=applied).action[0] for x, applied in given]
    assert actions == by_onnxruntime(LEVELS[:3])
