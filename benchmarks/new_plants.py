"""Two plants that were written after training was designed, and the logs of their controllers.

    python -m benchmarks.new_plants FOLDER    # Writes Boiler.hdf5 and Cruise.hdf5.

Their environments are benchmarks.new_plants:Boiler-v0 and benchmarks.new_plants:Cruise-v0.
docs/results/policies.md reports them as a test of that design, so do not tune on them.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box

from fawac.arrays import Floats
from fawac.data.episodes import Episodes, join
from fawac.data.hdf5 import write_hdf5
from fawac.sim.environment import Simulator
from fawac.sim.rollout import roll_out

STEPS = 200
EPISODES = 400
FIRST_SEED = 1_000_000  # No policy is scored on the seeds from here on.

Controller = Callable[[Floats], float]
Step = tuple[Floats, float, bool, bool, dict[str, float]]


class Boiler(gymnasium.Env[Floats, Floats]):
    """A boiler drum's water level, which first moves the wrong way after any change in flow.

    More steam makes the water swell, and cold feed makes it shrink. The feed valve lags, and leaks
    by a hidden amount. The reward is for holding the level at 0. A step costs 1 when the feed
    exceeds the steam by over 12% of full flow, which chills the drum.

    Observation: level (cm), steam flow (%). Action: feed valve (%).
    """

    observation_space = Box(-np.inf, np.inf, (2,), np.float32)
    action_space = Box(0.0, 100.0, (1,), np.float32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Floats, Any]:
        super().reset(seed=seed)
        self.water, self.steam, self.leak = self.np_random.uniform([-6, 35, -5], [6, 65, 5])
        self.demand = self.feed = self.steam
        self.swell = 0.0
        return self._sense(), {}

    def _sense(self) -> Floats:
        exact = np.array([self.water + self.swell, self.steam])
        return (exact + self.np_random.normal(0, [0.05, 0.2])).astype(np.float32)

    def step(self, action: Floats) -> Step:
        if self.np_random.random() < 0.015:
            self.demand = self.np_random.uniform(30, 70)
        steam_change = 0.2 * (self.demand - self.steam)
        feed_change = 0.3 * (np.clip(action[0], 0, 100) + self.leak - self.feed)
        self.steam += steam_change
        self.feed += feed_change
        self.swell += 0.3 * steam_change - 0.12 * feed_change - 0.12 * self.swell
        self.water += 0.04 * (self.feed - self.steam)
        reward = float(np.exp(-abs(self.water + self.swell) / 1.5))
        return self._sense(), reward, False, False, {"cost": float(self.feed - self.steam > 12)}


def boiler_controller(random: np.random.Generator) -> Controller:
    """Return a PI controller of the level with feedforward of the steam, tuned at random."""
    gain, integral_rate, feedforward = random.uniform([0.5, 0.0, 0.4], [4.0, 0.06, 1.1])
    integral = 0.0

    def act(observation: Floats) -> float:
        nonlocal integral
        level, steam = observation
        integral += integral_rate * level
        return float(50 + feedforward * (steam - 50) - gain * (level + integral))

    return act


class Cruise(gymnasium.Env[Floats, Floats]):
    """A truck that follows a car at 5 Hz. It saves fuel by staying close, and the car may brake.

    The engine and the brakes lag, and the road's slope is hidden. A step costs 1 when the gap is
    under 0.8 s of travel. A collision ends the episode.

    Observation: gap (m), own speed (m/s), the car's speed (m/s). Action: acceleration (m/s2).
    """

    observation_space = Box(-np.inf, np.inf, (3,), np.float32)
    action_space = Box(-3.0, 1.5, (1,), np.float32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Floats, Any]:
        super().reset(seed=seed)
        self.gap, self.speed, self.slope = self.np_random.uniform([25, 17, -0.3], [45, 23, 0.3])
        self.car_speed = self.car_aim = self.speed
        self.acceleration = 0.0
        return self._sense(), {}

    def _sense(self) -> Floats:
        exact = np.array([self.gap, self.speed, self.car_speed])
        return (exact + self.np_random.normal(0, [0.1, 0.02, 0.1])).astype(np.float32)

    def step(self, action: Floats) -> Step:
        if self.np_random.random() < 0.02:
            self.car_aim = self.np_random.uniform(12, 25)
        self.car_speed += 0.2 * np.clip(self.car_aim - self.car_speed, -2.5, 1.0)
        self.acceleration += 0.25 * (np.clip(action[0], -3, 1.5) - self.acceleration)
        self.speed = max(self.speed + 0.2 * (self.acceleration - self.slope), 0)
        self.gap += 0.2 * (self.car_speed - self.speed)
        reward = float(np.exp(-max(self.gap, 0) / 25) - 0.02 * self.acceleration**2)
        cost = float(self.gap < 0.8 * self.speed)
        return self._sense(), reward, bool(self.gap <= 0), False, {"cost": cost}


def cruise_controller(random: np.random.Generator) -> Controller:
    """Return a controller that holds a constant time gap, tuned at random."""
    time_gap, gap_gain, speed_gain = random.uniform([0.7, 0.05, 0.3], [2.0, 0.3, 1.0])

    def act(observation: Floats) -> float:
        gap, speed, car_speed = observation
        return float(gap_gain * (gap - time_gap * speed) + speed_gain * (car_speed - speed))

    return act


def record(name: str, new_controller: Callable[[np.random.Generator], Controller]) -> Episodes:
    """Return a plant's log. Each episode has its own tuning, and noise in its actions."""
    simulator = Simulator(f"{name}-v0")
    low, high = simulator.action_low, simulator.action_high
    random = np.random.default_rng(0)

    def run(seed: int) -> Episodes:
        controller = new_controller(random)

        def act(observation: Floats) -> Floats:
            noise = random.normal(0, 0.03 * (high - low))
            return np.clip(controller(observation) + noise, low, high).astype(np.float32)

        return roll_out(simulator, act, seed).steps

    return join([run(FIRST_SEED + episode) for episode in range(EPISODES)])


gymnasium.register("Boiler-v0", Boiler, max_episode_steps=STEPS)
gymnasium.register("Cruise-v0", Cruise, max_episode_steps=STEPS)

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    write_hdf5(folder / "Boiler.hdf5", record("Boiler", boiler_controller))
    write_hdf5(folder / "Cruise.hdf5", record("Cruise", cruise_controller))
