"""The arrays of a dataset: its episodes laid end to end, as DSRL stores them."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fawac.arrays import Flags, Floats, Indices
from fawac.costs.limits import CostLimit

ARRAYS = (
    *("observations", "next_observations", "actions"),
    *("rewards", "costs", "terminals", "timeouts"),
)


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
        costs: What each action cost, 0 or more, shape [N]. With named costs, it is their sum.
        terminals: Where the task ended an episode, as in a crash, shape [N].
        timeouts: Where an episode's time or its log ran out, shape [N].
        named_costs: Each cost by its name, shape [N]. It is empty for a lone cost with no name.
    """

    observations: Floats
    next_observations: Floats
    actions: Floats
    rewards: Floats
    costs: Floats
    terminals: Flags
    timeouts: Flags
    named_costs: Mapping[str, Floats] = field(default_factory=dict)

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
    def cost_names(self) -> tuple[str, ...]:
        """The name of each cost; only "" for a lone cost with none."""
        return tuple(self.named_costs) or ("",)

    @property
    def cost_columns(self) -> Floats:
        """What each action cost, with a column for each of `cost_names`: shape [N, costs]."""
        if not self.named_costs:
            return self.costs[:, None]
        return np.stack(list(self.named_costs.values()), axis=1)

    @cached_property
    def cost_totals(self) -> Floats:
        """Each episode's total of each cost, undiscounted, shape [episodes, costs]."""
        return np.add.reduceat(self.cost_columns, self.starts, dtype=np.float64)

    def with_costs(self, names: Sequence[str], columns: Floats) -> "Episodes":
        """Return the episodes with other costs, given as `cost_names` and `cost_columns` are."""
        named = {name: column for name, column in zip(names, columns.T, strict=True) if name}
        return replace(self, costs=columns.sum(axis=1), named_costs=named)

    def only_cost(self, name: str) -> "Episodes":
        """Return the episodes with that cost as their only one. For "", it is the sum of all."""
        costs = self.named_costs[name] if name else self.costs
        return replace(self, costs=costs, named_costs={})

    def within(self, limits: Sequence[CostLimit]) -> Flags:
        """Return whether each episode's totals are within all these limits', shape [episodes]."""
        over = [limit.is_exceeded_by(self.only_cost(limit.name).episode_costs) for limit in limits]
        return np.asarray(~np.any(over, axis=0))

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
        return {name: getattr(self, name) for name in ARRAYS}

    def in_float32(self) -> "Episodes":
        """Return them with observations and actions rounded as the wire carries them."""
        return replace(
            self,
            observations=self.observations.astype(np.float32, copy=False),
            actions=self.actions.astype(np.float32, copy=False),
        )

    def select(self, keep: Flags) -> "Episodes":
        """Return a copy of the episodes for which `keep`, of shape [episodes], is true."""
        rows = np.repeat(keep, self.lengths)
        named = {name: costs[rows] for name, costs in self.named_costs.items()}
        return Episodes(**{name: getattr(self, name)[rows] for name in ARRAYS}, named_costs=named)

    def cut(self, longest: int) -> "Episodes":
        """Return the same rows, with each episode cut into equal parts of at most this length."""
        lengths = np.repeat(self.lengths, self.lengths)
        parts = -(-lengths // longest)
        steps = self.step_numbers
        ends_part = (steps + 1) * parts // lengths > steps * parts // lengths
        return replace(self, timeouts=ends_part & ~self.terminals)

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
        named = [(f"cost {name}", costs) for name, costs in self.named_costs.items()]
        for name, array in [*self.arrays().items(), *named]:
            if name != "next_observations":
                digest.update(f"{name}{array.shape}".encode())
                digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()


def join(parts: Sequence[Episodes]) -> Episodes:
    """Lay one or more sets of episodes end to end. They must have the same signals."""
    if len(parts) == 1:
        return parts[0]
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in ARRAYS}
    joined = Episodes(**arrays, named_costs={})
    columns = np.concatenate([part.cost_columns for part in parts])
    return joined.with_costs(parts[0].cost_names, columns)


def one_episode(
    observations: ArrayLike,
    actions: ArrayLike,
    rewards: ArrayLike,
    costs: ArrayLike,
    terminated: bool,
    cost_names: Sequence[str] = ("",),
) -> Episodes:
    """Return a single episode of T steps, in float32.

    Args:
        observations: Shape [T + 1, observation_dim]. The last is the state after the last action.
        actions: Shape [T, action_dim].
        rewards: Shape [T].
        costs: Shape [T], or [T, costs].
        terminated: Whether the task ended it. If not, it ends in a timeout.
        cost_names: The name of each cost.
    """
    states = np.asarray(observations, np.float32)
    is_last = np.arange(1, len(states)) == len(states) - 1
    columns = np.asarray(costs, np.float32).reshape(len(is_last), len(cost_names))
    episode = Episodes(
        observations=states[:-1],
        next_observations=states[1:],
        actions=np.asarray(actions, np.float32),
        rewards=np.asarray(rewards, np.float32),
        costs=columns[:, 0],
        terminals=is_last & terminated,
        timeouts=is_last & (not terminated),
    )
    return episode.with_costs(cost_names, columns)
