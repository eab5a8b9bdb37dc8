"""Finds ends of episodes that a log does not mark, by where its observations jump."""

from collections import Counter

import numpy as np

from fawac.arrays import Flags, Floats, Indices
from fawac.data.cutting.robots import columns_changing_at, episode_key_lines, find_id_switches
from fawac.data.cutting.step_sizes import StepSizes
from fawac.data.mapping.file import map_line
from fawac.data.mapping.steps import Steps
from fawac.data.signals import Layout
from fawac.errors import DataError
from fawac.names import listed

TOLERATED_JUMPS_PER_EPISODE = 0.1
SHORTEST_EPISODE = 3

# The search for a time limit whose timeouts were lost.
SEARCHED_STEPS = 200_000
LARGE_MOVE_QUANTILE = 0.97
LARGEST_MOVE_QUANTILE = 0.995
LENGTHS_TRIED = 20
FEWEST_RESETS = 5
LARGE_SHARE_OF_RESETS = 0.7  # More than this share of the resets must be large moves.
LEAST_RESET_DISTANCE = 2  # In usual moves.


def unmarked_ends(steps: Steps, is_last: Flags, has_step_evidence: bool) -> Flags:
    """Find the rows after which the robot jumps within an episode.

    Args:
        steps: N steps, in order.
        is_last: Whether each row is already known to end an episode, shape [N].
        has_step_evidence: Whether a step count or the next observations already show that each row
            follows the one before.

    Returns:
        The rows at which to end episodes too, as flags of shape [N]. None is set unless the map
        says `jumps = "end"`.

    Raises:
        DataError: There are jumps that may be lost ends, and the map does not say what they are.
    """
    no_ends = np.zeros_like(is_last)
    on_jump = steps.user_map.jumps
    if on_jump == "keep":
        return no_ends

    lengths = _episode_lengths(is_last)
    has_timeouts = steps.timeout is not None and bool(steps.timeout.any())
    has_time_limit = has_timeouts or int((lengths == lengths.max()).sum()) > 1
    ends_are_marked = has_time_limit or steps.key is not None
    format_marks_ends = steps.log.layout is Layout.EPISODES or steps.log.is_from_fawac
    if on_jump is None:
        if format_marks_ends and not steps.is_aligned:
            return no_ends
        if has_step_evidence and ends_are_marked:
            return no_ends

    step_sizes = StepSizes.within(steps.observations, ~is_last[:-1])
    jumps = _find_jumps(steps, step_sizes, is_last, ends_are_marked)
    lost_timeouts = np.zeros(0, int)
    if step_sizes and not format_marks_ends:
        lost_timeouts = _lost_timeouts(step_sizes, steps.observations, is_last, has_time_limit)

    is_jump = np.zeros_like(is_last)
    timeouts_explain_jumps = 2 * len(lost_timeouts) >= len(jumps)
    is_jump[lost_timeouts if timeouts_explain_jumps else jumps] = True
    if on_jump == "end" or not is_jump.any():
        return is_jump

    finding = (
        f"The observations jump within an episode, {is_jump.sum():,} times, first after "
        f"{steps.describe_row(int(is_jump.argmax()))}."
    )
    id_columns = [] if format_marks_ends else columns_changing_at(steps, np.flatnonzero(is_jump))

    # Where the ends are marked, a jump now and then is likelier to be the plant's own.
    are_few = is_jump.sum() < TOLERATED_JUMPS_PER_EPISODE * len(lengths)
    are_occasional = ends_are_marked and are_few and not id_columns
    arrays_mark_ends = has_timeouts and steps.log.layout is Layout.ARRAYS and not len(lost_timeouts)
    if not (
        format_marks_ends or steps.user_map.episode_steps or are_occasional or arrays_mark_ends
    ):
        raise _jumps_error(steps, finding, id_columns, is_one_episode=len(lengths) == 1)

    steps.log.notes.append(
        f"{finding} If episodes end there, add {map_line('jumps', 'end')} to the map."
    )
    return no_ends


def _find_jumps(
    steps: Steps, step_sizes: StepSizes, is_last: Flags, ends_are_marked: bool
) -> Indices:
    """Return the rows of the sure jumps, or of the likely ones if other evidence agrees."""
    same_episode = ~is_last[:-1]
    sure, likely = step_sizes.find_jumps(steps.observations, same_episode)

    id_switches = find_id_switches(steps, likely, same_episode)
    if len(id_switches):
        return id_switches

    if not ends_are_marked and len(likely):
        common_length = np.gcd.reduce(_step_numbers(is_last, likely))
        if common_length > SHORTEST_EPISODE:
            return likely
    return sure


def _jumps_error(
    steps: Steps, finding: str, id_columns: list[str], is_one_episode: bool
) -> DataError:
    """Return the error that asks whether episodes end at the jumps."""
    if id_columns:
        reason = f"{listed(id_columns)} changes there too."
    else:
        reason = "Its timeouts may have been lost."

    fixes = episode_key_lines(steps, id_columns)
    if is_one_episode:
        reason += " Nothing says where episodes end."
        fixes.append(map_line("terminal", "a column"))

    return steps.log.ambiguity_error(
        f"{finding} {reason} Either episodes end there, or the plant really jumps.",
        *fixes,
        map_line("jumps", "end"),
        map_line("jumps", "keep"),
    )


def _episode_lengths(is_last: Flags) -> Indices:
    return np.diff(np.flatnonzero(is_last), prepend=-1)


def _step_numbers(is_last: Flags, rows: Indices) -> Indices:
    """Return the position of each of `rows` in its episode, counted from 1."""
    last_rows = np.flatnonzero(is_last)
    episodes = np.searchsorted(last_rows, rows)
    row_before_episode = np.append(-1, last_rows)
    return np.asarray(rows - row_before_episode[episodes])


def _lost_timeouts(
    step_sizes: StepSizes, observations: Floats, is_last: Flags, has_time_limit: bool
) -> Indices:
    """Return the rows at which a time limit ended episodes without a mark; empty if none did.

    A reset may be too small a move to count as a jump, but it always comes at the same step. So
    look for a length at whose multiples the moves are mostly large.
    """
    is_known_end = is_last[:SEARCHED_STEPS][:-1]
    moves = step_sizes.distances_to_next(observations[:SEARCHED_STEPS]) * ~is_known_end
    step_numbers = _step_numbers(is_last, np.arange(len(moves)))
    is_large = moves > np.quantile(moves, LARGE_MOVE_QUANTILE)
    longest = _episode_lengths(is_last).max()

    for length in _candidate_lengths(moves, is_known_end, step_numbers):
        resets = np.flatnonzero((step_numbers % length == 0) & ~is_known_end)
        if length < SHORTEST_EPISODE or len(resets) < FEWEST_RESETS:
            continue

        # Episodes that end at a common limit can only be whole ones run together.
        fits_time_limit = not has_time_limit or (
            longest % length == 0 and np.median(moves[resets]) > LEAST_RESET_DISTANCE
        )
        if fits_time_limit and is_large[resets].mean() > LARGE_SHARE_OF_RESETS:
            return _rows_at_multiples(is_last, length)
    return np.zeros(0, int)


def _candidate_lengths(moves: Floats, is_known_end: Flags, step_numbers: Indices) -> list[int]:
    """Return the lengths of episode that the very largest moves suggest, shortest first.

    Each such move suggests two: the steps since the last such move or known end, and the steps
    since its episode began.
    """
    is_largest = moves > np.quantile(moves, LARGEST_MOVE_QUANTILE)
    ends = np.flatnonzero(is_known_end | is_largest)
    is_suspected = ~is_known_end[ends]

    since_last_end = np.diff(ends, prepend=-1)[is_suspected]
    since_episode_start = step_numbers[ends[is_suspected]]
    votes = Counter([*since_last_end.tolist(), *since_episode_start.tolist()])
    return sorted(length for length, _ in votes.most_common(LENGTHS_TRIED))


def _rows_at_multiples(is_last: Flags, length: int) -> Indices:
    """Return the row of every `length`-th step of each episode, except an episode's last."""
    last_rows = np.flatnonzero(is_last)
    rows_before = last_rows - _episode_lengths(is_last)
    return np.concatenate(
        [
            np.arange(row_before + length, last_row, length)
            for row_before, last_row in zip(rows_before, last_rows, strict=True)
        ]
    )
