"""Faults of the sensors and the motors, for a batch of rollouts in the learned dynamics."""

from dataclasses import replace

import torch
from torch import Tensor

from fawac.sim.disturbances import (
    DELAY_STEPS,
    SENSOR_ERROR_IN_SPREADS,
    SENSOR_STRETCH,
    STUCK_STRETCH,
)
from fawac_training.config.monitor import MonitorDataConfig
from fawac_training.search.world.model import WorldModel

BIAS, NOISE, DELAY, STUCK = range(4)
ONSET_SHARES = (0.1, 0.6)  # Of the episode, as in a simulator.
NOTICED_AFTER = 5  # Steps. The response model takes about that long, and cannot run in a model.


def for_disturbances(world: WorldModel, settings: MonitorDataConfig) -> WorldModel:
    """Return the world model as it runs disturbed episodes, which stray farther from the log."""
    return replace(
        world,
        max_data_distance=settings.kick_data_distance,
        residual_share=settings.kick_residual_share,
        crash_distance=settings.crash_distance,
    )


class Disturbances:
    """A fifth of the runs each have biased sensors, noisy ones and late motors.

    Args:
        states: The runs' starts, [..., obs].
        observation_dim: How many of those values are sensors, and not a history.
        kinds: Each run's is drawn from this many. Any past `DELAY` is no fault here.
    """

    def __init__(self, states: Tensor, observation_dim: int, kinds: int = 5) -> None:
        is_sensor = torch.arange(states.shape[-1], device=states.device) < observation_dim
        kind = self.kind = torch.randint(kinds, (*states.shape[:-1], 1), device=states.device)
        self._bias = SENSOR_ERROR_IN_SPREADS * torch.randn_like(states) * (kind == BIAS) * is_sensor
        self._noise = SENSOR_ERROR_IN_SPREADS * (kind == NOISE) * is_sensor
        self._sent: list[Tensor] = []

    def sense(self, states: Tensor) -> Tensor:
        """Return the states as the faulty sensors give them."""
        return states + self._bias + self._noise * torch.randn_like(self._bias)

    def actuate(self, actions: Tensor) -> Tensor:
        """Return the actions as the faulty motors apply them. Call it at every step."""
        self._sent = [*self._sent[-DELAY_STEPS:], actions]
        return torch.where(self.kind == DELAY, self._sent[0], actions)


class TimedDisturbances:
    """Each episode has one of those faults or a stuck motor, for a stretch, as under `mixed`.

    Args:
        starts: The episodes' first states, [..., obs].
        observation_dim: How many of those values are sensors.
        steps: The episodes' length.
    """

    def __init__(self, starts: Tensor, observation_dim: int, steps: int) -> None:
        self._faults = Disturbances(starts, observation_dim, kinds=STUCK + 1)
        self._is_stuck = self._faults.kind == STUCK
        self._onset = torch.empty_like(starts[..., :1]).uniform_(*ONSET_SHARES) * steps
        self._end = self._onset + torch.where(self._is_stuck, STUCK_STRETCH, SENSOR_STRETCH) * steps
        self._applied: Tensor | None = None

    def _is_active(self, step: int, after: int = 0) -> Tensor:
        return (self._onset + after <= step) & (step < self._end)

    def is_noticed(self, step: int) -> Tensor:
        """Return whether each episode's surprise is taken to be over its threshold, [...]."""
        return self._is_active(step, NOTICED_AFTER)[..., 0]

    def sense(self, states: Tensor, step: int) -> Tensor:
        """Return the states as the sensors give them at this step."""
        return torch.where(self._is_active(step), self._faults.sense(states), states)

    def actuate(self, actions: Tensor, step: int) -> Tensor:
        """Return the actions as the motors apply them at this step."""
        faulty = self._faults.actuate(actions)
        if self._applied is not None:
            faulty = torch.where(self._is_stuck, self._applied, faulty)
        self._applied = torch.where(self._is_active(step), faulty, actions)
        return self._applied
