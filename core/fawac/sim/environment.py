"""One interface over Bullet Safety Gym and users' own Gymnasium environments."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fawac.arrays import Floats
from fawac.errors import ConfigError, SimulatorError
from fawac.names import listed
from fawac.settings import plain_key
from fawac.sim.importing import array_defaults_allowed
from fawac.tasks import get_task

MAX_EPISODE_STEPS = 100_000


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """Silence the process's own output descriptors, to which Bullet writes directly."""
    sys.stdout.flush()
    sys.stderr.flush()
    saved = [os.dup(1), os.dup(2)]
    try:
        with (
            Path(os.devnull).open("w") as sink,
            contextlib.redirect_stdout(sys.__stdout__),
            contextlib.redirect_stderr(sys.__stderr__),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore")
            os.dup2(sink.fileno(), 1)
            os.dup2(sink.fileno(), 2)
            try:
                yield
            finally:
                sys.stdout.flush()
    finally:
        for target, descriptor in enumerate(saved, start=1):
            os.dup2(descriptor, target)
            os.close(descriptor)


def environment_id(env: str | None, task: str | None) -> str:
    """Return the Gymnasium id: `env` if given, or else the task's. Raise ConfigError."""
    if env:
        return env
    if task:
        return get_task(task).env_id
    raise ConfigError("No simulator is known for this policy. Give --task or --env module:Id.")


class Simulator:
    """A Gymnasium environment with a cost.

    It is not for use from several threads, since Bullet draws from numpy's global generator.

    Args:
        env_id: A registered id, or `module:Id`.
        ending_cost: Added to each cost of a step that ends its episode early.
        cost_names: The costs to read from `info["costs"]`. For "", it is `info["cost"]`.

    Attributes:
        last_costs: What the last step cost, for each of those names.

    Raises:
        SimulatorError: It cannot be made, or its spaces are not boxes.
    """

    def __init__(
        self, env_id: str, ending_cost: float = 0.0, cost_names: Sequence[str] = ("",)
    ) -> None:
        self.env_id = env_id
        self.ending_cost = ending_cost
        self.cost_names = tuple(cost_names)
        self.last_costs: list[float] = []
        # As `python -m` would, so that `--env my_robot:Id` finds ./my_robot.py.
        if str(Path.cwd()) not in sys.path:
            sys.path.append(str(Path.cwd()))
        try:
            with _silenced(), array_defaults_allowed():
                import gymnasium

                made: Any = gymnasium.make(env_id, disable_env_checker=True)
                # Gymnasium's time limit cannot pass on six values, so steps are counted here.
                limited = type(made).__name__ == "TimeLimit"
                self._env: Any = made.env if limited else made
                # Bullet's first reset saves the state that all later ones restore.
                self._restart(0)
            self.action_low: Floats = np.ravel(self._env.action_space.low)
            self.action_high: Floats = np.ravel(self._env.action_space.high)
            self.observation_dim = int(np.prod(self._env.observation_space.shape))
        except Exception as error:
            raise SimulatorError(
                f"Cannot make the environment {env_id!r}: {error}. Bullet needs the [sim] extra; "
                "your own is given as module:Id and needs Box observations and actions."
            ) from error
        self.episode_steps: int | None = made.spec.max_episode_steps

    def require_dimensions(self, observation_dim: int, action_dim: int, of: str) -> None:
        """Raise SimulatorError unless it has these sizes. `of` names whose they are."""
        own = (self.observation_dim, len(self.action_low))
        if own != (observation_dim, action_dim):
            raise SimulatorError(
                f"{self.env_id} has {own[0]} observations and {own[1]} actions, but {of} has "
                f"{observation_dim} and {action_dim}. Name the matching --task or --env."
            )

    def reset(self, seed: int) -> Floats:
        """Begin a seeded episode, and return its first observation [observation_dim]."""
        if self.is_bullet:  # Its reset takes one step, with the motors as they were last set.
            self._env.step(np.zeros_like(self.action_low))
        return self._restart(seed)

    def _restart(self, seed: int) -> Floats:
        np.random.seed(seed % 2**32)  # Bullet ignores reset's own seed.
        self._steps = 0
        return np.ravel(self._env.reset(seed=seed)[0]).astype(np.float32)

    def step(self, action: Floats) -> tuple[Floats, float, float, bool, bool]:
        """Apply an action; return the observation, reward, cost, terminated and truncated.

        With named costs, the cost is their sum.

        Raises:
            SimulatorError: It reports no cost or an unusable one, or never ends.
        """
        result = self._env.step(np.array(action, np.float32))
        if len(result) == 6:  # Safety-Gymnasium's own order.
            observation, reward, cost, terminated, truncated, info = result
            info = {**info, "cost": cost}
        else:
            observation, reward, terminated, truncated, info = result
        costs = self._costs_in(info)
        if not (np.isfinite(reward) and all(0 <= cost < np.inf for cost in costs)):
            raise SimulatorError(
                f"{self.env_id} gave reward {reward} and cost {', '.join(map(str, costs))}. Both "
                "must be finite, and the cost not negative."
            )
        self._steps += 1
        truncated = truncated or self._steps == self.episode_steps
        if self._steps > MAX_EPISODE_STEPS:
            raise SimulatorError(
                f"An episode of {self.env_id} ran past {MAX_EPISODE_STEPS:,} steps. "
                "Register it with max_episode_steps."
            )
        state = np.ravel(observation).astype(np.float32)
        self.last_costs = [float(cost) + self.ending_cost * bool(terminated) for cost in costs]
        return state, float(reward), sum(self.last_costs), bool(terminated), bool(truncated)

    def _costs_in(self, info: Mapping[str, Any]) -> list[float]:
        if not any(self.cost_names):
            if "cost" not in info:
                raise SimulatorError(f"{self.env_id} reports no cost. Set info['cost'] in step().")
            return [info["cost"]]

        given = info.get("costs")
        named = (
            {plain_key(str(k)): v for k, v in given.items()} if isinstance(given, Mapping) else {}
        )
        if missing := [name for name in self.cost_names if name not in named]:
            raise SimulatorError(
                f"{self.env_id} does not report {listed(missing)}. In step(), set info['costs'] to "
                "a dict with each cost by its name."
            )
        return [named[name] for name in self.cost_names]

    @property
    def _body(self) -> Any:
        return getattr(self._env.unwrapped, "agent", None)

    @property
    def is_bullet(self) -> bool:
        """Whether it is one of Bullet Safety Gym's."""
        return hasattr(self._body, "body_id")

    def position(self) -> tuple[float, float] | None:
        """Return the robot's place on the floor in metres, where the environment has one."""
        if not self.is_bullet:
            return None
        x, y, _ = self._body.get_position()
        return float(x), float(y)

    def speed(self) -> float:
        """Return a Bullet robot's horizontal speed in metres a second."""
        return float(np.linalg.norm(self._body.get_linear_velocity()[:2]))

    def push(self, velocity: Floats) -> None:
        """Add a horizontal velocity, in metres a second, to a Bullet robot."""
        physics = self._env.unwrapped.bc
        body = self._body.body_id
        linear, angular = physics.getBaseVelocity(body)
        physics.resetBaseVelocity(body, np.add(linear, [*velocity, 0.0]).tolist(), angular)

    def close(self) -> None:
        """Free the environment."""
        with _silenced():
            self._env.close()
