"""Ours: a linear response model, which a small log is enough to fit. `linear_fit.py` fits it.

Its signals are a step's observation and the action that led to it. It has three tests:

- The next row. Each row is predicted from the one before. The errors count all together, for a
  sudden fault, and each by itself over some steps.
- Trends. A trend is the difference between two running means of a signal, so an offset that lasts
  the whole run, such as the day's wind, is no part of it. Each signal's trend is predicted from
  the others'. The error counts relative to its own size earlier in the run.
- Repeats. A sensor gives the very same value again.

Each of the trends and errors is compressed, so that one jump counts for less than a lasting fault.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor, nn

from fawac.arrays import Flags, Floats

MEAN_STEPS = (3, 10, 30, 100)  # Each trend is between two neighbours.
VARIANCE_STEPS = 300  # How far back a trend's error is compared with.
EVIDENCE_STEPS = 10
SETTLING_STEPS = 300  # The time constant with which the allowance for a run's start dies away.


def running_mean(values: Floats, steps: int) -> Floats:
    """Return the exponential mean down the rows; the plain mean, for the first `steps`."""
    head = np.cumsum(values[:steps], axis=0) / np.arange(1, len(values[:steps]) + 1)[:, None]
    if len(values) <= steps:
        return np.asarray(head)
    kept = 1 - 1 / steps
    tail, _ = lfilter([1 / steps], [1, -kept], values[steps:], axis=0, zi=kept * head[-1:])
    return np.concatenate([head, tail])


def smoothed(values: Floats, steps: int) -> Floats:
    """Return the exponential mean down the rows, which starts from 0."""
    return np.asarray(lfilter([1 / steps], [1, 1 / steps - 1], values, axis=0))


class Features(NamedTuple):
    """What the model reads at each of N steps, for S signals. An episode's first step has none.

    Attributes:
        rows: The signals, [N, S].
        last_rows: Those of the step before, [N, S]. At an episode's second step it is 0.
        trends: For each pair of `MEAN_STEPS`, a trend of each signal, [N, 3 S].
        repeats: 1 where an observed value is that of the step before, [N, S].
        counts: The step's number in its episode, from 1, [N].
    """

    rows: Floats
    last_rows: Floats
    trends: Floats
    repeats: Floats
    counts: Floats

    @classmethod
    def of(cls, states: Floats, actions: Floats) -> "Features":
        """Return the features of one episode, from its standardized states and centred actions."""
        rows = np.hstack([states[1:], actions[:-1]], dtype=float)
        last_rows = np.zeros_like(rows)
        last_rows[1:] = rows[:-1]
        means = np.hstack([running_mean(rows, steps) for steps in MEAN_STEPS])
        size = rows.shape[1]
        repeats = np.hstack([states[1:] == states[:-1], np.zeros_like(actions[1:])], dtype=float)
        counts = np.arange(1.0, len(rows) + 1)
        return cls(rows, last_rows, means[:, :-size] - means[:, size:], repeats, counts)

    def take(self, rows: Flags | slice) -> "Features":
        """Return the features of some steps."""
        return Features(*(each[rows] for each in self))


class LinearResponse(nn.Module):
    """The model in the form that the graph runs, for S signals.

    Args:
        tensors: Each buffer below, by name.
    """

    action_mean: Tensor  # Taken off each action.
    trend_scale: Tensor  # [3 S]. It makes a usual trend small enough not to be compressed.
    trend_error: Tensor  # [3 S, 3 S], from the compressed trends to their errors.
    trend_error_bias: Tensor
    # [2 S, 2 S], from a row and the last to its errors: each alone, and whitened.
    row_error: Tensor
    row_error_bias: Tensor
    gain: Tensor  # [5 S + 1]. It puts each of the `scores` on one scale.
    start_allowance: Tensor  # How much larger, to the fourth power, scores are as a run starts.
    longest_run: Tensor  # The allowance stops falling here, since the log shows no later step.

    def __init__(self, tensors: dict[str, Tensor] | dict[str, Floats]) -> None:
        super().__init__()
        for name in LinearResponse.__annotations__:
            self.register_buffer(name, torch.as_tensor(tensors[name]).float().clone())

    def errors(self, features: Features) -> Floats:
        """Return each step's errors: of the trends, of its row, and that whitened; [N, 5 S]."""
        trends = np.arcsinh(features.trends * self.trend_scale.numpy())
        trend_errors = trends @ self.trend_error.numpy() + self.trend_error_bias.numpy()
        both_rows = np.hstack([features.rows, features.last_rows])
        row_errors = np.arcsinh(both_rows @ self.row_error.numpy() + self.row_error_bias.numpy())
        return np.hstack([trend_errors, row_errors * (features.counts > 1)[:, None]])

    def settling(self, counts: Floats) -> Floats:
        """Return the factor [N, 1] that lowers the evidence of a run's first steps."""
        counts = np.minimum(counts, self.longest_run.numpy())
        excess = self.start_allowance.numpy() * np.exp(-counts / SETTLING_STEPS)
        return np.asarray((1 + excess[:, None]) ** -0.25)

    def scores(self, errors: Floats, features: Features) -> Floats:
        """Sum up one episode's `errors`, before the `gain`.

        Returns:
            [N, 5 S + 1]: the evidence of each trend, of each signal's next value and of each
            signal's repeats; and last, the size of all of this step's errors together.
        """
        size = features.rows.shape[1]
        trends, alone, whitened = np.split(errors, [-2 * size, -size], axis=1)
        # The mean of the usual variance, which is 1, and of this run's, which starts from that.
        trends = trends / np.sqrt(1 + smoothed(trends**2 - 1, VARIANCE_STEPS) / 2)
        settling = self.settling(features.counts)
        terms = np.hstack([trends, alone, features.repeats]) * settling
        together = np.linalg.norm(whitened, axis=1, keepdims=True) * settling
        return np.hstack([np.abs(smoothed(terms, EVIDENCE_STEPS)), together])

    def surprise(self, states: Floats, actions: Floats) -> Floats:
        """Return the surprise at each step of one episode, from its states and its raw actions."""
        if len(states) < 2:
            return np.zeros(len(states))
        features = Features.of(states, actions - self.action_mean.numpy())
        scores = self.scores(self.errors(features), features) * self.gain.numpy()
        return np.append(0, scores.max(axis=1))
