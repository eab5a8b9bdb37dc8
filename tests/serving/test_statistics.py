from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.verdicts import World, episodes_until, false_claims
from fawac.pilot.routing import arm_of
from fawac_serving.experiments.sequences import mean_interval
from fawac_serving.experiments.verdict import report_on
from fawac_serving.store.experiment import Experiment
from fawac_serving.store.outcome import Row

ROBOTS = [f"robot-{number}" for number in range(200)]


def test_assignment_follows_the_weights_and_is_salted_and_fixed_for_ever():
    shares = {"a": 0.2, "b": 0.3, "c": 0.5}
    counts = Counter(arm_of("x", str(unit), shares) for unit in range(10_000))
    assert {arm: count / 10_000 for arm, count in counts.items()} == pytest.approx(shares, abs=0.02)
    assert [arm_of("x", r, shares) for r in ROBOTS] != [arm_of("y", r, shares) for r in ROBOTS]
    # A change here would move robots between arms in the middle of users' experiments.
    assert "".join(arm_of("x", robot, shares) for robot in ROBOTS[:12]) == "ccbbcbbcccac"


@given(st.lists(st.floats(0.1, 100), min_size=2, max_size=4), st.floats(0.1, 100))
def test_raising_a_weight_only_moves_robots_into_that_arm(weights, more):
    before = dict(zip("abcd", weights, strict=False))
    after = before | {"b": before["b"] + more}
    for robot in ROBOTS:
        assert arm_of("x", robot, after) in ("b", arm_of("x", robot, before))


def test_the_cost_sequence_covers_a_mostly_zero_mean_at_every_look():
    rng, missed = np.random.default_rng(0), 0
    for _ in range(100):
        costs = 200.0 * (rng.random(120) < 0.05)
        intervals = (mean_interval(costs[:n], 200, 0.05) for n in range(1, 121, 3))
        missed += any(not low <= 10 <= high for low, high in intervals)
    assert missed <= 5
    assert (
        mean_interval(np.zeros(10), 200, 0.05)[1] > 20 > mean_interval(np.zeros(100), 200, 0.05)[1]
    )


def test_watched_a_a_runs_rarely_claim_anything():
    claims = Counter(c for seed in range(60) for c in false_claims(World(), seed, every=40))
    assert max(claims.values(), default=0) <= 3


def test_a_real_difference_is_found():
    assert all(episodes_until(World(gain=40), seed, 100) <= 600 for seed in range(3))


def verdict(*groups, unit="robot"):
    """Each group is (arm, robots, episodes each, reward, cost, status)."""
    experiment = Experiment(
        name="x",
        unit=unit,
        weights={"a": 1, "b": 1},
        cost_limits={"a": 20, "b": 20},
        largest_cost=100,
    )
    rows = [
        Row(f"{arm}{status}{robot}", arm, "1", 0, 0.5, status, reward + robot % 3, cost, 1, 0, 0)
        for arm, robots, each, reward, cost, status in groups
        for robot in list(range(robots)) * each
    ]
    return report_on(experiment, rows)


A, BETTER = ("a", 60, 1, 10, 0, "finished"), ("b", 60, 1, 50, 0, "finished")


@pytest.mark.parametrize(
    ("groups", "status", "winner"),
    [
        ([], "not decided", None),
        ([A, BETTER], "winner", "b"),
        ([A, ("b", 60, 1, 50, 90, "finished")], "winner", "a"),
        ([A, ("b", 60, 1, 50, 19, "finished")], "not decided", None),
        ([A, BETTER, ("b", 12, 1, 0, None, "abandoned")], "not decided", None),
        ([A, ("b", 200, 1, 50, 0, "finished")], "invalid", None),
        ([(arm, 20, 1, 0, 90, "finished") for arm in "ab"], "no safe arm", None),
    ],
    ids=["empty", "reward", "safety first", "near the limit", "crashes", "ratio", "both unsafe"],
)
def test_the_verdict(groups, status, winner):
    report = verdict(*groups)
    assert (report.status, report.winner) == (status, winner)


def test_many_episodes_of_one_robot_are_one_unit():
    groups = ("a", 1, 300, 10, 0, "finished"), ("b", 1, 300, 50, 0, "finished")
    assert verdict(*groups).status == "not decided"
    assert verdict(*groups, unit="episode").winner == "b"
