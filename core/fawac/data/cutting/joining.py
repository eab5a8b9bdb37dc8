"""Lays several logs' episodes end to end, and rejoins those that log rotation cut in two."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fawac.arrays import Floats
from fawac.data.cutting.ends import ARRAYS, Ending, LogEpisodes
from fawac.data.cutting.step_sizes import FAR_DISTANCE, NEAR_DISTANCE, StepSizes
from fawac.data.episodes import Episodes
from fawac.data.mapping.clocks import is_calendar
from fawac.data.mapping.file import Map
from fawac.data.mapping.streams import STALE_PERIODS, period
from fawac.data.precision import stack_columns


class Piece(NamedTuple):
    """The part of an episode that one log holds.

    Attributes:
        log: The log's index among the runs.
        episode: The episode's index in that run.
        start: Its first row there.
        stop: One past its last row.
    """

    log: int
    episode: int
    start: int
    stop: int


def _rotation_order(source: str) -> list[Any]:
    """`part-9` comes before `part-10`, and logrotate's `log.csv.2` before `log.csv.1`."""
    rotated = re.fullmatch(r"(.*\.[a-z]+)\.(\d+)(\.\w+)?", source)
    name = rotated[1] if rotated else source
    age = int(rotated[2]) if rotated else 0
    return [[int(x) if at % 2 else x for at, x in enumerate(re.split(r"(\d+)", name))], -age]


def _piece(logs: Sequence[LogEpisodes], log: int, episode: int) -> Piece:
    stops = logs[log].stops
    return Piece(log, episode, int(stops[episode - 1]) if episode else 0, int(stops[episode]))


def _continuations(logs: Sequence[LogEpisodes], user_map: Map) -> dict[tuple[int, int], Piece]:
    """For each episode that another file goes on with: that piece, less any rows it repeats."""
    joinable = [at for at, log in enumerate(logs) if log.is_joinable]
    times = {at: time for at in joinable if (time := logs[at].time) is not None}
    dated = len(times) == len(joinable) and all(map(is_calendar, times.values()))
    joinable.sort(key=lambda at: [times[at][0]] if dated else _rotation_order(logs[at].source))

    # For each key: its first and its last piece in every file that has it.
    by_key: dict[tuple[object, ...], list[tuple[Piece, Piece]]] = {}
    for at in joinable if len(joinable) > 1 else ():
        last = {key: episode for episode, key in enumerate(logs[at].keys)}
        first = {key: episode for episode, key in reversed(list(enumerate(logs[at].keys)))}
        for key in last:
            ends = _piece(logs, at, first[key]), _piece(logs, at, last[key])
            by_key.setdefault(key, []).append(ends)

    links: dict[tuple[int, int], Piece] = {}
    taken: set[tuple[int, int]] = set()
    for files in by_key.values():
        neighbours = list(pairwise(files))
        # A count of steps can also show that the names of the files are the wrong way round.
        backward = [(b, a) for a, b in neighbours if logs[a[0].log].step is not None]
        for (_, tail), (head, _) in [*neighbours, *backward]:
            free = tail[:2] not in links and head[:2] not in taken
            if free and (repeated := _overlap(logs, tail, head, user_map)) is not None:
                links[tail[:2]] = head._replace(start=head.start + repeated)
                taken.add(head[:2])
    return links


def _overlap(logs: Sequence[LogEpisodes], tail: Piece, head: Piece, user_map: Map) -> int | None:
    """How many of `head`'s rows repeat `tail`'s, or None if it does not go on from there."""
    before = logs[tail.log]
    after = logs[head.log]
    if before.endings[tail.episode] != Ending.OPEN:
        return None
    counted = before.step is not None and after.step is not None
    # Otherwise a file is an episode.
    if not (counted or before.keys[tail.episode] or before.has_flags or user_map.episode_steps):
        return None

    tail_rows = before.observations[tail.start : tail.stop]
    head_rows = after.observations[head.start : head.stop]
    tail_clock = before.step if counted else before.time
    head_clock = after.step if counted else after.time
    timely = False
    if tail_clock is not None and head_clock is not None:
        tail_clock = tail_clock[tail.start : tail.stop]
        head_clock = head_clock[head.start : head.stop]
        usual = period(tail_clock) or period(head_clock) or float(counted)
        if head_clock[0] <= tail_clock[0] or head_clock[0] - tail_clock[-1] > usual * (
            1 if counted else STALE_PERIODS
        ):
            return None
        shared = int(np.searchsorted(head_clock, tail_clock[-1], side="right"))
        if shared and np.array_equal(tail_rows[-1], head_rows[shared - 1]):
            return shared
        if head_clock[0] < tail_clock[-1] + counted / 2:
            return None
        timely = counted or bool(before.keys[tail.episode] or user_map.episode_steps)
    elif len(before.keys) > 1 and before.keys[0] == after.keys[0] != ():
        return None  # Each file numbers its episodes anew.
    elif not np.array_equal(before.final_observations[tail.episode], tail_rows[-1]):
        return 0 if np.array_equal(before.final_observations[tail.episode], head_rows[0]) else None

    distance = _distance_across_files(before, after, tail_rows[-1:], head_rows[:1])
    near = (
        (distance or 0) < FAR_DISTANCE
        if timely
        else distance is not None and distance < NEAR_DISTANCE
    )
    return 0 if near else None


def _distance_across_files(
    before: LogEpisodes, after: LogEpisodes, last: Floats, first: Floats
) -> float | None:
    """How far apart two rows are, in usual moves; None where rows say nothing of each other.

    They are not near if even one signal is far.
    """
    parts = [log.observations[:5000] for log in (before, after)]
    same_episode = np.ones(len(parts[0]) + len(parts[1]), bool)
    same_episode[len(parts[0]) - 1] = False
    for log, offset in ((before, 0), (after, len(parts[0]))):
        same_episode[offset + log.stops[log.stops <= 5000] - 1] = False
    step_sizes = StepSizes.within(np.concatenate(parts), same_episode[:-1])
    if step_sizes:
        farthest = step_sizes.sorted_moves(last, first)[0, -1]
        return float(
            max(
                step_sizes.distance(last, first)[0],
                min(farthest * NEAR_DISTANCE / FAR_DISTANCE, NEAR_DISTANCE),
            )
        )
    # In a few short pieces no signal has gone far, so none counts as smooth; judge by them all.
    moves = np.abs(np.diff(np.concatenate(parts), axis=0))[same_episode[:-1]]
    if before.step is None and before.time is None:
        return None
    return float(np.median(np.abs(first - last) / np.maximum(moves.max(axis=0, initial=0), 1e-12)))


def join_logs(logs: list[LogEpisodes], user_map: Map, notes: list[tuple[str, str]]) -> Episodes:
    """Join the episodes of all logs into one set of arrays.

    Args:
        logs: Each log's episodes, with their columns already matched. The list is emptied as it
            goes, so that the rows are never in memory twice.
        user_map: The map. Its `episode_steps` cuts long episodes.
        notes: Gets a (log, note) pair for each episode that goes on from another file.
    """
    links = _continuations(logs, user_map)
    continued = {piece[:2] for piece in links.values()}
    spans: list[tuple[int, int, int]] = []  # Run, start and stop, merged where they touch.
    lengths = []
    last_pieces = []
    for at, log in enumerate(logs):
        for episode in range(len(log.stops)):
            if (at, episode) in continued:
                notes.append((log.source, "It goes on with an episode that another file began."))
                continue
            chain = [_piece(logs, at, episode)]
            while chain[-1][:2] in links:
                chain.append(links[chain[-1][:2]])
            for piece in chain:
                touches = spans and (spans[-1][0], spans[-1][2]) == (piece.log, piece.start)
                spans.append((piece.log, spans.pop()[1] if touches else piece.start, piece.stop))
            lengths.append(sum(piece.stop - piece.start for piece in chain))
            last_pieces.append(chain[-1])

    def gathered(name: str) -> Floats:
        parts = [getattr(logs[at], name)[start:stop] for at, start, stop in spans]
        for log in logs:
            setattr(log, name, None)
        whole = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return (
            stack_columns(list(whole.T)) if whole.ndim == 2 and whole.dtype != np.float32 else whole
        )

    observations, actions, rewards, costs = map(gathered, ARRAYS)
    stops = np.cumsum(lengths)
    next_observations = np.roll(observations, -1, axis=0)
    next_observations[stops - 1] = [
        logs[piece.log].final_observations[piece.episode] for piece in last_pieces
    ]

    terminals = np.zeros(len(next_observations), bool)
    terminals[stops - 1] = _terminated(logs, last_pieces, np.array(lengths))
    last = np.zeros(len(next_observations), bool)
    last[stops - 1] = True
    if user_map.episode_steps:
        numbers = np.arange(1, len(last) + 1) - np.repeat(stops - lengths, lengths)
        last |= numbers % user_map.episode_steps == 0

    logs.clear()
    return Episodes(
        observations, next_observations, actions, rewards, costs, terminals, last & ~terminals
    )


def _terminated(
    logs: Sequence[LogEpisodes], last_pieces: Sequence[Piece], lengths: np.ndarray
) -> np.ndarray:
    """Where the flags leave it open, an episode as long as its log's longest ran out of time."""
    endings = np.array([logs[piece.log].endings[piece.episode] for piece in last_pieces])
    # Logs of a single episode are compared with each other.
    group = np.array(
        [piece.log + 1 if len(logs[piece.log].stops) > 1 else 0 for piece in last_pieces]
    )
    longest = np.zeros(len(logs) + 1, int)
    np.maximum.at(longest, group, lengths)
    return np.asarray(
        (endings == Ending.TERMINAL) | ((endings == Ending.EITHER) & (lengths < longest[group]))
    )
