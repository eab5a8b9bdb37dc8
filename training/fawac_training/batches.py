"""Holds a dataset as tensors, in the units that the networks see."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from fawac.arrays import Floats
from fawac.data.episodes import Episodes


def spread_of(values: Floats) -> Floats:
    """Return the standard deviation of each column of `values` [N, columns].

    A constant column gets its magnitude instead, or 1 if that is zero.
    """
    spread = values.std(axis=0, dtype=np.float64)
    size = np.abs(values.mean(axis=0, dtype=np.float64))
    varies = spread > np.maximum(1e-10 * size, 1e-12)
    # Never finer than the wire, whose rounding would otherwise be the largest move of all.
    spread = np.maximum(spread, np.spacing(size.astype(np.float32)))
    return np.where(varies, spread, np.where(size > 1e-12, size, 1.0)).astype(np.float32)


@dataclass(frozen=True)
class Scaling:
    """Converts between the robot's units and the networks'.

    An observation is raw, and a state is (observation - mean) / spread. Scaled actions lie in [-1,
    1].

    Attributes:
        mean: Each observed signal's mean, [obs].
        spread: Each one's standard deviation, [obs].
        action_low: The raw action that -1 stands for, [act].
        action_high: The raw action that 1 stands for, [act].
    """

    mean: Floats
    spread: Floats
    action_low: Floats
    action_high: Floats

    @classmethod
    def of(cls, episodes: Episodes, low: Floats, high: Floats) -> "Scaling":
        """Return the scaling that standardizes these episodes, with these action bounds."""
        mean = episodes.observations.mean(axis=0, dtype=np.float64).astype(np.float32)
        return cls(mean, spread_of(episodes.observations), low, high)

    def unscaled(self) -> "Scaling":
        """Return a scaling that leaves observations as they are, and still scales actions."""
        return replace(self, mean=np.zeros_like(self.mean), spread=np.ones_like(self.spread))

    def first(self, count: int) -> "Scaling":
        """Return the scaling of the first `count` values of an observation."""
        return replace(self, mean=self.mean[:count], spread=self.spread[:count])

    def states(self, observations: Floats) -> Floats:
        """Standardize raw observations [..., obs]."""
        return (observations - self.mean) / self.spread

    def observations(self, states: Floats) -> Floats:
        """Turn states [..., obs] back into raw observations."""
        return states * self.spread + self.mean

    def unit_actions(self, actions: Floats) -> Floats:
        """Scale raw actions [..., act] into [-1, 1], clipping any beyond the bounds."""
        width = np.maximum(self.action_high - self.action_low, np.float32(1e-12))
        return np.clip(2 * (actions - self.action_low) / width - 1, -1, 1)

    def raw_actions(self, unit_actions: Floats) -> Floats:
        """Turn actions [..., act] in [-1, 1] back into the robot's units."""
        return self.action_low + (self.action_high - self.action_low) / 2 * (unit_actions + 1)


class Transitions:
    """A dataset's N steps as scaled float32 tensors on one device.

    Attributes:
        states: [N, obs].
        next_states: [N, obs]. At an episode's last step it is the state itself.
        actions: [N, act], in [-1, 1].
        rewards: [N], in the data's units.
        costs: [N, costs], in the data's units.
        last: [N], true at each episode's last step.
        terminal: [N], true where an episode ended for a reason other than time.
    """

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
        self.costs = tensor(episodes.cost_columns)

    def __len__(self) -> int:
        return len(self.rewards)

    def draw(self, *shape: int) -> Tensor:
        """Return row numbers of this shape, drawn uniformly with replacement."""
        return torch.randint(len(self), shape, device=self.device)
