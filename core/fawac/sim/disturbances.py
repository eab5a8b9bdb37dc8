"""Things that go wrong for a robot, for a stretch of an episode."""

from collections import deque
from dataclasses import dataclass
from enum import Enum

import numpy as np

from fawac.arrays import Floats, Indices
from fawac.errors import ConfigError
from fawac.sim.environment import Simulator


class Kind(str, Enum):
    """The kinds of disturbance, as `fawac check --disturb` names them."""

    STUCK = "stuck"
    PUSH = "push"
    NOISE = "noise"
    BIAS = "bias"
    DELAY = "delay"
    MIXED = "mixed"
    KICK = "kick"
    FROZEN = "frozen"
    SWAPPED = "swapped"
    WEAK = "weak"

    def __str__(self) -> str:
        return self.value


IN_THE_MIX = (Kind.STUCK, Kind.PUSH, Kind.NOISE, Kind.BIAS, Kind.DELAY)
# At strength 1. The stretches are shares of the episode.
STUCK_STRETCH = 0.08
SENSOR_STRETCH = 0.25
KICK_STEPS = (5, 20)
PUSH_SHARE_OF_SPEED = 0.75
SENSOR_ERROR_IN_SPREADS = 0.3
DELAY_STEPS = 3


@dataclass(frozen=True)
class Disturbance:
    """A kind of disturbance, to be applied to each of several episodes.

    Attributes:
        kind: What goes wrong.
        spread: Each observed signal's standard deviation in the training data, [obs].
        strength: Scales it; 1 is the usual.
    """

    kind: Kind
    spread: Floats
    strength: float = 1.0

    def begin(self, simulator: Simulator, seed: int) -> "Fault":
        """Return this disturbance for one episode, with its randomness drawn from `seed`.

        Raises:
            ConfigError: This robot cannot be disturbed in this way.
        """
        kind = self.kind
        if kind is Kind.PUSH and not simulator.is_bullet:
            raise ConfigError("Only Bullet robots can be pushed. Choose another disturbance.")
        if kind is Kind.SWAPPED and len(self.spread) < 2:
            raise ConfigError("A swap takes two observations. Choose another disturbance.")
        if kind is Kind.MIXED:
            kinds = [each for each in IN_THE_MIX if each is not Kind.PUSH or simulator.is_bullet]
            kind = kinds[seed % len(kinds)]
        return Fault(kind, self, simulator, np.random.default_rng([seed, 1]))


class Fault:
    """One episode's disturbance, with its own timing and randomness.

    It begins between 10% and 60% of the way through. A kick begins by 40%, since it is there to
    show the cost that follows.

    `signals` are the observations that froze or were swapped, or the weak motor, once known.
    """

    def __init__(
        self, kind: Kind, plan: Disturbance, simulator: Simulator, rng: np.random.Generator
    ) -> None:
        self.kind = kind
        self._simulator = simulator
        self._rng = rng
        self._strength = plan.strength
        steps = simulator.episode_steps or 100
        self.start = max(1, int(rng.uniform(0.1, 0.4 if kind is Kind.KICK else 0.6) * steps))
        self.stop = self.start + max(1, round(self._length(steps)))
        self.signals: Indices = np.zeros(0, int)
        self._error = SENSOR_ERROR_IN_SPREADS * plan.strength * plan.spread
        self._bias = self._error * rng.standard_normal(len(plan.spread))
        self._sent: deque[Floats] = deque(maxlen=1 + max(1, round(DELAY_STEPS * plan.strength)))
        self._sound = np.zeros(len(plan.spread), np.float32)  # The last before the fault.
        low = simulator.action_low
        high = simulator.action_high
        if kind is Kind.KICK:
            self._held: Floats = rng.uniform(*np.clip([low, high], -1e6, 1e6)).astype(np.float32)
        if kind is Kind.WEAK:
            self.signals = rng.integers(len(low), size=1)

    def _length(self, steps: int) -> float:
        if self.kind is Kind.KICK:
            return self._strength * self._rng.uniform(*KICK_STEPS)
        stretch = {Kind.STUCK: STUCK_STRETCH * self._strength, Kind.PUSH: 0.0, Kind.WEAK: 1.0}
        return stretch.get(self.kind, SENSOR_STRETCH) * steps

    def sense(self, step: int, observation: Floats) -> Floats:
        """Return the observation as the faulty sensors give it at this step."""
        if step < self.start:
            self._sound = observation
        if not self.start <= step < self.stop:
            return observation
        if self.kind is Kind.NOISE:
            noise = self._error * self._rng.standard_normal(len(observation))
            return (observation + noise).astype(np.float32)
        if self.kind is Kind.BIAS:
            return (observation + self._bias).astype(np.float32)
        told = observation.copy()
        if self.kind is Kind.FROZEN:
            frozen = self._choose(observation, min(max(1, round(self._strength)), len(told)))
            told[frozen] = self._sound[frozen]
        if self.kind is Kind.SWAPPED:
            pair = self._choose(observation, 2)
            told[pair] = observation[pair[::-1]]
        return told

    def _choose(self, observation: Floats, count: int) -> Indices:
        """Choose `count` signals that are moving, since to freeze one at rest is no fault."""
        if not len(self.signals):
            order = self._rng.permutation(len(observation))
            rests = (observation == self._sound)[order]
            self.signals = order[np.argsort(rests, kind="stable")][:count]
        return self.signals

    def actuate(self, step: int, action: Floats) -> Floats:
        """Return the action as the faulty motors apply it at this step."""
        active = self.start <= step < self.stop
        if active and self.kind is Kind.STUCK:
            return self._sent[-1]
        if active and self.kind is Kind.KICK:
            return self._held
        if active and self.kind is Kind.WEAK:
            rest = resting_action(self._simulator.action_low, self._simulator.action_high)
            weakened = np.array(action, np.float32)
            motor = self.signals
            weakened[motor] = rest[motor] + (action[motor] - rest[motor]) / (1 + self._strength)
            return weakened
        if active and self.kind is Kind.PUSH:
            angle = self._rng.uniform(0, 2 * np.pi)
            speed = PUSH_SHARE_OF_SPEED * self._strength * max(self._simulator.speed(), 1.0)
            self._simulator.push(speed * np.array([np.cos(angle), np.sin(angle)]))
        self._sent.append(action)
        return self._sent[0] if active and self.kind is Kind.DELAY else action


def resting_action(low: Floats, high: Floats) -> Floats:
    """Return the action nearest to rest: 0, or the middle of a range that does not hold 0."""
    middle = np.clip(low, -1e30, 1e30) / 2 + np.clip(high, -1e30, 1e30) / 2
    return np.where((low <= 0) & (high >= 0), 0, middle).astype(np.float32)
