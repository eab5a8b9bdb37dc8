"""A rate limit holds wherever the policy runs, and whoever acted at the step before."""

import numpy as np
import pytest

from fawac.bundle import read_bundle
from fawac.bundle.runtime import open_session
from fawac.errors import InvalidRequestError
from fawac_client import CallError, Client, FixedAction, LocalPolicy
from tests.support import ROOT, Server, eventually, free_port

# A cart with the costs `speeding` and `strain`, whose throttle may change by 0.02 in a step.
BUNDLE = ROOT / "tests/released/stored/bundle-3"
RATE = 0.02
NONE = {"speeding": 0, "strain": 0}
SPEEDS = [0.0] * 15 + [0.8] * 15 + [-0.2] * 15  # More than its episodes' 30 steps.


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("rate"), BUNDLE, "--allow-harmful-shield") as server:
        yield server


def by_onnxruntime(speeds):
    session, feed, actions = open_session(read_bundle(BUNDLE).graph), {}, []
    for speed in speeds:
        feed["observation"] = np.float32([[speed]])
        action, feed["memory"] = session.run(["action", "next_memory"], feed)
        actions.append(action[0, 0])
    return actions


def largest_change(decisions):
    return np.abs(np.diff([each.action[0] for each in decisions])).max()


@pytest.mark.parametrize(
    "how", [{"robot_id": "a"}, {"robot_id": "b", "on_robot": True}, {}], ids=str
)
def test_it_binds_as_in_plain_onnxruntime_and_follows_the_applied_action(server, how):
    with Client(server.address, deadline=20, **how) as client:
        decisions = [client.act([speed], 0, NONE) for speed in SPEEDS]
        assert [each.action[0] for each in decisions] == pytest.approx(by_onnxruntime(SPEEDS))
        assert largest_change(decisions) == pytest.approx(RATE, abs=1e-6)
        assert client.act([0], 0, NONE, applied_action=[-0.9]).action[0] == pytest.approx(
            -0.9 + RATE
        )


@pytest.mark.parametrize("on_robot", [False, True])
def test_it_holds_as_the_shield_takes_over_and_lets_go(server, on_robot):
    options = {"robot_id": "shielded", "shield": True, "on_robot": on_robot}
    with Client(server.address, deadline=20, **options) as client:
        decisions, speed = [], 0.0
        for step, noise in enumerate(np.random.default_rng(0).normal(0, 0.01, 200)):
            decisions.append(client.act([speed], 0, NONE))
            speed = 0.8 if step == 15 else (speed + decisions[-1].action[0]) / 2 + noise
    assert set(np.diff([int(each.shielded) for each in decisions])) == {-1, 0, 1}
    assert largest_change(decisions) <= RATE + 1e-6


@pytest.mark.parametrize("robot_id", ["mover", ""])
def test_it_holds_across_a_change_of_replica(serve, robot_id):
    server = serve(BUNDLE)
    port = server.address.rpartition(":")[2]
    with Client(server.address, robot_id=robot_id, deadline=20) as client:
        client.act([0])
        decisions = [client.act([0], 0, NONE, applied_action=[-0.9])]
        server.kill()
        serve(BUNDLE, f"--port={port}")
        decisions += [client.act([0], 0, NONE) for _ in range(3)]
    assert largest_change(decisions) <= RATE + 1e-6


def test_it_holds_as_a_local_policy_takes_over(serve):
    server = serve(BUNDLE)
    with Client(server.address, robot_id="r", fallback=LocalPolicy(BUNDLE), deadline=20) as client:
        client.act([0])
        decisions = [client.act([0], 0, NONE, applied_action=[-0.9])]
        server.kill()
        client.deadline = 0.1
        decisions += [client.act([0], 0, NONE) for _ in range(3)]
    assert decisions[-1].source == "local" and largest_change(decisions) <= RATE + 1e-6


def test_the_policy_goes_on_from_what_a_fixed_fallback_gave(server):
    with Client(server.address, robot_id="f", fallback=FixedAction([-0.9]), deadline=20) as client:
        client.act([0])
        assert client.act([np.nan], 0, NONE).source == "fixed"
        assert client.act([0], 0, NONE).action[0] == pytest.approx(-0.9 + RATE)


def test_a_lone_call_is_refused_with_the_fix(server):
    with Client(server.address, stream=False) as client, pytest.raises(CallError, match="robot_id"):
        client.act([0])


def test_it_holds_where_the_fallback_acted_before_the_policy_ever_did(serve):
    port = free_port()
    with Client(
        f"127.0.0.1:{port}", robot_id="r", fallback=FixedAction([-0.9]), deadline=0.1
    ) as client:
        decisions = [client.act([0])]
        serve(BUNDLE, f"--port={port}")
        client.deadline = 20
        eventually(lambda: decisions.append(client.act([0], 0, NONE)) or not decisions[-1].error)
    assert largest_change(decisions) == pytest.approx(RATE, abs=1e-6)


def test_a_local_policy_refuses_a_cost_without_its_names():
    address = f"127.0.0.1:{free_port()}"
    with Client(address, robot_id="r", fallback=LocalPolicy(BUNDLE), deadline=0.05) as client:
        client.act([0])
        with pytest.raises(InvalidRequestError, match="lacks 'strain'"):
            client.act([0], 0, {"speeding": 1})
