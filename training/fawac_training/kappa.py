"""Ours: a kappa that fits the episode's length. It is the V_c over which a state is flagged.

The paper's is 37% of the limit at any length. In a short episode, a policy that spends its limit
evenly has more than that ahead, and would be infeasible from its first step.
"""

from fawac.costs.limits import by_name
from fawac_training.config import PLANNING_STEPS, TrainConfig
from fawac_training.limits import Limits

SPENDING_SHARE = 0.5  # Kappa is the V_c of spending the limit in this share of an episode.


def served_kappas(config: TrainConfig, limits: Limits, episode_steps: int) -> list[float]:
    """Return each cost's kappa: as the user set it, or else from its limit."""
    gamma = config.gamma
    discount = gamma**PLANNING_STEPS
    if config.preset != "paper":
        steps = max(SPENDING_SHARE * episode_steps, 1)
        # In a long episode that would be tiny, and one burst of cost well within the limit over it.
        discount = max(discount, (1 - gamma**steps) / (1 - gamma) / steps)

    stated = by_name(config.kappa)
    # V_c is never 0, so under a limit of 0 the bound is on the chance of one costly step.
    return [
        stated.get(limit.name, (limit.total or step_cost) * discount)
        for limit, step_cost in zip(limits.each, limits.step_costs.tolist(), strict=True)
    ]
