"""Holds one log's steps as arrays, from when they are read until they are cut into episodes."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fawac.arrays import Flags, Floats, Indices
from fawac.data.mapping import clocks
from fawac.data.mapping.file import Map
from fawac.data.mapping.roles import ColumnRoles
from fawac.data.signals import Log, Times
from fawac.names import Names


@dataclass
class Steps:
    """One log's N steps, before they are cut into episodes. They begin in the log's order.

    A field is None where the log has no such column.

    Attributes:
        log: The log that they are from.
        roles: The role of each of its columns.
        user_map: The user's map.
        names: The names of the observation's and the action's values.
        observations: Shape [N, observation_dim].
        actions: Shape [N, action_dim].
        rewards: Shape [N], as is every array below that gives no shape.
        costs: With a column for each of `roles.costs`, shape [N, costs].
        next_observations: The log's own next observations, shape [N, observation_dim].
        terminal: Where the task ended an episode.
        timeout: Where its time ran out.
        done: Where it ended, for either reason.
        first: Where one began.
        missing: Where a value is absent or stale.
        key: Each row's episode and robot, as an index into `key_labels`.
        time: The clock, in nanoseconds.
        step: The log's own count of steps.
        original_rows: Each row's number in the log, once rows have moved.
        key_labels: The values of the key columns that each `key` stands for.
        is_aligned: Whether the steps were made by aligning signals with rates of their own.
        read_again: Where the map uses `previous`, gives the observations, actions, rewards and
            costs of some of the log's rows, from those rows' numbers and their predecessors'.
    """

    log: Log
    roles: ColumnRoles
    user_map: Map
    names: Names
    observations: Floats
    actions: Floats
    rewards: Floats
    costs: Floats
    next_observations: Floats | None = None
    terminal: Flags | None = None
    timeout: Flags | None = None
    done: Flags | None = None
    first: Flags | None = None
    missing: Flags | None = None
    key: Indices | None = None
    time: Times | None = None
    step: NDArray[Any] | None = None
    original_rows: Indices | None = None
    key_labels: tuple[tuple[object, ...], ...] = ()
    is_aligned: bool = False
    read_again: Callable[[Indices, Indices], dict[str, Floats]] | None = None

    def __len__(self) -> int:
        return len(self.rewards)

    def keep(self, rows: NDArray[Any]) -> None:
        """Keep only these rows, given as a mask or as row numbers in their new order.

        It works in place and one array at a time, so that there is never a second copy of them all.
        """
        if self.original_rows is None:
            self.original_rows = np.arange(len(self), dtype=np.int32)

        for field in fields(self):
            array = getattr(self, field.name)
            if isinstance(array, np.ndarray):
                setattr(self, field.name, array[rows])

    def fill_in_previous(self, is_last: Flags) -> None:
        """Evaluate the map's uses of `previous`, given which rows end an episode, shape [N]."""
        if self.read_again is None:
            return
        rows = np.arange(len(self)) if self.original_rows is None else self.original_rows
        previous_rows = np.where(np.roll(is_last, 1), rows, np.roll(rows, 1))
        for name, array in self.read_again(rows, previous_rows).items():
            setattr(self, name, array)

    def describe_row(self, row: int) -> str:
        """Say where a step was in the log before any were moved or dropped, as in "line 12"."""
        original_row = row if self.original_rows is None else self.original_rows[row]
        return self.log.describe_row(int(original_row))

    @property
    def is_dated(self) -> bool:
        """Whether the clock gives calendar dates."""
        return self.time is not None and clocks.is_calendar(self.time)

    @property
    def flagged_ends(self) -> Flags:
        """Whether the log's own flags mark each row as an episode's last, shape [N]."""
        is_end = np.zeros(len(self), bool)
        for flag in (self.terminal, self.timeout, self.done):
            if flag is not None:
                is_end |= flag
        if self.first is not None:
            is_end |= np.roll(self.first, -1)
        return is_end

    @property
    def same_key(self) -> Flags:
        """For each row but the last: whether the next has the same episode and robot."""
        if self.key is None:
            return np.ones(len(self) - 1, bool)
        return np.asarray(self.key[1:] == self.key[:-1])

    @property
    def same_episode(self) -> Flags:
        """For each row but the last: whether its key goes on, and no flag ends its episode."""
        return self.same_key & ~self.flagged_ends[:-1]
