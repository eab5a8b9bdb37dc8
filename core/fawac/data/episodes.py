"""The arrays of a dataset: its episodes laid end to end, as DSRL stores them."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fawac.arrays import Flags, Floats, Indices


@dataclass(frozen=True)
class Episodes:
    """Episodes laid end to end, with one row for each of their N steps. `len` gives N.

    An episode's last row has exactly one of `terminals` and `timeouts` set. Nothing may rely on
    `next_observations` in such a row: many logs do not hold it.

    Attributes:
        observations: The state before each action, shape [N, observation_dim].
        next_observations: The state after it, of the same shape.
        actions: Shape [N, action_dim].
        rewards: What each action earned, shape [N].
        costs: What each action cost, 0 or more, shape [N].
        terminals: Where the task ended an episode, as in a crash, shape [N].
        timeouts: Where an episode's time or its log ran out, shape [N].
    """

    observations: Floats
    next_observations: Floats
    actions: Floats
    rewards: Floats
    costs: Floats
    terminals: Flags
    timeouts: Flags

    def __len__(self) -> int:
        return len(self.rewards)

    @property
    def observation_dim(self) -> int:
        """The number of values in an observation."""
        return int(self.observations.shape[1])

    @property
    def action_dim(self) -> int:
        """The number of values in an action."""
        return int(self.actions.shape[1])

    @cached_property
    def last_steps(self) -> Flags:
        """Whether each row is the last of its episode, shape [N]."""
        return self.terminals | self.timeouts

    @cached_property
    def stops(self) -> Indices:
        """One past each episode's last row, shape [episodes]."""
        return np.flatnonzero(self.last_steps) + 1

    @cached_property
    def starts(self) -> Indices:
        """Each episode's first row, shape [episodes]."""
        return np.concatenate([[0], self.stops[:-1]])

    @property
    def lengths(self) -> Indices:
        """Each episode's number of steps, shape [episodes]."""
        return self.stops - self.starts

    @property
    def count(self) -> int:
        """The number of episodes."""
        return len(self.stops)

    @cached_property
    def episode_rewards(self) -> Floats:
        """Each episode's total reward, undiscounted, shape [episodes]."""
        return np.add.reduceat(self.rewards, self.starts, dtype=np.float64)

    @cached_property
    def episode_costs(self) -> Floats:
        """Each episode's total cost, undiscounted, shape [episodes]."""
        return np.add.reduceat(self.costs, self.starts, dtype=np.float64)

    @property
    def terminated(self) -> Flags:
        """For each episode, whether the task ended it before time ran out."""
        return self.terminals[self.stops - 1]

    @property
    def cut_short(self) -> Flags:
        """For each episode, whether its log stops at under half the usual length."""
        return ~self.terminated & (self.lengths < np.median(self.lengths) / 2)

    def planned_lengths(self, episode_steps: int) -> Indices:
        """Return the steps after which each episode's time ran out, or would have.

        Args:
            episode_steps: The task's time limit, which counts for episodes that ended early.

        Returns:
            Shape [episodes].
        """
        return np.where(self.terminated, np.maximum(episode_steps, self.lengths), self.lengths)

    @property
    def episode_numbers(self) -> Indices:
        """Each row's episode, counted from 0, shape [N]."""
        return np.repeat(np.arange(self.count), self.lengths)

    @property
    def step_numbers(self) -> Indices:
        """Each row's position in its episode, counted from 0, shape [N]."""
        return np.arange(len(self)) - np.repeat(self.starts, self.lengths)

    def spans(self) -> list[slice]:
        """Return each episode's rows, as a slice."""
        return [slice(start, stop) for start, stop in zip(self.starts, self.stops, strict=True)]

    def arrays(self) -> dict[str, Floats | Flags]:
        """Return the seven arrays by name, without copying them."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def select(self, keep: Flags) -> "Episodes":
        """Return a copy of the episodes for which `keep`, of shape [episodes], is true."""
        rows = np.repeat(keep, self.lengths)
        return Episodes(*(getattr(self, field.name)[rows] for field in fields(self)))

    def discounted_costs(self, gamma: float) -> Floats:
        """Return the cost from each row to its episode's end, discounted by `gamma`: shape [N]."""
        return self.discounted(self.costs, gamma)

    def discounted(self, per_step: Floats, gamma: float) -> Floats:
        """Return the discounted sum of a quantity from each row to its episode's end.

        Args:
            per_step: The quantity at each row, shape [N].
            gamma: The discount for each step.

        Returns:
            The sums in float64, shape [N].
        """
        sums = per_step.astype(np.float64)
        lengths = self.lengths
        # Backwards through all episodes at once, so the loop is only as long as the longest.
        for steps_from_end in range(2, int(lengths.max()) + 1):
            rows = self.stops[lengths >= steps_from_end] - steps_from_end
            sums[rows] += gamma * sums[rows + 1]
        return sums

    def cost_within(self, steps: int) -> Flags:
        """Return whether each row's action or the `steps - 1` after it meet any cost: shape [N]."""
        costly_steps_before = np.concatenate([[0], np.cumsum(self.costs > 0)])
        window_stops = np.minimum(np.arange(len(self)) + steps, np.repeat(self.stops, self.lengths))
        return np.asarray(costly_steps_before[window_stops] > costly_steps_before[:-1])

    def digest(self) -> str:
        """Return the SHA-256 of the content in hex, which is the same whatever format held it."""
        digest = hashlib.sha256()
        for name, array in self.arrays().items():
            if name != "next_observations":
                digest.update(f"{name}{array.shape}".encode())
                digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()


def join(parts: Sequence[Episodes]) -> Episodes:
    """Lay one or more sets of episodes end to end. They must have the same dimensions."""
    if len(parts) == 1:
        return parts[0]
    names = [field.name for field in fields(Episodes)]
    return Episodes(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


def one_episode(
    observations: ArrayLike,
    actions: ArrayLike,
    rewards: ArrayLike,
    costs: ArrayLike,
    terminated: bool,
) -> Episodes:
    """Return a single episode of T steps, in float32.

    Args:
        observations: Shape [T + 1, observation_dim]. The last is the state after the last action.
        actions: Shape [T, action_dim].
        rewards: Shape [T].
        costs: Shape [T].
        terminated: Whether the task ended it. If not, it ends in a timeout.
    """
    states = np.asarray(observations, np.float32)
    is_last = np.arange(1, len(states)) == len(states) - 1
    return Episodes(
        observations=states[:-1],
        next_observations=states[1:],
        actions=np.asarray(actions, np.float32),
        rewards=np.asarray(rewards, np.float32),
        costs=np.asarray(costs, np.float32),
        terminals=is_last & terminated,
        timeouts=is_last & (not terminated),
    )
