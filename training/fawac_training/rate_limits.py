"""Ours: bounds on how fast each action may change. They follow the actor wherever it is run.

An action stays within a given distance of the one that was applied a step earlier. An episode's
first has none before it, and stays within the range of the log's first actions.
"""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn

from fawac.arrays import Floats
from fawac.data.reader import Dataset
from fawac.errors import ConfigError
from fawac.names import listed, suggestion
from fawac.settings import plain_key
from fawac_training.batches import Scaling

FREE = 4.0  # A change that no scaled action needs, in half ranges.


def rate_limits_by_position(given: Mapping[str, float], dataset: Dataset) -> list[float | None]:
    """Return each action's rate limit or None, from limits by name or position; empty with none.

    Raises:
        ConfigError: A limit names no action.
    """
    names = dataset.names.action
    count = dataset.episodes.action_dim
    positions = {str(index): index for index in range(count)}
    # Settings are merged under their plain keys, so a name is also known by that.
    positions |= {plain_key(name): index for index, name in enumerate(names)}
    positions |= {name: index for index, name in enumerate(names)}

    limits: list[float | None] = [None] * count
    for name, limit in given.items():
        position = positions.get(name, positions.get(plain_key(name)))
        if position is None:
            known = listed(names) or f"numbered from 0 to {count - 1}"
            raise ConfigError(
                f"There is a rate limit on {listed([name])}, but the actions are {known}."
                f"{suggestion(name, names)}"
            )
        limits[position] = limit
    return limits if given else []


class RateLimits(nn.Module):
    """The bounds, for actions that are scaled to [-1, 1]. Each is [act].

    Args:
        max_change: The most that an action changes in a step.
        first_low: The least that it is at an episode's first step.
        first_high: The most that it is there.
    """

    max_change: Tensor
    first_low: Tensor
    first_high: Tensor

    def __init__(self, max_change: Tensor, first_low: Tensor, first_high: Tensor) -> None:
        super().__init__()
        self.register_buffer("max_change", max_change)
        self.register_buffer("first_low", first_low)
        self.register_buffer("first_high", first_high)

    @classmethod
    def of(cls, limits: list[float | None], dataset: Dataset, scaling: Scaling) -> "RateLimits":
        """Build the bounds, from each action's limit in the log's units, or None if it is free."""
        half_range = np.maximum(scaling.action_high - scaling.action_low, 1e-12) / 2
        max_change = np.minimum([limit or math.inf for limit in limits] / half_range, FREE)

        episodes = dataset.episodes
        first = scaling.unit_actions(episodes.actions[episodes.starts])
        is_free = [limit is None for limit in limits]
        bounds = (
            max_change,
            np.where(is_free, -1, first.min(0)),
            np.where(is_free, 1, first.max(0)),
        )
        return cls(*(torch.tensor(each, dtype=torch.float32) for each in bounds))

    def forward(self, action: Tensor, last: Tensor, is_first: Tensor) -> Tensor:
        """Return actions [..., act] within the bounds.

        Args:
            action: The ones that are wanted.
            last: Those of the step before, [..., act].
            is_first: Where an episode begins, so that `last` has no meaning, [...].
        """
        change, first_low, first_high = (each.to(action.device) for each in self.buffers())
        low = torch.where(is_first[..., None], first_low, last - change)
        high = torch.where(is_first[..., None], first_high, last + change)
        return action.clamp(low, high)


class RateLimiter:
    """Applies rate limits step after step, to a batch of rollouts.

    Args:
        limits: With None, it changes nothing.
        is_first: Whether each rollout begins where an episode does, [...]. Any other's first action
            is free, since the one before it is not known.

    Attributes:
        last: The actions that were last applied. Set it where they were not the ones returned.
    """

    def __init__(self, limits: RateLimits | None, is_first: Tensor | bool = True) -> None:
        self._limits = limits
        self._is_first = torch.as_tensor(is_first)
        self.last: Tensor | None = None

    def __call__(self, action: Tensor) -> Tensor:
        """Return the next step's scaled actions [..., act], within the bounds."""
        if self._limits is None:
            return action
        is_first = self._is_first.to(action.device) & (self.last is None)
        limited: Tensor = self._limits(action, action if self.last is None else self.last, is_first)
        self.last = limited
        return limited

    def on_array(self, action: Floats) -> Floats:
        """Do the same for one scaled action [act] in numpy."""
        return action if self._limits is None else self(torch.as_tensor(action)).numpy()
