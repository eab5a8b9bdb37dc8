"""A dataset as tensors, in the units that the networks see."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from fawac.arrays import Floats
from fawac.data.episodes import Episodes


def spread_of(values: Floats) -> Floats:
    """Standard deviation by column; a constant column is scaled by its size, or not at all."""
    spread = values.std(axis=0, dtype=np.float64)
    size = np.abs(values.mean(axis=0, dtype=np.float64))
    varies = spread > np.maximum(1e-10 * size, 1e-12)
    # Never finer than the wire, whose rounding would otherwise be the largest move of all.
    spread = np.maximum(spread, np.spacing(size.astype(np.float32)))
    return np.where(varies, spread, np.where(size > 1e-12, size, 1.0)).astype(np.float32)


@dataclass(frozen=True)
class Scaling:
    """Observations become (raw - mean) / spread, and actions lie in [-1, 1]."""

    mean: Floats
    spread: Floats
    action_low: Floats
    action_high: Floats

    @classmethod
    def of(cls, episodes: Episodes, low: Floats, high: Floats) -> "Scaling":
        mean = episodes.observations.mean(axis=0, dtype=np.float64).astype(np.float32)
        return cls(mean, spread_of(episodes.observations), low, high)

    def unscaled(self) -> "Scaling":
        return replace(self, mean=np.zeros_like(self.mean), spread=np.ones_like(self.spread))

    def states(self, observations: Floats) -> Floats:
        return (observations - self.mean) / self.spread

    def observations(self, states: Floats) -> Floats:
        return states * self.spread + self.mean

    def unit_actions(self, actions: Floats) -> Floats:
        width = np.maximum(self.action_high - self.action_low, np.float32(1e-12))
        return np.clip(2 * (actions - self.action_low) / width - 1, -1, 1)


class Transitions:
    def __init__(self, episodes: Episodes, scaling: Scaling, device: torch.device) -> None:
        def tensor(array: Floats) -> Tensor:
            return torch.as_tensor(array, dtype=torch.float32, device=device)

        self.episodes = episodes
        self.scaling = scaling
        self.device = device
        self.last = torch.as_tensor(episodes.last_steps, device=device)
        self.terminal = torch.as_tensor(episodes.terminals, device=device)
        self.states = tensor(scaling.states(episodes.observations))
        self.next_states = tensor(scaling.states(episodes.next_observations))
        self.next_states[self.last] = self.states[self.last]
        self.actions = tensor(scaling.unit_actions(episodes.actions))
        self.rewards = tensor(episodes.rewards)
        self.costs = tensor(episodes.costs)

    def __len__(self) -> int:
        return len(self.rewards)

    def draw(self, *shape: int) -> Tensor:
        return torch.randint(len(self), shape, device=self.device)
