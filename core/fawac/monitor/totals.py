"""An episode's totals so far."""

from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass, field
from operator import sub

from fawac.costs.names import MOST_COSTS

ROUNDING = 1e-5  # Of a total, which may have been sent in float32.


@dataclass(slots=True)
class EpisodeTotals:
    """An episode's sums and counts so far.

    `reward` and `cost` sum what was reported, which may not be every step. `reward_reports` and
    `cost_reports` count those steps. Where the robot names its costs, `cost` is their sum, and
    `named_costs` has each. That mapping is replaced and never changed, so copies may share it.
    """

    steps: int = 0
    reward: float = 0.0
    cost: float = 0.0
    reward_reports: int = 0
    cost_reports: int = 0
    infeasible_steps: int = 0
    out_of_distribution_steps: int = 0
    shielded_steps: int = 0
    named_costs: Mapping[str, float] = field(default_factory=dict)

    def record(
        self, reward: float | None, cost: float | None, named: Mapping[str, float] | None = None
    ) -> None:
        """Add what the previous step earned and cost. The first step has none before it."""
        if self.steps:
            if reward is not None:
                self.reward += reward
                self.reward_reports += 1
            if cost is not None:
                self.cost += cost
                self.cost_reports += 1
                if named:
                    self.named_costs = self.named_costs_with(named)

    def named_costs_with(self, step: Mapping[str, float]) -> dict[str, float]:
        """Return the total of each named cost, with this step's added."""
        before = self.named_costs
        totals = {name: before.get(name, 0.0) + cost for name, cost in step.items()}
        for name, total in before.items():  # A cost that has no limit may be missing from a step.
            if name not in totals and len(totals) < MOST_COSTS:
                totals[name] = total
        return totals

    def charge_unnamed_cost(self, names: Iterable[str]) -> None:
        """Add any cost that was reported without its name to each of these, so none is missed."""
        unnamed = self.cost - sum(self.named_costs.values())
        if unnamed > ROUNDING * self.cost:
            self.named_costs = self.named_costs_with(dict.fromkeys(names, unnamed))

    def numbers(self) -> tuple[float, ...]:
        """Return its fields in order, but for `named_costs`."""
        return astuple(self)[:-1]

    def count(self, feasible: bool, out_of_distribution: bool, shielded: bool) -> None:
        """Count one step, with its flags."""
        self.steps += 1
        self.infeasible_steps += not feasible
        self.out_of_distribution_steps += out_of_distribution
        self.shielded_steps += shielded

    def since(self, earlier: "EpisodeTotals") -> "EpisodeTotals":
        """Return the totals of the steps that came after `earlier`."""
        rest = EpisodeTotals(*map(sub, self.numbers(), earlier.numbers()))
        rest.named_costs = earlier.named_costs_until(self.named_costs)
        rest.steps = max(rest.steps, 0)
        rest.cost = max(rest.cost, 0.0)
        return rest

    def named_costs_until(self, later: Mapping[str, float]) -> dict[str, float]:
        """Return what each named cost grew by, from these totals to `later` ones."""
        before = self.named_costs
        return {name: max(total - before.get(name, 0.0), 0.0) for name, total in later.items()}

    @property
    def known_totals(self) -> tuple[float | None, float | None]:
        """The reward and the cost, each None if any step's was not reported: missing is not 0."""
        return (
            self.reward if self.reward_reports >= self.steps else None,
            self.cost if self.cost_reports >= self.steps else None,
        )
