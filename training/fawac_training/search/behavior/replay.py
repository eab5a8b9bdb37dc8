"""Ours: drives as logged episodes' drivers did, noise and all, through whatever states come.

A logged action is a wish plus noise, cut off at the bounds. Adding what was left of the noise to
the mean action would cut it twice, and give a weaker driver than the real one. So the wish and the
whole noise are recovered first, taking the noise for normal.
"""

import math

import torch
from torch import Tensor

from fawac.arrays import Indices
from fawac_training.search.behavior.policy import LatentBehaviorPolicy

AT_THE_BOUND = 0.999
MAX_OVERSHOOT = 2.0  # Beyond a bound, in the noise's spreads.
NEWTON_STEPS = 4


def _density(z: Tensor) -> Tensor:
    return torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi)


def unclipped_mean(mean: Tensor, spread: Tensor) -> Tensor:
    """The w for which clip(w + noise, -1, 1) has this mean."""
    center = mean
    farthest = 1 + MAX_OVERSHOOT * spread
    for _ in range(NEWTON_STEPS):
        beyond = (torch.stack([center, -center]) - 1) / spread
        chance = torch.special.ndtr(beyond)
        cut = spread * (beyond * chance + _density(beyond))
        slope = (1 - chance.sum(0)).clamp(min=0.02)
        center = (center + (mean - center + cut[0] - cut[1]) / slope).clamp(-farthest, farthest)
    return center


class BehaviorReplay:
    """Steers [members, count] episodes. One that outlasts its log meets the same noise again."""

    def __init__(self, behavior: LatentBehaviorPolicy, episodes: Indices, steps: int) -> None:
        data = behavior.data
        starts, lengths = (
            torch.as_tensor(each[episodes])
            for each in (data.episodes.starts, data.episodes.lengths)
        )
        rows = starts + torch.arange(steps)[:, None, None] % lengths
        self.behavior = behavior
        self.codes = behavior.codes[torch.as_tensor(episodes)]
        actions = data.actions[rows]
        left = behavior.noise(rows)
        usual = actions - left
        uncut = (1 - usual.square()).square() + 1e-6  # Far from a bound, noise is seen whole.
        self.spread = ((uncut * left.square()).sum(0) / uncut.sum(0)).sqrt().clamp(min=1e-4)
        center = unclipped_mean(usual, self.spread)
        side = actions.sign()
        needed = ((1 - side * center) / self.spread).clamp(max=4)
        beyond = side * self.spread * _density(needed) / torch.special.ndtr(-needed)
        self.noise = torch.where(actions.abs() > AT_THE_BOUND, beyond, actions - center)

    def __call__(self, states: Tensor, step: int) -> Tensor:
        return unclipped_mean(self.behavior(states, self.codes), self.spread) + self.noise[step]
