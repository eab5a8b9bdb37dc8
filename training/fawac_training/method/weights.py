"""How much each logged action counts when an actor is fitted to the data.

FAWAC-P   exp((A - nu_hat [V_c(s) > kappa] A_c) / lambda)
FAWAC-M   exp((A - nu(s) A_c) / lambda)
FAWAC-T   exp(-A_c / lambda)
"""

from torch import Tensor

from fawac_training.config import Variant
from fawac_training.method.critics import Advantages

WEIGHT_CAP = 200.0


def feasible_advantage(
    variant: Variant, advantages: Advantages, nu: float, kappa: float, multiplier: Tensor | None
) -> Tensor:
    """Return each transition's exponent, [N], before it is divided by lambda.

    Args:
        variant: "p", "m" or "t".
        advantages: A, A_c and V_c.
        nu: The penalty: nu_hat for FAWAC-P, and nu_max for FAWAC-M.
        kappa: The V_c above which a state is infeasible.
        multiplier: nu(s) / nu_max, [N]. Only FAWAC-M needs it.

    Raises:
        ValueError: FAWAC-M was given no multiplier.
    """
    if variant == "t":
        return -advantages.cost
    if variant == "p":
        return advantages.reward - nu * (advantages.cost_value > kappa) * advantages.cost
    if multiplier is None:
        raise ValueError("FAWAC-M needs its multiplier")
    return advantages.reward - nu * multiplier * advantages.cost
