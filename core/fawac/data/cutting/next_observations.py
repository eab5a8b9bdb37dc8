"""Finds ends of episodes by comparing a log's next observations with its next rows."""

import numpy as np

from fawac.arrays import Flags, Floats
from fawac.data.cutting.step_sizes import USUAL_MOVE_QUANTILE
from fawac.data.mapping.file import map_line
from fawac.data.mapping.steps import Steps
from fawac.data.signals import BLOCK
from fawac.names import listed

# Within this share of a usual move it is the same state, read or rounded a second time.
TOLERANCE_IN_USUAL_MOVES = 0.3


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
    if steps.next_observations is None or not same_episode.any():
        return np.zeros_like(same_episode)

    observations = steps.observations
    next_observations = steps.next_observations.astype(observations.dtype, copy=False)
    columns = [selection.column for selection in steps.roles.next_observations]

    differs = _differs_from_next_row(observations, next_observations) & same_episode
    rows = np.flatnonzero(differs)
    logged = next_observations[rows]

    is_zero = ~np.nan_to_num(logged).any(axis=1)
    is_copy = (logged == observations[rows]).all(axis=1)
    is_unfilled = np.zeros_like(same_episode)
    is_unfilled[rows] = is_zero | is_copy
    # It takes two in a row, since a single one is how many logs end an episode.
    if (is_unfilled[1:] & is_unfilled[:-1]).any():
        steps.next_observations = None
        steps.log.notes.append(
            f"{listed(columns)} is unfilled, or a copy of the observation. Each next observation "
            "was taken from the next row."
        )
        return np.zeros_like(same_episode)

    compared = same_episode.sum()
    if len(rows) > compared / 2:  # Then compare again, with room for noise.
        errors = np.abs(logged - observations[rows + 1])
        differs[rows] = ~(errors <= _tolerance(observations, same_episode)).all(axis=1)

    if differs.sum() > compared / 2:
        raise steps.log.ambiguity_error(
            f"{listed(columns)} is not the next row's observation at {differs.sum():,} of "
            f"{compared:,} steps. If the rows are shuffled, or are several robots' in turn, "
            "name what orders them. If they are in order, the next observations are wrong.",
            map_line("time", "a column"),
            map_line("episode", ["a column", "another"]),
            map_line("ignore", columns),
        )
    return differs


def _differs_from_next_row(observations: Floats, next_observations: Floats) -> Flags:
    """Return whether each next observation differs at all from the next row's: shape [N - 1]."""
    differs = np.zeros(len(observations) - 1, bool)
    for start in range(0, len(differs), BLOCK):
        next_rows = observations[start + 1 : start + 1 + BLOCK]
        rows, _ = np.nonzero(next_observations[start : start + len(next_rows)] != next_rows)
        differs[start + rows] = True
    return differs


def _tolerance(observations: Floats, same_episode: Flags) -> Floats | int:
    """Return how far two readings of one state may differ, for each signal."""
    moves = np.abs(np.diff(observations[: BLOCK + 1], axis=0))[same_episode[:BLOCK]]
    if not len(moves):
        return 0
    return np.asarray(TOLERANCE_IN_USUAL_MOVES * np.quantile(moves, USUAL_MOVE_QUANTILE, axis=0))
