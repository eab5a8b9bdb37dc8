"""Episodes laid end to end, as DSRL stores them."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fawac.arrays import Flags, Floats, Indices


@dataclass(frozen=True)
class Episodes:
    """One row a step. An episode's last row has exactly one of `terminals` and `timeouts` set.

    Nothing may rely on `next_observations` in such a row: many logs do not hold it.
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
        return int(self.observations.shape[1])

    @property
    def action_dim(self) -> int:
        return int(self.actions.shape[1])

    @cached_property
    def last_steps(self) -> Flags:
        return self.terminals | self.timeouts

    @cached_property
    def stops(self) -> Indices:
        """One past each episode's last row."""
        return np.flatnonzero(self.last_steps) + 1

    @cached_property
    def starts(self) -> Indices:
        return np.concatenate([[0], self.stops[:-1]])

    @property
    def lengths(self) -> Indices:
        return self.stops - self.starts

    @property
    def count(self) -> int:
        return len(self.stops)

    @cached_property
    def episode_rewards(self) -> Floats:
        return np.add.reduceat(self.rewards, self.starts, dtype=np.float64)

    @cached_property
    def episode_costs(self) -> Floats:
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
        """When each episode's time ran out, or would have."""
        return np.where(self.terminated, np.maximum(episode_steps, self.lengths), self.lengths)

    @property
    def episode_numbers(self) -> Indices:
        """Each row's episode, from 0."""
        return np.repeat(np.arange(self.count), self.lengths)

    @property
    def step_numbers(self) -> Indices:
        """Each row's place in its episode, from 0."""
        return np.arange(len(self)) - np.repeat(self.starts, self.lengths)

    def spans(self) -> list[slice]:
        return [slice(start, stop) for start, stop in zip(self.starts, self.stops, strict=True)]

    def arrays(self) -> dict[str, Floats | Flags]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def select(self, keep: Flags) -> "Episodes":
        """The episodes for which `keep` is true."""
        rows = np.repeat(keep, self.lengths)
        return Episodes(*(getattr(self, field.name)[rows] for field in fields(self)))

    def discounted_costs(self, gamma: float) -> Floats:
        """For each row, the discounted cost from it to its episode's end."""
        return self.discounted(self.costs, gamma)

    def discounted(self, per_step: Floats, gamma: float) -> Floats:
        realized = per_step.astype(np.float64)
        lengths = self.lengths
        for back in range(2, int(lengths.max()) + 1):
            rows = self.stops[lengths >= back] - back
            realized[rows] += gamma * realized[rows + 1]
        return realized

    def cost_within(self, steps: int) -> Flags:
        """For each row, whether its action or the `steps - 1` after it meet any cost."""
        so_far = np.concatenate([[0], np.cumsum(self.costs > 0)])
        until = np.minimum(np.arange(len(self)) + steps, np.repeat(self.stops, self.lengths))
        return np.asarray(so_far[until] > so_far[:-1])

    def digest(self) -> str:
        """SHA-256 of the content, the same whatever file format held it."""
        digest = hashlib.sha256()
        for name, array in self.arrays().items():
            if name != "next_observations":
                digest.update(f"{name}{array.shape}".encode())
                digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()


def join(parts: Sequence[Episodes]) -> Episodes:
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
    """`observations` holds one more than the others: the state after the last action."""
    states = np.asarray(observations, np.float32)
    last = np.arange(1, len(states)) == len(states) - 1
    return Episodes(
        observations=states[:-1],
        next_observations=states[1:],
        actions=np.asarray(actions, np.float32),
        rewards=np.asarray(rewards, np.float32),
        costs=np.asarray(costs, np.float32),
        terminals=last & terminated,
        timeouts=last & (not terminated),
    )
