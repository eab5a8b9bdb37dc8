"""The guardrail and the verdict under named limits, and under a limit on a share of episodes."""

import json

import grpc
import numpy as np
import pytest

from fawac.bundle import read_bundle
from fawac.v1.policy_pb2 import EndEpisodeRequest, GetActionRequest
from fawac.v1.policy_pb2_grpc import PolicyServiceStub
from fawac_client import Client
from fawac_client.admin import AdminClient
from fawac_serving.experiments.design import design
from fawac_serving.experiments.present import html_of, tables_of
from fawac_serving.experiments.statistics.verdict import report_from_rows
from fawac_serving.plan import Plan
from fawac_serving.store.outcome import Row
from tests.support import eventually, fawac, mirror_bundle, two_costs_bundle

ONE_PERCENT = (0, 0.01)
BY_EPISODE = '[experiment]\nunit = "episode"\narms = {a = 50, b = 50}'


@pytest.fixture
def arms(tmp_path):
    return [two_costs_bundle(tmp_path / name, tip=ONE_PERCENT) for name in "ab"]


def report_on(arms, episodes, tip_shares, currents=(5, 5), seed=0):
    """Arm b earns more. An episode that tips does so only slightly."""
    manifests = {arm.name: read_bundle(arm).manifest for arm in arms}
    plan = Plan(name="x", arms={"a": 1, "b": 1}, unit="episode", reward_range=(0, 2))
    rng = np.random.default_rng(seed)
    rows = []
    for arm in rng.integers(2, size=episodes):
        costs = {"tip": 0.01 * (rng.random() < tip_shares[arm]), "current": currents[arm]}
        figures = (0.5 + arm, sum(costs.values()), 20, 0, 0, costs)
        rows.append(Row("r", "ab"[arm], "1", 0, 0.5, "finished", *figures))
    return report_from_rows(design(plan, manifests), rows, looks=3)


def test_an_arm_wins_only_once_every_limit_is_shown(arms):
    early = report_on(arms, 400, (0, 0))
    assert early.sentence.endswith("b is not shown to be within its limit on tip.")
    assert any("It takes 299 episodes with none to show 1%" in note for note in early.notes)
    assert 700 < early.forecast.episodes < 1200

    late = report_on(arms, 1600, (0, 0))
    assert late.winner == "b"
    assert "its share of episodes with any tip is at most 0." in late.sentence
    assert "its mean current is at most" in late.sentence
    assert [row[5] for row in tables_of(late)[0][1:3]] == [
        "1% of episodes with any tip",
        "10 on current",
    ]
    assert "episodes with any tip" in html_of(late)


@pytest.mark.parametrize(
    ("tip_shares", "currents", "limit"), [((0, 0.1), (5, 5), "tip"), ((0, 0), (5, 12), "current")]
)
def test_one_limit_that_is_broken_rules_an_arm_out(arms, tip_shares, currents, limit):
    report = report_on(arms, 1600, tip_shares, currents)
    assert report.winner == "a" and report.sentence.startswith(f"b is over its limit on {limit}.")


@pytest.mark.slow
def test_a_share_just_at_its_limit_is_seldom_called_either_way(arms):
    reports = [report_on(arms, 1500, (0.01, 0.01), seed=seed) for seed in range(20)]
    looks = [[arm.safety for look in each.history for arm in look.arms] for each in reports]
    assert sum(set(each) != {"not decided"} for each in looks) <= 1


def run(server, robot, tips, episodes, steps=1):
    with Client(server.address, robot_id=robot, deadline=20) as client:
        for _ in range(episodes):
            policy = client.act([0, 0, 0]).policy
            for _ in range(steps - 1):
                policy = client.act([0, 0, 0], 1, {"tip": tips[policy], "current": 0.25}).policy
            client.end_episode(1, {"tip": tips[policy], "current": 0.25})


def report(server):
    with AdminClient(server.address) as admin:
        return json.loads(admin.report_json())


def test_the_guardrail_stops_an_arm_by_its_share(serve, arms, database):
    server = serve(*arms, f"--database={database}", config=BY_EPISODE)
    run(server, "r", {"a": 0, "b": 0.01}, episodes=30)
    stopped = eventually(lambda: report(server)["experiment"]["stopped"])
    assert list(stopped) == ["b"]
    assert "Its share of episodes with any tip is at least" in stopped["b"]
    assert "over its limit of 1%" in stopped["b"]


def test_a_promoted_arm_is_watched_under_each_limit(serve, arms):
    server = serve(*arms, "--split=a=50", "--split=b=50")
    fawac("experiment", "promote", "b", "--server", server.address)
    run(server, "r", {"b": 0.01}, episodes=5)
    found = eventually(lambda: report(server)["experiment"]["over_limit"])
    assert "episodes had any tip, against a limit of 1%" in found["b"]["reason"]


def test_each_window_of_a_long_run_has_its_own_part_of_each_cost(serve, arms):
    server = serve(*arms, config=BY_EPISODE)
    run(server, "r", {"a": 0, "b": 0}, episodes=1, steps=200)
    eventually(lambda: sum(arm["episodes"] for arm in report(server)["arms"]) == 10)
    figures = [arm for arm in report(server)["arms"] if arm["episodes"]]
    assert {arm["costs"][1]["interval"]["mean"] for arm in figures} == {5}


def test_arms_must_have_the_same_costs(arms, tmp_path):
    unlike = (arms[0], mirror_bundle(tmp_path / "c"), "--split=a=1", "--split=c=1")
    done = fawac("serve", *unlike, "--port=0", "--metrics-port=0", status=2, cwd=tmp_path)
    assert "its named costs are none, not 'tip', 'current'" in done.stderr


def test_a_last_cost_with_no_name_is_charged_to_each(serve, arms):
    server = serve(arms[0])
    with grpc.insecure_channel(server.address) as channel:
        stub = PolicyServiceStub(channel)
        stub.GetAction(GetActionRequest(robot_id="r", observation=[0, 0, 0]))
        stub.EndEpisode(EndEpisodeRequest(robot_id="r", last_reward=0, last_cost=100))
    for cost in ("tip", "current"):
        assert server.metric("fawac_named_cost_total", cost=cost) == 100
