"""Forecasts how many more episodes a verdict takes, if they are like those so far.

It works in sample factors. A factor of 3 says that a claim would be shown with three times as many
units as there are now; an infinite one, that it never would.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import permutations

from pydantic import BaseModel

from fawac_serving.experiments.statistics.evidence import (
    MAX_PENDING_SHARE,
    Evidence,
    evidence_from_rows,
)
from fawac_serving.store.experiment import Experiment
from fawac_serving.store.outcome import Row

MIN_UNITS = 20  # With fewer, the bundles' own estimates say more than the outcomes.
SIMULATED_UNITS = 500
DEFAULT_ESTIMATE = (1, 0)  # The reward and cost of an arm whose bundle gives none.
MAX_UNITS = 1e9  # A verdict that needs more will never come.
# Once the robots have run this many episodes each, few new robots are still to come.
EPISODES_OF_A_KNOWN_FLEET = 2
# More episodes of the same robots are worth at most about this many times as many robots.
MAX_GAIN_FROM_REPEATS = 1.2


class Forecast(BaseModel):
    """How far off a verdict is.

    Attributes:
        units: All that it takes, with those so far; None if no number would do.
        episodes: Those still to run; None if it will never come.
        sentence: The same, for people.
    """

    units: int | None
    episodes: int | None
    sentence: str


def _factor_to_show_over_limit(evidence: Evidence, arm: str) -> float:
    if arm in evidence.experiment.stopped:
        return 0
    return min(
        evidence.cost_bets(arm, limit).sample_factor_needed(limit.bound, evidence.limit_alpha(arm))
        for limit in evidence.experiment.limits_of(arm)
    )


def _factor_to_show_within_limit(evidence: Evidence, arm: str) -> float:
    factors = []
    for limit in evidence.experiment.limits_of(arm):
        has_no_bound = evidence.totals(arm).under(limit).over_bound is not None
        if has_no_bound or arm in evidence.experiment.stopped:
            return math.inf
        bets = evidence.cost_bets(arm, limit)
        max_cost = evidence.max_cost(bets, limit)
        alpha = evidence.limit_alpha(arm)
        factors.append(bets.mirrored(max_cost).sample_factor_needed(max_cost - limit.bound, alpha))
    return max(factors)


def _factor_to_show_lead(evidence: Evidence, arm: str, other: str, lead: float) -> float:
    """Return the factor to show that `arm` earns over `lead` more. A tie has a negative `lead`."""
    difference = evidence.difference(arm, other, "reward")
    if difference is None or difference.mean <= lead:
        return math.inf
    if lead != 0 and not evidence.can_tie(arm):
        return math.inf

    clipped_lead = lead - min(difference.clipping_bias, 0)
    for_bets = difference.bets.sample_factor_needed(clipped_lead, evidence.pair_alpha)
    # The margin for outliers shrinks in proportion to the sample, and must fit in the surplus.
    for_outliers = difference.outlier_margins.down / (difference.mean - lead)
    return for_bets + for_outliers


def _factor_to_show_leaders(
    evidence: Evidence,
    leaders: Sequence[str],
    over_limit: Mapping[str, float],
    within_limit: Mapping[str, float],
) -> float:
    """Return the factor to show that these arms are safe, tie, and beat all the others."""
    factors = []
    for arm in evidence.arms:
        if arm not in leaders:
            earns_less = min(_factor_to_show_lead(evidence, leader, arm, 0) for leader in leaders)
            factors.append(min(over_limit[arm], earns_less))
    for arm, other in permutations(leaders, 2):
        factors.append(_factor_to_show_lead(evidence, arm, other, -evidence.margin))
    factors += [within_limit[arm] for arm in leaders]
    return max(factors)


def _sample_factor_for_verdict(evidence: Evidence) -> float:
    """Return the factor for whichever verdict comes first: a winner, a tie, or no safe arm."""
    over_limit = {arm: _factor_to_show_over_limit(evidence, arm) for arm in evidence.arms}
    within_limit = {arm: _factor_to_show_within_limit(evidence, arm) for arm in evidence.arms}

    def mean_reward(arm: str) -> float:
        totals = evidence.totals(arm)
        return totals.reward / max(totals.units, 1)

    may_be_safe = [arm for arm in evidence.arms if within_limit[arm] < math.inf]
    ranked = sorted(may_be_safe, key=mean_reward, reverse=True)

    no_safe_arm = max(over_limit.values())
    winner_or_tie = [
        _factor_to_show_leaders(evidence, ranked[:count], over_limit, within_limit)
        for count in range(1, len(ranked) + 1)
    ]
    return min([no_safe_arm, *winner_or_tie])


def _simulated_evidence(experiment: Experiment) -> Evidence:
    """Return the evidence if each arm did, in every episode, just what its bundle expects."""
    shares = experiment.shares
    # Each arm's episodes are spread evenly over the same time, so that the arms interleave.
    schedule = sorted(
        ((turn + 0.5) / share, arm, turn)
        for arm, share in shares.items()
        for turn in range(math.ceil(share * SIMULATED_UNITS))
    )

    rows = []
    for index, (_, arm, turn) in enumerate(schedule):
        reward, cost = experiment.expected.get(arm, DEFAULT_ESTIMATE)
        costs = _expected_costs(experiment, arm, turn) or {"": cost}
        row = Row(
            robot_id=str(index),
            policy=arm,
            policy_version="",
            epoch=0,
            share=shares[arm],
            status="finished",
            reward=reward,
            cost=sum(costs.values()),
            steps=1,
            infeasible_steps=0,
            shielded_steps=0,
            named_costs=costs,
        )
        rows.append(row)
    return evidence_from_rows(experiment, rows)


def _expected_costs(experiment: Experiment, arm: str, turn: int) -> dict[str, float]:
    """Return a total for each of an arm's entries in `limits`, in its episode with this number."""
    limits = experiment.limits.get(arm, [])
    means = experiment.expected_by_limit.get(arm) or [0.0] * len(limits)
    totals = {}
    for limit, mean in zip(limits, means, strict=True):
        totals[limit.name] = mean
        if limit.max_share:  # That share of the episodes is over the total, at even intervals.
            is_over = round((turn + 1) * mean) > round(turn * mean)
            totals[limit.name] = (2 * limit.total + 1) * is_over
    return totals


def _unit_count(evidence: Evidence) -> int:
    return sum(evidence.totals(arm).units for arm in evidence.arms)


def _rounded(count: float) -> int:
    """Round to a whole number of two significant digits, and at least 1."""
    whole = max(math.ceil(count), 1)
    return int(float(f"{whole:.2g}"))


def forecast(evidence: Evidence, robots: int | None = None) -> Forecast:
    """Forecast how many units and episodes a verdict takes.

    Args:
        evidence: The outcomes so far. While they are few, the bundles' estimates are used.
        robots: The size of the fleet, if that is known.
    """
    units = _unit_count(evidence)
    if units < MIN_UNITS:
        basis = _simulated_evidence(evidence.experiment)
        source = "the bundles' estimates"
    else:
        basis = evidence
        source = "the outcomes so far"

    needed = _sample_factor_for_verdict(basis) * _unit_count(basis)
    if not needed < MAX_UNITS:  # NaN too, from an infinite factor and no units.
        sentence = (
            f"By {source}, no verdict will come: an arm is too near its limit, has no share, or "
            "is outside the bounds on reward and cost."
        )
        return Forecast(units=None, episodes=None, sentence=sentence)

    if evidence.experiment.unit == "robot":
        return _forecast_by_robot(evidence, needed, source, robots)
    return _forecast_by_episode(evidence, needed, source)


def _forecast_by_episode(evidence: Evidence, needed: float, source: str) -> Forecast:
    # A verdict also waits until the running episodes are a small share of all.
    pending = sum(evidence.pending_units(arm) for arm in evidence.arms)
    needed = max(needed, pending / MAX_PENDING_SHARE)

    more = _rounded(needed - _unit_count(evidence))
    sentence = f"By {source}, a verdict takes about {more:,} more episodes."
    return Forecast(units=_rounded(needed), episodes=more, sentence=sentence)


def _forecast_by_robot(
    evidence: Evidence, needed: float, source: str, robots: int | None
) -> Forecast:
    units = _unit_count(evidence)
    episodes = sum(evidence.totals(arm).statuses.get("finished", 0) for arm in evidence.arms)
    has_seen_whole_fleet = units > 0 and episodes >= EPISODES_OF_A_KNOWN_FLEET * units
    if has_seen_whole_fleet:
        robots = units

    total = _rounded(needed)
    if robots is not None and needed > MAX_GAIN_FROM_REPEATS * robots:
        sentence = (
            f"By {source}, a verdict takes about {total:,} robots, so these {robots:,} will never "
            "reach one. Start an experiment with --unit episode."
        )
        return Forecast(units=total, episodes=None, sentence=sentence)

    more = _rounded(needed - units)
    sentence = (
        f"By {source}, a verdict takes about {total:,} robots: {more:,} more episodes, each of "
        "a new robot. A smaller fleet needs --unit episode."
    )
    return Forecast(units=total, episodes=more, sentence=sentence)
