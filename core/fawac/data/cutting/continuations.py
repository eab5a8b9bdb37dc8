"""Finds the episodes that log rotation cut in two: one file's last rows, and another's first."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fawac.arrays import Floats
from fawac.data.cutting.ends import Ending, LogEpisodes
from fawac.data.cutting.step_sizes import FAR_DISTANCE, NEAR_DISTANCE, StepSizes
from fawac.data.mapping.clocks import is_calendar
from fawac.data.mapping.file import Map
from fawac.data.mapping.streams import STALE_PERIODS, period

SAMPLED_ROWS = 5000  # Of each file, to learn the usual moves from.
ROTATED_NAME = re.compile(r"(?P<name>.*\.[a-z]+)\.(?P<age>\d+)(\.\w+)?")

PieceId = tuple[int, int]  # A log's index, and an episode's index in that log.


class Piece(NamedTuple):
    """The part of an episode that one log holds.

    Attributes:
        log: The log's index among all logs.
        episode: The episode's index in that log.
        start: Its first row there.
        stop: One past its last row.
    """

    log: int
    episode: int
    start: int
    stop: int

    @property
    def id(self) -> PieceId:
        """What identifies it, even once rows are trimmed from its start."""
        return self.log, self.episode

    @property
    def rows(self) -> slice:
        """Its rows in its log."""
        return slice(self.start, self.stop)


class _OuterPieces(NamedTuple):
    """The first and the last piece that one log has of one episode key."""

    first: Piece
    last: Piece


def piece_of(logs: Sequence[LogEpisodes], log: int, episode: int) -> Piece:
    """Return all the rows of one episode of one log, both given by their indices."""
    stops = logs[log].stops
    start = int(stops[episode - 1]) if episode else 0
    return Piece(log, episode, start, int(stops[episode]))


def find_continuations(logs: Sequence[LogEpisodes], user_map: Map) -> dict[PieceId, Piece]:
    """Find the episodes that go on in another file.

    Args:
        logs: Each log's episodes, with their columns already matched.
        user_map: The user's map.

    Returns:
        For each piece that goes on: the piece that comes next, less any rows that it repeats.
    """
    continuations: dict[PieceId, Piece] = {}
    claimed: set[PieceId] = set()
    for files in _outer_pieces_by_key(logs).values():
        for earlier, later in _pairs_to_try(logs, files):
            tail = earlier.last
            head = later.first
            if tail.id in continuations or head.id in claimed:
                continue

            repeated_rows = _overlap(logs, tail, head, user_map)
            if repeated_rows is not None:
                continuations[tail.id] = head._replace(start=head.start + repeated_rows)
                claimed.add(head.id)
    return continuations


def _rotation_order(source: str) -> tuple[list[int | str], int]:
    """Return a sort key: `part-9` comes before `part-10`, and `log.csv.2` before `log.csv.1`."""
    rotated = ROTATED_NAME.fullmatch(source)
    name = rotated["name"] if rotated else source
    age = int(rotated["age"]) if rotated else 0

    parts = re.split(r"(\d+)", name)  # Text and digits, in turn.
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], -age


def _joinable_oldest_first(logs: Sequence[LogEpisodes]) -> list[int]:
    """Return the indices of the logs that may be joined: by date if all have one, else by name."""
    joinable = [index for index, log in enumerate(logs) if log.is_joinable]
    times = {index: time for index in joinable if (time := logs[index].time) is not None}
    if len(times) == len(joinable) and all(map(is_calendar, times.values())):
        return sorted(joinable, key=lambda index: times[index][0])
    return sorted(joinable, key=lambda index: _rotation_order(logs[index].source))


def _outer_pieces_by_key(
    logs: Sequence[LogEpisodes],
) -> dict[tuple[object, ...], list[_OuterPieces]]:
    """Return each episode key's first and last piece in every file that has it, oldest first."""
    joinable = _joinable_oldest_first(logs)
    if len(joinable) < 2:
        return {}

    by_key: dict[tuple[object, ...], list[_OuterPieces]] = {}
    for index in joinable:
        episodes_by_key: dict[tuple[object, ...], list[int]] = {}
        for episode, key in enumerate(logs[index].keys):
            episodes_by_key.setdefault(key, []).append(episode)

        for key, episodes in episodes_by_key.items():
            first = piece_of(logs, index, episodes[0])
            last = piece_of(logs, index, episodes[-1])
            by_key.setdefault(key, []).append(_OuterPieces(first, last))
    return by_key


def _pairs_to_try(
    logs: Sequence[LogEpisodes], files: list[_OuterPieces]
) -> list[tuple[_OuterPieces, _OuterPieces]]:
    """Return each pair of neighboring files, as (earlier, later)."""
    forward = list(pairwise(files))
    # A count of steps can also show that the names of the files are the wrong way round.
    backward = [(b, a) for a, b in forward if logs[a.first.log].step is not None]
    return forward + backward


def _overlap(logs: Sequence[LogEpisodes], tail: Piece, head: Piece, user_map: Map) -> int | None:
    """Return how many of `head`'s rows repeat `tail`'s, or None if it does not go on from there.

    The best evidence that both files have decides: a step count, a time, the logged next
    observation, or else how near the two rows are.
    """
    before = logs[tail.log]
    after = logs[head.log]
    if before.endings[tail.episode] != Ending.OPEN:
        return None

    counts_steps = before.step is not None and after.step is not None
    episodes_are_defined = bool(before.keys[tail.episode] or user_map.episode_steps)
    if not (counts_steps or episodes_are_defined or before.has_flags):
        return None  # Then a file is an episode.

    last_row = before.observations[tail.stop - 1]
    head_rows = after.observations[head.rows]
    tail_clock = before.step if counts_steps else before.time
    head_clock = after.step if counts_steps else after.time

    clock_is_enough = False
    if tail_clock is not None and head_clock is not None:
        tail_clock = tail_clock[tail.rows]
        head_clock = head_clock[head.rows]
        if not _starts_in_time(tail_clock, head_clock, counts_steps):
            return None

        shared_rows = int(np.searchsorted(head_clock, tail_clock[-1], side="right"))
        if shared_rows and np.array_equal(last_row, head_rows[shared_rows - 1]):
            return shared_rows

        # With no rows in common, the clock must not go back, and a step count must rise.
        least_advance = 0.5 if counts_steps else 0.0
        if head_clock[0] < tail_clock[-1] + least_advance:
            return None
        clock_is_enough = counts_steps or episodes_are_defined
    elif _numbers_episodes_anew(before, after):
        return None
    else:
        final = before.final_observations[tail.episode]
        logs_next_observation = not np.array_equal(final, last_row)
        if logs_next_observation:
            return 0 if np.array_equal(final, head_rows[0]) else None

    distance = _distance_across_files(before, after, last_row[None], head_rows[:1])
    if distance is None:
        return 0 if clock_is_enough else None
    limit = FAR_DISTANCE if clock_is_enough else NEAR_DISTANCE
    return 0 if distance < limit else None


def _starts_in_time(tail_clock: NDArray[Any], head_clock: NDArray[Any], counts_steps: bool) -> bool:
    """Return whether the head starts after the tail's start, and with no gap after its end."""
    usual_tick = period(tail_clock) or period(head_clock)
    longest_gap = (usual_tick or 1.0) if counts_steps else STALE_PERIODS * usual_tick
    return bool(head_clock[0] > tail_clock[0] and head_clock[0] - tail_clock[-1] <= longest_gap)


def _numbers_episodes_anew(before: LogEpisodes, after: LogEpisodes) -> bool:
    """Return whether a file begins with the same key as an earlier one of several episodes."""
    first_key = before.keys[0]
    return len(before.keys) > 1 and bool(first_key) and first_key == after.keys[0]


def _distance_across_files(
    before: LogEpisodes, after: LogEpisodes, last: Floats, first: Floats
) -> float | None:
    """Measure how far apart two files' rows are, in usual moves.

    Args:
        before: The earlier file.
        after: The later one.
        last: A row of the earlier file, shape [1, observation_dim].
        first: A row of the later one, of the same shape.

    Returns:
        The distance, or None where rows say nothing of each other.
    """
    samples = []
    is_last = []
    for log in (before, after):
        sample = log.observations[:SAMPLED_ROWS]
        ends = np.zeros(len(sample), bool)
        ends[log.stops[log.stops <= SAMPLED_ROWS] - 1] = True
        ends[-1] = True
        samples.append(sample)
        is_last.append(ends)
    observations = np.concatenate(samples)
    same_episode = ~np.concatenate(is_last)[:-1]

    if step_sizes := StepSizes.within(observations, same_episode):
        distance = step_sizes.distance(last, first)[0]
        # Scaled so that one signal that is far keeps the rows from being near, and does no more.
        farthest = step_sizes.sorted_moves(last, first)[0, -1]
        lower_bound = min(farthest * NEAR_DISTANCE / FAR_DISTANCE, NEAR_DISTANCE)
        return float(max(distance, lower_bound))

    if before.step is None and before.time is None:
        return None
    # In a few short pieces no signal has gone far, so none counts as smooth; judge by them all.
    moves = np.abs(np.diff(observations, axis=0))[same_episode]
    largest_moves = np.maximum(moves.max(axis=0, initial=0), 1e-12)
    return float(np.median(np.abs(first - last) / largest_moves))
