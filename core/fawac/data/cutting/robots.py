"""Finds several robots in what a log presents as one."""

from collections.abc import Iterator, Mapping

import numpy as np

from fawac.arrays import Flags, Floats, Indices
from fawac.data.mapping.file import map_line
from fawac.data.mapping.steps import Steps
from fawac.data.signals import PEEKED_ROWS, Layout, Signal

MOST_ROBOTS_IN_TURN = 32
FEWEST_TURNS = 10
NEARER = 0.65


def _id_like_columns(signals: Mapping[str, Signal], steps: Steps) -> Iterator[tuple[str, Indices]]:
    """Yield each unused column of a few whole numbers or words, with each row's category."""
    used = set(steps.roles.columns)
    for name, signal in signals.items():
        whole = signal.text is not None or (
            signal.values.ndim == 1 and not (signal.values % 1).any()
        )
        if name in steps.roles.lookup.names and name not in used and whole:
            codes, values = signal.categories()
            if 2 <= len(values) <= len(codes) // 3:
                yield name, codes


def require_one_robot(steps: Steps) -> None:
    """Check that a log's first rows are not those of several robots in turn.

    Such rows are far apart, and close once each robot's are put together.

    Raises:
        DataError: They are, and no key tells the robots apart.
    """
    if steps.log.layout is Layout.EPISODES or steps.is_aligned or steps.user_map.jumps == "keep":
        return

    rows = min([len(steps), PEEKED_ROWS, *map(len, steps.roles.peeked.values())])
    observations = steps.observations[:rows]
    same_episode = (steps.same_key & ~steps.flagged_ends[:-1])[: rows - 1]
    stretch = np.zeros(rows, int) if steps.key is None else steps.key[:rows]

    for name, codes in _id_like_columns(steps.roles.peeked, steps):
        if _take_turns(observations, same_episode, stretch, codes[:rows]):
            raise steps.log.ambiguity_error(
                f"Rows with different {name!r} are interleaved, and do not continue each other: "
                "they look like different robots'.",
                map_line("episode", [*steps.roles.keys, name]),
                map_line("jumps", "keep"),
            )

    for robots in range(2, min(MOST_ROBOTS_IN_TURN, rows // FEWEST_TURNS) + 1):
        if _take_turns(observations, same_episode, stretch, np.arange(rows) % robots):
            raise steps.log.ambiguity_error(
                f"Each row continues the one {robots} rows before it, not the last: {robots} "
                "robots seem to be interleaved. Add a column that names the robot.",
                map_line("episode", [*steps.roles.keys, "that column"]),
                map_line("jumps", "keep"),
            )


def _take_turns(
    observations: Floats, same_episode: Flags, stretch: Indices, robot: Indices
) -> bool:
    """For one robot, the next row is the nearest. Here it would be the robot's own next row."""
    order = np.lexsort((robot, stretch))
    own = (np.diff(robot[order]) == 0) & (np.diff(stretch[order]) == 0)
    rows = order[:-1][own]
    later = order[1:][own]
    turns = (later > rows + 1) & same_episode[rows]
    if turns.sum() < max(FEWEST_TURNS, 0.05 * same_episode.sum()):
        return False

    here = observations[rows[turns]]
    to_own_row = np.abs(observations[later[turns]] - here)
    to_next_row = np.abs(observations[rows[turns] + 1] - here)
    # Where it comes back exactly, a signal is periodic or has few levels.
    counts = np.count_nonzero(to_own_row > 0, axis=0)
    telling = counts > 0.5 * len(here)
    nearer = (
        np.count_nonzero((to_own_row > 0) & (to_own_row < to_next_row), axis=0)[telling]
        / counts[telling]
    )
    chance = 0.5 + 2 / np.sqrt(len(here))  # Four standard errors.
    return bool(
        len(nearer) and np.median(nearer) > max(chance, NEARER) and np.quantile(nearer, 0.25) > 0.5
    )


def columns_changing_at(steps: Steps, rows: Indices) -> list[str]:
    """Return the unused columns that change after these row numbers, and seldom elsewhere."""
    if steps.is_aligned:
        return []
    used = set(steps.roles.columns)
    unused = [
        n for n in steps.log.names if n not in used and n not in steps.roles.lookup.duplicates
    ]
    original_rows = np.arange(len(steps)) if steps.original_rows is None else steps.original_rows
    causes = []
    for name, codes in _id_like_columns(steps.log.read(unused[:200]) if unused else {}, steps):
        changes = (
            np.diff(codes[original_rows]) != 0
            if len(codes) > original_rows.max()
            else np.zeros(len(steps))
        )
        if changes[rows].mean() > 0.7 and changes.mean() < 0.4:
            causes.append(name)
    return causes


def find_id_switches(steps: Steps, rows: Indices, same_episode: Flags) -> Indices:
    """Find an unused column that changes within episodes, mostly after one of `rows`.

    Args:
        steps: N steps.
        rows: The numbers of the rows after which the robot may have jumped.
        same_episode: Whether the next row is taken to be of the same episode, shape [N - 1].

    Returns:
        The rows, among the log's first, after which that column changes; empty with no such column.
    """
    original_rows = (
        np.arange(min(len(steps), PEEKED_ROWS))
        if steps.original_rows is None
        else steps.original_rows
    )
    for _, codes in _id_like_columns(steps.roles.peeked if len(rows) else {}, steps):
        seen = original_rows < len(codes)
        changes = (np.diff(codes[original_rows * seen]) != 0) & seen[1:] & seen[:-1]
        changes = np.flatnonzero(changes & same_episode[: len(changes)])
        if len(changes) and np.isin(changes, rows).mean() > 0.6:
            return changes
    return rows[:0]
