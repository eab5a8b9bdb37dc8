"""Finds and drops rows that were sent twice."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fawac.arrays import Flags
from fawac.data.mapping.file import map_line
from fawac.data.mapping.steps import Steps
from fawac.data.signals import BLOCK

RARELY = 0.05


def drop_repeats(steps: Steps, clock: NDArray[Any] | None) -> None:
    """Drop the rows that repeat earlier ones, unless the map says to keep them.

    With a clock that tells steps apart, a repeat is certain. Without one it may be a robot at rest,
    so it counts only in a log whose observations otherwise never repeat.

    Args:
        steps: N steps, which are changed in place.
        clock: Their times or step counts, shape [N]; or None.

    Raises:
        DataError: Rows repeat, and neither a clock nor the map says whether they are duplicates.
    """
    if steps.user_map.repeats == "keep" or len(steps) < 2:
        return

    apart = ~steps.same_key
    if clock is not None:
        moves = np.diff(clock)
        if ((moves > 0) | apart).all() and not (clock is steps.time and (moves < 0).any()):
            return
        dated = steps.is_dated and clock is steps.time
        # A date is the same moment anywhere in the log; other clocks start anew.
        scope = np.zeros_like(apart) if dated else apart | _restarts(steps, clock)
        again = _seen_before(steps, scope, clock)
        ties = (np.diff(clock[~again]) == 0) & (
            np.diff(np.append(0, np.cumsum(apart))[~again]) == 0
        )
        if ties.mean() < RARELY if len(ties) else True:
            _drop(steps, again)
            return

    again = _seen_before(steps, apart | steps.flagged_ends[:-1], clock)
    if again.any() and (steps.user_map.repeats == "drop" or _only_repeats(steps, again)):
        if steps.user_map.repeats is None:
            place = steps.describe_row(int(again.argmax()))
            raise steps.log.ambiguity_error(
                f"{again.sum():,} rows repeat earlier ones exactly, first on {place}. They may be "
                "duplicates that were sent twice, or a robot at rest.",
                map_line("repeats", "drop"),
                map_line("repeats", "keep"),
            )
        _drop(steps, again)


def _restarts(steps: Steps, clock: NDArray[Any]) -> Flags:
    """Where the clock starts anew, unless that is an episode being sent again from its start."""
    restarts = (np.diff(clock) < 0) & (clock[1:] <= clock.min())
    rows = np.flatnonzero(restarts | ~steps.same_key)
    twins = np.minimum(rows + np.diff(rows, prepend=-1), len(steps) - 1)
    resent = (steps.observations[rows] == steps.observations[twins]).all(axis=1)
    restarts[rows[resent & ~steps.flagged_ends[rows]]] &= steps.key is None
    return np.asarray(restarts)


def _drop(steps: Steps, again: Flags) -> None:
    if again.any():
        steps.keep(~again)
        steps.log.notes.append(f"Left out {again.sum():,} duplicate rows, which were sent twice.")


def _row_hashes(*matrices: NDArray[Any]) -> NDArray[np.uint64]:
    """The same for rows with the same bits, and else almost never."""
    hashes = np.zeros(len(matrices[0]), np.uint64)
    rng = np.random.default_rng(0)
    for matrix in matrices:
        words = np.ascontiguousarray(matrix).reshape(len(hashes), -1).view(np.uint32)
        weights = rng.integers(0, 2**63, words.shape[1], np.uint64) * np.uint64(2) + np.uint64(1)
        for start in range(0, len(hashes), BLOCK):
            hashes[start : start + BLOCK] += words[start : start + BLOCK] @ weights
    return hashes


def _seen_before(steps: Steps, ends: Flags, clock: NDArray[Any] | None) -> Flags:
    """The rows that are the same as an earlier one since the last of `ends`."""
    stretch = np.append(0, np.cumsum(ends, dtype=np.int32))
    rest = [x for x in (clock, steps.key) if x is not None]
    return _repeated(_row_hashes(steps.observations, steps.actions, steps.rewards, stretch, *rest))


def _repeated(hashes: NDArray[np.uint64]) -> Flags:
    """Return whether each hash has come before."""
    again = np.zeros(len(hashes), bool)
    ordered = np.sort(hashes)
    if len(twice := np.unique(ordered[1:][ordered[1:] == ordered[:-1]])):
        rows = np.flatnonzero(twice[np.searchsorted(twice[:-1], hashes)] == hashes)
        again[rows] = True
        again[rows[np.unique(hashes[rows], return_index=True)[1]]] = False
    return again


def _only_repeats(steps: Steps, again: Flags) -> bool:
    """Whether the log's observations otherwise never recur, and its robot is seldom at rest."""
    observations = steps.observations
    resting = again[2:] & again[1:-1] & (observations[2:] == observations[:-2]).all(axis=1)
    rests = np.count_nonzero(resting[1:] > resting[:-1]) + int(resting[:1].sum())
    # A rest of n rows has n - 1 repeats, of which n - 2 are `resting`.
    others = again.sum() - resting.sum() - rests
    return bool(others > rests and _repeated(_row_hashes(observations[~again])).mean() < RARELY)
