"""Ours: the recent past as more inputs, for plants with dead time or hidden state.

The history is a bank of linear filters. At each step it takes in the change in the observation and
the action that was applied, and it holds the last few of each and slow averages of them. A slow
average of changes is how far a signal is from its own slow average. An episode starts with zeros,
as if nothing had been changing, under actions at the middle of their range.

Training appends it to each observation, so that every stage sees it as part of the state.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from fawac.arrays import Floats
from fawac.data.episodes import Episodes
from fawac.data.predictability import MAX_REMEMBERED_SIGNALS
from fawac_training.batches import Scaling
from fawac_training.config.networks import HistoryConfig


class History(nn.Module):
    """next history = history @ carry + [change in the state, scaled action] @ intake.

    Args:
        carry: [size, size].
        intake: [obs + act, size].
    """

    carry: Tensor
    intake: Tensor

    def __init__(self, carry: Tensor, intake: Tensor) -> None:
        super().__init__()
        self.register_buffer("carry", carry)
        self.register_buffer("intake", intake)

    @classmethod
    def of(cls, observations: int, actions: int, settings: HistoryConfig) -> "History":
        """Build the filters for this many observed signals and action values."""
        lags = [settings.observation_lags] * observations + [settings.action_lags] * actions
        filters = [_filters(count, settings.rates) for count in lags]
        carries, intakes = zip(*filters, strict=True)
        carry = torch.block_diag(*carries)
        intake = torch.block_diag(*intakes)
        if observations > MAX_REMEMBERED_SIGNALS:
            first = observations * len(carries[0])  # The first value that is about an action.
            return cls(carry[first:, first:].clone(), intake[:, first:].clone())
        return cls(carry, intake)

    @property
    def size(self) -> int:
        """The number of values that it holds."""
        return len(self.carry)

    def forward(self, history: Tensor, change: Tensor, action: Tensor) -> Tensor:
        """Return the history a step later.

        Args:
            history: [..., size].
            change: In the standardized observation over that step, [..., obs].
            action: The one that was applied in it, in [-1, 1], [..., act].
        """
        carry = self.carry.to(history.device)
        return history @ carry + torch.cat([change, action], -1) @ self.intake.to(history.device)

    def appended_to(self, episodes: Episodes, scaling: Scaling) -> Episodes:
        """Return the episodes with each observation followed by its history.

        Args:
            episodes: With raw observations and actions.
            scaling: Of those, without the history.
        """
        states = torch.as_tensor(scaling.states(episodes.observations), dtype=torch.float32)
        actions = torch.as_tensor(scaling.unit_actions(episodes.actions), dtype=torch.float32)
        histories = torch.zeros(len(episodes), self.size)
        # Forward through all episodes at once, so the loop is only as long as the longest.
        for step in range(1, int(episodes.lengths.max())):
            rows = torch.as_tensor(episodes.starts[episodes.lengths > step] + step)
            change = states[rows] - states[rows - 1]
            histories[rows] = self(histories[rows - 1], change, actions[rows - 1])

        following = histories.roll(-1, 0).numpy()  # Nothing relies on it at an episode's last step.
        return replace(
            episodes,
            observations=np.hstack([episodes.observations, histories.numpy()]),
            next_observations=np.hstack([episodes.next_observations, following]),
        )


def _filters(lags: int, rates: tuple[float, ...]) -> tuple[Tensor, Tensor]:
    """Return one signal's carry and intake: a delay line, and then an average for each rate."""
    delay_line = torch.diag(torch.ones(lags - 1), diagonal=1)
    averages = torch.diag(1 - torch.tensor(rates))
    intake = torch.tensor([[1.0, *[0.0] * (lags - 1), *rates]])
    return torch.block_diag(delay_line, averages), intake


class HistoryTracker:
    """Keeps one running episode's history, for an actor that is run outside its graph.

    Args:
        history: The filters.
        scaling: Of the observations, without the history.
    """

    def __init__(self, history: History, scaling: Scaling) -> None:
        self._carry = history.carry.numpy()
        self._intake = history.intake.numpy()
        self._scaling = scaling
        self._values = np.zeros(history.size, np.float32)
        self._last_state: Floats | None = None

    def append(self, observation: Floats, last_action: Floats) -> Floats:
        """Return a raw observation followed by its history, given the last action in [-1, 1]."""
        state = self._scaling.states(observation)
        if self._last_state is not None:
            step = np.concatenate([state - self._last_state, last_action])
            self._values = self._values @ self._carry + step @ self._intake
        self._last_state = state
        return np.concatenate([observation, self._values])
