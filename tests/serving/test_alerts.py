import json
import signal
import socket
import time

import pytest

from fawac_client.admin import AdminClient
from tests.support import eventually, fawac, http_server


def alerts_over(server, robot, steps, **fields):
    """Each step is (V_c, novelty, the previous step's cost)."""
    return [
        set(server.act(v, n, robot_id=robot, episode_id="e", last_cost=c, **fields).alerts)
        for v, n, c in steps
    ]


def test_a_flag_becomes_an_alert_only_when_sustained_and_resolves_with_hysteresis(mirror):
    values = [8] * 4 + [0] + [8] * 5 + [7] * 12 + [1] * 10
    seen = alerts_over(mirror, "sustained", [(value, 0, 0) for value in values])
    assert [step for step, kinds in enumerate(seen) if kinds] == list(range(9, 31))
    assert seen[9] == {"infeasible"}


def test_strange_observations_alert(mirror):
    assert alerts_over(mirror, "strange", [(0, 9, 0)] * 5)[-2:] == [set(), {"out_of_distribution"}]


def test_the_budget_warns_before_it_is_spent_and_follows_a_robots_own_limit(mirror):
    seen = alerts_over(mirror, "budget", [(0, 0, 2)] * 12)
    assert seen[7:] == [set(), *[{"budget_at_risk"}] * 3, {"budget_at_risk", "budget_spent"}]
    assert "budget_spent" in alerts_over(mirror, "own", [(0, 0, 2)] * 3, cost_limit=3)[-1]
    resumed = mirror.act(robot_id="resumed", episode_id="e", step=9, cost_so_far=21)
    assert "budget_spent" in resumed.alerts


def test_the_shield_is_opt_in_and_acts_on_infeasibility_or_a_short_budget(mirror, serve, arms):
    assert (mirror.act(8).shielded, mirror.act(8).action) == (False, [1])
    assert mirror.act(8, shield=True).shielded

    server = serve(*arms, "--shield")
    shielded = server.act(8)
    assert (shielded.shielded, shielded.action, shielded.feasible) == (True, [-1], False)
    assert not server.act(7).shielded and not server.act(8, shield=False).shielded
    assert not server.act(3, robot_id="roomy").shielded
    assert server.act(3, robot_id="tight", cost_limit=2).shielded
    held = [server.act(value, robot_id="held").shielded for value in (8, 0, 0, 0)]
    assert held == [True, True, True, False]
    assert server.metric("fawac_shielded_actions_total") == 5


def test_silence_reaches_the_stream_the_command_the_log_and_the_metrics(serve, arms):
    server, robot = serve(*arms, config="silent_seconds = 0.3"), "two\nlines\x1b[2J"
    server.episode("finished")
    server.act(robot_id=robot, episode_id="e")
    with AdminClient(server.address) as admin:
        watch = admin.watch_alerts()
        fired = next(watch)
        assert (fired.kind, fired.firing, fired.robot_id) == ("silent", True, robot)
        assert server.metric("fawac_open_alerts", kind="silent") == 1
        printed = fawac("alerts", "--no-follow", "--server", server.address).stdout
        assert printed.count("\n") == 1 and "FIRING" in printed and "\x1b" not in printed
        server.act(robot_id=robot, episode_id="e")
        assert not next(watch).firing
    eventually(lambda: f"silent firing: policy=a robot={robot!r}" in server.log.read_text())


def test_the_fleet_is_bounded_and_counts_whom_it_forgets(serve, arms):
    server = serve(*arms, config="max_robots = 10")
    for robot in range(30):
        server.act(robot_id=str(robot), episode_id="e", step=1, cost_so_far=30)
    assert server.metric("fawac_robots") == 10
    assert server.metric("fawac_open_alerts", kind="budget_spent") == 10
    assert server.metric("fawac_episodes_total", ending="abandoned") == 20


def test_the_webhook_is_tried_again_until_it_takes_the_alerts(serve, arms):
    statuses, received = [500, 302], []

    def respond(handler):
        body = json.loads(handler.rfile.read(int(handler.headers["Content-Length"])))
        status = statuses.pop(0) if statuses else 200
        received.extend(body["alerts"] if status == 200 else [])
        handler.send_response(status)
        handler.send_header("Location", "/elsewhere")
        handler.end_headers()

    with http_server(respond) as url:
        server = serve(*arms, f"--webhook={url}")
        alerts_over(server, "r", [(8, 0, 0)] * 5)
        server.end(robot_id="r", episode_id="e")
        eventually(lambda: server.metric("fawac_webhook_alerts_total", result="delivered") == 2)
    assert [(a["kind"], a["firing"]) for a in received] == [
        ("infeasible", x) for x in (True, False)
    ]


def test_actions_go_on_while_the_webhook_hangs(serve, arms):
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        server = serve(*arms, f"--webhook=http://127.0.0.1:{deaf.getsockname()[1]}")
        for robot in range(200):
            assert server.act(robot_id=str(robot), step=1, cost_so_far=30).alerts
        assert server.metric("fawac_webhook_alerts_total") == 0


@pytest.mark.slow
def test_a_server_that_was_held_up_does_not_take_that_for_its_robots_silence(serve, arms):
    server = serve(arms[0], config="silent_seconds = 1")
    server.act(robot_id="r", episode_id="e")
    server.process.send_signal(signal.SIGSTOP)
    time.sleep(1.5)
    server.process.send_signal(signal.SIGCONT)
    time.sleep(0.3)
    assert not server.metric("fawac_alerts_total", kind="silent")
    eventually(lambda: server.metric("fawac_alerts_total", kind="silent"))
