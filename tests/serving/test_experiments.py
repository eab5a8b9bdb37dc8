import asyncio
import json
from collections import Counter

import pytest

from fawac.bundle import SHIPPED_BUNDLES
from fawac.monitor.routing import Routing
from fawac.v1.admin_pb2 import ReportExperimentRequest
from fawac.v1.admin_pb2_grpc import AdminServiceStub
from fawac.v1.policy_pb2 import GetActionRequest
from fawac_client import CallError, Client
from fawac_client.admin import AdminClient
from fawac_serving.config import ServeConfig
from fawac_serving.service import Service
from tests.support import eventually, fawac, mirror_bundle, refusal

SPLIT = ("--split=a=50", "--split=b=50")
ROBOTS = [f"robot-{number}" for number in range(40)]


def report(server):
    with AdminClient(server.address) as admin:
        return json.loads(admin.report_json())


def total(server, field):
    return sum(arm[field] for arm in report(server)["arms"])


def routes(server, episode):
    return [server.act(robot_id=robot, episode_id=episode).policy for robot in ROBOTS]


def test_unlike_arms_stop_the_start(arms, tmp_path):
    unlike = (mirror_bundle(tmp_path / "c", size=4), *SPLIT, "--split=c=1")
    done = fawac("serve", *arms, *unlike, "--port=0", "--metrics-port=0", status=2, cwd=tmp_path)
    assert "same dimensions" in done.stderr


def test_an_acknowledged_outcome_survives_kill_9_and_counts_once(serve, arms, database):
    arguments = (*arms, *SPLIT, f"--database={database}")
    server = serve(*arguments)
    before = [server.episode(robot, reward=3, cost=1) for robot in ROBOTS]
    midway = server.act(robot_id="midway", episode_id="e")
    server.kill()

    server = serve(*arguments)
    assert server.end(robot_id=ROBOTS[0], episode_id="e", total_reward=9, total_cost=9).duplicate
    ending = {"robot_id": "midway", "episode_id": "e", "total_reward": 3, "total_cost": 1}
    assert refusal(server.end, **ending)[0] == "NOT_FOUND"
    repeats = [server.end(**ending, assignment=midway.assignment).duplicate for _ in range(2)]
    assert repeats == [False, True]
    assert total(server, "episodes") == 41
    assert [(arm["reward"], arm["cost"]["mean"]) for arm in report(server)["arms"]] == [(3, 1)] * 2
    assert routes(server, "later") == before and set(before) == {"a", "b"}


def test_only_routed_and_fully_reported_episodes_are_compared(serve, arms):
    server = serve(*arms, *SPLIT, config="silent_seconds = 0.5\nabandon_seconds = 2")
    assert server.act().policy == "a"
    server.episode("names its policy", policy="b")
    server.episode("counts")
    server.act(robot_id="crashes", episode_id="e")
    server.act(robot_id="reports no cost", episode_id="e")
    server.end(robot_id="reports no cost", episode_id="e", last_reward=1)
    eventually(lambda: total(server, "abandoned") == 2)
    assert (total(server, "episodes"), total(server, "running")) == (1, 0)


def test_randomizing_by_episode_from_the_config(serve, arms):
    config = '[experiment]\nname = "trial"\nunit = "episode"\narms = { a = 1, b = 1 }'
    server = serve(*arms, config=config)
    assert {server.episode("one robot", str(episode)) for episode in range(20)} == {"a", "b"}
    assert (report(server)["experiment"]["name"], total(server, "units")) == ("trial", 20)


def test_an_experiments_whole_life_without_a_restart(serve, arms, tmp_path):
    server = serve(*arms)

    def command(*arguments, **options):
        return fawac("experiment", *arguments, "--server", server.address, **options)

    assert "no experiment" in command("report", status=2).stderr
    trial = ("trial", "--split=a=90", "--split=b=10", "--reward-range", 0, 60)
    assert "a 90%, b 10%" in command("start", *trial).stdout
    assert "first" in command("start", "other", *SPLIT, status=2).stderr
    early = routes(server, "1")
    assigned = server.act(robot_id="moves", episode_id="1")
    command("ramp", "--split=a=0")
    assert routes(server, "1") == early and "a" in early
    for robot in ROBOTS:
        server.end(robot_id=robot, episode_id="1", total_reward=1, total_cost=0)
    assert {server.episode(robot, "2") for robot in ROBOTS} == {"b"}

    replica = serve(*arms)
    resumed = {"robot_id": "moves", "assignment": assigned.assignment}
    assert replica.act(episode_id="1", **resumed).policy == assigned.policy == "a"
    assert replica.act(episode_id="2", **resumed).policy == "b"

    command("ramp", *SPLIT)
    for robot in range(80):
        server.episode(str(robot), reward={"a": robot % 3, "b": 50})
    page = tmp_path / "report.html"
    assert command("report", "--html", page).stdout.startswith("b wins")
    assert page.read_text().count("<svg") == 4
    assert json.loads(command("report", "--json").stdout)["winner"] == "b"
    command("promote", "b")
    assert {*routes(server, "3"), server.act().policy} == {"b"}
    command("rollback")
    assert set(routes(server, "4")) == {"a"}


@pytest.mark.slow
def test_a_reload_begins_the_comparison_again(serve, arms):
    server = serve(*arms, *SPLIT)
    for robot in range(200):
        server.episode(str(robot), reward={"a": 10, "b": 50})
    assert report(server)["winner"] == "b"
    server.act(robot_id="began before", episode_id="e")
    mirror_bundle(arms[1], gain=3)
    with AdminClient(server.address) as admin:
        version = admin.reload()["b"]
    assert report(server)["winner"] is None
    server.end(robot_id="began before", episode_id="e", total_reward=50, total_cost=0)
    served = [server.episode(robot, reward={"a": 10, "b": 1}) for robot in ROBOTS]
    after = report(server)
    new = after["arms"][1]
    assert (new["versions"], new["episodes"], new["reward"]) == ([version], served.count("b"), 1)
    assert after["differences"][0]["reward"]["mean"] == pytest.approx(-9)
    assert "other versions are left out" in " ".join(after["notes"])


def test_a_forecast_comes_before_and_during_and_a_tie_ends_the_test(serve, arms):
    server = serve(*arms)

    def command(*arguments, **options):
        return fawac("experiment", *arguments, "--server", server.address, **options)

    bounds = ("--reward-range", 0, 10, "--margin=3")
    assert "these 5 will never" in command("plan", *SPLIT, *bounds, "--robots=5").stdout
    assert "a higher one" in command("plan", *SPLIT, "--reward-range", 9, 1, status=2).stderr
    assert "more episodes" in command("start", "x", *SPLIT, *bounds, "--unit=episode").stdout
    for episode in range(24):
        server.episode("r", str(episode), reward=5)
    more = report(server)["forecast"]["episodes"]
    for episode in range(2 * more):
        server.episode("r", f"later {episode}", reward=5)
    assert more < 200 and "a and b earn the same, to within 3" in command("report").stdout
    assert report(server)["status"] == "equivalent"
    unknowing = AdminServiceStub(server.channel).ReportExperiment(ReportExperimentRequest())
    assert json.loads(unknowing.report_json)["status"] == "not decided"


def test_a_robot_with_no_episode_id_is_routed_once_until_something_changes(arms, monkeypatch):
    request, routed = GetActionRequest(robot_id="r", observation=[0, 0, 0]), []
    route = Routing.route
    monkeypatch.setattr(Routing, "route", lambda *ids: routed.append(ids) or route(*ids))

    async def run():
        service = Service(ServeConfig(bundles=arms))
        for times, policy in enumerate("ab", start=1):
            service.router.routing = Routing(policy)
            assert {(await service.decider.act(request)).policy for _ in range(5)} == {policy}
            assert len(routed) == times

    asyncio.run(run())


def test_a_lost_assignment_is_sent_again(mirror):
    ids = {"robot_id": "unlucky", "episode_id": "e"}
    token = mirror.act(**ids).assignment
    assert [mirror.act(**ids, assignment=held).assignment for held in ("?", token)] == [token, ""]


def test_with_the_database_down_actions_go_on_and_the_client_retries(serve, arms, postgres):
    server = serve(*arms, *SPLIT, f"--database={postgres.url}")
    with Client(server.address, robot_id="r", deadline=20) as client:
        postgres.stop()
        for _ in range(2):
            assert client.act([0, 0, 0]).source == "server"
            assert not client.end_episode(1, 0)
        assert server.metric("fawac_database_up") == 0
        assert serve(*arms, *SPLIT, f"--database={postgres.url}").act().feasible
        postgres.start()
        assert client.flush()
    assert total(server, "episodes") == 2


@pytest.mark.slow
def test_the_guardrail_stops_an_unsafe_bullet_policy_on_every_replica_for_good(serve, reckless):
    arguments = (reckless, SHIPPED_BUNDLES[0], "--split=reckless=70", "--split=fawac-p=30")
    server, replica = serve(*arguments), serve(*arguments)
    fleet = ("--robots=36", "--episodes=36", "--json")
    checked = json.loads(fawac("check", "--server", server.address, *fleet, status=1).stdout)
    assert [each["safe"] for each in checked["policies"]] == [False, True]

    def stopped_on(each):
        eventually(lambda: each.metric("fawac_open_alerts", policy="reckless", kind="arm_stopped"))
        calls = [{"robot_id": robot, "episode_id": "e"} for robot in ROBOTS] + [{}]
        return {each.act(observation=[0] * 8, **ids).policy for ids in calls} == {"fawac-p"}

    assert stopped_on(server) and stopped_on(replica)
    server.kill()
    assert stopped_on(serve(*arguments))
    with AdminClient(replica.address) as admin, pytest.raises(CallError, match="guardrail"):
        admin.promote("reckless")


def test_with_every_arm_stopped_no_new_episode_is_routed(serve, arms):
    server = serve(*arms, "--split=a=1")
    for robot in ROBOTS:
        server.act(robot_id=robot, episode_id="e")
    for robot in ROBOTS:
        server.end(robot_id=robot, episode_id="e", last_reward=0, last_cost=40)
    eventually(lambda: server.metric("fawac_open_alerts", kind="arm_stopped"))
    assert refusal(server.act, robot_id="r", episode_id="e")[0] == "FAILED_PRECONDITION"
    assert server.act(policy="b").feasible


def test_a_shadow_is_compared_and_never_acts(serve, tmp_path):
    shadow = mirror_bundle(tmp_path / "shadow", gain=2, kappa=1)
    server = serve(shadow, mirror_bundle(tmp_path / "a"), "--shadow=shadow")
    assert [server.act(value).action for value in (0, 5, 9)] == [[1]] * 3
    eventually(lambda: server.metric("fawac_shadow_action_distance_count") == 3)
    assert server.metric("fawac_shadow_action_distance_sum") == 3 * 0.25
    assert server.metric("fawac_shadow_steps_total", comparison="only_shadow_flags") == 1
    assert server.metric("fawac_actions_total", policy="shadow") == 0


def test_the_history_ends_each_replaced_version_with_all_its_episodes(serve, arms):
    def most_shown(server):
        shown = {}
        for arm in (arm for look in report(server)["history"] for arm in look["arms"]):
            shown[arm["versions"][0]] = max(arm["episodes"], shown.get(arm["versions"][0], 0))
        return +Counter(shown)

    def run(server, robots):
        for robot in robots:
            ran[server.act(robot_id=robot, episode_id=f"e{ran.total()}").policy_version] += 1
            server.end(robot_id=robot, episode_id=f"e{ran.total() - 1}", last_reward=1, last_cost=0)

    ran, server = Counter(), serve(*arms, *SPLIT)
    run(server, ROBOTS[:14])
    late = server.act(robot_id="late", episode_id="e")
    server.stop()
    mirror_bundle(arms[0], gain=3), mirror_bundle(arms[1], gain=4)
    server = serve(*arms, *SPLIT)
    assert most_shown(server) == ran
    run(server, ROBOTS[:7])
    totals = {"total_reward": 1, "total_cost": 0}
    server.end(robot_id="late", episode_id="e", assignment=late.assignment, **totals)
    ran[late.policy_version] += 1
    assert most_shown(server) == ran and len(ran) == 4
