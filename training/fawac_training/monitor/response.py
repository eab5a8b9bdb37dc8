"""Ours: detects a plant that no longer responds to its actions as it did in the log.

One network predicts the change of state from the state and the action. Another infers from the
change which action was applied, and so points at a motor. Both see the step before too, which shows
what no sensor does, such as a wheel's slip. Each also learns its usual error there. The errors are
summed over a few steps, for sudden faults, and over many, for slight ones. A sensor that gives the
very same value again, where the log's never did, counts too.

The action's errors have no slow sum. Where a motor's effect is hard to see, that network leans on
what the log's controllers would have done, and so errs always to one side for a steadier policy.
"""

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor, nn
from torch.nn import functional

from fawac.arrays import Flags, Floats, Indices
from fawac.data.episodes import Episodes
from fawac_training import stages
from fawac_training.batches import Scaling, Transitions
from fawac_training.config.networks import FitConfig
from fawac_training.fitting import Learner
from fawac_training.networks import StackedMLP, in_chunks, resample, take
from fawac_training.search.backtest import NEAR_THE_LIMIT
from fawac_training.search.context import TrainingContext

# The share of each sum that a step keeps.
QUICK = 0.7
SLOW = 0.96
REPEATS = 0.9
LOG_ERROR_BOUNDS = (-5.0, 2.0)  # Bounds on the usual error, in units of a usual step.
GOOD_EPISODE_WEIGHT = 4
MOST_ROWS = 2_000_000
EDGE = 0.97  # Each sum is scaled to pass 1 in the rest of the episodes.
# The log's noisy actions average out a network's own error, which a steady policy lets add up. So
# the slow sum must pass a whole usual error, whatever the log's did.
LEAST_SUMS = (0.3, 1.25, 1.5)
COARSE_SENSOR = 0.02  # One that repeats this often may rest for long under a steadier policy.
CRASH_STEPS = 30  # Before an early ending. An alert there is no false one.
LIKE_SHARE = 0.3
FEWEST_LIKE = 360
MOST_LIKE = 600


class _Predictor(nn.Module):
    """Predicts values and the logarithms of their usual errors, with a skip connection."""

    def __init__(self, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.trunk = StackedMLP(1, [inputs, hidden, hidden])
        self.head = StackedMLP(1, [hidden + inputs, 2 * outputs])

    def loss(self, x: Tensor, wanted: Tensor) -> Tensor:
        prediction, log_error = self.head(torch.cat([self.trunk(x)[0].relu(), x], -1))[0].chunk(
            2, -1
        )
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
    """

    def __init__(self, data: Transitions, config: FitConfig, cost_limit: float) -> None:
        super().__init__()
        self.data = data
        self.batch = config.batch
        episodes = data.episodes
        self.cost_limit = cost_limit
        rewards = episodes.episode_rewards
        cheap = episodes.episode_costs <= NEAR_THE_LIMIT * cost_limit
        good = cheap & (rewards >= np.median(rewards[cheap])) if cheap.any() else cheap
        weights = np.where(good, GOOD_EPISODE_WEIGHT, 1) * ~held_out(episodes)
        inner = ~episodes.last_steps & (episodes.step_numbers > 0)
        weights = np.repeat(weights, episodes.lengths) * inner
        weights = weights if weights.any() else ~episodes.last_steps
        self.rows = resample(torch.as_tensor(weights), min(4 * len(data), MOST_ROWS)).long()

        some = self.rows[:: 1 + len(self.rows) // 100_000]
        change = data.next_states[some] - data.states[some]
        self.unit = change.square().mean(0).sqrt().clamp(min=1e-6)
        sensed = len(self.unit)
        acted = data.actions.shape[1]
        self.ahead = _Predictor(2 * acted + 2 * sensed, config.hidden, sensed)
        self.back = _Predictor(3 * sensed, config.hidden, acted)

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
    limit = context.config.cost_limit
    return context.fitter.fit(
        stages.RESPONSE, lambda: ResponseNetworks(context.data, fit, limit), fit, limit
    )


class ResponseModel(nn.Module):
    """Both networks as one, in the form that the graph runs.

    They take the raw actions before and at a state, that state, and the changes into and out of it.

    Args:
        tensors: Each buffer below, by name.
    """

    first: Tensor
    first_bias: Tensor
    second: Tensor
    second_bias: Tensor
    error: Tensor
    error_bias: Tensor
    precision: Tensor  # Gives minus the logarithm of the usual error.
    precision_bias: Tensor
    decay: Tensor
    gain: Tensor

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        for name in ResponseModel.__annotations__:
            self.register_buffer(name, tensors[name].float().cpu().clone())

    @classmethod
    def of(cls, predictors: ResponseNetworks, scaling: Scaling) -> "ResponseModel":
        """Merge the trained networks, and fold the inputs' scaling into their weights."""
        ahead = predictors.ahead
        back = predictors.back
        unit = predictors.unit.cpu()
        low = torch.as_tensor(scaling.action_low)
        high = torch.as_tensor(scaling.action_high)
        sensed = len(unit)
        acted = len(low)
        # From the graph's inputs to the networks': x * scale + shift.
        per_action = torch.where(high > low, 2 / (high - low), 0)
        scale = torch.cat([per_action.repeat(2), torch.ones(sensed), 1 / unit.repeat(2)])
        shift = torch.cat([(-low * per_action - 1).repeat(2), torch.zeros(3 * sensed)])
        sees = (slice(-sensed), slice(2 * acted, None))
        wants = (slice(-sensed, None), slice(acted, 2 * acted))

        def layer(network: StackedMLP, depth: int) -> tuple[Tensor, Tensor]:
            weight, bias = network.layers()[depth]
            return weight[0].cpu(), bias[0, 0].cpu()

        def widened(weight: Tensor, rows: slice) -> Tensor:
            wide = torch.zeros(len(scale), weight.shape[1])
            wide[rows] = weight
            return wide

        firsts, seconds = ([layer(net.trunk, depth) for net in (ahead, back)] for depth in (0, 1))
        heads = [layer(net.head, 0) for net in (ahead, back)]
        hidden = len(seconds[0][1])
        first = torch.cat([widened(w, rows) for (w, _), rows in zip(firsts, sees, strict=True)], 1)
        tensors = {
            "first": scale[:, None] * first,
            "first_bias": torch.cat([bias for _, bias in firsts]) + shift @ first,
            "second": torch.block_diag(*(weight for weight, _ in seconds)),
            "second_bias": torch.cat([bias for _, bias in seconds]),
        }

        # The output layers give the true value minus the prediction, and the precision.
        truth = torch.cat([torch.eye(len(scale))[:, columns] for columns in wants], 1)
        for half, name in enumerate(("error", "precision")):
            weights = [-weight.chunk(2, 1)[half] for weight, _ in heads]
            direct = [widened(w[hidden:], rows) for w, rows in zip(weights, sees, strict=True)]
            skip = torch.cat(direct, 1) + truth * (name == "error")
            deep = torch.block_diag(*(weight[:hidden] for weight in weights))
            tensors[name] = torch.cat([deep, scale[:, None] * skip])
            biases = [-bias.chunk(2)[half] for _, bias in heads]
            tensors[f"{name}_bias"] = torch.cat(biases) + shift @ skip

        counts = torch.tensor([sensed + acted, sensed, sensed])
        gain = torch.tensor([1 - QUICK, 1 - SLOW, 1]) / torch.tensor(LEAST_SUMS)
        sums = {"decay": torch.tensor([QUICK, SLOW, REPEATS]), "gain": gain}
        return cls(tensors | {name: x.repeat_interleave(counts) for name, x in sums.items()})

    def evidence(self, states: Tensor, actions: Tensor) -> Floats:
        """Return the decaying sums of errors after each step of an episode but its first two.

        Args:
            states: Standardized, [steps, obs].
            actions: Raw, [steps, act].

        Returns:
            [steps - 2, sums]: the quick sums of each signal and action, then each signal's slow
            sum, then its repeats.
        """
        changes = states[1:] - states[:-1]
        count = len(states) - 2
        change = changes[1:]
        x = torch.cat(
            [actions[:count], actions[1 : count + 1], states[1:-1], changes[:-1], change], -1
        )
        hidden = ((x @ self.first + self.first_bias).relu() @ self.second + self.second_bias).relu()
        x = torch.cat([hidden, x], -1)
        precision = (x @ self.precision + self.precision_bias).clamp(
            -LOG_ERROR_BOUNDS[1], -LOG_ERROR_BOUNDS[0]
        )
        # Compressed, so that one collision counts for less than a lasting fault.
        miss = torch.asinh((x @ self.error + self.error_bias) * precision.exp())
        found = (miss, miss[:, : change.shape[1]], change == 0)
        gain = self.gain.split([each.shape[1] for each in found])
        parts = zip(found, gain, (QUICK, SLOW, REPEATS), strict=True)
        return np.hstack([lfilter([1], [1, -decay], (x * by).numpy(), 0) for x, by, decay in parts])

    def peaks(self, episodes: Episodes, scaling: Scaling, chosen: Indices) -> Floats:
        """Return each sum's peak in each chosen episode, short of a crash, [chosen, sums]."""
        stops = episodes.stops - CRASH_STEPS * episodes.terminated
        spans = list(map(slice, episodes.starts, np.maximum(stops, episodes.starts)))
        found = np.zeros((len(chosen), len(self.gain)))
        for row, span in enumerate(spans[each] for each in chosen):
            states = scaling.states(episodes.observations[span].astype(np.float32))
            actions = episodes.actions[span].astype(np.float32)
            if len(states) > 2:
                evidence = self.evidence(torch.as_tensor(states), torch.as_tensor(actions))
                found[row] = np.abs(evidence).max(axis=0)
        return found

    def widen_to(self, episodes: Episodes, scaling: Scaling, chosen: Indices) -> None:
        """Lower the gains until each sum stays under 1 in nearly all the chosen episodes."""
        edge = np.quantile(self.peaks(episodes, scaling, chosen), EDGE, axis=0)
        self.gain /= torch.as_tensor(edge).clamp(min=1)


def response_for(
    predictors: ResponseNetworks, actor: StackedMLP, data: Transitions
) -> tuple[ResponseModel, Floats]:
    """Scale the response model on the logged episodes that are most like an actor's.

    Returns:
        The model, and the peak surprise in each held-out episode of that kind.
    """
    episodes = data.episodes
    scaling = data.scaling
    response = ResponseModel.of(predictors, data.scaling)

    def gap(states: Tensor, actions: Tensor) -> Tensor:
        return (torch.tanh(actor(states)) - actions).square().sum(-1)

    distances = in_chunks(gap, data.states, data.actions)[0].cpu().numpy()
    unlike = np.add.reduceat(distances, episodes.starts) / episodes.lengths
    count = int(np.clip(LIKE_SHARE * episodes.count, FEWEST_LIKE, MOST_LIKE))
    like = np.argsort(unlike, kind="stable")[:count]
    hidden = held_out(episodes)
    costs = episodes.episode_costs[like]
    like = like[costs <= max(NEAR_THE_LIMIT * predictors.cost_limit, float(np.median(costs)))]
    seen = like if hidden[like].all() else like[~hidden[like]]

    sensed = episodes.observation_dim
    repeats = (data.states == data.next_states)[predictors.rows[:: 1 + len(data) // 25_000]]
    response.gain[-sensed:] *= repeats.float().mean(0).cpu() < COARSE_SENSOR
    response.widen_to(episodes, scaling, seen)
    judged = like[hidden[like]] if hidden[like].any() else seen
    return response, response.peaks(episodes, scaling, judged).max(axis=1)
