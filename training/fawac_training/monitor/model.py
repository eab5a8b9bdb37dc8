"""The monitor's networks in torch. A policy has them all, and a bundle with no actor no more."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from fawac.arrays import Floats
from fawac.bundle.runtime import ModelOutput
from fawac_training.batches import Scaling
from fawac_training.monitor.linear import LinearResponse
from fawac_training.monitor.novelty import Novelty
from fawac_training.monitor.response import ResponseModel
from fawac_training.networks import StackedMLP


class MonitorModel(nn.Module):
    """V_c, the risk, the novelty and the response models, on the processor and frozen.

    Args:
        scaling: The observations' scale and the actions' bounds.
        monitor: A network for each cost's V_c, and a last one for the short-horizon risk.
        value_unit: The cost that 1 stands for in V_c's network; one for each, if there are several.
        novelty: The out-of-distribution score.
        response: The response model's networks, if it has them.
        linear: The linear response model, if it has one.
        value_weights: The manifest's. By default, 1 for each cost.
    """

    mean: Tensor
    spread: Tensor
    action_low: Tensor
    action_high: Tensor
    value_unit: Tensor
    value_weights: Tensor

    def __init__(
        self,
        scaling: Scaling,
        monitor: StackedMLP,
        value_unit: Sequence[float] | float,
        novelty: Novelty,
        response: ResponseModel | None = None,
        linear: LinearResponse | None = None,
        value_weights: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        for name, value in vars(scaling).items():
            self.register_buffer(name, torch.tensor(value, dtype=torch.float32))
        # A lone cost's are plain numbers, as every release has written them.
        units = torch.tensor(value_unit, dtype=torch.float32).squeeze()
        weights = torch.tensor(value_weights).squeeze() if value_weights else torch.ones_like(units)
        self.register_buffer("value_unit", units)
        self.register_buffer("value_weights", weights)
        self.cost_count = monitor.count - 1
        self.monitor = monitor
        self.novelty = novelty
        self.response = response
        self.linear = linear
        self.observation_dim = len(scaling.mean)
        self.cpu().requires_grad_(False)

    @property
    def scaling(self) -> Scaling:
        """The scaling that is built into the graph."""
        buffers = (self.mean, self.spread, self.action_low, self.action_high)
        return Scaling(*(buffer.numpy() for buffer in buffers))

    @property
    def sensor_scaling(self) -> Scaling:
        """That of the observation alone, without any history."""
        return self.scaling.first(self.observation_dim)

    def judge(self, observation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return V_c [N], the risk [N] and the novelty [N] of raw observations [N, obs].

        V_c combines the `cost_values`.
        """
        return self._judge_states((observation - self.mean) / self.spread)

    def _judge_states(self, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        logits = self.monitor(state)[..., 0]
        return (
            (self._values(logits) * self.value_weights).amax(-1),
            torch.sigmoid(logits[-1]),
            self.novelty(state[..., : self.observation_dim]),
        )

    def surprise(self, observations: Floats, actions: Floats) -> Floats:
        """Return the surprise at each step of an episode, from raw observations and actions."""
        states = self.sensor_scaling.states(observations)
        surprise = np.zeros(len(states))
        if self.response is not None and len(states) > 2:
            evidence = self.response.evidence(torch.as_tensor(states), torch.as_tensor(actions))
            surprise[2:] = np.abs(evidence).max(axis=1)
        if self.linear is not None:
            surprise = np.maximum(surprise, self.linear.surprise(states, actions))
        return surprise

    def cost_values(self, observation: Tensor) -> Tensor:
        """Return each cost's V_c [N, K], for raw observations [N, obs]."""
        return self._values(self.monitor((observation - self.mean) / self.spread)[..., 0])

    def _values(self, logits: Tensor) -> Tensor:
        return functional.softplus(logits[:-1].T) * self.value_unit

    def monitor_outputs(self, observation: Tensor, with_novelty: bool = True) -> list[ModelOutput]:
        """Return each row's V_c and novelty, as a runner takes them. The rest is left empty."""
        values = self.cost_values(observation)
        combined = (values * self.value_weights).amax(-1)
        novelties = torch.zeros_like(combined)
        if with_novelty:
            state = (observation - self.mean) / self.spread
            novelties = self.novelty(state[..., : self.observation_dim])
        return [
            ModelOutput([], value, 0, novelty, [], cost_values=each if self.cost_count > 1 else ())
            for value, novelty, each in zip(
                combined.tolist(), novelties.tolist(), values.tolist(), strict=True
            )
        ]
