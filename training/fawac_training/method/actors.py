"""Weighted regression onto the data's actions, for all candidates at once.

Each actor minimizes E[w(s, a) |pi(s) - a|^2]. It draws rows in proportion to w instead of
multiplying by w: the objective is the same, and no batch is spent on rows of weight near zero.
"""

from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from fawac.arrays import Floats
from fawac_training.batches import Scaling, Transitions
from fawac_training.config.networks import FitConfig
from fawac_training.fitting import Learner
from fawac_training.history import History, HistoryTracker
from fawac_training.networks import StackedMLP, mlp, resample, take
from fawac_training.rate_limits import RateLimiter, RateLimits

SLOTS = 1 << 19  # Rows drawn once by weight, for each actor; batches draw from them evenly.


class Actors(Learner):
    """Several actors, each fitted to the logged actions under weights of its own.

    Args:
        data: The N transitions.
        weights: For each actor, w(s, a) of every transition, [N].
        config: The networks' width and the batch size.
        start: Ours: networks to go on training, in place of new ones.
        state_noise: Ours: the standard deviation of noise that is added to the states.
    """

    def __init__(
        self,
        data: Transitions,
        weights: Iterable[Tensor],
        config: FitConfig,
        start: StackedMLP | None = None,
        state_noise: float = 0.0,
    ) -> None:
        super().__init__()
        self.data = data
        self.batch = config.batch
        self.state_noise = state_noise
        self.rows = torch.stack([resample(each, SLOTS) for each in weights]).to(data.device)
        sizes = (data.states.shape[1], config.hidden, data.actions.shape[1])
        self.net = (start or mlp(len(self.rows), *sizes)).requires_grad_(True)

    def losses(self) -> dict[str, Tensor]:
        """Return the squared error from actions that were drawn in proportion to w."""
        slots = torch.randint(SLOTS, (self.batch,), device=self.data.device)
        rows = self.rows.index_select(1, slots)
        states = take(self.data.states, rows)
        if self.state_noise:
            states = states + self.state_noise * torch.randn_like(states)
        actions = take(self.data.actions, rows)
        return {"actor": (torch.tanh(self.net(states)) - actions).square().mean()}


def controller(
    actors: StackedMLP,
    index: int,
    scaling: Scaling,
    history: History | None = None,
    rate_limits: RateLimits | None = None,
) -> Callable[[Floats], Floats]:
    """Return one actor as a function from a raw observation [obs] to a raw action [act].

    It runs in numpy, which is several times quicker than torch on a single observation. With a
    `history` or `rate_limits` it follows one episode, so make another for the next.
    """
    layers = [(w[index].cpu().numpy(), b[index, 0].cpu().numpy()) for w, b in actors.layers()]
    limiter = RateLimiter(rate_limits)
    unit = np.zeros_like(scaling.action_low)
    tracker = history and HistoryTracker(history, scaling.first(len(scaling.mean) - history.size))

    def act(observation: Floats) -> Floats:
        nonlocal unit
        if tracker:
            observation = tracker.append(observation, unit)
        x = scaling.states(observation)
        for weight, bias in layers[:-1]:
            x = np.maximum(x @ weight + bias, 0)
        unit = limiter.on_array(np.tanh(x @ layers[-1][0] + layers[-1][1]))
        return scaling.raw_actions(unit)

    return act
