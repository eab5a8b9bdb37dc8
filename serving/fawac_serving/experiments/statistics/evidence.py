"""From a summary to the bets on each arm's cost, and on each pair's differences."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from fawac_serving.experiments.statistics.histogram import values_and_counts
from fawac_serving.experiments.statistics.sequences import AssignmentKey, Bets
from fawac_serving.experiments.statistics.summary import Period, Summary, Totals, Unit
from fawac_serving.store.experiment import Experiment
from fawac_serving.store.outcome import Row, RunningEpisodes

ALPHA = 0.05  # Shared among the arms' costs; and again among the pairs, for each difference.
MARGIN_SHARE = 0.01  # Of the range of rewards.
# Short episodes end first, so nothing is concluded while more than this share of units still run.
MAX_PENDING_SHARE = 0.1
UNSEEN_OUTLIERS = 4  # About the most that may be expected of something that has not happened.
MAX_CLIPPED_SHARE = 0.05  # Of episodes, for a tie: rewards that are all clipped all look alike.


class DifferenceEvidence(NamedTuple):
    """One arm's mean minus another's. `clipping_bias` is what the bets cannot see of it.

    `unseen` is how far outliers that are yet to come might move it, down and up.
    """

    mean: float
    bets: Bets
    clipping_bias: float = 0.0
    unseen: tuple[float, float] = (0.0, 0.0)


class Evidence:
    """An experiment's outcomes so far, in the form that its statistical tests take."""

    def __init__(
        self,
        experiment: Experiment,
        summary: Summary,
        running: Sequence[RunningEpisodes] = (),
        loaded: Mapping[str, str] = {},
    ) -> None:
        """An arm is its `loaded` version, or else the one that was last compared."""
        self.experiment = experiment
        self.summary = summary
        self._running = running
        self.arms = list(experiment.weights)
        self.versions = summary.versions | dict(loaded)
        self.reward_range = summary.reward_range or experiment.reward_range
        self.reward_span = self.reward_range[1] - self.reward_range[0] if self.reward_range else 0.0
        self.margin = (
            MARGIN_SHARE * self.reward_span if experiment.margin is None else experiment.margin
        )
        self.cost_bound = max(experiment.cost_bound(summary.longest), summary.costliest)
        # Of each side of each interval.
        self.arm_alpha = ALPHA / 2 / len(self.arms)
        self.pair_alpha = ALPHA / max(len(self.arms) * (len(self.arms) - 1), 1)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Evidence) and vars(self) == vars(other)

    def totals(self, arm: str) -> Totals:
        """Return the totals of the arm's current version."""
        return self.summary.totals.get(arm, {}).get(self.versions.get(arm, "")) or Totals()

    def running(self, arm: str) -> list[RunningEpisodes]:
        """Return the running episodes of the arm's current version."""
        own = [each for each in self._running if each.policy == arm]
        return [e for e in own if e.policy_version == self.versions.get(arm, e.policy_version)]

    def _units(self, running: RunningEpisodes) -> int:
        return running.of_new_robots if self.experiment.unit == "robot" else running.episodes

    def pending_units(self, arm: str) -> int:
        """Return how many of the arm's units have begun, and have no outcome yet."""
        return sum(map(self._units, self.running(arm)))

    def can_tie(self, arm: str) -> bool:
        """Return whether so few of the arm's rewards were clipped that a tie would be real."""
        totals = self.totals(arm)
        return totals.clipped <= MAX_CLIPPED_SHARE * totals.statuses.get("finished", 0)

    def assignment_counts(self) -> Counter[AssignmentKey]:
        """Count the units by (epoch, arm, share), running ones included."""
        found: Counter[AssignmentKey] = Counter()
        for arm, epochs in self.summary.assigned.items():
            found.update({(epoch, arm, share): n for epoch, (share, n) in epochs.items()})
        for each in self._running:
            found[each.epoch, each.policy, each.share] += self._units(each)
        return found

    def cost_bets(self, arm: str, awaited: int = 0) -> Bets:
        """Return the bets on the arm's mean cost.

        Crashes end first, so a lower bound takes the `awaited` units as costing nothing.
        """
        values, counts = values_and_counts(self.totals(arm).costs, self.experiment.largest_cost)
        return Bets(np.append(values, 0), np.append(counts, awaited))

    def max_cost(self, costs: Bets) -> float:
        """Return the most that a unit can cost: the stated bound, or the highest seen."""
        return max(self.cost_bound, float(costs.gains.max()))

    def _shared_periods(self, arm: str, against: str) -> list[tuple[Period, Period]]:
        if any(self.summary.versions.get(x) != self.versions.get(x) for x in (arm, against)):
            return []
        ours, theirs = (self.summary.periods.get(each, {}) for each in (arm, against))
        return [(ours[epoch], theirs[epoch]) for epoch in ours.keys() & theirs.keys()]

    def difference(
        self, arm: str, against: str, of: Literal["reward", "cost"]
    ) -> DifferenceEvidence | None:
        """Arms are compared only within a period, so neither drift nor a ramp favours one.

        A unit's gain is its distance from its centre over the chance of its arm. That has the
        difference as its mean, whatever the centre. Uneven periods weigh less, to bound the gains.
        """
        pairs = self._shared_periods(arm, against)
        if not pairs:
            return None
        scale = self.reward_span if of == "reward" else self.experiment.largest_cost
        parts = []
        for ours, theirs in pairs:
            least = min(ours.share, theirs.share)
            for sign, period in ((1, ours), (-1, theirs)):
                values, counts = values_and_counts(getattr(period, f"{of}s"), scale)
                weights = np.full(len(values), 2 * least / (ours.share + theirs.share))
                parts.append((2 * sign * least / period.share * values, counts, weights))
        gains, counts, weights = map(np.concatenate, zip(*parts, strict=True))
        widest = self.reward_span if of == "reward" else self.cost_bound
        bets = Bets(gains, counts, weights, max(2 * widest, float(np.abs(gains).max(initial=0))))
        mean = _mean_difference(pairs, of)
        if of == "cost":
            return DifferenceEvidence(mean, bets)
        (down, up) = self._outlier_margins(arm)
        (their_down, their_up) = self._outlier_margins(against)
        clipping_bias = mean - _mean_difference(pairs, "clipped_reward")
        return DifferenceEvidence(mean, bets, clipping_bias, (down + their_up, up + their_down))

    def _outlier_margins(self, arm: str) -> list[float]:
        """The bets trust the range. A heavy tail leaves it, by more than has yet been seen."""
        totals = self.totals(arm)
        mean = totals.reward / totals.units
        share = UNSEEN_OUTLIERS / totals.statuses["finished"]
        return [share * abs(each - mean) for each in totals.extremes or (mean, mean)]


def _mean_difference(pairs: Iterable[tuple[Period, Period]], of: str) -> float:
    found = [
        (getattr(a, of) / a.units - getattr(b, of) / b.units, 1 / (1 / a.units + 1 / b.units))
        for a, b in pairs
    ]
    return sum(each * weight for each, weight in found) / sum(weight for _, weight in found)


def evidence_from_rows(experiment: Experiment, rows: Iterable[Row]) -> Evidence:
    """Of episodes that are in memory, in the order in which they began."""
    summary = Summary()
    robots = dict[str, Unit]()
    running = []
    for row in (each for each in rows if each.policy in experiment.weights):
        if row.status == "running":
            running.append(row)
        elif experiment.unit == "robot":
            summary.add(experiment, row, robots.setdefault(row.robot_id, Unit()))
        else:
            summary.add(experiment, row, Unit())
    begun = [RunningEpisodes(*row[1:5], 1, row.robot_id not in robots) for row in running]
    return Evidence(experiment, summary, begun)
