"""Ours: detects a plant that no longer responds to its actions as it did in the log.

One network predicts the change of state from the state and the action. Another infers from the
change which action was applied, and so points at a motor. Both see the step before too, which shows
what no sensor does, such as a wheel's slip. Each also learns its usual error there. The errors are
summed over a few steps, for sudden faults, and over many, for slight ones. A sensor that gives the
very same value again, where the log's never did, counts too, unless it came to rest gradually.

Where a motor's effect is hard to see, the second network leans on what the log's controllers would
have done, and so errs to one side for another policy. Its errors therefore have no slow sum, and
their scale is widened on that policy's own episodes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor, nn
from torch.nn import functional

from fawac.arrays import Floats, Indices
from fawac.data.episodes import Episodes
from fawac_training.batches import Scaling, Transitions
from fawac_training.config.monitor import ResponseConfig
from fawac_training.monitor.response_networks import LOG_ERROR_BOUNDS, ResponseNetworks, held_out
from fawac_training.networks import StackedMLP, in_chunks
from fawac_training.search.backtest import NEAR_THE_LIMIT
from fawac_training.search.context import TrainingContext
from fawac_training.search.world.model import WorldModel

MODELED_EPISODES = 24  # For each member of the ensemble.
# In standard deviations. A signal whose last change was smaller than this has settled, and its
# repeats count for that much less. A sensor that freezes stops abruptly.
SETTLED_CHANGE = 1e-5


class _Layer(NamedTuple):
    """x @ weight + bias."""

    weight: Tensor
    bias: Tensor

    @classmethod
    def of(cls, network: StackedMLP, depth: int) -> "_Layer":
        weight, bias = network.layers()[depth]
        return cls(weight[0].cpu(), bias[0, 0].cpu())


class _Merger:
    """Lays the forward and the inverse network side by side, as the layers of one network.

    Its input is [previous action, action, state, previous change, change], with raw actions and
    with changes in standard deviations. Each network reads some of those columns, and predicts
    others. The scaling that it was trained with is folded into the weights.
    """

    def __init__(self, networks: ResponseNetworks, scaling: Scaling) -> None:
        unit = networks.unit.cpu()
        low = torch.as_tensor(scaling.action_low)
        high = torch.as_tensor(scaling.action_high)
        observations = len(unit)
        actions = len(low)

        self._predictors = (networks.ahead, networks.back)
        self._read_columns = (slice(-observations), slice(2 * actions, None))
        self._predicted_columns = (slice(-observations, None), slice(actions, 2 * actions))

        # The networks were trained on input * scale + shift.
        action_scale = torch.where(high > low, 2 / (high - low), 0)
        action_shift = -low * action_scale - 1
        self._scale = torch.cat(
            [action_scale.repeat(2), torch.ones(observations), 1 / unit.repeat(2)]
        )
        self._shift = torch.cat([action_shift.repeat(2), torch.zeros(3 * observations)])

    def _from_whole_input(self, weights: list[Tensor]) -> Tensor:
        """Join each network's weights, with zeros for the columns that it does not read."""
        padded = []
        for weight, columns in zip(weights, self._read_columns, strict=True):
            whole = torch.zeros(len(self._scale), weight.shape[1])
            whole[columns] = weight
            padded.append(whole)
        return torch.cat(padded, 1)

    def first_layer(self) -> _Layer:
        layers = [_Layer.of(each.trunk, 0) for each in self._predictors]
        weight = self._from_whole_input([layer.weight for layer in layers])
        bias = torch.cat([layer.bias for layer in layers])
        return _Layer(self._scale[:, None] * weight, bias + self._shift @ weight)

    def second_layer(self) -> _Layer:
        layers = [_Layer.of(each.trunk, 1) for each in self._predictors]
        weight = torch.block_diag(*(layer.weight for layer in layers))
        return _Layer(weight, torch.cat([layer.bias for layer in layers]))

    def error_layer(self) -> _Layer:
        """Return the layer from [hidden, input] to the true values minus the predictions."""
        identity = torch.eye(len(self._scale))
        true_values = torch.cat([identity[:, columns] for columns in self._predicted_columns], 1)
        return self._negated_heads(half=0, added=true_values)

    def precision_layer(self) -> _Layer:
        """Return the layer from [hidden, input] to minus the logarithms of the usual errors."""
        return self._negated_heads(half=1, added=0.0)

    def _negated_heads(self, half: int, added: Tensor | float) -> _Layer:
        """Return minus one half of the heads' outputs, with `added` on the weights of the input."""
        heads = [_Layer.of(each.head, 0) for each in self._predictors]
        hidden = len(_Layer.of(self._predictors[0].trunk, 1).bias)
        weights = [-head.weight.chunk(2, 1)[half] for head in heads]
        bias = torch.cat([-head.bias.chunk(2)[half] for head in heads])

        from_hidden = torch.block_diag(*(weight[:hidden] for weight in weights))
        from_input = self._from_whole_input([weight[hidden:] for weight in weights]) + added
        weight = torch.cat([from_hidden, self._scale[:, None] * from_input])
        return _Layer(weight, bias + self._shift @ from_input)


def _traces(changes: Tensor) -> Tensor:
    """Return 0 where a signal changed; else its last change, clipped to `SETTLED_CHANGE`.

    Both are [steps, obs]. The graph keeps that in its memory in place of a change of 0, so the
    networks are given 0 for any earlier change that small.
    """
    steps = torch.arange(len(changes))[:, None]
    last_moved = torch.where(changes != 0, steps, 0).cummax(0).values
    last_changes = changes.gather(0, last_moved).clamp(-SETTLED_CHANGE, SETTLED_CHANGE)
    return last_changes * (changes == 0)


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
    decay: Tensor  # The share of each sum that a step keeps.
    gain: Tensor  # The weight of a step's new term in each sum.

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        for name in ResponseModel.__annotations__:
            self.register_buffer(name, tensors[name].float().cpu().clone())

    @classmethod
    def of(cls, predictors: ResponseNetworks, scaling: Scaling) -> "ResponseModel":
        """Merge the trained networks, and fold the inputs' scaling into their weights."""
        merger = _Merger(predictors, scaling)
        layers = {
            "first": merger.first_layer(),
            "second": merger.second_layer(),
            "error": merger.error_layer(),
            "precision": merger.precision_layer(),
        }
        tensors = {}
        for name, layer in layers.items():
            tensors[name] = layer.weight
            tensors[f"{name}_bias"] = layer.bias

        settings = predictors.settings
        observations = len(scaling.mean)
        sums_of_each_kind = torch.tensor(
            [observations + len(scaling.action_low), observations, observations]
        )
        quick, slow, _ = settings.decays
        gain = torch.tensor([1 - quick, 1 - slow, 1]) / torch.tensor(settings.least_sums)
        tensors["decay"] = torch.tensor(settings.decays).repeat_interleave(sums_of_each_kind)
        tensors["gain"] = gain.repeat_interleave(sums_of_each_kind)
        return cls(tensors)

    def evidence(self, states: Tensor, actions: Tensor) -> Floats:
        """Return the decaying sums of errors after each step of an episode but its first two.

        Args:
            states: Standardized, [steps, obs].
            actions: Raw, [steps, act].

        Returns:
            [steps - 2, sums]: the quick sums of each signal and action, then each signal's slow
            sum, then its repeats.
        """
        count = len(states) - 2
        changes = states.diff(dim=0, prepend=torch.zeros_like(states[:1]))
        traces = _traces(changes)
        earlier_change = functional.hardshrink(changes[1:-1], SETTLED_CHANGE)
        change = changes[2:]
        inputs = torch.cat(
            [actions[:count], actions[1 : count + 1], states[1:-1], earlier_change, change], -1
        )
        hidden = (inputs @ self.first + self.first_bias).relu()
        hidden = (hidden @ self.second + self.second_bias).relu()
        features = torch.cat([hidden, inputs], -1)

        least, most = LOG_ERROR_BOUNDS
        precision = (features @ self.precision + self.precision_bias).clamp(-most, -least).exp()
        # Compressed, so that one collision counts for less than a lasting fault.
        errors = torch.asinh((features @ self.error + self.error_bias) * precision)

        repeats = traces[2:].abs() / SETTLED_CHANGE
        terms = torch.cat([errors, errors[:, : change.shape[1]], repeats], -1) * self.gain
        sums = np.zeros(terms.shape)
        for decay in self.decay.unique():
            columns = (self.decay == decay).numpy()
            sums[:, columns] = lfilter([1], [1, -float(decay)], terms.numpy()[:, columns], 0)
        return sums

    def peaks(
        self,
        episodes: Episodes,
        scaling: Scaling,
        chosen: Indices,
        settings: ResponseConfig = ResponseConfig(),
    ) -> Floats:
        """Return each sum's peak in each chosen episode, short of a crash, [chosen, sums]."""
        stops = episodes.stops - settings.crash_steps * episodes.terminated
        peaks = np.zeros((len(chosen), len(self.gain)))
        for row, episode in enumerate(chosen):
            start = episodes.starts[episode]
            span = slice(start, max(stops[episode], start))
            states = scaling.states(episodes.observations[span].astype(np.float32))
            actions = episodes.actions[span].astype(np.float32)
            if len(states) > 2:
                evidence = self.evidence(torch.as_tensor(states), torch.as_tensor(actions))
                peaks[row] = np.abs(evidence).max(axis=0)
        return peaks

    def widen_to(
        self,
        episodes: Episodes,
        scaling: Scaling,
        chosen: Indices,
        settings: ResponseConfig = ResponseConfig(),
        sums: slice = slice(None),
    ) -> None:
        """Lower the gains until each of the `sums` stays under 1 in nearly all chosen episodes."""
        peaks = self.peaks(episodes, scaling, chosen, settings)
        edge = np.quantile(peaks, settings.quiet_share, axis=0)
        self.gain[sums] /= torch.as_tensor(edge[sums]).clamp(min=1)

    @property
    def action_sums(self) -> slice:
        """Where the actions' sums lie among all."""
        signals = len(self.error_bias)
        return slice((len(self.gain) - signals) // 2, signals)

    def forget_action_scale(self, settings: ResponseConfig) -> None:
        """Undo all widening of the actions' sums, for real episodes to set their scale anew."""
        self.gain[self.action_sums] = (1 - settings.decays[0]) / settings.least_sums[0]


def _similar_episodes(
    predictors: ResponseNetworks, actor: StackedMLP, data: Transitions
) -> Indices:
    """Return the logged episodes whose actions are most like an actor's, less the costly ones."""
    episodes = data.episodes
    settings = predictors.settings

    def squared_distance(states: Tensor, actions: Tensor) -> Tensor:
        return (torch.tanh(actor(states)) - actions).square().sum(-1)

    step_distances = in_chunks(squared_distance, data.states, data.actions)[0].cpu().numpy()
    distances = np.add.reduceat(step_distances, episodes.starts) / episodes.lengths
    count = int(np.clip(settings.similar_share * episodes.count, *settings.similar_episodes))
    similar = np.argsort(distances, kind="stable")[:count]

    costs = episodes.episode_costs[similar]
    return similar[costs <= max(NEAR_THE_LIMIT * predictors.cost_limit, float(np.median(costs)))]


def merged_response(predictors: ResponseNetworks) -> ResponseModel:
    """Return the networks as one model, which counts no repeats of a sensor that often has them."""
    sensors = predictors.data
    response = ResponseModel.of(predictors, sensors.scaling)
    sampled_rows = predictors.rows[:: 1 + len(sensors) // 25_000]
    repeat_shares = (sensors.states == sensors.next_states)[sampled_rows].float().mean(0).cpu()
    is_fine = repeat_shares < predictors.settings.coarse_sensor
    response.gain[-sensors.episodes.observation_dim :] *= is_fine
    return response


def response_for(
    predictors: ResponseNetworks,
    actor: StackedMLP,
    data: Transitions,
    modeled: Episodes | None = None,
) -> tuple[ResponseModel, Floats]:
    """Scale the response model on the logged episodes that are most like an actor's.

    Args:
        predictors: The trained networks.
        actor: The served actor.
        data: The transitions as that actor sees them.
        modeled: From `modeled_episodes`. They widen the actions' sums alone, since the sensors'
            would take in the errors of the learned dynamics.

    Returns:
        The model, and the peak surprise in each held-out episode of that kind.
    """
    sensors = predictors.data
    episodes = sensors.episodes
    settings = predictors.settings
    response = merged_response(predictors)

    # In a small log, all the similar episodes may be on one side. They then serve for both.
    similar = _similar_episodes(predictors, actor, data)
    is_held_out = held_out(episodes)[similar]
    for_scale = similar if is_held_out.all() else similar[~is_held_out]
    for_threshold = similar[is_held_out] if is_held_out.any() else similar

    response.widen_to(episodes, sensors.scaling, for_scale, settings)
    # Before the next widening, or the log's would lower a threshold that is meant for the policy.
    peaks = response.peaks(episodes, sensors.scaling, for_threshold, settings).max(axis=1)
    if modeled is not None:
        every = np.arange(modeled.count)
        response.widen_to(modeled, sensors.scaling, every, settings, response.action_sums)
    return response, peaks


def modeled_episodes(context: TrainingContext, world: WorldModel, actor: StackedMLP) -> Episodes:
    """Return an actor's episodes in the learned dynamics, as a robot would have recorded them."""
    context.fitter.reseed("response episodes")
    episodes = world.episodes(actor, world.first_states(MODELED_EPISODES))
    scaling = context.data.scaling
    states = torch.as_tensor(scaling.states(episodes.observations), device=context.data.device)
    actions = torch.tanh(actor(states)[0]).detach().cpu()
    if limits := context.rate_limits:
        for step in range(int(episodes.lengths.max())):
            rows = torch.as_tensor(np.flatnonzero(episodes.step_numbers == step))
            actions[rows] = limits(actions[rows], actions[rows - 1], torch.tensor(step == 0))

    half_range = (scaling.action_high - scaling.action_low) / 2
    return replace(
        episodes,
        observations=episodes.observations[:, : context.sensor_data.episodes.observation_dim],
        actions=scaling.action_low + (actions.numpy() + 1) * half_range,
    )
