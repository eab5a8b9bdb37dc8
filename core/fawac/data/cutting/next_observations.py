"""Finds ends of episodes by comparing a log's next observations with its next rows."""

import numpy as np

from fawac.arrays import Flags
from fawac.data.mapping.file import map_line
from fawac.data.mapping.steps import Steps
from fawac.data.signals import BLOCK
from fawac.names import listed

CLOSE = 0.3  # Of a signal's usual move: the same state, read or rounded a second time.


def find_mismatches(steps: Steps, same_episode: Flags) -> Flags:
    """Find the rows whose next observation is not the next row's observation.

    Args:
        steps: N steps. Next observations that were never filled in are dropped from them.
        same_episode: Whether the next row is taken to be of the same episode, shape [N - 1].

    Returns:
        Whether this shows that an episode ends at each row but the last, shape [N - 1].

    Raises:
        DataError: Most rows differ, so either their order or the next observations are wrong.
    """
    next_observations = steps.next_observations
    observations = steps.observations
    if next_observations is None or not same_episode.any():
        return np.zeros_like(same_episode)

    next_observations = next_observations.astype(observations.dtype, copy=False)
    columns = [selection.column for selection in steps.roles.next_observations]
    differ = np.zeros_like(same_episode)
    for start in range(0, len(same_episode), BLOCK):
        block = observations[start + 1 : start + 1 + BLOCK]
        differ[start + np.nonzero(next_observations[start : start + len(block)] != block)[0]] = True
    differ &= same_episode

    rows = np.flatnonzero(differ)
    logged = next_observations[rows]
    blank = np.zeros_like(same_episode)
    blank[rows] = ~np.nan_to_num(logged).any(axis=1) | (logged == observations[rows]).all(axis=1)
    # A single one is how many logs end an episode.
    if (blank[1:] & blank[:-1]).any():
        steps.next_observations = None
        steps.log.notes.append(
            f"{listed(columns)} is unfilled, or a copy of the observation. Each next observation "
            "was taken from the next row."
        )
        return np.zeros_like(same_episode)

    if 2 * len(rows) > same_episode.sum():
        moves = np.abs(np.diff(observations[: BLOCK + 1], axis=0))[same_episode[:BLOCK]]
        allowed = CLOSE * np.quantile(moves, 0.75, axis=0) if len(moves) else 0
        differ[rows] = ~(np.abs(logged - observations[rows + 1]) <= allowed).all(axis=1)
    if 2 * differ.sum() > same_episode.sum():
        raise steps.log.ambiguity_error(
            f"{listed(columns)} is not the next row's observation at {differ.sum():,} of "
            f"{same_episode.sum():,} steps. If the rows are shuffled, or are several robots' in turn, "
            "name what orders them. If they are in order, the next observations are wrong.",
            map_line("time", "a column"),
            map_line("episode", ["a column", "another"]),
            map_line("ignore", columns),
        )
    return differ
