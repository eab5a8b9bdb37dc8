"""An episode's totals so far."""

from dataclasses import astuple, dataclass
from operator import sub


@dataclass(slots=True)
class EpisodeTotals:
    """An episode's sums and counts so far.

    `reward` and `cost` sum what was reported, which may not be every step. `reward_reports` and
    `cost_reports` count those steps.
    """

    steps: int = 0
    reward: float = 0.0
    cost: float = 0.0
    reward_reports: int = 0
    cost_reports: int = 0
    infeasible_steps: int = 0
    out_of_distribution_steps: int = 0
    shielded_steps: int = 0

    def record(self, reward: float | None, cost: float | None) -> None:
        """Add what the previous step earned and cost. The first step has none before it."""
        if self.steps:
            if reward is not None:
                self.reward += reward
                self.reward_reports += 1
            if cost is not None:
                self.cost += cost
                self.cost_reports += 1

    def count(self, feasible: bool, out_of_distribution: bool, shielded: bool) -> None:
        """Count one step, with its flags."""
        self.steps += 1
        self.infeasible_steps += not feasible
        self.out_of_distribution_steps += out_of_distribution
        self.shielded_steps += shielded

    def since(self, earlier: "EpisodeTotals") -> "EpisodeTotals":
        """Return the totals of the steps that came after `earlier`."""
        rest = EpisodeTotals(*map(sub, astuple(self), astuple(earlier)))
        rest.steps = max(rest.steps, 0)
        rest.cost = max(rest.cost, 0.0)
        return rest

    @property
    def known_totals(self) -> tuple[float | None, float | None]:
        """The reward and the cost, each None if any step's was not reported: missing is not 0."""
        return (
            self.reward if self.reward_reports >= self.steps else None,
            self.cost if self.cost_reports >= self.steps else None,
        )
