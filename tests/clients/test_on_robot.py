import asyncio
import json
import math
import signal
import time

import numpy as np
import pytest

from fawac.bundle import SHIPPED_BUNDLES
from fawac.bundle.manifest import AlertCalibration, MonitorRecord
from fawac.data.reader import read_dataset
from fawac.errors import ConfigError
from fawac_client import AsyncClient, CallError, Client, FixedAction, LocalPolicy, Security
from fawac_client.admin import AdminClient
from fawac_client.onboard.uploader import ReportUploader
from tests.clients.drives import CALM, NAMES, moody_steps, open_alerts, seen
from tests.support import BALL_AT_REST, eventually, fetch, mirror_bundle

STEP_METRICS = (
    "fawac_actions_total", "fawac_infeasible_states_total", "fawac_shielded_actions_total",
    "fawac_out_of_distribution_states_total", "fawac_cost_value_bucket", "fawac_alerts_total",
    "fawac_episodes_total", "fawac_open_alerts",
)  # fmt: skip


def figures(server):
    lines = fetch(f"{server.url}/metrics").splitlines()
    return sorted(line for line in lines if line.startswith(STEP_METRICS))


def report(server):
    with AdminClient(server.address) as admin:
        return json.loads(admin.report_json())


def episode(client, reward=1, cost=0):
    decision = client.act(CALM)
    assert client.end_episode(reward, cost)
    return decision


def test_it_acts_counts_alerts_and_records_as_the_server_does(serve, robot, tmp_path):
    alerts = AlertCalibration(source="simulator", scores={"infeasible": [8] * 19 + [10]})
    monitor = MonitorRecord(source="simulator", method="", episodes=1, risk_steps=10, alerts=alerts)
    bundle = mirror_bundle(tmp_path / "a", monitor=monitor)
    near, far = (
        serve(bundle, "--shield", "--alert-rate=0.6", "--split=a=1", *own)
        for own in ([f"--record={name}", f"--database={name}.db"] for name in ("near", "far"))
    )
    kinds, shielded = set(), 0
    for seed in range(8):
        options = {"cost_limit": 30.1 if seed % 2 else None, "fallback": FixedAction([0])}
        options |= {"shield": False} if seed == 5 else {}
        steps = moody_steps(seed)
        if seed == 7:
            steps[20], steps[40] = ([math.nan, 0, 0], 1, 0), (CALM, 1, -1)
        with (
            robot(near.address, **options) as here,
            Client(far.address, robot_id="r", deadline=20, **options) as there,
        ):
            for step in steps:
                decision = here.act(*step)
                assert seen(decision) == seen(there.act(*step))
                assert decision.source == ("fixed" if decision.error else "robot")
                kinds, shielded = kinds | set(decision.alerts), shielded + decision.shielded
            assert here.flush() and open_alerts(near, "r") == open_alerts(far, "r")
            assert here.end_episode(1, 2, [1, 2, 3]) and there.end_episode(1, 2, [1, 2, 3])
    assert len(kinds) == 5 and shielded
    assert figures(near) == figures(far) and near.metric("fawac_actions_total") > 400
    assert near.metric("fawac_cost_value_sum") == pytest.approx(far.metric("fawac_cost_value_sum"))
    assert near.metric("fawac_record_dropped_episodes_total", reason="bad_signal") == 3
    (own,), (served,) = report(near)["arms"], report(far)["arms"]
    assert own.pop("cost") == pytest.approx(served.pop("cost"))  # The wire rounds a window's ends.
    assert own.pop("reward") == pytest.approx(served.pop("reward")) and own == served
    near.stop(), far.stop()
    ours, theirs = (read_dataset([tmp_path / name]).episodes for name in ("near", "far"))
    assert ours.count > 3 * 7
    np.testing.assert_equal(ours.arrays(), theirs.arrays())


def test_the_shipped_policy_gives_the_servers_numbers(serve, robot):
    server, rng = serve(*SHIPPED_BUNDLES), np.random.default_rng(0)
    here = robot(server.address, policy="fawac-m", shield=True)
    with Client(server.address, robot_id="s", policy="fawac-m", shield=True, deadline=20) as there:
        for observation in BALL_AT_REST + rng.normal(0, 0.2, (200, 8)):
            assert seen(here.act(observation, 1, 0.2)) == seen(there.act(observation, 1, 0.2))


def test_an_alert_goes_at_once_and_a_stalled_robot_is_silent(serve, arms, robot):
    server = serve(arms[0], config="silent_seconds = 1")
    client = robot(server.address)
    client.act(CALM)
    client.act(CALM, 0, 21)
    eventually(lambda: "budget_spent" in open_alerts(server, "r"))
    eventually(lambda: "silent" in open_alerts(server, "r"))
    client.act(CALM, 0, 0)
    eventually(lambda: "silent" not in open_alerts(server, "r"))
    assert server.metric("fawac_connected_robots") == 1


def test_counts_arrive_unasked(serve, arms, robot):
    server = serve(arms[0])
    client = robot(server.address)
    for _ in range(30):
        client.act(CALM)
        time.sleep(0.002)
    eventually(lambda: server.metric("fawac_actions_total") == 30)


@pytest.mark.slow
def test_a_long_episode_is_recorded_whole(serve, robot, tmp_path):
    server = serve(mirror_bundle(tmp_path / "wide", size=400), "--record=tape")
    client, rows = robot(server.address), np.random.default_rng(0).random((2000, 400), np.float32)
    for row in rows:
        client.act(row, 1, 0)
    assert client.end_episode(1, 0, rows[0])
    server.stop()
    np.testing.assert_equal(read_dataset([tmp_path / "tape"]).episodes.observations, rows)


def test_it_is_routed_as_the_server_would_and_follows_a_promotion(serve, arms, robot):
    server, names = serve(*arms, "--split=a=1", "--split=b=1"), "pqrstuvw"
    routed = [server.episode(name) for name in names]
    clients = [robot(server.address, robot_id=name) for name in names]
    assert [each.act(CALM).policy for each in clients] == routed and set(routed) == {"a", "b"}
    with AdminClient(server.address) as admin:
        admin.promote("b")
    assert [each.act(CALM, 1, 0).policy for each in clients] == routed
    assert all(each.end_episode(1, 0) for each in clients)
    assert {each.act(CALM).policy for each in clients} == {"b"}


def test_the_guardrail_stops_an_arm_from_its_outcomes(serve, arms, robot):
    server = serve(*arms)
    with AdminClient(server.address) as admin:
        admin.start("trial", {"a": 1, "b": 1}, "episode")
    client = robot(server.address, fallback=LocalPolicy(arms[0]))

    def run(costs):
        decision = client.act(CALM)
        assert client.end_episode(1, costs[decision.policy])
        return decision

    stopped = {"policy": "b", "kind": "arm_stopped"}
    eventually(lambda: run({"a": 0, "b": 400}) and server.metric("fawac_open_alerts", **stopped))
    run({"a": 0, "b": 40})
    assert {run({"a": 40, "b": 40}).policy for _ in range(10)} == {"a"}
    last = eventually(lambda: (each := run({"a": 400})).error and each, 60)
    assert (last.source, last.feasible, last.error.code.name) == (
        "local", False, "FAILED_PRECONDITION",
    )  # fmt: skip


def test_a_reload_reaches_the_next_episode_and_the_old_bundle_goes(serve, arms, robot, tmp_path):
    server = serve(*arms)
    client = robot(server.address)
    before = client.act(CALM)
    mirror_bundle(arms[0], gain=3)
    with AdminClient(server.address) as admin:
        version = admin.reload(["a"])["a"]
    assert seen(client.act(CALM, 1, 0)) == seen(before) and client.end_episode(1, 0)
    after = client.act(CALM)
    assert (after.action.tolist(), after.policy_version) == ([3], version)
    assert len(list((tmp_path / "state").rglob("policy.onnx"))) == 1


def test_names_and_mistakes(serve, robot, tmp_path):
    server = serve(mirror_bundle(tmp_path / "a", **NAMES))
    client = robot(server.address, fallback=FixedAction({"push": 0}))
    for wrong, named in (([0, math.nan], "got 2"), ({"x": 0, "hot": 0, "n": 0}, "'heat'")):
        with pytest.raises(CallError, match=named):
            client.act(wrong)
    assert client.end_episode() and not server.metric("fawac_episodes_total")
    assert client.act({"n": 0, "heat": 0, "x": 1}).action_by_name == {"push": 0.5}
    endless = client.act([-1, 0, 0])
    assert (endless.source, endless.feasible, endless.alerts) == ("fixed", False, ("bad_signal",))
    with pytest.raises(CallError, match="heat"):
        robot(server.address, robot_id="bare").act([0, math.inf, 0])
    with pytest.raises(CallError, match="NOT_FOUND"):
        robot(server.address, robot_id="lost", policy="z", fallback=FixedAction([0])).act(CALM)


@pytest.mark.parametrize(
    "options",
    [{"robot_id": ""}, {"spool_megabytes": 0}, {"cost_limit": -1}, {"state_dir": __file__}],
)
def test_wrong_arguments_are_named(mirror, robot, options):
    with pytest.raises(ConfigError, match=next(iter(options)).replace("cost_", "cost ")):
        robot(mirror.address, **options)


def test_fetching_takes_a_robots_token_and_can_be_switched_off(serve, arms, robot, tmp_path):
    token = "0123456789abcdef"
    (tmp_path / "tokens").write_text(token)
    server = serve(arms[0], "--robot-token-file=tokens")
    with pytest.raises(CallError, match="UNAUTHENTICATED"):
        robot(server.address, robot_id="stranger").act(CALM)
    assert episode(robot(server.address, security=Security(token))).feasible

    closed = serve(arms[0], "--no-share-bundles")
    with pytest.raises(CallError, match=r"PERMISSION_DENIED.*share-bundles"):
        robot(closed.address, robot_id="s", fallback=FixedAction([0])).act(CALM)


def test_a_frozen_server_holds_up_no_step_and_an_ending_only_to_the_deadline(serve, arms, robot):
    server = serve(arms[0])
    client = robot(server.address, deadline=0.05)
    server.process.send_signal(signal.SIGSTOP)
    try:
        assert all(client.act(CALM, 1, 0).feasible for _ in range(100))
        assert not client.end_episode(1, 0) and client.unsent_outcomes == 100 / 20
    finally:
        server.process.send_signal(signal.SIGCONT)
    eventually(client.flush)
    assert server.metric("fawac_actions_total") == 100


def test_the_async_client_runs_on_the_robot_too(mirror):
    async def drive():
        async with AsyncClient(mirror.address, robot_id="r", on_robot=True, deadline=20) as client:
            decision = await client.act([1, 9, 0])
            return decision, await client.end_episode(1, 0), await client.flush()

    decision, stored, flushed = asyncio.run(drive())
    assert (decision.source, decision.action.tolist(), decision.feasible) == ("robot", [0.5], False)
    assert stored and flushed


@pytest.mark.parametrize("sends_status", [True, False], ids=["today's", "an earlier release's"])
def test_a_robot_left_on_an_old_version_raises_an_alert(
    serve, arms, robot, monkeypatch, sends_status
):
    if not sends_status:
        monkeypatch.setattr(ReportUploader, "_send_status", lambda _: None)
    server = serve(arms[0], config="outdated_seconds = 0.5")
    client = robot(server.address)
    old = episode(client).policy_version
    with monkeypatch.context() as patch:
        patch.setattr(client._backend.runtime.cache, "_fetch", lambda _: (b"cut short", b""))
        mirror_bundle(arms[0], gain=3)
        with AdminClient(server.address) as admin:
            new = admin.reload()["a"]
        said = eventually(
            lambda: episode(client) and open_alerts(server, "r").get("outdated_policy")
        )
        assert (
            f"It has a {old}, and lacks a {new}." in said and ("checksum" in said) == sends_status
        )
        assert f'<bdi>a</bdi><br><bdi class="note small">{old}</bdi>' in fetch(server.url)
    eventually(lambda: episode(client) and not open_alerts(server, "r"))
    assert episode(client).policy_version == new


@pytest.mark.parametrize("on_robot", [False, True])
def test_a_step_is_trusted_only_if_feasible_and_like_the_data(mirror, robot, on_robot):
    client = robot(mirror.address, on_robot=on_robot, fallback=FixedAction([0]))
    steps = ([0, 0, 0.5], [0, 9, 0], [0, 0, 2], [0, math.nan, 0])
    decisions = [client.act(observation) for observation in steps]
    assert [each.trusted for each in decisions] == [True, False, False, False]
    assert [each.novelty for each in decisions[:3]] == [0.5, 0, 2]


@pytest.mark.parametrize("on_robot", [False, True])
def test_an_observation_too_large_for_any_log_is_refused_wherever_it_runs(mirror, robot, on_robot):
    with pytest.raises(CallError, match=r"INVALID_ARGUMENT.*observation\[0\] is 2e\+18"):
        robot(mirror.address, on_robot=on_robot).act([2e18, 0, 0])
