"""Puts rows in the order in which they happened: each episode together, and time forward.

A "segment" here is a stretch of consecutive rows that have the same episode key.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fawac.arrays import Flags, Indices
from fawac.data.cutting.repeats import drop_repeats
from fawac.data.cutting.robots import columns_changing_at, episode_key_lines
from fawac.data.cutting.step_sizes import NEAR_DISTANCE, StepSizes
from fawac.data.mapping.file import map_line
from fawac.data.mapping.steps import Steps
from fawac.data.mapping.streams import STALE_PERIODS, period
from fawac.data.signals import Layout

BACKWARD_SHARE_OF_TICKS = 0.75  # With more, the rows are newest first.
NEAR_SHARE_OF_RETURNS = 0.75  # With more, a key that comes back goes on with its episode.
FEWEST_IDS_COUNTING_DOWN = 4


class Clock(NamedTuple):
    """The column that orders a log's steps.

    Attributes:
        name: The column's name.
        values: Step counts, or times in nanoseconds; shape [N].
    """

    name: str
    values: NDArray[Any]


def ordering_clock(steps: Steps) -> Clock | None:
    """Return the column that orders the steps, or None.

    A count of steps is preferred to a time, since a computer's clock can be set back.
    """
    if steps.step is not None and steps.roles.step:
        return Clock(steps.roles.step, steps.step)
    if steps.time is not None and steps.roles.time:
        return Clock(steps.roles.time, steps.time)
    return None


def sort_steps(steps: Steps) -> Flags:
    """Put steps in order, and drop those that were sent twice.

    Args:
        steps: The steps, which are changed in place. N are left.

    Returns:
        Whether the clock starts anew after each row but the last, shape [N - 1].

    Raises:
        DataError: The order or the repeats can be read in more than one way.
    """
    if steps.is_aligned:
        return _no_restarts(steps)

    _gather_episodes(steps)

    if clock := ordering_clock(steps):
        _reverse_by_clock(steps, clock)
    elif steps.log.layout is Layout.ROWS:
        _reverse_by_flags(steps)

    if clock := ordering_clock(steps):  # Again, since the rows may have been reversed.
        drop_repeats(steps, clock.values)
    elif steps.log.layout is Layout.ROWS:
        drop_repeats(steps, None)

    return _sort_by_clock(steps)


def _no_restarts(steps: Steps) -> Flags:
    return np.zeros(len(steps) - 1, bool)


def _segment_bounds(steps: Steps) -> tuple[Indices, Indices]:
    """Return each segment's first row, and each one's last."""
    first_rows = np.flatnonzero(np.append(True, ~steps.same_key))
    last_rows = np.append(first_rows[1:], len(steps)) - 1
    return first_rows, last_rows


def _gather_episodes(steps: Steps) -> None:
    """Bring each key's rows together, if episodes are interleaved.

    A key that comes back may instead be a later session's, which counts its episodes anew. Then the
    rows stay where they are.
    """
    if steps.key is None:
        return
    first_rows, last_rows = _segment_bounds(steps)
    segment_keys = steps.key[first_rows]
    if len(np.unique(segment_keys)) == len(segment_keys):
        return

    # Pair each segment with the next one that has its key.
    by_key = np.argsort(segment_keys, kind="stable")
    is_pair = segment_keys[by_key[1:]] == segment_keys[by_key[:-1]]
    left_at = last_rows[by_key[:-1][is_pair]]
    resumed_at = first_rows[by_key[1:][is_pair]]
    is_unfinished = ~steps.flagged_ends[left_at]

    key_changes_at_most_rows = len(first_rows) > len(steps) / 2
    if not (
        key_changes_at_most_rows
        or _episodes_continue(steps, left_at[is_unfinished], resumed_at[is_unfinished])
    ):
        return

    # Assigned backwards, so that each key is left with its earliest row.
    first_row_of_key = np.zeros(len(steps.key_labels), int)
    first_row_of_key[segment_keys[::-1]] = first_rows[::-1]
    steps.keep(np.argsort(first_row_of_key[steps.key], kind="stable"))
    _require_flags_to_agree(steps)


def _require_flags_to_agree(steps: Steps) -> None:
    """Refuse a key that was found by name, if the flags end an episode amid its gathered rows."""
    keys = steps.roles.keys
    if len(keys) != 1 or steps.user_map.episode or steps.roles.names_a_robot:
        return

    is_end = steps.flagged_ends
    goes_on_after_end = is_end[:-1] & ~is_end[1:] & steps.same_key
    if goes_on_after_end.any():
        raise steps.log.ambiguity_error(
            f"{keys[0]!r} has episodes interleaved, but the flags disagree.",
            map_line("episode", keys),
            map_line("ignore", keys),
        )


def _episodes_continue(steps: Steps, before: Indices, after: Indices) -> bool:
    """Return whether the rows `after` mostly go on from the rows `before`."""
    if not len(before):
        return False

    if clock := ordering_clock(steps):
        if steps.user_map.time and steps.is_dated:
            return True
        ticks = np.diff(clock.values)[steps.same_key]
        usual_tick = np.median(ticks[ticks != 0]) if ticks.any() else 0
        # By its sign, since the rows may be newest first.
        gaps = (clock.values[after] - clock.values[before]) * np.sign(usual_tick)
        is_short = (gaps >= 0) & (gaps <= STALE_PERIODS * abs(usual_tick))
        return bool(is_short.mean() > 0.5)

    step_sizes = StepSizes.within(steps.observations, steps.same_episode)
    if not step_sizes:
        return False
    distances = step_sizes.distance(steps.observations[before], steps.observations[after])
    return bool(np.mean(distances < NEAR_DISTANCE) > NEAR_SHARE_OF_RETURNS)


def _reverse(steps: Steps, note: str) -> None:
    steps.keep(np.arange(len(steps))[::-1])
    steps.log.notes.append(note)


def _reverse_by_clock(steps: Steps, clock: Clock) -> None:
    """Reverse the rows if the clock mostly runs backwards, unless the flags say it counts down."""
    is_end = steps.flagged_ends
    if is_end[-1] and not is_end[0] and not steps.user_map.time:
        return

    ticks = np.diff(clock.values)[steps.same_key]
    if np.count_nonzero(ticks < 0) > BACKWARD_SHARE_OF_TICKS * np.count_nonzero(ticks):
        _reverse(steps, f"Rows are newest first by {clock.name!r}, and were turned round.")


def _reverse_by_flags(steps: Steps) -> None:
    """Reverse the rows if episodes begin with their end flags; only warn if their ids fall."""
    if steps.key is None:
        return
    first_rows, last_rows = _segment_bounds(steps)
    is_end = steps.flagged_ends

    flags_on_first_rows = is_end[first_rows].sum()
    only_first_rows_flagged = flags_on_first_rows == is_end.sum() and not is_end[last_rows].any()
    if flags_on_first_rows > 1 and only_first_rows_flagged:
        _reverse(steps, "Each episode begins with its end, so the rows were turned round.")
        return

    labels = [steps.key_labels[code][0] for code in steps.key[first_rows]]
    ids = [label for label in labels if isinstance(label, int | float)]
    if len(ids) >= FEWEST_IDS_COUNTING_DOWN and (np.diff(ids) < 0).all() and not is_end.any():
        steps.log.notes.append(
            f"{steps.roles.keys[0]!r} counts down. If the rows are newest first, name the column "
            f"that orders them in the map: {map_line('time', 'a column')}"
        )


def _sort_by_clock(steps: Steps) -> Flags:
    """Sort each episode by the map's `time` where it goes back, and return the clock's restarts."""
    clock = ordering_clock(steps)
    if clock is None:
        return _no_restarts(steps)

    same_episode = steps.same_episode
    decreases = np.diff(clock.values) < 0
    goes_back = decreases & same_episode

    # Dates never start anew. Another clock does where it goes back to its lowest values.
    is_dated = steps.is_dated and clock.values is steps.time
    if is_dated:
        restarts = _no_restarts(steps)
    else:
        restarts = goes_back & (clock.values[1:] <= clock.values.min() + period(clock.values))

    is_out_of_order = goes_back & ~restarts
    map_names_dates = is_dated and steps.user_map.time
    if not is_out_of_order.any() and not map_names_dates:
        return _without_overflows(steps, restarts, same_episode)

    if not steps.user_map.time:
        row = steps.describe_row(int(is_out_of_order.argmax()) + 1)
        raise steps.log.ambiguity_error(
            f"{clock.name!r}, {row}: goes back within an episode. Either the rows are out of "
            "order, or that clock is wrong.",
            *episode_key_lines(steps, columns_changing_at(steps, np.flatnonzero(goes_back))),
            map_line("time", clock.name),
            map_line("ignore", [clock.name]),
        )

    # With neither dates nor keys, only the flags keep two episodes from being sorted as one.
    same_group = steps.same_key if is_dated or steps.key is not None else same_episode
    if (decreases & same_group).any():
        groups = np.append(0, np.cumsum(~same_group))
        steps.keep(np.lexsort((clock.values, groups)))
    return _no_restarts(steps)


def _without_overflows(steps: Steps, restarts: Flags, same_episode: Flags) -> Flags:
    """Clear the restarts at which key and robot both go on: there a counter has overflowed."""
    rows = np.flatnonzero(restarts)
    if steps.key is None or not len(rows):
        return restarts

    observations = steps.observations
    if step_sizes := StepSizes.within(observations, same_episode):
        distances = step_sizes.distance(observations[rows], observations[rows + 1])
        restarts[rows] = distances > NEAR_DISTANCE
    return restarts
