"""How much each logged action counts when an actor is fitted to the data.

FAWAC-P   exp((A - nu_hat [V_c(s) > kappa] A_c) / lambda)
FAWAC-M   exp((A - nu(s) A_c) / lambda)
FAWAC-T   exp(-A_c / lambda)

Ours: with several costs, each has its own term with A_c, and the terms are added up.
"""

from torch import Tensor

from fawac_training.config import Variant
from fawac_training.method.critics import Advantages

WEIGHT_CAP = 200.0


def feasible_advantage(
    variant: Variant,
    advantages: Advantages,
    nu: Tensor | float,
    kappa: float,
    multiplier: Tensor | None,
) -> Tensor:
    """Return each transition's exponent, [N], before it is divided by lambda.

    Args:
        variant: "p", "m" or "t".
        advantages: A, A_c and V_c.
        nu: The penalty: nu_hat for FAWAC-P, and nu_max for FAWAC-M. It may be one a cost.
        kappa: The V_c above which a state is infeasible.
        multiplier: nu(s) / nu_max, in the shape of V_c. Only FAWAC-M needs it.

    Raises:
        ValueError: FAWAC-M was given no multiplier.
    """
    if variant == "t":
        penalties = advantages.cost
    elif variant == "p":
        penalties = nu * (advantages.cost_value > kappa) * advantages.cost
    elif multiplier is None:
        raise ValueError("FAWAC-M needs its multiplier")
    else:
        penalties = nu * multiplier * advantages.cost

    penalty = penalties.reshape(-1, *advantages.reward.shape).sum(0)
    return -penalty if variant == "t" else advantages.reward - penalty
