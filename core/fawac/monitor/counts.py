"""The per-step figures behind the metrics, kept alike by a server and by a robot."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import accumulate

from fawac.monitor.settings import CostValue

KAPPA_MULTIPLES = (0.05, 0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 4, 8)


class Buckets:
    """A histogram, as Prometheus keeps one.

    Args:
        bounds: Each bucket's upper bound, rising. One more bucket holds what is over the last.
    """

    def __init__(self, bounds: Sequence[float]) -> None:
        self.bounds = list(bounds)
        self.counts = [0] * (len(bounds) + 1)
        self.total = 0.0

    def observe(self, value: float) -> None:
        """Add one value."""
        self.counts[bisect_left(self.bounds, value)] += 1
        self.total += value

    def cumulative(self) -> list[tuple[str, float]]:
        """Return each bound as a label, with the count of the values that are at most that."""
        labels = [*(f"{bound:.4g}" for bound in self.bounds), "+Inf"]
        return list(zip(labels, accumulate(list(self.counts)), strict=True))


class Counts:
    """How many steps were answered and flagged, and a histogram of their V_c."""

    def __init__(self) -> None:
        self.actions = self.infeasible = self.out_of_distribution = self.shielded = 0
        self.infeasible_by_cost: Counter[str] = Counter()
        self.cost_value = Buckets(())

    def fit_buckets(self, kappa: float) -> None:
        """Set the histogram's bounds to multiples of kappa. If they change, it starts afresh."""
        bounds = [multiple * (kappa or 1.0) for multiple in KAPPA_MULTIPLES]
        if bounds != self.cost_value.bounds:
            self.cost_value = Buckets(bounds)

    def add(self, cost_value: float, feasible: bool, is_ood: bool, shielded: bool) -> None:
        """Count one step, with its V_c and its flags."""
        self.actions += 1
        self.infeasible += not feasible
        self.out_of_distribution += is_ood
        self.shielded += shielded
        self.cost_value.observe(cost_value)

    def add_named(self, costs: Mapping[str, CostValue]) -> None:
        """Count which of that step's named costs were over their kappas."""
        for name, cost in costs.items():
            self.infeasible_by_cost[name] += not cost.feasible
