"""Puts rows in the order in which they happened: each episode together, and time forward."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fawac.arrays import Flags
from fawac.data.cutting.repeats import drop_repeats
from fawac.data.cutting.robots import columns_changing_at
from fawac.data.cutting.step_sizes import NEAR_DISTANCE, StepSizes
from fawac.data.mapping.file import map_line
from fawac.data.mapping.steps import Steps
from fawac.data.mapping.streams import STALE_PERIODS, period
from fawac.data.signals import Layout

MOSTLY = 0.75


def ordering_clock(steps: Steps) -> tuple[str, NDArray[Any]] | None:
    """Return the name and the values of the column that orders the steps, or None.

    A count of steps is preferred to a time, since a computer's clock can be set back.
    """
    if steps.step is not None and steps.roles.step:
        return steps.roles.step, steps.step
    return (steps.roles.time, steps.time) if steps.time is not None and steps.roles.time else None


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
        return np.zeros(len(steps) - 1, bool)

    _gather_episodes(steps)
    if (clock := ordering_clock(steps)) is not None:
        moves = np.diff(clock[1])[steps.same_key]
        ends_last = steps.flagged_ends[-1] > steps.flagged_ends[0] and not steps.user_map.time
        if np.count_nonzero(moves < 0) > MOSTLY * np.count_nonzero(moves) and not ends_last:
            steps.keep(np.arange(len(steps))[::-1])
            steps.log.notes.append(f"Rows are newest first by {clock[0]!r}, and were turned round.")
    elif steps.log.layout is Layout.ROWS:
        _check_for_reversed_rows(steps)

    if steps.log.layout is Layout.ROWS or clock:
        clock = ordering_clock(steps)  # The rows may have been turned round since.
        drop_repeats(steps, clock[1] if clock else None)
    return _sort_by_clock(steps)


def _gather_episodes(steps: Steps) -> None:
    """An id that comes back is either the same episode, or a later session's that shares it."""
    if steps.key is None:
        return
    starts = np.flatnonzero(np.append(True, ~steps.same_key))
    if len(starts) == len(np.unique(steps.key[starts])):
        return
    runs = np.argsort(steps.key[starts], kind="stable")
    again = steps.key[starts[runs[1:]]] == steps.key[starts[runs[:-1]]]
    before = np.append(starts[1:], len(steps))[runs[:-1][again]] - 1
    after = starts[runs[1:][again]]
    unfinished = ~steps.flagged_ends[before]
    if 2 * len(starts) > len(steps) or _episodes_continue(
        steps, before[unfinished], after[unfinished]
    ):
        first_seen = np.zeros(len(steps.key_labels), int)
        first_seen[steps.key[starts[::-1]]] = starts[::-1]
        steps.keep(np.argsort(first_seen[steps.key], kind="stable"))

        flagged = steps.flagged_ends
        has_one_guessed_key = len(steps.roles.keys) == 1 and not steps.user_map.episode
        if (
            has_one_guessed_key
            and not steps.roles.names_a_robot
            and (flagged[:-1] > flagged[1:])[steps.same_key].any()
        ):
            raise steps.log.ambiguity_error(
                f"{steps.roles.keys[0]!r} has episodes interleaved, but the flags disagree.",
                map_line("episode", steps.roles.keys),
                map_line("ignore", steps.roles.keys),
            )


def _episodes_continue(steps: Steps, before: NDArray[Any], after: NDArray[Any]) -> bool:
    """Return whether the rows `after` mostly go on from the rows `before`."""
    if not len(before):
        return False
    if (clock := ordering_clock(steps)) is not None:
        values = clock[1]
        if steps.user_map.time and steps.is_dated:
            return True
        moves = np.diff(values)[steps.same_key]
        usual = np.median(moves[moves != 0]) if moves.any() else 0
        gaps = (values[after] - values[before]) * np.sign(usual)
        return bool(np.mean((gaps >= 0) & (gaps <= STALE_PERIODS * abs(usual))) > 0.5)
    step_sizes = StepSizes.within(steps.observations, steps.same_key & ~steps.flagged_ends[:-1])
    seams = steps.observations[before], steps.observations[after]
    return bool(step_sizes and np.mean(step_sizes.distance(*seams) < NEAR_DISTANCE) > MOSTLY)


def _check_for_reversed_rows(steps: Steps) -> None:
    """With no clock, rows that are newest first show only in their flags or their numbers."""
    if steps.key is None:
        return
    starts = np.flatnonzero(np.append(True, ~steps.same_key))
    flagged = steps.flagged_ends
    labels = [steps.key_labels[code][0] for code in steps.key[starts]]
    numbers = [label for label in labels if isinstance(label, int | float)]
    on_last = flagged[np.append(starts[1:], len(steps)) - 1]
    if flagged.sum() == flagged[starts].sum() > 1 and not on_last.any():
        steps.keep(np.arange(len(steps))[::-1])
        steps.log.notes.append("Each episode begins with its end, so the rows were turned round.")
    elif len(numbers) > 3 and (np.diff(numbers) < 0).all() and not flagged.any():
        steps.log.notes.append(
            f"{steps.roles.keys[0]!r} counts down. If the rows are newest first, name the column "
            f"that orders them in the map: {map_line('time', 'a column')}"
        )


def _sort_by_clock(steps: Steps) -> Flags:
    """Sort each episode by the map's `time` where it goes back, and return the clock's restarts."""
    clock = ordering_clock(steps)
    if clock is None:
        return np.zeros(len(steps) - 1, bool)

    name, values = clock
    same_episode = steps.same_key & ~steps.flagged_ends[:-1]
    back = (np.diff(values) < 0) & same_episode
    dated = steps.is_dated and values is steps.time
    restarts = back & (values[1:] <= values.min() + period(values)) & (not dated)
    if (back == restarts).all() and not (steps.user_map.time and dated):
        return _without_overflows(steps, restarts, same_episode)
    if not steps.user_map.time:
        row = steps.describe_row(int((back & ~restarts).argmax()) + 1)
        raise steps.log.ambiguity_error(
            f"{name!r}, {row}: goes back within an episode. Either the rows are out of order, or "
            "that clock is wrong.",
            *(
                map_line("episode", [*steps.roles.keys, x])
                for x in columns_changing_at(steps, np.flatnonzero(back))[:3]
            ),
            map_line("time", name),
            map_line("ignore", [name]),
        )

    together = steps.same_key if dated or steps.key is not None else same_episode
    if ((np.diff(values) < 0) & together).any():
        steps.keep(np.lexsort((values, np.append(0, np.cumsum(~together)))))
    return np.zeros(len(steps) - 1, bool)


def _without_overflows(steps: Steps, restarts: Flags, same_episode: Flags) -> Flags:
    """In a named episode, a counter that starts anew while the robot goes on has overflowed."""
    rows = np.flatnonzero(restarts)
    observations = steps.observations
    if (
        steps.key is not None
        and len(rows)
        and (step_sizes := StepSizes.within(observations, same_episode))
    ):
        restarts[rows] = (
            step_sizes.distance(observations[rows], observations[rows + 1]) > NEAR_DISTANCE
        )
    return restarts
