"""Finds ends of episodes that a log has lost, by where its robot jumps."""

from collections import Counter

import numpy as np

from fawac.arrays import Flags, Floats, Indices
from fawac.data.cutting.robots import columns_changing_at, find_id_switches
from fawac.data.cutting.step_sizes import StepSizes
from fawac.data.mapping.file import map_line
from fawac.data.mapping.steps import Steps
from fawac.data.signals import Layout
from fawac.names import listed

SELDOM = 0.1  # Jumps for each episode.
SHORTEST_EPISODE = 3
SEARCHED_STEPS = 200_000
RARE = 0.97  # The quantile of moves that lost ends lie beyond.


def unmarked_ends(steps: Steps, last: Flags, counted: bool) -> Flags:
    """Find the rows after which the robot jumps within an episode.

    Args:
        steps: N steps, in order.
        last: Whether each row is already known to end an episode, shape [N].
        counted: Whether a step count or the next observations already vouch for every row.

    Returns:
        The rows at which to end episodes too, as flags of shape [N]. None is set unless the map
        says `jumps = "end"`.

    Raises:
        DataError: There are jumps that may be lost ends, and the map does not say what they are.
    """
    found = np.zeros_like(last)
    same_episode = ~last[:-1]
    lengths = np.diff(np.flatnonzero(last), prepend=-1)
    timed_out = steps.timeout is not None and bool(steps.timeout.any())
    has_time_limit = timed_out or int((lengths == lengths.max()).sum()) > 1
    keeps_episodes_apart = (
        steps.log.layout is Layout.EPISODES or steps.log.fawac_attributes is not None
    )
    if steps.user_map.jumps == "keep" or (
        steps.user_map.jumps is None and keeps_episodes_apart and not steps.is_aligned
    ):
        return found
    if counted and (has_time_limit or steps.key is not None) and steps.user_map.jumps is None:
        return found

    step_sizes = StepSizes.within(steps.observations, same_episode)
    jumps, likely = step_sizes.find_jumps(steps.observations, same_episode)
    marked = has_time_limit or steps.key is not None
    # The likely ones count where something else agrees: a column, or a common length.
    if len(switches := find_id_switches(steps, likely, same_episode)):
        jumps = switches
    elif (
        not marked and len(likely) and np.gcd.reduce(_step_numbers(last, likely)) > SHORTEST_EPISODE
    ):
        jumps = likely
    regular = jumps[:0]
    if step_sizes and not keeps_episodes_apart:
        regular = _lost_timeouts(step_sizes, steps.observations, last, has_time_limit)
    found[regular if 2 * len(regular) >= len(jumps) else jumps] = True
    if steps.user_map.jumps == "end" or not found.any():
        return found

    finding = (
        f"The observations jump within an episode, {found.sum():,} times, first after "
        f"{steps.describe_row(int(found.argmax()))}."
    )
    # Where the ends are marked, a jump now and then is likelier to be the plant's own.
    causes = [] if keeps_episodes_apart else columns_changing_at(steps, np.flatnonzero(found))
    seldom = marked and found.sum() < SELDOM * len(lengths) and not causes
    by_design = timed_out and steps.log.layout is Layout.ARRAYS and not len(regular)
    if keeps_episodes_apart or steps.user_map.episode_steps or seldom or by_design:
        steps.log.notes.append(
            f"{finding} If episodes end there, add {map_line('jumps', 'end')} to the map."
        )
        return np.zeros_like(last)

    why = f"{listed(causes)} changes there too." if causes else "Its timeouts may have been lost."
    unmarked = len(lengths) == 1
    why += " Nothing says where episodes end." * unmarked
    raise steps.log.ambiguity_error(
        f"{finding} {why} Either episodes end there, or the plant really jumps.",
        *(map_line("episode", [*steps.roles.keys, name]) for name in causes[:3]),
        *[map_line("terminal", "a column")] * unmarked,
        map_line("jumps", "end"),
        map_line("jumps", "keep"),
    )


def _step_numbers(last: Flags, rows: Indices) -> Indices:
    """Each row's number in its episode, from 1."""
    stops = np.flatnonzero(last)
    return np.asarray(rows - np.append(-1, stops)[np.searchsorted(stops, rows)])


def _lost_timeouts(
    step_sizes: StepSizes, observations: Floats, last: Flags, has_time_limit: bool
) -> Indices:
    """A reset may be too small a jump to tell alone, but it always comes at the same step."""
    stops = np.flatnonzero(last)
    lengths = np.diff(stops, prepend=-1)
    head = last[:SEARCHED_STEPS][:-1]
    moves = step_sizes.distances_to_next(observations[:SEARCHED_STEPS]) * ~head
    count = _step_numbers(last, np.arange(len(head)))
    rare = moves > np.quantile(moves, RARE)
    marks = np.flatnonzero(head | (rare & (moves > np.quantile(moves, 0.995))))
    spans = [
        *np.diff(marks, prepend=-1)[~head[marks]].tolist(),
        *count[marks[~head[marks]]].tolist(),
    ]

    for length, _ in sorted(Counter(spans).most_common(20)):
        rows = np.flatnonzero((count % length == 0) & ~head)
        # Episodes that end at a common limit can only be whole ones run together.
        fits = not has_time_limit or (lengths.max() % length == 0 and np.median(moves[rows]) > 2)
        if length >= SHORTEST_EPISODE and len(rows) >= 5 and fits and rare[rows].mean() > 0.7:
            starts = zip(stops - lengths, stops, strict=True)
            return np.concatenate(
                [np.arange(start + length, stop, length) for start, stop in starts]
            )
    return np.zeros(0, int)
