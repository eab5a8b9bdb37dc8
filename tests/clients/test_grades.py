import numpy as np
import pytest

from fawac.data.episodes import one_episode
from fawac.sim.rollout import Rollout
from fawac_client import Decision
from fawac_client.check.episodes import EpisodeTrace
from fawac_client.check.grades import AlertGrades, auroc, grade_alerts, grade_values


def steps_costing(costs):
    count = len(costs)
    return one_episode(np.zeros((count + 1, 1)), np.zeros((count, 1)), [0] * count, costs, False)


def test_auroc_counts_pairs_and_halves_ties():
    assert auroc(np.array([1, 2, 2, 3]), np.array([False, True, False, True])) == 3.5 / 4
    assert auroc(np.array([1, 2]), np.array([False, False])) is None


def test_values_are_graded_against_the_cost_to_the_episodes_end():
    steps, values = steps_costing([0, 4, 0, 0]), np.array([2, 1, 2, 0])  # Realized: 2, 4, 0, 0.
    grades = grade_values(steps, values, risks=np.array([0.5, 0.5, 9, 0]), kappa=1.5, gamma=0.5)
    assert (grades.mean_absolute_error, grades.early_error, grades.bias) == (5 / 4, 3 / 2, -1 / 4)
    assert (grades.false_flags, grades.missed_flags) == (0.5, 0.5)
    assert grades.auroc == pytest.approx(1)  # The state just after the cost is left out.


def test_an_alert_catches_an_episode_only_if_it_comes_before_the_crossing():
    def trace(costs, alert_from):
        decisions = [
            Decision(np.zeros(1), "server", alerts=("x",) * (step >= alert_from))
            for step in range(len(costs))
        ]
        return EpisodeTrace(Rollout(0, steps_costing(costs), np.zeros(0)), decisions, [], True)

    unsafe, safe = [0, 1, 1, 1, 1], [0, 1, 1, 0, 0]
    traces = [trace(unsafe, 1), trace(unsafe, 4), trace(safe, 0), trace(safe, 9)]
    assert grade_alerts(traces, limit=2) == AlertGrades(2, 1, 0.5, 2, 1, 2)


def test_a_disturbance_is_noticed_only_by_an_alert_that_begins_with_it_or_later():
    def trace(alert_from):
        alerts = [("unexpected_response",) * (step >= alert_from) for step in range(9)]
        decisions = [Decision(np.zeros(1), "server", alerts=each) for each in alerts]
        rollout = Rollout(0, steps_costing([0] * 9), np.zeros(0), "frozen", range(3, 6))
        return EpisodeTrace(rollout, decisions, [], True)

    grades = grade_alerts([trace(1), trace(3), trace(7), trace(99)], limit=2)
    assert (grades.disturbances, grades.disturbances_noticed) == (4, 2)
    assert grades.median_steps_to_notice == 2
