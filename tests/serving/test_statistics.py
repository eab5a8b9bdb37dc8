from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.verdicts import TIMED, WORLDS, episodes_needed, wrong_claims
from fawac.monitor.routing import arm_of
from fawac_serving.experiments.statistics.histogram import add_value, values_and_counts
from fawac_serving.experiments.statistics.sequences import Bets, mean_interval
from fawac_serving.experiments.statistics.verdict import report_from_rows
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


@pytest.mark.slow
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


@given(st.lists(st.floats(0, 100), min_size=1, max_size=50))
def test_a_histogram_keeps_the_mean_and_never_adds_evidence(values):
    histogram = {}
    for value in values:
        add_value(histogram, 100, value)
    rounded, exact = (
        Bets(*values_and_counts(histogram, 100)),
        Bets(np.array(values), np.ones(len(values))),
    )
    assert rounded.gains @ rounded.counts == pytest.approx(sum(values), abs=1e-3)
    assert rounded.lower_bound(0.05) <= exact.lower_bound(0.05) + 1e-3


@pytest.mark.slow
def test_no_world_fools_the_verdict_though_some_fool_an_asymptotic_one():
    claims = Counter()
    for world in WORLDS.values():
        for seed in range(6):
            claims.update(wrong_claims(replace(world, episodes=600), seed, growth=1.5))
    assert claims.pop("asymptotic winner") > 6 and claims.total() <= 3


@pytest.mark.parametrize("truth", ["reward +30", "a tie, to within 7", "B costs 46"])
def test_the_truth_is_found_about_when_it_was_foretold(truth):
    needed, foretold, _ = episodes_needed(TIMED[truth], seed=0, growth=1.3)
    assert needed < 3000 and (needed <= 100 or 0.4 < foretold / needed < 2.5)


def verdict(*groups, unit="robot", steps=1, **settings):
    """Each group is (arm, robots, episodes each, reward, cost, status). They run side by side."""
    experiment = Experiment(
        name="x",
        unit=unit,
        weights={"a": 1, "b": 1},
        cost_limits={"a": 20, "b": 20},
        largest_cost=100,
        **settings,
    )
    episodes = [
        (at / robots / each, f"{arm}{status}{at % robots}", arm, status, reward + at % 3, cost)
        for arm, robots, each, reward, cost, status in groups
        for at in range(robots * each)
    ]
    rows = [Row(*e[1:3], "1", 0, 0.5, *e[3:], steps, 0, 0) for e in sorted(episodes)]
    return report_from_rows(experiment, rows)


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
    few = verdict(*groups)
    assert few.status == "not decided" and "these 2 will never" in few.forecast.sentence
    assert verdict(*groups, unit="episode").winner == "b"


def test_longer_episodes_raise_the_bound_on_cost():
    assert verdict(A, BETTER, steps=200, episode_steps=200).winner == "b"
    longer = verdict(A, BETTER, steps=2000, episode_steps=200)
    assert (longer.cost_bound, longer.arms[1].safety) == (1000, "not decided")


def test_a_cost_past_the_bound_withdraws_the_claim():
    report = verdict(A, BETTER, ("b", 1, 1, 50, 101, "finished"))
    assert report.winner is None and report.arms[1].cost.high is None
    assert "--largest-cost" in report.notes[0]


def test_one_outlier_allows_for_more_of_its_kind():
    many = [(arm, 1000, 1, reward, 0, "finished") for arm, reward in (("a", 47), ("b", 50))]
    winners = [
        verdict(*many, ("b", 1, 1, worst, 0, "finished"), reward_range=(0, 60)).winner
        for worst in (50, -800)
    ]
    assert winners == ["b", None]


def test_clipping_is_reported_and_makes_neither_a_winner_nor_a_tie():
    many = [(arm, 1000, 1, reward, 0, "finished") for arm, reward in (("a", 10), ("b", 50))]
    crashed = verdict(*many, ("b", 1, 1, -1e6, 0, "finished"), reward_range=(0, 60))
    assert crashed.winner is None and crashed.arms[1].clipped == 1
    beyond = verdict(*many, reward_range=(0, 5), margin=50)
    assert beyond.status == "not decided" and "--reward-range" in beyond.notes[0]
