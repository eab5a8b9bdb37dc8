"""Chooses the kappa that is served with each cost: the V_c over which a state is flagged."""

from fawac.costs.limits import by_name
from fawac_training.config import PLANNING_STEPS
from fawac_training.search.context import TrainingContext


def served_kappas(context: TrainingContext) -> list[float]:
    """Return each cost's kappa: as the user set it, or else from its limit."""
    config = context.config
    limits = context.limits
    stated = by_name(config.kappa)
    # V_c is never 0, so under a limit of 0 the bound is on the chance of one costly step.
    return [
        stated.get(limit.name, (limit.total or step_cost) * config.gamma**PLANNING_STEPS)
        for limit, step_cost in zip(limits.each, limits.step_costs.tolist(), strict=True)
    ]
