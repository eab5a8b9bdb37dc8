"""The running totals that a verdict needs, in room that does not grow with the number of episodes.

A unit is what was randomized: a robot, or one episode. Its outcome is the mean of its episodes. An
epoch is a stretch of time in which the arms' shares did not change.

The summary is kept in the database as JSON, so a change to these fields needs a migration that
counts anew.
"""

from dataclasses import dataclass, field
from itertools import zip_longest
from typing import NamedTuple

from fawac.costs.limits import CostLimit
from fawac_serving.experiments.statistics.histogram import Histogram, add_value
from fawac_serving.store.experiment import Experiment
from fawac_serving.store.outcome import Row

FIRST_OUTCOMES = 10  # They give a range of rewards to an experiment that has none.
HEADROOM = 0.1  # Of a range, since a policy may earn more than its data did.
CENTRE_MEMORY = 500  # The centre is a moving average of about this many outcomes.
COST_TOLERANCE = 1 + 1e-6  # Costs come as float32.


def range_around(lowest: float, highest: float) -> tuple[float, float]:
    """Return a range that holds these rewards with some headroom, and 0, which a failure earns."""
    headroom = HEADROOM * (max(highest, 0) - min(lowest, 0))
    low = lowest - headroom if lowest < 0 else 0.0
    high = highest + headroom if highest > 0 else 0.0
    return low, high


class Sums(NamedTuple):
    """The sums over some of a unit's episodes.

    `clipped_reward` clips each to the reward range. `by_limit` has what they count as under each of
    their arm's entries in `Experiment.limits`.
    """

    episodes: int = 0
    reward: float = 0.0
    clipped_reward: float = 0.0
    cost: float = 0.0
    by_limit: tuple[float, ...] = ()

    def plus(self, other: "Sums") -> "Sums":
        """Return the sums over both sets of episodes."""
        return Sums(
            self.episodes + other.episodes,
            self.reward + other.reward,
            self.clipped_reward + other.clipped_reward,
            self.cost + other.cost,
            tuple(map(sum, zip_longest(self.by_limit, other.by_limit, fillvalue=0.0))),
        )


@dataclass(slots=True)
class Unit:
    """What one unit has put into the summary, so that its next episode can replace that.

    A unit is compared on its first epoch alone, since a ramp cuts short a robot's time in one arm.

    Attributes:
        arm: The arm that it is compared in; empty before its first episode.
        restarts: `Summary.restarts` when it joined the comparison.
        epoch: The epoch in which it joined.
        compared: Its episodes in that arm and epoch.
        centre: `Summary.centre` when it joined, or at its first episode with a known reward range.
        by_version: All its episodes, by "POLICY VERSION".
    """

    arm: str = ""
    restarts: int = -1
    epoch: int = 0
    compared: Sums = field(default_factory=Sums)
    centre: tuple[float, float] | None = None
    by_version: dict[str, Sums] = field(default_factory=dict)


@dataclass(slots=True)
class LimitTotals:
    """What the episodes of one version of an arm count as, under one of its limits.

    Attributes:
        total: The sum of the units' means.
        means: The histogram of those.
        over_bound: The highest cost of an episode that broke the bound on cost, if any did.
        episodes_over: How many episodes were over the limit's total, if it is one on a share.
    """

    total: float = 0.0
    means: Histogram = field(default_factory=dict)
    over_bound: float | None = None
    episodes_over: int = 0


@dataclass(slots=True)
class Totals:
    """The totals of one version of one arm, over all epochs. Its safety is judged on these.

    Attributes:
        statuses: The number of episodes with each status.
        units: The number with a finished episode.
        reward: The sum of the units' mean rewards.
        cost: The sum of the units' mean costs.
        costs: The histogram of the units' mean costs.
        moved: Episodes of robots that began in another arm.
        after_ramp: Episodes of robots that began in this arm, in another epoch.
        clipped: Episodes whose reward was outside the range.
        extremes: The lowest and the highest reward of an episode.
        steps: The steps of all finished episodes.
        infeasible_steps: How many of those were flagged.
        shielded_steps: How many of those the shield answered.
        cost_over_bound: The highest cost of an episode that broke the bound on cost, if any did.
        by_limit: By the cost's name, for each of the arm's entries in `Experiment.limits`.
    """

    statuses: dict[str, int] = field(default_factory=dict)
    units: int = 0
    reward: float = 0.0
    cost: float = 0.0
    costs: Histogram = field(default_factory=dict)
    moved: int = 0
    after_ramp: int = 0
    clipped: int = 0
    extremes: tuple[float, float] | None = None
    steps: int = 0
    infeasible_steps: int = 0
    shielded_steps: int = 0
    cost_over_bound: float | None = None
    by_limit: dict[str, LimitTotals] = field(default_factory=dict)

    def under(self, limit: CostLimit) -> LimitTotals:
        """Return the totals for one of the arm's limits."""
        if limit.name or limit.max_share:
            return self.by_limit.get(limit.name) or LimitTotals()
        return LimitTotals(self.cost, self.costs, self.cost_over_bound)


@dataclass(slots=True)
class Period:
    """The totals of the units that joined one arm in one epoch. Arms are compared on these.

    Attributes:
        share: The arm's share of units in that epoch.
        units: How many joined.
        reward: The sum of their mean rewards.
        clipped_reward: The sum of their mean clipped rewards.
        cost: The sum of their mean costs.
        rewards: The histogram of each one's mean clipped reward, minus its centre's.
        costs: The histogram of each one's mean cost, minus its centre's.
    """

    share: float
    units: int = 0
    reward: float = 0.0
    clipped_reward: float = 0.0
    cost: float = 0.0
    rewards: Histogram = field(default_factory=dict)
    costs: Histogram = field(default_factory=dict)


@dataclass(slots=True)
class Summary:
    """An experiment's outcomes, as totals and histograms for each arm.

    Attributes:
        outcomes: The number of finished episodes.
        totals: By arm, and then by version.
        assigned: By arm, and then by epoch: its share, and the number of units that it got.
        longest: The most steps of any episode.
        costliest: The highest cost of any episode.
        reward_range: What rewards are clipped to; None until it is known.
        first_rewards: The lowest and the highest reward that came before the range was known.
        versions: The version of each arm that is being compared.
        restarts: How often the comparison began again, as it does when a version changes.
        periods: By arm, and then by epoch, since the last restart.
        centre: The recent mean clipped reward and mean cost, over all arms. It is subtracted from
            each unit's outcome, which lowers the variance of a difference.
    """

    outcomes: int = 0
    totals: dict[str, dict[str, Totals]] = field(default_factory=dict)
    assigned: dict[str, dict[int, tuple[float, int]]] = field(default_factory=dict)
    longest: int = 0
    costliest: float = 0.0
    reward_range: tuple[float, float] | None = None
    first_rewards: list[float] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=dict)
    restarts: int = 0
    periods: dict[str, dict[int, Period]] = field(default_factory=dict)
    centre: tuple[float, float] = (0.0, 0.0)

    def count(self, experiment: Experiment, row: Row, sign: int = 1) -> None:
        """Count an episode under its status.

        A `sign` of -1 takes that back, as when the outcome of an abandoned episode arrives late.
        """
        statuses = self._totals(row).statuses
        statuses[row.status] = statuses.get(row.status, 0) + sign
        if experiment.unit == "episode":
            self._count_assignment(row, sign)

    def add(self, experiment: Experiment, row: Row, unit: Unit, loaded: str | None = None) -> None:
        """Add an episode that has ended.

        Args:
            experiment: The one that this summary is of.
            row: The episode.
            unit: Its robot's, which is changed in place; a new one if episodes are randomized.
            loaded: The version of its arm that the server has loaded, if that is known.
        """
        if self.is_replaced_by(row, loaded):
            self.versions[row.policy] = row.policy_version
            self.restarts += 1
            self.periods = {}
        self.versions.setdefault(row.policy, row.policy_version)

        is_new_unit = not unit.arm
        if is_new_unit:
            unit.arm = row.policy
            if experiment.unit == "robot":
                self._count_assignment(row, 1)

        has_joined_comparison = unit.restarts == self.restarts
        if not has_joined_comparison:
            unit.arm = row.policy
            unit.restarts = self.restarts
            unit.epoch = row.epoch
            unit.compared = Sums()
            unit.centre = None

        by_limit = _by_limit(experiment, row)
        if row.status != "finished":
            self.count(experiment, row)
        elif row.reward is None or row.cost is None or by_limit is None:
            self.count(experiment, row._replace(status="abandoned"))
        else:
            self.count(experiment, row)
            self._add_outcome(experiment, row, unit, row.reward, row.cost, by_limit)

    def is_replaced_by(self, row: Row, loaded: str | None) -> bool:
        """Return whether this episode is of a version that replaces the one being compared."""
        compared_version = self.versions.get(row.policy, row.policy_version)
        if row.policy_version == compared_version:
            return False

        # In a backlog, other versions may have come and gone before the loaded one.
        seen_versions = self.totals.get(row.policy, {})
        precedes_loaded = row.policy_version not in seen_versions and loaded not in seen_versions
        return row.policy_version == loaded or precedes_loaded

    def _totals(self, row: Row) -> Totals:
        by_version = self.totals.setdefault(row.policy, {})
        if row.policy_version not in by_version:
            by_version[row.policy_version] = Totals()
        return by_version[row.policy_version]

    def _period(self, row: Row) -> Period:
        by_epoch = self.periods.setdefault(row.policy, {})
        if row.epoch not in by_epoch:
            by_epoch[row.epoch] = Period(row.share)
        return by_epoch[row.epoch]

    def _count_assignment(self, row: Row, sign: int) -> None:
        by_epoch = self.assigned.setdefault(row.policy, {})
        _, units = by_epoch.get(row.epoch, (0, 0))
        by_epoch[row.epoch] = row.share, units + sign

    def _add_outcome(
        self,
        experiment: Experiment,
        row: Row,
        unit: Unit,
        reward: float,
        cost: float,
        by_limit: tuple[float, ...],
    ) -> None:
        """Add a finished episode to its arm's totals and, if it is compared, to its period."""
        self.reward_range = self.reward_range or experiment.reward_range
        self.longest = max(self.longest, row.steps)
        self.costliest = max(self.costliest, cost)

        low, high = self.reward_range or (reward, reward)
        clipped_reward = min(max(reward, low), high)
        episode = Sums(1, reward, clipped_reward, cost, by_limit)

        totals = self._totals(row)
        _add_episode_to_totals(totals, row, episode, experiment.cost_bound(self.longest))
        limits = experiment.limits.get(row.policy, [])
        for limit, measure in zip(limits, by_limit, strict=True):
            own = totals.by_limit.setdefault(limit.name, LimitTotals())
            if limit.max_share:
                own.episodes_over += int(measure)
            elif measure > COST_TOLERANCE * experiment.cost_bound(self.longest, limit):
                own.over_bound = max(own.over_bound or 0, measure)

        # The unit's mean has changed, so its old one is taken out and its new one put in.
        key = f"{row.policy} {row.policy_version}"
        before = unit.by_version.get(key, Sums())
        after = before.plus(episode)
        unit.by_version[key] = after
        _add_unit_to_totals(totals, before, experiment, limits, -1)
        _add_unit_to_totals(totals, after, experiment, limits, 1)

        if row.policy != unit.arm:
            totals.moved += 1
        elif row.epoch != unit.epoch:
            totals.after_ramp += 1
        elif row.policy_version == self.versions[row.policy]:
            period = self._period(row)
            self._add_unit_to_period(period, unit, experiment.largest_cost, -1)
            unit.compared = unit.compared.plus(episode)
            if self.reward_range and not unit.centre:
                unit.centre = self.centre if self.outcomes else ((low + high) / 2, 0.0)
            self._add_unit_to_period(period, unit, experiment.largest_cost, 1)

        # Last, since a unit's centre must not depend on the arm that it drew.
        self.outcomes += 1
        self._update_centre(episode)
        if self.reward_range is None:
            self._infer_reward_range(reward)

    def _add_unit_to_period(
        self, period: Period, unit: Unit, largest_cost: float, sign: int
    ) -> None:
        """Add the means of a unit's compared episodes; with a `sign` of -1, remove them."""
        sums = unit.compared
        if not sums.episodes:
            return

        mean_reward = sums.reward / sums.episodes
        mean_clipped_reward = sums.clipped_reward / sums.episodes
        mean_cost = sums.cost / sums.episodes
        period.units += sign
        period.reward += sign * mean_reward
        period.clipped_reward += sign * mean_clipped_reward
        period.cost += sign * mean_cost

        if unit.centre and self.reward_range:
            centre_reward, centre_cost = unit.centre
            low, high = self.reward_range
            add_value(period.rewards, high - low, mean_clipped_reward - centre_reward, sign)
            add_value(period.costs, largest_cost, mean_cost - centre_cost, sign)

    def _update_centre(self, episode: Sums) -> None:
        """Move the centre: it is a plain mean at first, and later an exponential moving one."""
        reward, cost = self.centre
        rate = 1 / min(self.outcomes, CENTRE_MEMORY)
        reward += rate * (episode.clipped_reward - reward)
        cost += rate * (episode.cost - cost)
        self.centre = reward, cost

    def _infer_reward_range(self, reward: float) -> None:
        """Note an early reward, and set the range once there are enough, not all of them 0."""
        extremes = sorted([*self.first_rewards, reward])
        del extremes[1:-1]
        self.first_rewards = extremes
        if self.outcomes < FIRST_OUTCOMES or not any(extremes):
            return

        # So few rewards understate the spread, so it is added once more, away from 0.
        lowest = extremes[0]
        highest = extremes[-1]
        spread = highest - lowest
        if lowest < 0:
            lowest -= spread
        if highest > 0:
            highest += spread
        self.reward_range = range_around(lowest, highest)


def _by_limit(experiment: Experiment, row: Row) -> tuple[float, ...] | None:
    """Return an episode's `Sums.by_limit`, or None if one of its costs is unknown."""
    measures = []
    for limit in experiment.limits.get(row.policy, ()):
        if (total := row.cost_of(limit.name)) is None:
            return None
        measures.append(float(limit.measure(total)))
    return tuple(measures)


def _add_episode_to_totals(totals: Totals, row: Row, episode: Sums, cost_bound: float) -> None:
    """Update the totals that count episodes and steps, and not units."""
    if episode.cost > COST_TOLERANCE * cost_bound:
        totals.cost_over_bound = max(totals.cost_over_bound or 0, episode.cost)
    if episode.clipped_reward != episode.reward:
        totals.clipped += 1

    lowest, highest = totals.extremes or (episode.reward, episode.reward)
    totals.extremes = min(lowest, episode.reward), max(highest, episode.reward)

    totals.steps += row.steps
    totals.infeasible_steps += row.infeasible_steps
    totals.shielded_steps += row.shielded_steps


def _add_unit_to_totals(
    totals: Totals, sums: Sums, experiment: Experiment, limits: list[CostLimit], sign: int
) -> None:
    """Add the means of a unit's episodes; with a `sign` of -1, remove them."""
    if not sums.episodes:
        return

    mean_reward = sums.reward / sums.episodes
    mean_cost = sums.cost / sums.episodes
    totals.units += sign
    totals.reward += sign * mean_reward
    totals.cost += sign * mean_cost
    add_value(totals.costs, experiment.largest_cost, mean_cost, sign)

    for limit, total in zip(limits, sums.by_limit, strict=True):
        own = totals.by_limit[limit.name]
        own.total += sign * total / sums.episodes
        add_value(own.means, experiment.cost_bound(limit=limit), total / sums.episodes, sign)
