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
from fawac.data.mapping.steps import Steps
from fawac.data.mapping.streams import STALE_PERIODS, period, stale_limit
from fawac.data.signals import LARGEST_VALUE, SECOND, Layout, Times
from fawac.errors import DataError
from fawac.names import Names

SHORTEST_PAUSE = SECOND  # For a clock that the map does not name: it may be a simulator's host's.

# Gaps in a count of steps.
SAMPLED_INCREMENTS = 1 << 16
REGULAR_SHARE_OF_INCREMENTS = 0.8  # More than this share must be the usual one.
GAP_IN_INCREMENTS = 1.5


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
        costs: Shape [N, costs].
        cost_names: The name of each cost.
        stops: One past each episode's last row, shape [E].
        final_observations: The state after each episode's last action, or else the one before it;
            shape [E, observation_dim].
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
    cost_names: tuple[str, ...]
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


def cut_episodes(steps: Steps, keep_missing: bool = False) -> LogEpisodes:
    """Put one log's steps in order, and find where its episodes end.

    An episode ends at the log's own flags and ids, where its clock restarts or has a gap, where a
    value is missing, and where the next observation is not the next row's.

    Args:
        steps: The steps. They are reordered and dropped in place, and their log gets a note of each
            repair.
        keep_missing: Whether steps that lack a value stay in their episodes, with their NaNs.

    Returns:
        The log's episodes.

    Raises:
        DataError: No step is whole, or the rows can be read in more than one way.
    """
    require_one_robot(steps)
    restarts = sort_steps(steps)
    is_last = _marked_ends(steps)
    is_last[:-1] |= restarts

    format_marks_ends = steps.log.layout is Layout.EPISODES or steps.log.is_from_fawac
    if not format_marks_ends:
        is_last[:-1] |= _ends_by_next_observations(steps, ~is_last[:-1])

    has_next_observations = steps.next_observations is not None
    has_step_evidence = has_next_observations or _step_count_restarts(steps, is_last)
    if not has_next_observations:
        is_last[:-1] |= _gaps(steps, ~is_last[:-1])

    if not keep_missing:
        is_last = _drop_missing_steps(steps, is_last)
    is_last |= unmarked_ends(steps, is_last, has_step_evidence)
    steps.fill_in_previous(is_last)
    last_rows = np.flatnonzero(is_last)

    flags = (steps.terminal, steps.timeout, steps.done, steps.first)
    has_flags = any(flag is not None for flag in flags)
    is_marked = (
        has_flags
        or has_next_observations
        or steps.key is not None
        or steps.log.layout is Layout.EPISODES
        or bool(restarts.any())
    )

    return LogEpisodes(
        source=steps.log.source,
        names=steps.names,
        observations=steps.observations,
        actions=steps.actions,
        rewards=steps.rewards,
        costs=steps.costs,
        cost_names=tuple(steps.roles.costs),
        stops=last_rows + 1,
        final_observations=_final_observations(steps, last_rows),
        endings=_endings(steps, last_rows),
        keys=_episode_keys(steps, last_rows),
        time=steps.time,
        step=steps.step,
        is_marked=is_marked,
        is_joinable=not format_marks_ends,
        has_flags=has_flags,
    )


def _marked_ends(steps: Steps) -> Flags:
    """Return whether each row ends an episode, by the log's own flags and keys: shape [N]."""
    is_last = steps.flagged_ends
    map_gives_flags = steps.user_map.terminal or steps.user_map.timeout
    if steps.log.layout is Layout.EPISODES and not map_gives_flags:
        is_last[:] = False  # There, `done` often means success, and the episode goes on.
    elif steps.key is not None or map_gives_flags:
        is_last[:-1] &= ~is_last[1:]  # A flag that stays up ends one episode.

    is_last[:-1] |= ~steps.same_key
    is_last[-1] = True
    return is_last


def _ends_by_next_observations(steps: Steps, same_episode: Flags) -> Flags:
    """Return the ends that the next observations reveal, with a note if the log marks its own."""
    mismatches = next_observations.find_mismatches(steps, same_episode)
    marks_all_ends = steps.key is not None or steps.timeout is not None or steps.done is not None
    if marks_all_ends and mismatches.any():
        steps.log.notes.append(
            f"{mismatches.sum():,} episodes end where the next observation is not the next row's."
        )
    return mismatches


def _step_count_restarts(steps: Steps, is_last: Flags) -> bool:
    """Return whether the log has a count of steps, which most of its episodes start anew."""
    if steps.step is None or is_last.sum() < 2:
        return False
    first_counts = steps.step[np.roll(is_last, 1)]
    return bool(np.mean(first_counts == steps.step.min()) > 0.5)


def _gaps(steps: Steps, same_episode: Flags) -> Flags:
    """Return whether steps were lost after each row, by its step count or clock: shape [N - 1]."""
    roles = steps.roles
    if steps.step is not None:
        name = roles.step
        gaps = _gaps_in_count(steps.step, same_episode)
    elif steps.time is not None and _is_clock_trusted(steps):
        name = roles.time or roles.pacing_columns[0]
        gaps = same_episode & (np.diff(steps.time) > _longest_pause(steps, steps.time))
    else:
        return np.zeros_like(same_episode)

    if gaps.any():
        steps.log.notes.append(f"{name!r} has {gaps.sum():,} gaps, and an episode ends at each.")
    return gaps


def _gaps_in_count(counts: NDArray[Any], same_episode: Flags) -> Flags:
    """Return where a count of steps skips some. A count that rises unevenly shows no gaps."""
    increments = np.diff(counts)
    sample = increments[same_episode][:SAMPLED_INCREMENTS]
    usual = np.median(sample) if len(sample) else 0

    is_regular = usual > 0 and np.mean(np.isclose(sample, usual)) > REGULAR_SHARE_OF_INCREMENTS
    if not is_regular:
        return np.zeros_like(same_episode)
    return np.asarray(same_episode & (increments > GAP_IN_INCREMENTS * usual))


def _is_clock_trusted(steps: Steps) -> bool:
    """Return whether the time is more than some column that happens to hold dates."""
    if steps.is_aligned or steps.user_map.time:
        return True
    return bool(convention.find_column(steps.log, [steps.roles.time or ""], "time"))


def _longest_pause(steps: Steps, time: Times) -> float:
    """Return the most nanoseconds that may pass between two steps of one episode."""
    for name in steps.roles.pacing_columns:
        if limit := stale_limit(steps.user_map, name):
            return limit

    limit = STALE_PERIODS * period(time)
    if steps.is_aligned or steps.user_map.time:
        return limit
    return max(limit, SHORTEST_PAUSE)


def _drop_missing_steps(steps: Steps, is_last: Flags) -> Flags:
    """Drop the steps that lack a value, and return `is_last` with an end before each hole."""
    if steps.missing is None:
        return is_last

    is_complete = ~steps.missing
    if not is_complete.any():
        raise DataError(f"{steps.log.source} has no step at which every signal has a value.")

    next_is_missing = np.roll(steps.missing, -1)
    steps.keep(is_complete)
    return np.asarray((is_last | next_is_missing)[is_complete])


def _final_observations(steps: Steps, last_rows: Indices) -> Floats:
    """Return each last row's next observation, or its own where the log has no usable one."""
    own = steps.observations[last_rows]
    if steps.next_observations is None:
        return own

    logged = steps.next_observations[last_rows]
    is_usable = (np.abs(logged) < LARGEST_VALUE).all(axis=1, keepdims=True)
    return np.where(is_usable, logged, own)


def _episode_keys(steps: Steps, last_rows: Indices) -> list[tuple[object, ...]]:
    if steps.key is None:
        return [()] * len(last_rows)
    return [steps.key_labels[code] for code in steps.key[last_rows]]


def _endings(steps: Steps, last_rows: Indices) -> Indices:
    """Return each episode's `Ending`, from the flags on its last row."""
    never = np.zeros(len(last_rows), bool)
    terminal = never if steps.terminal is None else steps.terminal[last_rows]
    timeout = never if steps.timeout is None else steps.timeout[last_rows]
    done = never if steps.done is None else steps.done[last_rows]

    # A later line overrides an earlier one.
    endings = np.full(len(last_rows), Ending.OPEN)
    endings[timeout | done] = Ending.TIMEOUT
    if steps.terminal is not None:
        endings[terminal & ~timeout] = Ending.TERMINAL
        endings[terminal & timeout] = Ending.EITHER
    elif steps.timeout is not None:
        endings[done & ~timeout] = Ending.TERMINAL
    else:
        endings[done] = Ending.EITHER
    return endings
