"""Faults of the sensors and the motors, for a batch of rollouts in the learned dynamics."""

import torch
from torch import Tensor

from fawac.sim.disturbances import DELAY_STEPS, SENSOR_ERROR_IN_SPREADS


class Disturbances:
    """A fifth of the runs each have biased sensors, noisy ones and late motors."""

    def __init__(self, states: Tensor, observation_dim: int) -> None:
        is_sensor = (
            torch.arange(states.shape[-1], device=states.device) < observation_dim
        )  # Not a history.
        kind = torch.randint(5, (*states.shape[:-1], 1), device=states.device)
        self._bias = SENSOR_ERROR_IN_SPREADS * torch.randn_like(states) * (kind == 0) * is_sensor
        self._noise = SENSOR_ERROR_IN_SPREADS * (kind == 1) * is_sensor
        self._is_late = kind == 2
        self._sent: list[Tensor] = []

    def sense(self, states: Tensor) -> Tensor:
        return states + self._bias + self._noise * torch.randn_like(self._bias)

    def actuate(self, actions: Tensor) -> Tensor:
        self._sent = [*self._sent[-DELAY_STEPS:], actions]
        return torch.where(self._is_late, self._sent[0], actions)
