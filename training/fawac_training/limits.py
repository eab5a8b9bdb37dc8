"""Ours: puts several costs on one scale, so that the search can compare actors by one number.

Each cost is scaled so that its limit equals a common one. An actor's combined cost is the largest
of those, so it is within that limit exactly if every cost is within its own. A lone cost stays as
it is.
"""

from collections.abc import Sequence

import numpy as np

from fawac.arrays import Floats
from fawac.bundle.manifest import CostRecord
from fawac.data.episodes import Episodes
from fawac_training.config import TrainConfig

NEGLIGIBLE_COST = 0.01  # Of a step's usual one, for a limit of 0: a learned cost is never that.


class Limits:
    """The limits on a run's K costs.

    Args:
        config: The settings.
        episodes: The log. With none, there is a lone cost, which is usually 1 in a step.

    Attributes:
        each: The limits, in the order of the log's costs.
        step_costs: The usual size of each cost in a step that has any, [K].
        bounds: What each limit bounds a mean or a share by, with a negligible cost for 0, [K].
        stated: The common limit as the user stated it, which may be 0.
        combined: The limit on the combined cost.
        kappa: The V_c over which the method penalizes a cost, on the common scale. It is not the
            one that is served: see `served_kappas`.
        value_weights: These put each V_c on that scale, [K].
        cost_per_unit: How much an episode's mean cost changes with what each limit bounds, [K].

    Raises:
        ConfigError: The limits do not match the log's costs.
    """

    def __init__(self, config: TrainConfig, episodes: Episodes | None = None) -> None:
        self.each = config.limits_for(episodes.cost_names if episodes else [""])
        columns = episodes.cost_columns.T if episodes else np.ones((1, 1))
        self.step_costs = np.array([_median_or_1(costs[costs > 0]) for costs in columns])
        negligible = NEGLIGIBLE_COST * self.step_costs

        stated = np.array([limit.bound for limit in self.each])
        self.bounds = np.where(stated > 0, stated, negligible)
        self.stated = float(stated.max())
        self.combined = self.stated or float(self.bounds.max())

        kappas = np.array(config.training_kappas(self.each))
        self.kappa = float(kappas.max())
        kappas = np.where(kappas > 0, kappas, negligible)
        self.value_weights = (self.kappa or kappas.max()) / kappas

        # One more episode over a total brings about the excess that such episodes have in the log.
        self.cost_per_unit = np.ones(len(self.each))
        for index, limit in enumerate(self.each):
            if limit.max_share and episodes:
                excess = episodes.cost_totals[:, index] - limit.total
                self.cost_per_unit[index] = _median_or_1(excess[excess > 0])

    def __len__(self) -> int:
        return len(self.each)

    @property
    def is_plain(self) -> bool:
        """Whether there is only a limit on the mean of a cost with no name."""
        return not (self.each[0].name or self.each[0].max_share)

    @property
    def weights(self) -> Floats:
        """These put what each limit bounds on the common scale, [K]."""
        return np.asarray(self.combined / self.bounds)

    def measure(self, totals: Floats) -> Floats:
        """Return what episodes with these totals [..., K] count as under each limit."""
        return np.stack([each.measure(totals[..., k]) for k, each in enumerate(self.each)], -1)

    def combine(self, values: Floats | Sequence[float]) -> Floats:
        """Return the combined cost [...], given what each limit bounds, [..., K]."""
        return np.asarray((self.weights * values).max(axis=-1))


def _median_or_1(values: Floats) -> float:
    return float(np.median(values)) if len(values) else 1.0


LONE_COST = Limits(TrainConfig())  # For work that needs no limit but to know that it is on a mean.


def cost_records(limits: Limits, kappas: list[float], episodes: Episodes) -> list[CostRecord]:
    """Return what a manifest states of each cost: its limit, kappa and largest logged step."""
    return [
        CostRecord(limit=limit, kappa=kappa, largest_step_cost=float(logged.max()))
        for limit, kappa, logged in zip(limits.each, kappas, episodes.cost_columns.T, strict=True)
    ]
