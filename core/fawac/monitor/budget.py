"""Follows one cost through an episode: what is spent of its limit, and where it is heading."""

from math import inf

from fawac.bundle.manifest import TINY, CostRecord, Manifest
from fawac.monitor.history import CostHistory
from fawac.monitor.scores import has_response_model
from fawac.monitor.settings import as_sent
from fawac.monitor.totals import EpisodeTotals


class CostBudget:
    """The budget of one of a policy's costs, in one episode. Call `use` before the rest.

    All costs share each alert's threshold, which is in the units of the manifest's own `kappa` and
    `cost_limit`. The two weights convert to those, and are 1 for a lone cost.

    Args:
        name: The cost's; "" for a lone one with none.

    Attributes:
        limit: On the cost of an episode, or of a window in a longer run.
        kappa: The bound on its V_c.
        value_weight: Converts its V_c.
        forecast_weight: Converts its forecast.
        cost_value: Its V_c at the last step.
        spent: The cost that the limit bounds; see `note`.
        limit_used: That as a share of the limit.
        cost_forecast: The cost of the episode, or of its window, so far plus the cost ahead.
        usual: The policy's usual cost of a step and its usual V_c, if the bundle knows them.
        largest_step: The most that a step can cost.
        largest_ahead: The most of the cost ahead that the forecast counts.
        shield_budget: The shield takes over where the cost is heading for more.
    """

    __slots__ = (
        "_excess_share",
        "_gamma",
        "cost_forecast",
        "cost_value",
        "forecast_weight",
        "history",
        "kappa",
        "largest_ahead",
        "largest_step",
        "limit",
        "limit_used",
        "name",
        "shield_budget",
        "spent",
        "usual",
        "value_weight",
    )

    def __init__(self, name: str) -> None:
        self.name = name
        self.history = CostHistory(length=1)
        self.cost_value = self.spent = self.limit_used = self.cost_forecast = 0.0

    def use(self, manifest: Manifest, cost: CostRecord, own_limit: float | None) -> None:
        """Go on under this bundle's record of the cost, and the robot's own limit if it has one."""
        parameters = manifest.parameters
        self.history.length = manifest.episode_steps
        self.limit = as_sent(cost.limit.total if own_limit is None else own_limit)
        self.kappa = as_sent(cost.kappa)
        self.value_weight = max(manifest.kappa, TINY) / max(cost.kappa, TINY)
        # A limit of 0 gives a forecast no scale, so kappa stands in for it.
        scale = cost.limit.total or cost.kappa or TINY
        self.forecast_weight = (manifest.cost_limit or manifest.kappa or TINY) / scale

        self._gamma = manifest.gamma
        self.largest_step = cost.largest_step_cost
        self._excess_share = parameters.excess_value_share
        usual = manifest.monitor.usual_of(self.name) if manifest.monitor else None
        self.usual = (usual.cost, usual.cost_value) if usual else None
        # Spreading V_c evenly stretches each of its spikes over the episode, so that is capped.
        self.largest_ahead = inf if usual else (1 - parameters.least_budget_share) * self.limit

        reserve = parameters.shield_reserve
        if not has_response_model(manifest):
            reserve = parameters.shield_reserve_without_response_model
        self.shield_budget = (1 - reserve) * (as_sent(scale) if own_limit is None else self.limit)

    def note(self, totals: EpisodeTotals) -> float:
        """Note the totals' cost in the history, and return the part of it that the limit bounds.

        That is the cost so far, or that of the last `episode_steps` steps in a longer run.
        """
        history = self.history
        total = totals.named_costs.get(self.name, 0.0) if self.name else totals.cost
        history.note(totals.steps, total)
        spent = total if totals.steps <= history.length else history.latest(history.length)
        # Only now, since a long run's total in float32 is too coarse to take a window's cost from.
        spent = self.spent = spent and as_sent(spent)
        self.limit_used = spent and spent / (self.limit or TINY)
        return spent

    def update(self, totals: EpisodeTotals, cost_value: float) -> bool:
        """Take in a step, and return whether the cost is heading for the shield's reserve."""
        self.cost_value = cost_value
        spent = self.note(totals)
        step = totals.steps
        length = self.history.length
        ahead = self.cost_ahead(cost_value, step % length)
        if step < length:
            scored_cost = spent
            shield_forecast = spent + ahead
        else:
            # The alert scores each window as an episode, since its threshold was calibrated on
            # episodes. A sliding window would get many more chances to pass that threshold.
            scored_cost = self.history.latest(step % length)
            shield_forecast = max(spent, self._sliding_forecast(cost_value))

        largest = self.largest_ahead
        self.cost_forecast = scored_cost + (largest if largest < ahead else ahead)
        return not shield_forecast <= self.shield_budget

    def _sliding_forecast(self, cost_value: float) -> float:
        """Return the cost that the sliding window will hold half a window from now."""
        half = self.history.length // 2
        return self.history.latest(half) + self.cost_ahead(cost_value, half)

    def cost_ahead(self, cost_value: float, step: int) -> float:
        """Estimate the undiscounted cost that is left in an episode.

        It is the policy's usual cost for the steps that are left, plus part of what V_c sees beyond
        that. A bundle that does not know its usual cost has V_c spread evenly over those steps.

        Args:
            cost_value: V_c at this step.
            step: The step's number in its episode, from 0.
        """
        # Conditions, since max() and min() would be most of this function's time at every step.
        length = self.history.length
        steps_left = length - step if step < length else 1
        if self.usual:
            usual_cost, usual_value = self.usual
            ahead = usual_cost * steps_left + self._excess_share * (cost_value - usual_value)
            ahead = 0 if ahead < 0 else ahead
        else:
            gamma = self._gamma
            ahead = cost_value * steps_left * (1 - gamma) / (1 - gamma**steps_left)
        largest = steps_left * self.largest_step
        return largest if largest < ahead else ahead

    def weight_of(self, signal: str) -> float:
        """Return what one of its signals is multiplied by, to meet an alert's threshold."""
        return {"cost_value": self.value_weight, "cost_forecast": self.forecast_weight}.get(
            signal, 1
        )


def cost_ahead(manifest: Manifest, cost_value: float, step: int) -> float:
    """Return `CostBudget.cost_ahead` for a bundle's first cost, as a release exported it."""
    cost = manifest.all_costs[0]
    budget = CostBudget(cost.limit.name)
    budget.use(manifest, cost, own_limit=None)
    return budget.cost_ahead(cost_value, step)
