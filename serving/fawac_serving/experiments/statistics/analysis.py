"""Computes the confidence sequences for each arm's cost, and for each pair's differences."""

from collections.abc import Sequence
from itertools import combinations
from typing import Literal

from pydantic import BaseModel

from fawac.costs.limits import CostLimit
from fawac_serving.experiments.statistics.evidence import ALPHA as ALPHA
from fawac_serving.experiments.statistics.evidence import (
    DifferenceEvidence,
    Evidence,
    evidence_from_rows,
)
from fawac_serving.experiments.statistics.sequences import MIN_DIVISOR, sample_ratio_p_value
from fawac_serving.store.experiment import Experiment
from fawac_serving.store.outcome import OVERRIDDEN, Row

Safety = Literal["within limit", "over limit", "not decided"]


class Interval(BaseModel):
    """A mean and its confidence sequence. An end that is not known is None."""

    mean: float
    low: float | None = None
    high: float | None = None


class LimitFigures(BaseModel):
    """How an arm does under one limit. The interval is on a mean cost, or on a share."""

    limit: CostLimit
    interval: Interval | None
    safety: Safety


class Arm(BaseModel):
    """The figures of one arm's current version. `reward` and `cost` are means over its units.

    Where its costs have names or a limit is on a share, `costs` has the figures under each limit.
    `cost` and `cost_limit` then repeat those of the one nearest to its bound, and may be shares.
    """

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
    overridden: int = 0  # Episodes that something else mostly drove. They are in no other figure.
    reward: float | None
    cost: Interval | None
    infeasible_share: float | None
    shielded_share: float | None
    safety: Safety
    costs: list[LimitFigures] = []

    @property
    def figures(self) -> list[LimitFigures]:
        """`costs`, or the figures of its lone cost."""
        lone = CostLimit(total=self.cost_limit)
        return self.costs or [LimitFigures(limit=lone, interval=self.cost, safety=self.safety)]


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


def _cost_interval(evidence: Evidence, name: str, limit: CostLimit) -> Interval | None:
    """Return the interval on what one of an arm's limits bounds, or None with no outcome yet."""
    totals = evidence.totals(name)
    if not totals.units:
        return None

    alpha = evidence.limit_alpha(name)
    own = totals.under(limit)
    low = evidence.cost_bets(name, limit, evidence.pending_units(name)).lower_bound(alpha)
    high = None
    if own.over_bound is None:  # An upper bound rests on the bound on cost.
        bets = evidence.cost_bets(name, limit)
        max_cost = evidence.max_cost(bets, limit)
        high = max_cost - bets.mirrored(max_cost).lower_bound(alpha)
    return Interval(mean=max(own.total / totals.units, 0), low=low, high=high)


def _nearness(figures: LimitFigures) -> tuple[int, float]:
    """Order limits by their safety, and then by the share of their bound that is used."""
    mean = figures.interval.mean if figures.interval else 0
    rank = ("within limit", "not decided", "over limit").index(figures.safety)
    return rank, mean / max(figures.limit.bound, MIN_DIVISOR)


def _safety(cost: Interval | None, limit: float) -> Safety:
    if cost and cost.low is not None and cost.low > limit:
        return "over limit"
    if cost and cost.high is not None and cost.high <= limit:
        return "within limit"
    return "not decided"


def analyse_arm(evidence: Evidence, name: str) -> Arm:
    """Return one arm's figures, and whether it is shown to be within its limits or over one."""
    totals = evidence.totals(name)
    costs = []
    for limit in evidence.experiment.limits_of(name):
        interval = _cost_interval(evidence, name, limit)
        costs.append(
            LimitFigures(limit=limit, interval=interval, safety=_safety(interval, limit.bound))
        )
    nearest = max(costs, key=_nearness)
    return Arm(
        policy=name,
        versions=[evidence.versions[name]] if name in evidence.versions else [],
        cost_limit=nearest.limit.bound,
        units=totals.units,
        episodes=totals.statuses.get("finished", 0),
        running=sum(group.episodes for group in evidence.running(name)),
        abandoned=totals.statuses.get("abandoned", 0),
        overridden=totals.statuses.get(OVERRIDDEN, 0),
        moved=totals.moved,
        clipped=totals.clipped,
        reward=totals.reward / totals.units if totals.units else None,
        cost=nearest.interval,
        infeasible_share=totals.infeasible_steps / totals.steps if totals.steps else None,
        shielded_share=totals.shielded_steps / totals.steps if totals.steps else None,
        safety=nearest.safety,
        costs=costs if name in evidence.experiment.limits else [],
    )
