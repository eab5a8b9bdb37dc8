"""A robot's own controller: watched, shadowed, tested against, and fallen back on."""

import json

import numpy as np
import onnx.parser
import pytest

from fawac.bundle import read_bundle, write_bundle
from fawac.bundle.manifest import NO_LIMIT
from fawac.errors import ConfigError, InvalidRequestError
from fawac_client import CallError, Client, FixedAction, LocalPolicy, OwnAction
from fawac_client.admin import AdminClient
from tests.support import Server, eventually, free_port, mirror_bundle, monitor_bundle, refusal

CALM, DANGER, NOVEL = [0, 0, 0], [0, 9, 0], [0, 0, 9]
NAMES = {"observation_names": ["x", "v", "n"], "action_names": ["push"]}
NO_ACTION_GRAPH = """
    <ir_version: 8, opset_import: ["": 17]>
    sensors (float[N, 3] observation) => (float[N, 0] action, float[N] cost_value, float[N] risk,
             float[N] novelty, float[N, 0] recovery_action)
    <int64[1] zero = {0}, int64[1] one = {1}, int64 first = {0}> {
        action = Slice (observation, zero, zero, one)
        recovery_action = Identity (action)
        cost_value = Gather <axis = 1> (observation, first)
        risk = Identity (cost_value)
        novelty = Identity (cost_value)
    }"""
PLACES = pytest.mark.parametrize("on_robot", [False, True])


@pytest.fixture
def bundles(tmp_path):
    return monitor_bundle(tmp_path / "own", **NAMES), mirror_bundle(tmp_path / "new", **NAMES)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    both = monitor_bundle(folder / "own", **NAMES), mirror_bundle(folder / "new", **NAMES)
    with Server(folder, *both, "--shield") as server:
        yield server


def client_of(server, robot="r", **options):
    return Client(server.address, robot_id=robot, deadline=20, **options)


@PLACES
def test_a_monitor_gives_the_action_back_bit_for_bit_and_never_shields(server, on_robot):
    with client_of(server, f"watched {on_robot}", on_robot=on_robot) as client:
        for own in (
            np.float32([0.1]),
            np.array([1 / 3]),
            np.array([-0.0]),
            np.array([1e6 + 0.1]),
        ) * 2:
            decision = client.act(DANGER, 0, 0, own_action=own)
            assert decision.action.tobytes() == own.tobytes() and decision.is_own_action
            assert not (decision.feasible or decision.shielded)
        assert "infeasible" in decision.alerts
        assert client.act(CALM, 0, 0, own_action={"push": 0.1}).action_by_name == {"push": 0.1}

        for wrong, words in [
            (None, "as own_action"),
            ([1, 2], "1 numbers"),
            ({"pull": 1}, "'pull'"),
        ]:
            with pytest.raises(CallError, match=words):
                client.act(CALM, 0, 0, own_action=wrong)


@PLACES
def test_a_policy_gives_its_own_action(server, on_robot):
    with client_of(server, f"driven {on_robot}", policy="new", on_robot=on_robot) as client:
        decision = client.act(CALM, own_action=[0.25])
        assert (decision.action.tolist(), decision.is_own_action) == ([1], False)


def test_on_the_wire_with_no_robot_id(server):
    response = server.act(own_action=[0.1], shield=True, value=9)
    assert (response.action, response.shielded) == ([np.float32(0.1)], False)
    assert refusal(server.act, own_action=[np.nan])[0] == "INVALID_ARGUMENT"


def test_the_own_action_is_a_fallback(server, bundles):
    with Client(f"127.0.0.1:{free_port()}", deadline=0.1, fallback=OwnAction()) as client:
        decision = client.act(CALM, own_action=[1 / 3])
        assert (decision.action[0], decision.source, decision.feasible) == (1 / 3, "own", False)
        with pytest.raises(InvalidRequestError, match="give own_action"):
            client.act(CALM)

    options = {"policy": "new", "fallback": OwnAction(), "fall_back_on": ["out_of_distribution"]}
    with client_of(server, "latched", shield=False, **options) as client:
        assert client.act([np.nan, 0, 0], own_action=[0.5]).action[0] == 0.5
        actions = [client.act(NOVEL, 0, 0, own_action=[step]).action[0] for step in range(2, 9)]
        assert actions == [1, 1, 1, 1, 6, 7, 8]
    with pytest.raises(ConfigError, match="use OwnAction"):
        LocalPolicy(bundles[0])


@PLACES
def test_an_own_action_that_is_not_finite_is_a_bad_signal(server, on_robot):
    with client_of(
        server, f"nan {on_robot}", on_robot=on_robot, fallback=FixedAction([0])
    ) as client:
        for observation in (CALM, [np.nan, 0, 0]):
            decision = client.act(observation, 0, 0, own_action=[np.nan])
            assert (decision.action[0], decision.feasible) == (0, False)
            assert "bad_signal" in decision.alerts


@PLACES
def test_sensors_alone_take_any_action_but_nan(serve, on_robot, tmp_path):
    sensors = {"action_dim": 0, "action_low": [], "action_high": []}
    manifest = read_bundle(monitor_bundle(tmp_path / "a")).manifest.model_copy(update=sensors)
    model = onnx.parser.parse_model(NO_ACTION_GRAPH).SerializeToString()
    with client_of(
        serve(write_bundle(tmp_path / "a", manifest, model).folder), on_robot=on_robot
    ) as client:
        assert client.act(CALM).action.size == 0
        assert client.act(CALM, own_action={"b": 0.1, "a": 2}).action_by_name == {"b": 0.1, "a": 2}
        with pytest.raises(CallError, match="finite"):
            client.act(CALM, own_action=[np.nan])


@PLACES
def test_a_robot_with_no_own_action_falls_back_in_a_monitors_arm(serve, bundles, on_robot):
    server = serve(*bundles, "--split=own=1000000", "--split=new=1")
    with client_of(server, on_robot=on_robot, fallback=FixedAction([0])) as client:
        decision = client.act(CALM)
        assert (decision.source, decision.feasible) == ("fixed", False)
        assert "as own_action" in str(decision.error)


def test_a_shadow_is_compared_with_the_own_action(serve, bundles):
    server = serve(*bundles, "--shadow=new")
    assert server.act(own_action=[0.0]).action == [0]
    distance = "fawac_shadow_action_distance_sum"
    assert eventually(lambda: server.metric(distance)) == 0.25  # 1 in a range of 4.


def arms_of(server):
    with AdminClient(server.address) as admin:
        return {arm["policy"]: arm for arm in json.loads(admin.report_json())["arms"]}


def test_the_guardrail_hands_the_fleet_back_to_its_own_controller(serve, bundles):
    server = serve(*bundles, "--split=own=1", "--split=new=1")

    def drive(robot):
        with client_of(server, robot) as client:
            decision = client.act(CALM, own_action=[0.25])
            client.end_episode(1, 0 if decision.is_own_action else 40)
            return decision.action[0]

    assert {drive(f"r{number}") for number in range(80)} == {0.25, 1}
    eventually(lambda: server.metric("fawac_open_alerts", kind="arm_stopped", policy="new"))
    assert {drive(f"r{number}") for number in range(20)} == {0.25}


@PLACES
@pytest.mark.parametrize(
    ("observation", "applied", "counted"),
    [
        (CALM, -1, "overridden"),
        (CALM, 0.9, "overridden"),  # Near the policy's 1, but the very action of its own.
        (CALM, 0.95, "episodes"),  # A limiter.
        (DANGER, -1, "episodes"),  # The policy's alert came first.
    ],
)
def test_an_episode_that_something_else_drove_is_counted_apart(
    serve, bundles, on_robot, observation, applied, counted
):
    server = serve(*bundles, "--split=new=1000000", "--split=own=1")
    with client_of(server, on_robot=on_robot, fallback=OwnAction()) as client:
        for step in range(18):
            seen = [np.nan, 0, 0] if step == 9 else observation  # It does not end a takeover.
            client.act(seen, 1, 2, [applied] if step > 6 else None, own_action=[0.9])
        assert client.end_episode(1, 2)
    arm = eventually(lambda: (arm := arms_of(server)["new"])[counted] and arm)
    assert arm["episodes"] + arm["overridden"] == 1
    assert server.metric("fawac_episodes_total", ending="over_limit") == arm["episodes"]


def test_a_monitor_with_no_cost_is_no_arm(serve, tmp_path, bundles):
    faults_only = monitor_bundle(tmp_path / "faults", cost_limit=NO_LIMIT, **NAMES)
    with (
        AdminClient(serve(faults_only, bundles[1]).address) as admin,
        pytest.raises(CallError, match="no cost"),
    ):
        admin.start("test", {"faults": 1, "new": 1})
