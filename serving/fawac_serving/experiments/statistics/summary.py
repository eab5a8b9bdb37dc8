"""All that a verdict needs of an experiment's outcomes, in room that does not grow with them.

It is kept in the database as JSON, so a change to these fields needs a migration that counts anew.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from fawac_serving.experiments.statistics.histogram import Histogram, add_value
from fawac_serving.store.experiment import Experiment
from fawac_serving.store.outcome import Row

FIRST_OUTCOMES = 10  # They give a range of rewards to an experiment that has none.
HEADROOM = 0.1  # Of a range, since a policy may earn more than its data did.
CENTRE_MEMORY = 500  # Units.
COST_TOLERANCE = 1 + 1e-6  # Costs come as float32.


def range_around(lowest: float, highest: float) -> tuple[float, float]:
    """Return a range of rewards with some headroom. It holds 0, which a failure earns."""
    room = HEADROOM * (max(highest, 0) - min(lowest, 0))
    return lowest - room if lowest < 0 else 0.0, highest + room if highest > 0 else 0.0


class Sums(NamedTuple):
    """Over some of a unit's episodes."""

    episodes: int = 0
    reward: float = 0.0
    clipped_reward: float = 0.0
    cost: float = 0.0

    def plus(self, other: "Sums") -> "Sums":
        """Return the sums over both sets of episodes."""
        return Sums(self[0] + other[0], self[1] + other[1], self[2] + other[2], self[3] + other[3])


@dataclass(slots=True)
class Unit:
    """A robot, or one episode if those are randomized.

    It is compared on its first period alone: a ramp ends one arm's share of a robot's life early.
    """

    arm: str = ""
    restarts: int = -1
    epoch: int = 0
    compared: Sums = field(default_factory=Sums)
    centre: tuple[float, float] | None = None  # The usual reward and cost when it came.
    by_version: dict[str, Sums] = field(default_factory=dict)


@dataclass(slots=True)
class Totals:
    """Of one version of one arm. `reward`, `cost` and `costs` are of its units' means."""

    statuses: dict[str, int] = field(default_factory=dict)
    units: int = 0
    reward: float = 0.0
    cost: float = 0.0
    costs: Histogram = field(default_factory=dict)
    moved: int = 0
    after_ramp: int = 0
    clipped: int = 0
    extremes: tuple[float, float] | None = None  # Of its episodes' rewards.
    steps: int = 0
    infeasible_steps: int = 0
    shielded_steps: int = 0
    cost_over_bound: float | None = None


@dataclass(slots=True)
class Period:
    """An arm's units while the shares stayed the same. The histograms are from their centres."""

    share: float
    units: int = 0
    reward: float = 0.0
    clipped_reward: float = 0.0
    cost: float = 0.0
    rewards: Histogram = field(default_factory=dict)
    costs: Histogram = field(default_factory=dict)


@dataclass(slots=True)
class Summary:
    """An experiment's outcomes, as totals and histograms for each arm."""

    outcomes: int = 0
    totals: dict[str, dict[str, Totals]] = field(default_factory=dict)  # By arm and version.
    assigned: dict[str, dict[int, tuple[float, int]]] = field(default_factory=dict)
    longest: int = 0
    costliest: float = 0.0
    reward_range: tuple[float, float] | None = None
    first_rewards: list[float] = field(default_factory=list)
    # The comparison starts again whenever an arm's version changes.
    versions: dict[str, str] = field(default_factory=dict)
    restarts: int = 0
    periods: dict[str, dict[int, Period]] = field(default_factory=dict)
    centre: tuple[float, float] = (0.0, 0.0)

    def count(self, experiment: Experiment, row: Row, sign: int = 1) -> None:
        """Count an episode's status. A `sign` of -1 takes it back, since an outcome came late."""
        statuses = self._totals(row).statuses
        statuses[row.status] = statuses.get(row.status, 0) + sign
        if experiment.unit == "episode":
            self._count_assignment(row, sign)

    def add(self, experiment: Experiment, row: Row, unit: Unit, loaded: str | None = None) -> None:
        """Add an ended episode to its unit. `loaded` is its arm's version now, if that is known."""
        if self.is_replaced_by(row, loaded):
            self.versions[row.policy] = row.policy_version
            self.restarts += 1
            self.periods = {}
        if not unit.arm:
            unit.arm = row.policy
            if experiment.unit == "robot":
                self._count_assignment(row, 1)
        self.versions.setdefault(row.policy, row.policy_version)
        if unit.restarts != self.restarts:
            unit.arm = row.policy
            unit.restarts = self.restarts
            unit.epoch = row.epoch
            unit.compared = Sums()
            unit.centre = None
        if row.status != "finished":
            self.count(experiment, row)
        elif row.reward is None or row.cost is None:
            self.count(experiment, row._replace(status="abandoned"))
        else:
            self.count(experiment, row)
            self._add_outcome(experiment, row, unit, row.reward, row.cost)

    def is_replaced_by(self, row: Row, loaded: str | None) -> bool:
        """Return whether this episode is of a version that replaces the one being compared."""
        if self.versions.get(row.policy, row.policy_version) == row.policy_version:
            return False
        # In a backlog, other versions may have come and gone before the loaded one.
        seen = self.totals.get(row.policy, {})
        is_next = row.policy_version not in seen and loaded not in seen
        return row.policy_version == loaded or is_next

    def _totals(self, row: Row) -> Totals:
        own = self.totals.setdefault(row.policy, {})
        return own.get(row.policy_version) or own.setdefault(row.policy_version, Totals())

    def _count_assignment(self, row: Row, sign: int) -> None:
        own = self.assigned.setdefault(row.policy, {})
        own[row.epoch] = row.share, own.get(row.epoch, (0, 0))[1] + sign

    def _add_outcome(
        self, experiment: Experiment, row: Row, unit: Unit, reward: float, cost: float
    ) -> None:
        totals = self._totals(row)
        self.reward_range = self.reward_range or experiment.reward_range
        low, high = self.reward_range or (reward, reward)
        own = Sums(1, reward, min(max(reward, low), high), cost)
        self.longest = max(self.longest, row.steps)
        self.costliest = max(self.costliest, cost)
        if cost > COST_TOLERANCE * experiment.cost_bound(self.longest):
            totals.cost_over_bound = max(totals.cost_over_bound or 0, cost)
        totals.clipped += own.clipped_reward != reward
        lowest, highest = totals.extremes or (reward, reward)
        totals.extremes = min(lowest, reward), max(highest, reward)
        totals.steps += row.steps
        totals.infeasible_steps += row.infeasible_steps
        totals.shielded_steps += row.shielded_steps

        key = f"{row.policy} {row.policy_version}"
        before = unit.by_version.get(key, Sums())
        unit.by_version[key] = before.plus(own)
        for (episodes, earned, _, spent), sign in ((before, -1), (unit.by_version[key], 1)):
            if episodes:
                totals.units += sign
                totals.reward += sign * earned / episodes
                totals.cost += sign * spent / episodes
                add_value(totals.costs, experiment.largest_cost, spent / episodes, sign)

        if row.policy != unit.arm:
            totals.moved += 1
        elif row.epoch != unit.epoch:
            totals.after_ramp += 1
        elif row.policy_version == self.versions[row.policy]:
            periods = self.periods.setdefault(row.policy, {})
            period = periods.get(row.epoch) or periods.setdefault(row.epoch, Period(row.share))
            self._add_to_period(period, unit, experiment.largest_cost, -1)
            unit.compared = unit.compared.plus(own)
            if self.reward_range and not unit.centre:
                unit.centre = self.centre if self.outcomes else ((low + high) / 2, 0.0)
            self._add_to_period(period, unit, experiment.largest_cost, 1)
        self._update_centre_and_range(own)

    def _add_to_period(self, period: Period, unit: Unit, largest_cost: float, sign: int) -> None:
        episodes, reward, clipped, cost = unit.compared
        if not episodes:
            return
        period.units += sign
        period.reward += sign * reward / episodes
        period.clipped_reward += sign * clipped / episodes
        period.cost += sign * cost / episodes
        if unit.centre and self.reward_range:
            span = self.reward_range[1] - self.reward_range[0]
            add_value(period.rewards, span, clipped / episodes - unit.centre[0], sign)
            add_value(period.costs, largest_cost, cost / episodes - unit.centre[1], sign)

    def _update_centre_and_range(self, own: Sums) -> None:
        """Only after the unit is placed: a centre must owe nothing to the arm that it drew."""
        self.outcomes += 1
        (reward, cost) = self.centre
        rate = 1 / min(self.outcomes, CENTRE_MEMORY)
        self.centre = reward + rate * (own.clipped_reward - reward), cost + rate * (own.cost - cost)
        if self.reward_range is None:
            seen = self.first_rewards = sorted([*self.first_rewards, own.reward])
            seen[1:-1] = []
            if self.outcomes >= FIRST_OUTCOMES and any(seen):
                lowest = seen[0]
                highest = seen[-1]
                spread = seen[-1] - seen[0]
                self.reward_range = range_around(
                    lowest - spread * (lowest < 0), highest + spread * (highest > 0)
                )
