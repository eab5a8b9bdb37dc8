"""Finds and drops rows that were sent twice."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fawac.arrays import Flags
from fawac.data.mapping.file import map_line
from fawac.data.mapping.steps import Steps
from fawac.data.mapping.streams import MOST_TIED_SHARE
from fawac.data.signals import BLOCK

# Of the rows that are left once the repeats are gone.
MOST_RECURRING_SHARE = 0.05  # With more observations that recur, a repeat may be chance.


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

    key_changes = ~steps.same_key
    if clock is not None:
        if _always_advances(steps, clock, key_changes):
            return
        is_repeat = _repeats_by_clock(steps, clock, key_changes)
        if _tells_steps_apart(clock, key_changes, ~is_repeat):
            _drop(steps, is_repeat)
            return

    is_repeat = _repeats_within_segments(steps, ~steps.same_episode, clock)
    if steps.user_map.repeats == "drop":
        _drop(steps, is_repeat)
    elif is_repeat.any() and _look_like_duplicates(steps, is_repeat):
        first = steps.describe_row(int(is_repeat.argmax()))
        raise steps.log.ambiguity_error(
            f"{is_repeat.sum():,} rows repeat earlier ones exactly, first on {first}. They may be "
            "duplicates that were sent twice, or a robot at rest.",
            map_line("repeats", "drop"),
            map_line("repeats", "keep"),
        )


def _always_advances(steps: Steps, clock: NDArray[Any], key_changes: Flags) -> bool:
    """Return whether the clock rules out repeats. Only a step count may go back at a new key."""
    ticks = np.diff(clock)
    if not ((ticks > 0) | key_changes).all():
        return False
    return not (clock is steps.time and (ticks < 0).any())


def _repeats_by_clock(steps: Steps, clock: NDArray[Any], key_changes: Flags) -> Flags:
    """Return whether each row repeats an earlier one of the same moment: shape [N]."""
    # A date is the same moment anywhere in the log; other clocks start anew.
    if steps.is_dated and clock is steps.time:
        segment_ends = np.zeros_like(key_changes)
    else:
        segment_ends = key_changes | _clock_restarts(steps, clock)
    return _repeats_within_segments(steps, segment_ends, clock)


def _tells_steps_apart(clock: NDArray[Any], key_changes: Flags, is_kept: Flags) -> bool:
    """Return whether the kept rows of one key seldom share a reading of the clock."""
    segments = np.append(0, np.cumsum(key_changes))
    is_tied = (np.diff(clock[is_kept]) == 0) & (np.diff(segments[is_kept]) == 0)
    return not len(is_tied) or bool(is_tied.mean() < MOST_TIED_SHARE)


def _clock_restarts(steps: Steps, clock: NDArray[Any]) -> Flags:
    """Return whether the clock starts anew after each row: shape [N - 1].

    It does not count where an episode that has a key is only being sent again from its start.
    """
    restarts = np.asarray((np.diff(clock) < 0) & (clock[1:] <= clock.min()))
    if steps.key is None:
        return restarts

    # If a segment is sent again, its last row comes again one segment's length later.
    last_rows = np.flatnonzero(restarts | ~steps.same_key)
    lengths = np.diff(last_rows, prepend=-1)
    later_rows = np.minimum(last_rows + lengths, len(steps) - 1)
    is_resent = (steps.observations[last_rows] == steps.observations[later_rows]).all(axis=1)

    restarts[last_rows[is_resent & ~steps.flagged_ends[last_rows]]] = False
    return restarts


def _drop(steps: Steps, is_repeat: Flags) -> None:
    if is_repeat.any():
        steps.keep(~is_repeat)
        steps.log.notes.append(
            f"Left out {is_repeat.sum():,} duplicate rows, which were sent twice."
        )


def _row_hashes(*matrices: NDArray[Any]) -> NDArray[np.uint64]:
    """Hash each row of these arrays, side by side. Rows with other bits almost never collide."""
    hashes = np.zeros(len(matrices[0]), np.uint64)
    rng = np.random.default_rng(0)
    for matrix in (each for each in matrices if each.size):
        words = np.ascontiguousarray(matrix).reshape(len(hashes), -1).view(np.uint32)
        # Odd weights, so that multiplying modulo 2**64 loses no bits.
        weights = rng.integers(0, 2**63, words.shape[1], np.uint64) * np.uint64(2) + np.uint64(1)
        for start in range(0, len(hashes), BLOCK):
            hashes[start : start + BLOCK] += words[start : start + BLOCK] @ weights
    return hashes


def _repeats_within_segments(
    steps: Steps, segment_ends: Flags, clock: NDArray[Any] | None
) -> Flags:
    """Return whether each row equals an earlier one since the last of `segment_ends`: shape [N]."""
    segments = np.append(0, np.cumsum(segment_ends, dtype=np.int32))
    compared = [steps.observations, steps.actions, steps.rewards, segments]
    compared += [array for array in (clock, steps.key) if array is not None]
    return _seen_before(_row_hashes(*compared))


def _seen_before(hashes: NDArray[np.uint64]) -> Flags:
    """Return whether each hash has come before."""
    is_repeat = np.zeros(len(hashes), bool)
    ordered = np.sort(hashes)
    recurring = np.unique(ordered[1:][ordered[1:] == ordered[:-1]])
    if not len(recurring):
        return is_repeat

    # As np.isin, without sorting all the hashes again.
    nearest = recurring[np.searchsorted(recurring[:-1], hashes)]
    rows = np.flatnonzero(nearest == hashes)
    _, first_occurrences = np.unique(hashes[rows], return_index=True)
    is_repeat[rows] = True
    is_repeat[rows[first_occurrences]] = False
    return is_repeat


def _look_like_duplicates(steps: Steps, is_repeat: Flags) -> bool:
    """Return whether the robot is seldom at rest, and its observations otherwise seldom recur."""
    observations = steps.observations
    is_unchanged = (observations[2:] == observations[:-2]).all(axis=1)
    is_resting = is_repeat[2:] & is_repeat[1:-1] & is_unchanged
    rests = np.count_nonzero(is_resting[1:] & ~is_resting[:-1]) + int(is_resting[:1].sum())

    # A rest of n rows has n - 1 repeats, of which n - 2 are `is_resting`.
    repeats_at_rest = is_resting.sum() + rests
    other_repeats = is_repeat.sum() - repeats_at_rest
    if other_repeats <= rests:
        return False

    recurs = _seen_before(_row_hashes(observations[~is_repeat]))
    return bool(recurs.mean() < MOST_RECURRING_SHARE)
