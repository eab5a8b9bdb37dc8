"""Each arm's intervals, by the unit that was randomized."""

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


class Interval(BaseModel):
    """A mean and its confidence sequence. An end that is not known is None."""

    mean: float
    low: float | None = None
    high: float | None = None


class Arm(BaseModel):
    """The figures are of one version."""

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
    safety: Literal["within limit", "over limit", "not decided"]


class Difference(BaseModel):
    """`policy` minus `against`."""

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
    """`rows` are in the order in which their episodes began."""
    return analysis_of(evidence_from_rows(experiment, rows))


def analysis_of(evidence: Evidence) -> Analysis:
    """Return the intervals for all arms and pairs."""
    differences = []
    for base, second in combinations(evidence.arms, 2):
        reward = evidence.difference(second, base, "reward")
        cost = evidence.difference(second, base, "cost")
        if reward and cost:
            rewards, costs = (_interval(each, evidence.pair_alpha) for each in (reward, cost))
            differences.append(Difference(policy=second, against=base, reward=rewards, cost=costs))
    return Analysis(
        arms=[analyse_arm(evidence, name) for name in evidence.arms],
        differences=differences,
        sample_ratio_p=sample_ratio_p_value(evidence.assignment_counts(), len(evidence.arms)),
    )


def _interval(gap: DifferenceEvidence, alpha: float) -> Interval:
    """It is stretched over what was clipped, so that no claim rests on the clipping."""
    if not len(gap.bets.gains):
        return Interval(mean=gap.mean)
    low = gap.bets.lower_bound(alpha) + min(gap.clipping_bias, 0) - gap.unseen[0]
    high = max(gap.clipping_bias, 0) + gap.unseen[1] - gap.bets.mirrored().lower_bound(alpha)
    return Interval(mean=gap.mean, low=min(low, gap.mean), high=max(high, gap.mean))


def analyse_arm(evidence: Evidence, name: str) -> Arm:
    """Return one arm's figures, and whether it is shown to be within its limit or over it."""
    totals = evidence.totals(name)
    limit = evidence.experiment.cost_limits[name]
    cost = None
    safety = "not decided"
    if totals.units:
        low = evidence.cost_bets(name, evidence.pending_units(name)).lower_bound(evidence.arm_alpha)
        cost = Interval(mean=max(totals.cost / totals.units, 0), low=low)
        bets = evidence.cost_bets(name)
        if totals.cost_over_bound is None:
            top = evidence.max_cost(bets)
            cost.high = top - bets.mirrored(top).lower_bound(evidence.arm_alpha)
        if low > limit:
            safety = "over limit"
        elif cost.high is not None and cost.high <= limit:
            safety = "within limit"
    return Arm(
        policy=name,
        versions=[evidence.versions[name]] if name in evidence.versions else [],
        cost_limit=limit,
        units=totals.units,
        episodes=totals.statuses.get("finished", 0),
        running=sum(each.episodes for each in evidence.running(name)),
        abandoned=totals.statuses.get("abandoned", 0),
        moved=totals.moved,
        clipped=totals.clipped,
        reward=totals.reward / totals.units if totals.units else None,
        cost=cost,
        infeasible_share=totals.infeasible_steps / totals.steps if totals.steps else None,
        shielded_share=totals.shielded_steps / totals.steps if totals.steps else None,
        safety=safety,
    )
