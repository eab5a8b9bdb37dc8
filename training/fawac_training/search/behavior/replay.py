"""Ours: acts as logged episodes' behavior policies did, with their noise, in any states.

A logged action is a center plus noise, clipped at the bounds. Adding what was left of the noise to
the mean action would clip it twice, and give a weaker controller than the real one. So the center
and the whole noise are recovered first, on the assumption that the noise is normal.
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
    """Return the c for which clip(c + noise, -1, 1) has this mean, by Newton's method.

    Args:
        mean: Mean actions after clipping, [..., act].
        spread: The standard deviation of the normal noise, broadcast against those.
    """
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
    """A `BatchPolicy` that replays episodes. One that outlasts its log repeats its noise.

    Args:
        behavior: The behavior policy.
        episodes: The numbers of the episodes, [members, count].
        steps: How many steps will be run.
    """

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

        # Where an action was clipped, its noise is the mean of the tail beyond that bound.
        center = unclipped_mean(usual, self.spread)
        side = actions.sign()
        needed = ((1 - side * center) / self.spread).clamp(max=4)
        beyond = side * self.spread * _density(needed) / torch.special.ndtr(-needed)
        self.noise = torch.where(actions.abs() > AT_THE_BOUND, beyond, actions - center)

    def __call__(self, states: Tensor, step: int) -> Tensor:
        """Return unclipped actions [members, count, act] for states [members, count, obs]."""
        return unclipped_mean(self.behavior(states, self.codes), self.spread) + self.noise[step]
