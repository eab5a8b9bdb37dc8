"""From stored episodes to each arm's intervals, by the unit that was randomized."""

from collections.abc import Sequence
from itertools import combinations
from typing import Literal

import numpy as np
from pydantic import BaseModel

from fawac_serving.experiments.sequences import (
    difference_interval,
    mean_interval,
    sample_ratio_p_value,
)
from fawac_serving.store.experiment import Experiment
from fawac_serving.store.outcome import Row

ALPHA = 0.05  # Shared among the arms' costs; and again among the pairs, for each difference.


class Interval(BaseModel):
    mean: float
    low: float | None = None
    high: float | None = None


class Arm(BaseModel):
    policy: str
    versions: list[str]
    cost_limit: float
    units: int
    episodes: int
    running: int
    # Abandoned, or ended without reporting reward and cost.
    abandoned: int
    # Run by robots that a ramp had moved here. They count for safety, not in comparisons.
    moved: int
    reward: float | None
    cost: Interval | None
    infeasible_share: float | None
    shielded_share: float | None
    safety: Literal["within limit", "over limit", "not decided"]


class Difference(BaseModel):
    """`policy` minus `against`."""

    policy: str
    against: str
    reward: Interval
    cost: Interval


class Analysis(BaseModel):
    arms: list[Arm]
    differences: list[Difference]
    sample_ratio_p: float


def analyse(experiment: Experiment, rows: Sequence[Row]) -> Analysis:
    """`rows` are in the order in which their episodes began."""
    by_arm: dict[str, list[Row]] = {arm: [] for arm in experiment.weights}
    first: dict[object, Row] = {}
    totals: dict[str, dict[object, list[float]]] = {arm: {} for arm in experiment.weights}
    for index, row in enumerate(rows):
        if row.policy not in by_arm:
            continue
        by_arm[row.policy].append(row)
        unit = row.robot_id if experiment.unit == "robot" else index
        first.setdefault(unit, row)
        if row.status == "finished" and row.reward is not None and row.cost is not None:
            total = totals[row.policy].setdefault(unit, [0.0, 0.0, 0.0])
            total[0] += row.reward
            total[1] += row.cost
            total[2] += 1

    arms, compared = [], {}
    for arm, units in totals.items():
        sums = np.array(list(units.values())).reshape(-1, 3)
        stayed = np.array([first[unit].policy == arm for unit in units], bool)
        means = sums[:, :2] / sums[:, 2:]
        compared[arm] = means[stayed]
        counts = int(sums[:, 2].sum()), int(sums[~stayed, 2].sum())
        arms.append(_arm(experiment, arm, by_arm[arm], means, *counts))

    pairs = list(combinations(compared, 2))
    differences = [
        Difference(
            policy=second,
            against=base,
            reward=_difference(compared[base][:, 0], compared[second][:, 0], ALPHA / len(pairs)),
            cost=_difference(compared[base][:, 1], compared[second][:, 1], ALPHA / len(pairs)),
        )
        for base, second in pairs
        if len(compared[base]) and len(compared[second])
    ]
    assignments = ((row.epoch, row.policy, row.share) for row in first.values())
    ratio = sample_ratio_p_value(assignments, len(arms))
    return Analysis(arms=arms, differences=differences, sample_ratio_p=ratio)


def _difference(base: np.ndarray, second: np.ndarray, alpha: float) -> Interval:
    low, high = difference_interval(base, second, alpha) or (None, None)
    return Interval(mean=float(second.mean() - base.mean()), low=low, high=high)


def _arm(
    experiment: Experiment, name: str, rows: list[Row], means: np.ndarray, episodes: int, moved: int
) -> Arm:
    limit = experiment.cost_limits[name]
    running = sum(row.status == "running" for row in rows)
    withdrawn = sum(row.status == "withdrawn" for row in rows)
    steps = sum(row.steps for row in rows)
    cost, low, high = None, 0.0, np.inf
    if len(means):
        alpha = ALPHA / len(experiment.weights)
        low, high = mean_interval(means[:, 1], experiment.largest_cost, alpha)
        cost = Interval(mean=float(means[:, 1].mean()), low=low, high=high)
    return Arm(
        policy=name,
        versions=sorted({row.policy_version for row in rows}),
        cost_limit=limit,
        units=len(means),
        episodes=episodes,
        running=running,
        abandoned=len(rows) - episodes - running - withdrawn,
        moved=moved,
        reward=float(means[:, 0].mean()) if len(means) else None,
        cost=cost,
        infeasible_share=sum(row.infeasible_steps for row in rows) / steps if steps else None,
        shielded_share=sum(row.shielded_steps for row in rows) / steps if steps else None,
        safety="over limit" if low > limit else "within limit" if high <= limit else "not decided",
    )
