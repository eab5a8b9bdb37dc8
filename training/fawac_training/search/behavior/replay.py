"""Ours: drives as logged episodes' drivers did, noise and all, through whatever states come.

A logged action is a wish plus noise, cut off at the bounds. Adding what was left of the noise to
the mean action would cut it twice, and give a weaker driver than the real one. So the wish and the
whole noise are recovered first, taking the noise for normal.
"""

import math

import torch
from torch import Tensor

from fawac.arrays import Indices
from fawac_training.search.behavior.policy import Drivers

AT_THE_BOUND = 0.999
FARTHEST_WISH = 2.0  # Beyond a bound, in the noise's spreads.
NEWTON_STEPS = 4


def _density(z: Tensor) -> Tensor:
    return torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi)


def wish_behind(mean: Tensor, spread: Tensor) -> Tensor:
    """The w for which clip(w + noise, -1, 1) has this mean."""
    wish, farthest = mean, 1 + FARTHEST_WISH * spread
    for _ in range(NEWTON_STEPS):
        beyond = (torch.stack([wish, -wish]) - 1) / spread
        chance = torch.special.ndtr(beyond)
        cut = spread * (beyond * chance + _density(beyond))
        slope = (1 - chance.sum(0)).clamp(min=0.02)
        wish = (wish + (mean - wish + cut[0] - cut[1]) / slope).clamp(-farthest, farthest)
    return wish


class Replay:
    """Steers [members, count] episodes. One that outlasts its log meets the same noise again."""

    def __init__(self, drivers: Drivers, episodes: Indices, steps: int) -> None:
        data = drivers.data
        starts, lengths = (
            torch.as_tensor(each[episodes])
            for each in (data.episodes.starts, data.episodes.lengths)
        )
        rows = starts + torch.arange(steps)[:, None, None] % lengths
        self.drivers, self.codes = drivers, drivers.codes[torch.as_tensor(episodes)]
        actions, left = data.actions[rows], drivers.noise(rows)
        usual = actions - left
        uncut = (1 - usual.square()).square() + 1e-6  # Far from a bound, noise is seen whole.
        self.spread = ((uncut * left.square()).sum(0) / uncut.sum(0)).sqrt().clamp(min=1e-4)
        wish, side = wish_behind(usual, self.spread), actions.sign()
        needed = ((1 - side * wish) / self.spread).clamp(max=4)
        beyond = side * self.spread * _density(needed) / torch.special.ndtr(-needed)
        self.noise = torch.where(actions.abs() > AT_THE_BOUND, beyond, actions - wish)

    def __call__(self, states: Tensor, step: int) -> Tensor:
        return wish_behind(self.drivers(states, self.codes), self.spread) + self.noise[step]
