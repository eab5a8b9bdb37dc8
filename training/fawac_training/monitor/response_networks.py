"""Ours: trains the two networks of the response model, which `response.py` describes."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from fawac.arrays import Flags
from fawac.data.episodes import Episodes
from fawac_training import stages
from fawac_training.batches import Transitions
from fawac_training.config.monitor import ResponseConfig
from fawac_training.config.networks import FitConfig
from fawac_training.fitting import Learner
from fawac_training.networks import StackedMLP, resample, take
from fawac_training.search.backtest import NEAR_THE_LIMIT
from fawac_training.search.context import TrainingContext

LOG_ERROR_BOUNDS = (-5.0, 2.0)  # On the logarithm of the usual error, in units of a usual step.
MAX_TRAINING_ROWS = 2_000_000


class _Predictor(nn.Module):
    """Predicts values and the logarithms of their usual errors, with a skip connection."""

    def __init__(self, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.trunk = StackedMLP(1, [inputs, hidden, hidden])
        self.head = StackedMLP(1, [hidden + inputs, 2 * outputs])

    def loss(self, x: Tensor, wanted: Tensor) -> Tensor:
        hidden = self.trunk(x)[0].relu()
        prediction, log_error = self.head(torch.cat([hidden, x], -1))[0].chunk(2, -1)
        log_error = log_error.clamp(*LOG_ERROR_BOUNDS)
        miss = (wanted - prediction.detach()).abs()
        spread = (miss * torch.exp(-log_error) + log_error).mean()
        loss: Tensor = functional.smooth_l1_loss(prediction, wanted, beta=0.02) + 0.1 * spread
        return loss


def held_out(episodes: Episodes) -> Flags:
    """Return which episodes set the alert's threshold. The networks never see those."""
    return np.equal(np.arange(episodes.count) % 3, 2)


class ResponseNetworks(Learner):
    """A forward model of the next state, and an inverse model of the applied action.

    Args:
        data: The transitions.
        config: The networks' width and the batch size.
        cost_limit: The better episodes near or within it count more, as a policy resembles them.
        settings: Say how much more, and how the errors are later summed.
    """

    def __init__(
        self,
        data: Transitions,
        config: FitConfig,
        cost_limit: float,
        settings: ResponseConfig = ResponseConfig(),
    ) -> None:
        super().__init__()
        self.settings = settings
        self.data = data
        self.batch = config.batch
        episodes = data.episodes
        self.cost_limit = cost_limit
        rewards = episodes.episode_rewards
        cheap = episodes.episode_costs <= NEAR_THE_LIMIT * cost_limit
        good = cheap & (rewards >= np.median(rewards[cheap])) if cheap.any() else cheap
        weights = np.where(good, settings.good_episode_weight, 1) * ~held_out(episodes)
        inner = ~episodes.last_steps & (episodes.step_numbers > 0)
        weights = np.repeat(weights, episodes.lengths) * inner
        weights = weights if weights.any() else ~episodes.last_steps
        self.rows = resample(torch.as_tensor(weights), min(4 * len(data), MAX_TRAINING_ROWS)).long()

        some = self.rows[:: 1 + len(self.rows) // 100_000]
        change = data.next_states[some] - data.states[some]
        self.unit = change.square().mean(0).sqrt().clamp(min=1e-6)
        observations = len(self.unit)
        actions = data.actions.shape[1]
        self.ahead = _Predictor(2 * actions + 2 * observations, config.hidden, observations)
        self.back = _Predictor(3 * observations, config.hidden, actions)

    def losses(self) -> dict[str, Tensor]:
        """Return each network's error, together with that of its own estimate of the error."""
        data = self.data
        rows = self.rows[torch.randint(len(self.rows), (self.batch,))].to(data.device)
        state = take(data.states, rows)
        action = take(data.actions, rows)
        before = (rows - 1).clamp(min=0)
        change = (take(data.next_states, rows) - state) / self.unit
        past = [state, (state - take(data.states, before)) / self.unit]
        actions = [take(data.actions, before), action]
        return {
            "next state": self.ahead.loss(torch.cat([*actions, *past], -1), change),
            "applied action": self.back.loss(torch.cat([*past, change], -1), action),
        }


def train_response(context: TrainingContext) -> ResponseNetworks:
    """Train the response model's two networks, which all variants share."""
    fit = FitConfig(steps=5 * context.config.dynamics.steps // 2)
    limit = sum(each.total for each in context.limits.each)
    return context.fitter.fit(
        stages.RESPONSE,
        lambda: ResponseNetworks(context.sensor_data, fit, limit, context.config.response),
        fit,
        limit,
    )
