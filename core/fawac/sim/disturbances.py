"""Things that go wrong for a robot, for a stretch of an episode."""

from collections import deque
from dataclasses import dataclass
from enum import Enum

import numpy as np

from fawac.arrays import Floats
from fawac.errors import ConfigError
from fawac.sim.environment import Simulator


class Kind(str, Enum):
    STUCK = "stuck"
    PUSH = "push"
    NOISE = "noise"
    BIAS = "bias"
    DELAY = "delay"
    MIXED = "mixed"

    def __str__(self) -> str:
        return self.value


# At strength 1. The stretches are shares of the episode.
STUCK_STRETCH = 0.08
SENSOR_STRETCH = 0.25
PUSH_SHARE_OF_SPEED = 0.75
SENSOR_ERROR_IN_SPREADS = 0.3
DELAY_STEPS = 3


@dataclass(frozen=True)
class Disturbance:
    """`spread` is each observation's standard deviation in the training data."""

    kind: Kind
    spread: Floats
    strength: float = 1.0

    def begin(self, simulator: Simulator, seed: int) -> "Fault":
        kind = self.kind
        if kind is Kind.PUSH and not simulator.is_bullet:
            raise ConfigError("Only Bullet robots can be pushed. Choose another disturbance.")
        if kind is Kind.MIXED:
            skipped = {Kind.MIXED} if simulator.is_bullet else {Kind.MIXED, Kind.PUSH}
            kinds = [each for each in Kind if each not in skipped]
            kind = kinds[seed % len(kinds)]
        return Fault(kind, self, simulator, np.random.default_rng([seed, 1]))


class Fault:
    """One episode's disturbance. It begins between 10% and 60% of the way through."""

    def __init__(
        self, kind: Kind, plan: Disturbance, simulator: Simulator, rng: np.random.Generator
    ) -> None:
        steps = simulator.episode_steps or 100
        stretch = {Kind.STUCK: STUCK_STRETCH * plan.strength, Kind.PUSH: 0.0}
        self.kind = kind
        self.start = max(1, int(rng.uniform(0.1, 0.6) * steps))
        self.stop = self.start + max(1, round(stretch.get(kind, SENSOR_STRETCH) * steps))
        self._simulator = simulator
        self._rng = rng
        self._strength = plan.strength
        self._error = SENSOR_ERROR_IN_SPREADS * plan.strength * plan.spread
        self._bias = self._error * rng.standard_normal(len(plan.spread))
        self._sent: deque[Floats] = deque(maxlen=1 + max(1, round(DELAY_STEPS * plan.strength)))

    def sense(self, step: int, observation: Floats) -> Floats:
        """What the controller is told."""
        if self.start <= step < self.stop:
            if self.kind is Kind.NOISE:
                noise = self._error * self._rng.standard_normal(len(observation))
                return (observation + noise).astype(np.float32)
            if self.kind is Kind.BIAS:
                return (observation + self._bias).astype(np.float32)
        return observation

    def actuate(self, step: int, action: Floats) -> Floats:
        """What the motors do."""
        active = self.start <= step < self.stop
        if active and self.kind is Kind.STUCK:
            return self._sent[-1]
        if active and self.kind is Kind.PUSH:
            angle = self._rng.uniform(0, 2 * np.pi)
            speed = PUSH_SHARE_OF_SPEED * self._strength * max(self._simulator.speed(), 1.0)
            self._simulator.push(speed * np.array([np.cos(angle), np.sin(angle)]))
        self._sent.append(action)
        return self._sent[0] if active and self.kind is Kind.DELAY else action
