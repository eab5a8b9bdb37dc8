"""Lays several logs' episodes end to end, and rejoins those that log rotation cut in two."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fawac.arrays import Flags, Floats, Indices
from fawac.data.cutting.continuations import Piece, find_continuations, piece_of
from fawac.data.cutting.ends import Ending, LogEpisodes
from fawac.data.episodes import Episodes
from fawac.data.mapping.file import Map
from fawac.data.precision import stack_columns


@dataclass
class _Span:
    """Consecutive rows of one log, which are copied in one go."""

    log: int
    start: int
    stop: int


def join_logs(logs: list[LogEpisodes], user_map: Map, notes: list[tuple[str, str]]) -> Episodes:
    """Join the episodes of all logs into one set of arrays.

    Args:
        logs: Each log's episodes, with their columns already matched. The list is emptied as it
            goes, so that the rows are never in memory twice.
        user_map: The map. Its `episode_steps` cuts long episodes.
        notes: Gets a (log, note) pair for each episode that goes on from another file.
    """
    episodes = _pieces_by_episode(logs, user_map, notes)
    lengths = np.array([sum(piece.stop - piece.start for piece in pieces) for pieces in episodes])
    last_pieces = [pieces[-1] for pieces in episodes]
    stops = np.cumsum(lengths)

    spans = _merge_into_spans(episodes)
    observations = _take_array(logs, "observations", spans)
    actions = _take_array(logs, "actions", spans)
    rewards = _take_array(logs, "rewards", spans)
    costs = _take_array(logs, "costs", spans)
    cost_names = logs[0].cost_names

    next_observations = np.roll(observations, -1, axis=0)
    next_observations[stops - 1] = [
        logs[piece.log].final_observations[piece.episode] for piece in last_pieces
    ]

    terminals = np.zeros(len(observations), bool)
    terminals[stops - 1] = _terminated(logs, last_pieces, lengths)

    is_last = np.zeros(len(observations), bool)
    is_last[stops - 1] = True
    if user_map.episode_steps:
        step_numbers = np.arange(1, len(is_last) + 1) - np.repeat(stops - lengths, lengths)
        is_last |= step_numbers % user_map.episode_steps == 0
    timeouts = is_last & ~terminals

    logs.clear()
    joined = Episodes(
        observations, next_observations, actions, rewards, costs[:, 0], terminals, timeouts
    )
    return joined.with_costs(cost_names, costs)


def _pieces_by_episode(
    logs: Sequence[LogEpisodes], user_map: Map, notes: list[tuple[str, str]]
) -> list[list[Piece]]:
    """Return each whole episode as its pieces, in order. Most have only one."""
    continuations = find_continuations(logs, user_map)
    later_pieces = {piece.id for piece in continuations.values()}

    episodes = []
    for index, log in enumerate(logs):
        for episode in range(len(log.stops)):
            piece = piece_of(logs, index, episode)
            if piece.id in later_pieces:
                notes.append((log.source, "It goes on with an episode that another file began."))
                continue

            pieces = [piece]
            while pieces[-1].id in continuations:
                pieces.append(continuations[pieces[-1].id])
            episodes.append(pieces)
    return episodes


def _merge_into_spans(episodes: list[list[Piece]]) -> list[_Span]:
    """Merge the pieces that touch, so that a log that stays whole need not be copied."""
    spans: list[_Span] = []
    for pieces in episodes:
        for piece in pieces:
            if spans and spans[-1].log == piece.log and spans[-1].stop == piece.start:
                spans[-1].stop = piece.stop
            else:
                spans.append(_Span(piece.log, piece.start, piece.stop))
    return spans


def _take_array(logs: Sequence[LogEpisodes], name: str, spans: list[_Span]) -> Floats:
    """Concatenate the spans of the array `name`, and remove that array from every log."""
    parts = [getattr(logs[span.log], name)[span.start : span.stop] for span in spans]
    for log in logs:
        setattr(log, name, None)

    array: Floats = parts[0] if len(parts) == 1 else np.concatenate(parts)
    if array.ndim == 2 and array.dtype != np.float32:
        return stack_columns(list(array.T))  # Over all logs, float32 may be enough after all.
    return array


def _terminated(
    logs: Sequence[LogEpisodes], last_pieces: Sequence[Piece], lengths: Indices
) -> Flags:
    """Return whether the task ended each episode: shape [episodes].

    Where the flags leave it open, an episode as long as its log's longest ran out of time.
    """
    endings = np.array([logs[piece.log].endings[piece.episode] for piece in last_pieces])

    # Each log is a group, but logs of a single episode are compared with each other.
    shared_group = len(logs)
    groups = np.array(
        [piece.log if len(logs[piece.log].stops) > 1 else shared_group for piece in last_pieces]
    )
    longest = np.zeros(len(logs) + 1, int)
    np.maximum.at(longest, groups, lengths)

    ended_early = (endings == Ending.EITHER) & (lengths < longest[groups])
    return np.asarray((endings == Ending.TERMINAL) | ended_early)
