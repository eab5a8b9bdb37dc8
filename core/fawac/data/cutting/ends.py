"""Cuts one log's steps into episodes."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fawac.arrays import Flags, Floats, Indices
from fawac.data.cutting import next_observations
from fawac.data.cutting.jumps import unmarked_ends
from fawac.data.cutting.order import sort_steps
from fawac.data.cutting.robots import require_one_robot
from fawac.data.mapping import convention
from fawac.data.mapping.file import Map
from fawac.data.mapping.steps import Steps
from fawac.data.mapping.streams import STALE_PERIODS, period, stale_limit
from fawac.data.signals import LARGEST_VALUE, SECOND, Layout, Times
from fawac.errors import DataError
from fawac.names import Names

SHORTEST_PAUSE = SECOND  # For a clock that the map does not name: it may be a simulator's host's.
REGULAR = 0.8
ARRAYS = ("observations", "actions", "rewards", "costs")


class Ending(IntEnum):
    """Why an episode's rows end, as far as its log's flags say."""

    OPEN = 0  # The rows just stop, so another file may go on.
    TIMEOUT = 1
    TERMINAL = 2
    EITHER = 3  # A timeout if no episode is longer.


@dataclass
class LogEpisodes:
    """One log's E episodes, of N steps in all, before they are joined with those of other logs.

    Attributes:
        source: The log, as messages name it.
        names: The names of the observation's and the action's values.
        observations: Shape [N, observation_dim].
        actions: Shape [N, action_dim].
        rewards: Shape [N].
        costs: Shape [N].
        stops: One past each episode's last row, shape [E].
        final_observations: The state after each episode's last action, or else the one before it; shape [E,
            observation_dim].
        endings: Each episode's `Ending`, shape [E].
        keys: Each episode's values in the columns that tell episodes apart.
        time: The clock in nanoseconds, shape [N], if the log has one.
        step: The log's own count of steps, shape [N], if it has one.
        is_marked: Whether anything says where its episodes end.
        is_joinable: Whether an episode may go on in another file.
        has_flags: Whether it has a column that flags an episode's start or end.
    """

    source: str
    names: Names
    observations: Floats
    actions: Floats
    rewards: Floats
    costs: Floats
    stops: Indices
    final_observations: Floats
    endings: Indices
    keys: list[tuple[object, ...]]
    time: Times | None
    step: NDArray[Any] | None
    is_marked: bool
    is_joinable: bool
    has_flags: bool

    def __len__(self) -> int:
        return len(self.rewards)


def cut_episodes(steps: Steps) -> LogEpisodes:
    """Put one log's steps in order, and find where its episodes end.

    An episode ends at the log's own flags and ids, where its clock restarts or has a gap, where a
    value is missing, and where the next observation is not the next row's.

    Args:
        steps: The steps. They are reordered and dropped in place, and their log gets a note of each
            repair.

    Returns:
        The log's episodes.

    Raises:
        DataError: No step is whole, or the rows can be read in more than one way.
    """
    require_one_robot(steps)
    restarts = sort_steps(steps)
    last = _marked_ends(steps)
    last[:-1] |= restarts
    flags = [x for x in (steps.terminal, steps.timeout, steps.done, steps.first) if x is not None]
    keeps_episodes_apart = steps.log.layout is Layout.EPISODES
    has_ends = steps.key is not None or steps.timeout is not None or steps.done is not None

    if steps.log.fawac_attributes is None and not keeps_episodes_apart:
        broken = next_observations.find_mismatches(steps, ~last[:-1])
        if has_ends and broken.any():
            steps.log.notes.append(
                f"{broken.sum():,} episodes end where the next observation is not the next row's."
            )
        last[:-1] |= broken

    counted = steps.next_observations is not None or _counts_each_episode(steps, last)
    if steps.next_observations is None:
        last[:-1] |= _gaps(steps, ~last[:-1])

    if steps.missing is not None:
        present = ~steps.missing
        if not present.any():
            raise DataError(f"{steps.log.source} has no step at which every signal has a value.")
        last = (last | np.roll(steps.missing, -1))[present]
        steps.keep(present)
    last |= unmarked_ends(steps, last, counted)

    stops = np.flatnonzero(last) + 1
    final_observations = steps.observations[stops - 1]
    if steps.next_observations is not None:
        logged = steps.next_observations[stops - 1]
        final_observations = np.where(
            (np.abs(logged) < LARGEST_VALUE).all(axis=1, keepdims=True), logged, final_observations
        )

    keys: list[tuple[object, ...]] = [()] * len(stops)
    if steps.key is not None:
        keys = [steps.key_labels[code] for code in steps.key[stops - 1]]

    return LogEpisodes(
        source=steps.log.source,
        names=steps.names,
        observations=steps.observations,
        actions=steps.actions,
        rewards=steps.rewards,
        costs=steps.costs,
        stops=stops,
        final_observations=final_observations,
        endings=_endings(steps, stops - 1),
        keys=keys,
        time=steps.time,
        step=steps.step,
        is_marked=bool(
            flags
            or keeps_episodes_apart
            or has_ends
            or restarts.any()
            or steps.next_observations is not None
        ),
        is_joinable=not keeps_episodes_apart and steps.log.fawac_attributes is None,
        has_flags=bool(flags),
    )


def _marked_ends(steps: Steps) -> Flags:
    """The last rows, by the log's own flags and ids."""
    last = steps.flagged_ends
    user_map = steps.user_map
    if steps.log.layout is Layout.EPISODES and not (user_map.terminal or user_map.timeout):
        last[:] = False  # There, `done` often means success, and the episode goes on.
    elif steps.key is not None or user_map.terminal or user_map.timeout:
        last[:-1] &= ~last[1:]  # A flag that stays up ends one episode.
    last[:-1] |= ~steps.same_key
    last[-1] = True
    return last


def _counts_each_episode(steps: Steps, last: Flags) -> bool:
    if steps.step is None or last.sum() < 2:
        return False
    return bool(np.mean(steps.step[np.roll(last, 1)] == steps.step.min()) > 0.5)


def _gaps(steps: Steps, same_episode: Flags) -> Flags:
    """Where steps were lost, the row after is not what the row before led to."""
    user_map = steps.user_map
    roles = steps.roles
    if steps.step is not None:
        name = roles.step
        moves = np.diff(steps.step)
        usual = np.median(moves[same_episode][: 1 << 16]) if same_episode.any() else 0
        regular = usual > 0 and np.mean(np.isclose(moves[same_episode][: 1 << 16], usual)) > REGULAR
        gaps = same_episode & (moves > 1.5 * usual) & regular
    elif steps.time is not None and (
        steps.is_aligned or user_map.time or _has_a_clocks_name(steps)
    ):
        name = roles.time or roles.columns_for("action")[0]
        limit = _longest_pause(steps, user_map, steps.time)
        gaps = same_episode & (np.diff(steps.time) > limit)
    else:
        return np.zeros_like(same_episode)
    if gaps.any():
        steps.log.notes.append(f"{name!r} has {gaps.sum():,} gaps, and an episode ends at each.")
    return np.asarray(gaps)


def _has_a_clocks_name(steps: Steps) -> bool:
    return bool(convention.find_column(steps.log, [steps.roles.time or ""], "time"))


def _longest_pause(steps: Steps, user_map: Map, time: Times) -> float:
    usual = STALE_PERIODS * period(time)
    told = next(
        filter(None, (stale_limit(user_map, name) for name in steps.roles.columns_for("action"))),
        None,
    )
    return told or (usual if steps.is_aligned or user_map.time else max(usual, SHORTEST_PAUSE))


def _endings(steps: Steps, rows: Indices) -> Indices:
    terminal, timeout, done = (
        np.zeros(len(rows), bool) if flag is None else flag[rows]
        for flag in (steps.terminal, steps.timeout, steps.done)
    )
    if steps.terminal is not None:
        sure = terminal & ~timeout
        unsure = terminal & timeout
    else:
        sure = done & ~timeout & (steps.timeout is not None)
        unsure = done & (steps.timeout is None)

    choices = [Ending.TERMINAL, Ending.EITHER, Ending.TIMEOUT]
    return np.select([sure, unsure, terminal | timeout | done], choices, Ending.OPEN)
