"""Turns a summary into bets: on each arm's mean cost, and on each pair's differences."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from fawac.costs.limits import CostLimit
from fawac_serving.experiments.statistics.histogram import Histogram, values_and_counts
from fawac_serving.experiments.statistics.sequences import AssignmentKey, Bets
from fawac_serving.experiments.statistics.summary import Period, Summary, Totals, Unit
from fawac_serving.store.experiment import Experiment
from fawac_serving.store.outcome import Row, RunningEpisodes

ALPHA = 0.05  # Shared among the arms' costs; and again among the pairs, for each difference.
MARGIN_SHARE = 0.01  # The default margin of a tie, as a share of the reward range.
# Short episodes end first, so nothing is concluded while more than this share of units still run.
MAX_PENDING_SHARE = 0.1
# An event that never happened in n episodes is unlikely to have a chance of over this many in n.
UNSEEN_OUTLIERS = 4
# With more episodes clipped there is no tie, since clipped rewards all look alike.
MAX_CLIPPED_SHARE = 0.05

PeriodPair = tuple[Period, Period]  # Two arms' periods of the same epoch.


class OutlierMargins(NamedTuple):
    """How far outliers that are yet to come might move a mean. Neither is negative."""

    down: float = 0.0
    up: float = 0.0


class DifferenceEvidence(NamedTuple):
    """The evidence on one arm's mean minus another's.

    Attributes:
        mean: The estimate of that difference.
        bets: The bets on it. For rewards, they see only the clipped ones.
        clipping_bias: `mean`, minus the same estimate from the clipped rewards.
        outlier_margins: By how much its interval is stretched, in case the reward range is wrong.
    """

    mean: float
    bets: Bets
    clipping_bias: float = 0.0
    outlier_margins: OutlierMargins = OutlierMargins()


class Evidence:
    """An experiment's outcomes so far, in the form that its statistical tests take.

    Args:
        experiment: As it stands now.
        summary: Its episodes that have ended.
        running: Its episodes that have not.
        loaded: The version of each arm that the server has loaded.

    Attributes:
        versions: Each arm's current version: the loaded one, or else the one last compared.
        reward_span: The width of the reward range; 0 while that is unknown.
        margin: Mean rewards within this of each other are a tie.
        cost_bound: The most that an episode is taken to cost.
        arm_alpha: The error rate of each side of an arm's intervals, all of its costs together.
        pair_alpha: The error rate of each side of a difference's interval.
    """

    def __init__(
        self,
        experiment: Experiment,
        summary: Summary,
        running: Sequence[RunningEpisodes] = (),
        loaded: Mapping[str, str] = {},
    ) -> None:
        self.experiment = experiment
        self.summary = summary
        self._running = running
        self.arms = list(experiment.weights)
        self.versions = summary.versions | dict(loaded)

        self.reward_range = summary.reward_range or experiment.reward_range
        low, high = self.reward_range or (0.0, 0.0)
        self.reward_span = high - low
        default_margin = MARGIN_SHARE * self.reward_span
        self.margin = default_margin if experiment.margin is None else experiment.margin
        self.cost_bound = max(experiment.cost_bound(summary.longest), summary.costliest)

        # Bonferroni's correction, over both sides of each interval.
        arm_count = len(self.arms)
        ordered_pairs = arm_count * (arm_count - 1)
        self.arm_alpha = ALPHA / 2 / arm_count
        self.pair_alpha = ALPHA / max(ordered_pairs, 1)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Evidence) and vars(self) == vars(other)

    def totals(self, arm: str) -> Totals:
        """Return the totals of the arm's current version."""
        by_version = self.summary.totals.get(arm, {})
        version = self.versions.get(arm, "")
        return by_version.get(version) or Totals()

    def running(self, arm: str) -> list[RunningEpisodes]:
        """Return the running episodes of the arm's current version; of any, if it has none yet."""
        groups = [group for group in self._running if group.policy == arm]
        if arm not in self.versions:
            return groups
        return [group for group in groups if group.policy_version == self.versions[arm]]

    def _new_units(self, group: RunningEpisodes) -> int:
        """Return how many units these episodes hold that the summary does not."""
        return group.of_new_robots if self.experiment.unit == "robot" else group.episodes

    def pending_units(self, arm: str) -> int:
        """Return how many of the arm's units have begun, and have no outcome yet."""
        return sum(self._new_units(group) for group in self.running(arm))

    def can_tie(self, arm: str) -> bool:
        """Return whether so few of the arm's rewards were clipped that a tie would be real."""
        totals = self.totals(arm)
        return totals.clipped <= MAX_CLIPPED_SHARE * totals.statuses.get("finished", 0)

    def assignment_counts(self) -> Counter[AssignmentKey]:
        """Count the units by (epoch, arm, share), running ones included."""
        counts: Counter[AssignmentKey] = Counter()
        for arm, by_epoch in self.summary.assigned.items():
            for epoch, (share, units) in by_epoch.items():
                counts[epoch, arm, share] += units
        for group in self._running:
            counts[group.epoch, group.policy, group.share] += self._new_units(group)
        return counts

    def limit_alpha(self, arm: str) -> float:
        """Return the error rate of each side of the interval on one of an arm's costs."""
        return self.arm_alpha / len(self.experiment.limits_of(arm))

    def cost_bets(self, arm: str, limit: CostLimit, pending_units: int = 0) -> Bets:
        """Return the bets on what a limit bounds: the arm's mean cost, or a share of its episodes.

        Args:
            arm: Its name.
            limit: One of its limits.
            pending_units: How many more units to count as costing nothing. A lower bound needs
                that, since crashes end first.
        """
        scale = self.experiment.cost_bound(limit=limit)
        values, counts = values_and_counts(self.totals(arm).under(limit).means, scale)
        return Bets(np.append(values, 0), np.append(counts, pending_units))

    def max_cost(self, costs: Bets, limit: CostLimit) -> float:
        """Return the most that a unit can count as: the stated bound, or the most in these bets."""
        bound = self.experiment.cost_bound(self.summary.longest, limit)
        if not (limit.name or limit.max_share):
            bound = self.cost_bound
        return max(bound, float(costs.gains.max()))

    def difference(
        self, arm: str, against: str, of: Literal["reward", "cost"]
    ) -> DifferenceEvidence | None:
        """Return the evidence on the mean reward or cost of `arm`, minus that of `against`.

        Arms are compared only within an epoch, so neither drift nor a ramp favours one.

        Returns:
            None if there is no epoch in which both current versions have units.
        """
        pairs = self._shared_periods(arm, against)
        if not pairs:
            return None

        if of == "cost":
            scale = self.experiment.largest_cost
            bets = _difference_bets(pairs, lambda period: period.costs, scale, self.cost_bound)
            return DifferenceEvidence(_mean_difference(pairs, lambda period: period.cost), bets)

        span = self.reward_span
        bets = _difference_bets(pairs, lambda period: period.rewards, span, span)
        mean = _mean_difference(pairs, lambda period: period.reward)
        clipped_mean = _mean_difference(pairs, lambda period: period.clipped_reward)

        ours = self._outlier_margins(arm)
        theirs = self._outlier_margins(against)
        margins = OutlierMargins(down=ours.down + theirs.up, up=ours.up + theirs.down)
        return DifferenceEvidence(mean, bets, mean - clipped_mean, margins)

    def _shared_periods(self, arm: str, against: str) -> list[PeriodPair]:
        for name in (arm, against):
            if self.summary.versions.get(name) != self.versions.get(name):
                return []  # A new version is loaded, and the periods are of the old one.

        ours = self.summary.periods.get(arm, {})
        theirs = self.summary.periods.get(against, {})
        return [(ours[epoch], theirs[epoch]) for epoch in ours.keys() & theirs.keys()]

    def _outlier_margins(self, arm: str) -> OutlierMargins:
        """Return how far a few more episodes like its most extreme would move an arm's mean reward.

        The bets assume the reward range, and a heavy tail leaves it by more than has yet been seen.
        Each margin is UNSEEN_OUTLIERS / episodes * |extreme - mean|.
        """
        totals = self.totals(arm)
        mean = totals.reward / totals.units
        lowest, highest = totals.extremes or (mean, mean)
        chance = UNSEEN_OUTLIERS / totals.statuses["finished"]
        return OutlierMargins(down=chance * abs(lowest - mean), up=chance * abs(highest - mean))


def _difference_bets(
    pairs: Iterable[PeriodPair],
    histogram_of: Callable[[Period], Histogram],
    scale: float,
    max_deviation: float,
) -> Bets:
    """Return the bets on the first arm's mean minus the second's, by inverse probability weighting.

    In an epoch where the arms' shares are p and q, a unit of the first arm has

        gain = 2 * min(p, q) / p * (outcome - centre),   weight = 2 * min(p, q) / (p + q).

    A unit of the second has -q in place of the divisor p. The expected gain is then the weight
    times the difference, whatever the centre. Uneven epochs weigh less, which bounds the gains.

    Args:
        pairs: The two arms' periods, for each epoch that they share.
        histogram_of: Picks a period's histogram of outcome - centre.
        scale: That histogram's.
        max_deviation: The furthest that an outcome can be from a centre.
    """
    gains = []
    counts = []
    weights = []
    for ours, theirs in pairs:
        smaller_share = min(ours.share, theirs.share)
        weight = 2 * smaller_share / (ours.share + theirs.share)
        for sign, period in ((1, ours), (-1, theirs)):
            deviations, units = values_and_counts(histogram_of(period), scale)
            gains.append(2 * sign * smaller_share / period.share * deviations)
            counts.append(units)
            weights.append(np.full(len(deviations), weight))

    all_gains = np.concatenate(gains)
    max_loss = max(2 * max_deviation, float(np.abs(all_gains).max(initial=0)))
    return Bets(all_gains, np.concatenate(counts), np.concatenate(weights), max_loss)


def _mean_difference(pairs: Iterable[PeriodPair], sum_of: Callable[[Period], float]) -> float:
    """Return the first arm's mean minus the second's, averaged over the epochs.

    An epoch with n and m units weighs 1 / (1 / n + 1 / m), in inverse proportion to its variance.
    """
    weighted_differences = []
    weights = []
    for ours, theirs in pairs:
        difference = sum_of(ours) / ours.units - sum_of(theirs) / theirs.units
        weight = 1 / (1 / ours.units + 1 / theirs.units)
        weighted_differences.append(difference * weight)
        weights.append(weight)
    return sum(weighted_differences) / sum(weights)


def evidence_from_rows(experiment: Experiment, rows: Iterable[Row]) -> Evidence:
    """Return the evidence in episodes that are in memory, given in the order that they began."""
    summary = Summary()
    robots: dict[str, Unit] = {}
    running_rows = []
    for row in rows:
        if row.policy not in experiment.weights:
            continue
        if row.status == "running":
            running_rows.append(row)
        elif experiment.unit == "robot":
            summary.add(experiment, row, robots.setdefault(row.robot_id, Unit()))
        else:
            summary.add(experiment, row, Unit())

    running = [
        RunningEpisodes(
            policy=row.policy,
            policy_version=row.policy_version,
            epoch=row.epoch,
            share=row.share,
            episodes=1,
            of_new_robots=0 if row.robot_id in robots else 1,
        )
        for row in running_rows
    ]
    return Evidence(experiment, summary, running)
