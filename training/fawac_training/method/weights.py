"""How much each logged action counts when an actor is fitted to the data.

    FAWAC-P   exp((A - nu_hat [V_c(s) > kappa] A_c) / lambda)
    FAWAC-M   exp((A - nu(s) A_c) / lambda)
    FAWAC-T   exp(-A_c / lambda)

Ours, used by the search: advantages divided by their spread, a threshold that may lie under
kappa, and a behaviour prior that keeps only the best episodes within a cost.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from fawac.arrays import Flags
from fawac.data.episodes import Episodes
from fawac_training.method.critics import Advantages

PAPER_WEIGHT_CAP = 200.0
# A prior keeps few episodes; a cap of 200 would leave the actor a handful of their steps.
SCALED_WEIGHT_CAP = 20.0
FEWEST_PRIOR_EPISODES = 8


@dataclass(frozen=True)
class Prior:
    """The `top` share, by reward, of the episodes that cost at most `cost`."""

    cost: float = math.inf
    top: float = 1.0

    def keeps(self, episodes: Episodes) -> Flags:
        if self == Prior():
            return np.ones(episodes.count, bool)
        # A log cut short has little cost and, where rewards are negative, the best total.
        cut_short = episodes.timeouts[episodes.stops - 1] & (
            episodes.lengths < np.median(episodes.lengths) / 2
        )
        costs = np.where(cut_short, np.inf, episodes.episode_costs)
        fewest = min(FEWEST_PRIOR_EPISODES, int((~cut_short).sum()))
        within = costs <= max(self.cost, np.sort(costs)[fewest - 1])
        wanted = max(fewest, round(self.top * int(within.sum())))
        rewards = np.where(within, episodes.episode_rewards, -np.inf)
        return np.asarray(rewards >= np.sort(rewards)[-wanted])

    def __str__(self) -> str:
        if self == Prior():
            return "all episodes"
        return f"best {self.top:.0%} of episodes with cost <= {self.cost:g}"


@dataclass(frozen=True)
class Recipe:
    """One candidate actor. The variant "bc" clones its prior's episodes with equal weights."""

    variant: Literal["p", "m", "t", "bc"]
    temperature: float = 1.0
    penalty: float = 0.0
    threshold: float = 0.0
    scaled: bool = True
    prior: Prior = Prior()

    def __str__(self) -> str:
        parts = [] if self.variant == "bc" else [f"lambda {self.temperature:g}"]
        if self.variant in ("p", "m"):
            parts.append(f"nu {self.penalty:g}, threshold {self.threshold:.3g}")
        return ", ".join([*parts, str(self.prior)])


def weights_of(
    recipe: Recipe,
    episodes: Episodes,
    advantages: Advantages | None,
    multiplier: Tensor | None = None,
) -> Tensor:
    """Weights up to a common factor. `multiplier` is nu(s) / nu_max, for FAWAC-M."""
    in_prior = torch.as_tensor(np.repeat(recipe.prior.keeps(episodes), episodes.lengths))
    if recipe.variant == "bc":
        return in_prior.float()
    if advantages is None:
        raise ValueError("FAWAC needs advantages")
    reward, cost = advantages.reward, advantages.cost
    if recipe.scaled:
        reward, cost = (each / each.std().clamp(min=1e-12) for each in (reward, cost))

    if recipe.variant == "t":
        advantage = -cost
    elif recipe.variant == "p":
        advantage = reward - recipe.penalty * (advantages.cost_value > recipe.threshold) * cost
    elif multiplier is None:
        raise ValueError("FAWAC-M needs its multiplier")
    else:
        advantage = reward - recipe.penalty * multiplier * cost

    cap = SCALED_WEIGHT_CAP if recipe.scaled else PAPER_WEIGHT_CAP
    logs = (advantage / recipe.temperature).clamp(max=math.log(cap))
    logs = logs.cpu().masked_fill(~in_prior, -math.inf)
    return (logs - logs.max()).exp()
