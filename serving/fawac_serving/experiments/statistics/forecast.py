"""About how many more episodes a verdict takes, if they are like those so far."""

import math
from itertools import permutations

from pydantic import BaseModel

from fawac_serving.experiments.statistics.evidence import (
    MAX_PENDING_SHARE,
    Evidence,
    evidence_from_rows,
)
from fawac_serving.store.experiment import Experiment
from fawac_serving.store.outcome import Row

MIN_UNITS = 20  # With fewer, the bundles' own estimates say more.
SIMULATED_UNITS = 500
MAX_UNITS = 1e9
EPISODES_OF_A_KNOWN_FLEET = 2  # For each robot. By then, few robots are still to come.
REFINEMENT = 1.2  # More episodes of the same robots are worth about so many times the robots.


class Forecast(BaseModel):
    """`units` counts all that a verdict takes. `episodes` are those still to run; None is never."""

    units: int | None
    episodes: int | None
    sentence: str


def _sample_factor_for_verdict(evidence: Evidence) -> float:
    """Until the first of a winner, a tie, and no safe arm."""
    arms = evidence.arms
    experiment = evidence.experiment
    over = {}
    within = {}
    for arm in arms:
        bets = evidence.cost_bets(arm)
        limit = experiment.cost_limits[arm]
        top = evidence.max_cost(bets)
        alpha = evidence.arm_alpha
        over[arm] = 0 if arm in experiment.stopped else bets.sample_factor_needed(limit, alpha)
        is_bounded = evidence.totals(arm).cost_over_bound is None and over[arm]
        within[arm] = (
            bets.mirrored(top).sample_factor_needed(top - limit, alpha) if is_bounded else math.inf
        )

    def ahead(arm: str, other: str, by: float) -> float:
        gap = evidence.difference(arm, other, "reward")
        if gap is None or gap.mean <= by or (by and not evidence.can_tie(arm)):
            return math.inf
        times = gap.bets.sample_factor_needed(by - min(gap.clipping_bias, 0), evidence.pair_alpha)
        return times + gap.outlier_margins.down / (gap.mean - by)

    def holds(leaders: tuple[str, ...]) -> float:
        beaten = [
            min(over[x], *(ahead(y, x, 0) for y in leaders)) for x in arms if x not in leaders
        ]
        tied = [ahead(x, y, -evidence.margin) for x, y in permutations(leaders, 2)]
        return max([*beaten, *tied, *(within[arm] for arm in leaders)])

    ranked = sorted(
        (arm for arm in arms if within[arm] < math.inf),
        key=lambda arm: -evidence.totals(arm).reward / max(evidence.totals(arm).units, 1),
    )
    leads = [holds(tuple(ranked[: last + 1])) for last in range(len(ranked))]
    return min([max(over.values()), *leads])


def _simulated_evidence(experiment: Experiment) -> Evidence:
    """Each arm does in every episode just what its bundle expects."""
    turns = sorted(
        ((turn + 0.5) / share, arm)
        for arm, share in experiment.shares.items()
        for turn in range(math.ceil(share * SIMULATED_UNITS))
    )
    shares = experiment.shares
    expected = experiment.expected
    rows = [
        Row(str(at), arm, "", 0, shares[arm], "finished", *expected.get(arm, (1, 0)), 1, 0, 0)
        for at, (_, arm) in enumerate(turns)
    ]
    return evidence_from_rows(experiment, rows)


def _units(evidence: Evidence) -> int:
    return sum(evidence.totals(arm).units for arm in evidence.arms)


def _rounded(count: float) -> int:
    return int(float(f"{max(math.ceil(count), 1):.2g}"))


def forecast(evidence: Evidence, robots: int | None = None) -> Forecast:
    """`robots` is the size of the fleet, if that is known."""
    units = _units(evidence)
    by_robot = evidence.experiment.unit == "robot"
    episodes = sum(evidence.totals(arm).statuses.get("finished", 0) for arm in evidence.arms)
    if by_robot and episodes >= EPISODES_OF_A_KNOWN_FLEET * units > 0:
        robots = units
    basis = evidence
    source = "the outcomes so far"
    if units < MIN_UNITS:
        basis = _simulated_evidence(evidence.experiment)
        source = "the bundles' estimates"
    needed = _sample_factor_for_verdict(basis) * _units(basis)
    if not needed < MAX_UNITS:
        sentence = (
            f"By {source}, no verdict will come: an arm is too near its limit, has no share, or "
            "is outside the bounds on reward and cost."
        )
        return Forecast(units=None, episodes=None, sentence=sentence)
    needed = max(
        needed, sum(map(evidence.pending_units, evidence.arms)) / MAX_PENDING_SHARE * (not by_robot)
    )
    total = _rounded(needed)
    more = _rounded(needed - units)
    if not by_robot:
        sentence = f"By {source}, a verdict takes about {more:,} more episodes."
    elif robots is not None and needed > REFINEMENT * robots:
        sentence = (
            f"By {source}, a verdict takes about {total:,} robots, so these {robots:,} will never "
            "reach one. Start an experiment with --unit episode."
        )
        return Forecast(units=total, episodes=None, sentence=sentence)
    else:
        sentence = (
            f"By {source}, a verdict takes about {total:,} robots: {more:,} more episodes, each of "
            "a new robot. A smaller fleet needs --unit episode."
        )
    return Forecast(units=total, episodes=more, sentence=sentence)
