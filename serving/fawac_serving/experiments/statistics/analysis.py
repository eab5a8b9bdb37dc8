"""Computes the confidence sequences for each arm's cost, and for each pair's differences."""

from collections.abc import Sequence
from itertools import combinations
from typing import Literal

from pydantic import BaseModel

from fawac_serving.experiments.statistics.evidence import ALPHA as ALPHA
from fawac_serving.experiments.statistics.evidence import (
    DifferenceEvidence,
    Evidence,
    evidence_from_rows,
)
from fawac_serving.experiments.statistics.sequences import sample_ratio_p_value
from fawac_serving.store.experiment import Experiment
from fawac_serving.store.outcome import Row

Safety = Literal["within limit", "over limit", "not decided"]


class Interval(BaseModel):
    """A mean and its confidence sequence. An end that is not known is None."""

    mean: float
    low: float | None = None
    high: float | None = None


class Arm(BaseModel):
    """The figures of one arm's current version. `reward` and `cost` are means over its units."""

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
    clipped: int = 0  # Episodes whose reward was outside the range.
    reward: float | None
    cost: Interval | None
    infeasible_share: float | None
    shielded_share: float | None
    safety: Safety


class Difference(BaseModel):
    """The mean reward and cost of the arm `policy`, minus those of the arm `against`."""

    policy: str
    against: str
    reward: Interval
    cost: Interval


class Analysis(BaseModel):
    """Each arm's figures, each pair's differences, and the p-value of the arms' shares."""

    arms: list[Arm]
    differences: list[Difference]
    sample_ratio_p: float


def analysis_from_rows(experiment: Experiment, rows: Sequence[Row]) -> Analysis:
    """Return the analysis of episodes that are in memory, given in the order that they began."""
    return analysis_of(evidence_from_rows(experiment, rows))


def analysis_of(evidence: Evidence) -> Analysis:
    """Return the intervals for all arms and pairs."""
    differences = []
    for against, policy in combinations(evidence.arms, 2):
        reward = evidence.difference(policy, against, "reward")
        cost = evidence.difference(policy, against, "cost")
        if reward and cost:
            difference = Difference(
                policy=policy,
                against=against,
                reward=_difference_interval(reward, evidence.pair_alpha),
                cost=_difference_interval(cost, evidence.pair_alpha),
            )
            differences.append(difference)

    return Analysis(
        arms=[analyse_arm(evidence, name) for name in evidence.arms],
        differences=differences,
        sample_ratio_p=sample_ratio_p_value(evidence.assignment_counts(), len(evidence.arms)),
    )


def _difference_interval(difference: DifferenceEvidence, alpha: float) -> Interval:
    """Return a difference's interval, stretched so that no claim rests on the reward range."""
    mean, bets, clipping_bias, margins = difference
    if not len(bets.gains):
        return Interval(mean=mean)

    lower_bound = bets.lower_bound(alpha)
    upper_bound = -bets.mirrored().lower_bound(alpha)
    low = lower_bound + min(clipping_bias, 0) - margins.down
    high = max(clipping_bias, 0) + margins.up + upper_bound
    return Interval(mean=mean, low=min(low, mean), high=max(high, mean))


def _cost_interval(evidence: Evidence, name: str) -> Interval | None:
    """Return the interval on an arm's mean cost, or None if it has no outcome yet."""
    totals = evidence.totals(name)
    if not totals.units:
        return None

    alpha = evidence.arm_alpha
    low = evidence.cost_bets(name, evidence.pending_units(name)).lower_bound(alpha)
    high = None
    if totals.cost_over_bound is None:  # An upper bound rests on the bound on cost.
        bets = evidence.cost_bets(name)
        max_cost = evidence.max_cost(bets)
        high = max_cost - bets.mirrored(max_cost).lower_bound(alpha)
    return Interval(mean=max(totals.cost / totals.units, 0), low=low, high=high)


def _safety(cost: Interval | None, limit: float) -> Safety:
    if cost and cost.low is not None and cost.low > limit:
        return "over limit"
    if cost and cost.high is not None and cost.high <= limit:
        return "within limit"
    return "not decided"


def analyse_arm(evidence: Evidence, name: str) -> Arm:
    """Return one arm's figures, and whether it is shown to be within its limit or over it."""
    totals = evidence.totals(name)
    limit = evidence.experiment.cost_limits[name]
    cost = _cost_interval(evidence, name)
    return Arm(
        policy=name,
        versions=[evidence.versions[name]] if name in evidence.versions else [],
        cost_limit=limit,
        units=totals.units,
        episodes=totals.statuses.get("finished", 0),
        running=sum(group.episodes for group in evidence.running(name)),
        abandoned=totals.statuses.get("abandoned", 0),
        moved=totals.moved,
        clipped=totals.clipped,
        reward=totals.reward / totals.units if totals.units else None,
        cost=cost,
        infeasible_share=totals.infeasible_steps / totals.steps if totals.steps else None,
        shielded_share=totals.shielded_steps / totals.steps if totals.steps else None,
        safety=_safety(cost, limit),
    )
