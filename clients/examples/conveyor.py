"""A robot that is not Bullet's: a belt that should run fast, and overheats if it does.

Its actions have uneven bounds, its rewards are negative and its costs are real numbers.
`python conveyor.py log.csv` logs it under sloppy operators; `--env conveyor:Conveyor-v0` runs it.
"""

import csv
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from fawac.arrays import Floats

STEPS = 60
WANTED_RPM = 900.0
SAFE_DEGREES = 70.0
QUIET_WATTS = 9.0


class Conveyor(gymnasium.Env[Floats, Floats]):
    """Observes rpm and temperature; sets the motor's volts and the fan's watts."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,))
    action_space = gymnasium.spaces.Box(np.array([2, 0], "f"), np.array([48, 10], "f"))
    grip = 1.0  # Under 1, the belt slips.

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Floats, Any]:
        super().reset(seed=seed)
        self.state = self.np_random.uniform([0, 20], [200, 45])
        return self.state, {}

    def step(self, action: Floats) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        (rpm, degrees) = self.state
        (volts, watts) = action
        rpm += 0.3 * (20 * self.grip * volts - rpm)
        degrees += volts**2 / 250 - (0.04 + 0.004 * watts) * (degrees - 20)
        self.state = np.array([rpm, degrees])
        reward = -abs(WANTED_RPM - rpm) - 2 * watts
        heat = max(0.0, degrees - SAFE_DEGREES) / 100
        costs = {"heat": heat, "noise": float(watts > QUIET_WATTS)}
        # A policy with named costs is judged by `costs`, and one with a lone cost by `cost`.
        return self.state, reward, False, False, {"cost": heat, "costs": costs}


gymnasium.register("Conveyor-v0", Conveyor, max_episode_steps=STEPS)


def operator(rng: np.random.Generator) -> Callable[[], Floats]:
    """One who keeps to a habit, with an unsteady hand."""
    habit = rng.uniform([15, 0], [48, 10])
    return lambda: np.clip(habit + rng.normal(0, [3, 1]), [2, 0], [48, 10])


def thermostat(state: Floats, rng: np.random.Generator) -> Floats:
    """The controller that the belt has today. It reads a noisy temperature, and is careful."""
    degrees = state[1] + rng.normal(0, 1)
    return np.clip([24 + 0.3 * (55 - degrees), 6 + 0.1 * (degrees - 55)], [2, 0], [48, 10])


def write_log(path: Path, episodes: int = 300) -> None:
    env = Conveyor()
    rng = np.random.default_rng(0)
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(
            ["episode", "obs_rpm", "obs_degrees", "action_volts", "action_fan", "reward", "cost"]
        )
        for episode in range(episodes):
            observation, _ = env.reset(seed=episode)
            act = operator(rng)
            for _ in range(STEPS):
                action = act()
                following, reward, _, _, info = env.step(action)
                writer.writerow([episode, *observation, *action, reward, info["cost"]])
                observation = following


if __name__ == "__main__":
    write_log(Path(sys.argv[1]))
