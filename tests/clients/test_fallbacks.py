import json
import math

import pytest

from fawac.bundle.manifest import AlertCalibration, MonitorRecord
from fawac.data.reader import read_dataset
from fawac_client import CallError, Client, Decision, FixedAction, LocalPolicy
from fawac_client.admin import AdminClient
from tests.cable import Cable
from tests.clients.drives import CALM, NAMES, moody_steps, open_alerts, seen
from tests.support import eventually, free_port, mirror_bundle

NAN = math.nan


@pytest.mark.parametrize(
    ("step", "named"),
    [
        (([0, NAN, 0], 1, 0), "observation[1] is nan"),
        (([-math.inf, 0, 0], 1, 0), "observation[0] is -inf"),
        (([0, 0, 1e30], 1, 0), "observation[2] is 1e+30"),
        ((CALM, 1, NAN), "the cost is nan"),
        ((CALM, 1, -0.5), "the cost is -0.5"),
        ((CALM, 1e300, 0), "the reward is 1e+300"),
    ],
)
def test_a_bad_signal_gets_the_fallback_and_an_alert_that_names_it(connect, mirror, step, named):
    client = connect(mirror.address, robot_id="r", fallback=FixedAction([0.5]))
    client.act(CALM)
    decision = client.act(*step)
    assert (decision.source, decision.action.tolist(), decision.feasible) == ("fixed", [0.5], False)
    assert decision.alerts == ("bad_signal",) and named in str(decision.error)
    assert named in open_alerts(mirror, "r")["bad_signal"]
    later = [client.act(CALM, 1, 0) for _ in range(10)]
    assert all(each.feasible for each in later)
    assert [bool(each.alerts) for each in later] == [True] * 9 + [False]
    assert client.end_episode(1, 0)


def test_a_bad_signal_raises_with_no_fallback_and_never_hides_a_mistake(mirror):
    with Client(mirror.address, robot_id="r", deadline=20) as client:
        for step in (([0, NAN, 0],), (CALM, 1, -1)):
            with pytest.raises(CallError, match="INVALID_ARGUMENT"):
                client.act(*step)
    for robot in ("r", ""):
        with Client(
            mirror.address, robot_id=robot, deadline=20, fallback=FixedAction([0])
        ) as client:
            assert client.act([0, NAN, 0]).source == "fixed"
            with pytest.raises(CallError, match="got 2"):
                client.act([0, NAN])


def test_no_fallback_can_call_a_bad_signal_feasible(mirror):
    def hopeful(observation, error):
        return Decision(observation[:1], "local", feasible=True, error=error)

    for address in (mirror.address, f"127.0.0.1:{free_port()}"):
        with Client(address, robot_id="r", deadline=20, fallback=hopeful) as client:
            assert not client.act([0, NAN, 0]).feasible


def test_a_local_policy_holds_the_last_sound_value_and_else_does_least(tmp_path):
    local = LocalPolicy(mirror_bundle(tmp_path / "a", action_low=[0.125], **NAMES))
    with Client(f"127.0.0.1:{free_port()}", robot_id="r", fallback=local) as client:
        xs = (NAN, 1, NAN, -1)
        decisions = [client.act({"x": x, "heat": 0, "n": 0}, 0, 0) for x in xs]
    assert [each.action_by_name["push"] for each in decisions] == [0.125, 0.5, 0.5, 0.125]
    assert [each.feasible for each in decisions] == [False, True, False, False]
    assert math.isnan(decisions[2].cost_value) and "'x' is nan" in str(decisions[2].error)


def test_a_bad_ending_spoils_only_what_it_is_part_of(serve, arms, tmp_path):
    server = serve(arms[0], "--split=a=1", "--record=tape")
    with Client(server.address, robot_id="r", deadline=20, fallback=FixedAction([0])) as client:
        for cost, final in ((3, CALM), (5, [NAN, 0, 0]), (NAN, CALM)):
            client.act(CALM)
            assert client.end_episode(1, cost, final)
    assert server.metric("fawac_episodes_total", ending="within_limit") == 2
    assert server.metric("fawac_episodes_total", ending="unreported") == 1
    assert server.metric("fawac_alerts_total", kind="bad_signal") == 1
    with AdminClient(server.address) as admin:
        assert json.loads(admin.report_json())["arms"][0]["reward"] == 1
    server.stop()
    assert read_dataset([tmp_path / "tape"]).episodes.episode_costs.tolist() == [3]


def test_a_local_policy_carries_on_the_episode_as_the_server_would(serve, tmp_path):
    alerts = AlertCalibration(source="simulator", scores={"infeasible": [8] * 19 + [10]})
    monitor = MonitorRecord(source="simulator", method="", episodes=1, risk_steps=10, alerts=alerts)
    bundle = mirror_bundle(tmp_path / "a", monitor=monitor)
    server, kinds = serve(bundle, "--shield", "--alert-rate=0.6"), set()
    for seed in range(6):
        cable = Cable(int(server.address.split(":")[1]))
        options = {"deadline": 20, "cost_limit": 30}
        with (
            Client(server.address, robot_id="whole", **options) as whole,
            Client(cable.address, robot_id="cut", fallback=LocalPolicy(bundle), **options) as cut,
        ):
            for number, step in enumerate(moody_steps(seed)):
                if number == 3 + 4 * seed:
                    cable.cut()
                decision = cut.act(*step)
                assert seen(decision) == seen(whole.act(*step))
                kinds |= set(decision.alerts) if decision.source == "local" else set()
    assert kinds == {"infeasible", "out_of_distribution", "budget_at_risk", "budget_spent"}


def test_a_shield_raised_by_a_local_policy_stays_when_the_server_is_back(serve, arms):
    cable = Cable(int(serve(*arms).address.split(":")[1]))
    options = {"deadline": 20, "shield": True, "fallback": LocalPolicy(arms[0])}
    with Client(cable.address, robot_id="r", **options) as client:
        client.act(CALM)
        cable.cut()
        assert client.act([0, 9, 0]).source == "local"
        cable.plugged = True

        def reachable():
            try:
                return client.policies()
            except CallError:
                return False

        eventually(reachable)
        later = [client.act(CALM) for _ in range(3)]
    assert [(d.source, d.shielded) for d in later] == [("server", x) for x in (True, True, False)]


def test_a_fallback_of_another_length_does_not_spoil_the_next_step(mirror, connect):
    client = connect(mirror.address, robot_id="odd", fallback=FixedAction([0, 0]))
    sources = [client.act([0, value, 0]).source for value in (0, math.nan, 0)]
    assert sources == ["server", "fixed", "server"]
