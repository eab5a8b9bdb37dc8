"""Detects several robots in a log that seems to be of one, and the columns that may name them."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fawac.arrays import Flags, Floats, Indices
from fawac.data.mapping.file import map_line
from fawac.data.mapping.steps import Steps
from fawac.data.signals import PEEKED_ROWS, Layout, Signal

# Robots whose rows are interleaved.
MOST_ROBOTS_IN_TURN = 32
FEWEST_TURNS = 10
LEAST_INTERLEAVED_SHARE = 0.05  # Of all steps.
OWN_ROW_NEARER_SHARE = 0.65  # Of the interleaved steps, for the median signal.

# Unused columns that may be ids.
FEWEST_ROWS_PER_ID = 3
MOST_COLUMNS_SEARCHED = 200
MOST_COLUMNS_SUGGESTED = 3
LEAST_SHARE_OF_JUMPS_WITH_CHANGE = 0.7
MOST_SHARE_OF_ROWS_WITH_CHANGE = 0.4
LEAST_SHARE_OF_CHANGES_AT_JUMP = 0.6


def _id_like_columns(signals: Mapping[str, Signal], steps: Steps) -> Iterator[tuple[str, Indices]]:
    """Yield each unused column of a few whole numbers or words, with each row's category."""
    used = set(steps.roles.columns)
    for name, signal in signals.items():
        is_discrete = signal.text is not None or (
            signal.values.ndim == 1 and not (signal.values % 1).any()
        )
        if name in steps.roles.lookup.names and name not in used and is_discrete:
            codes, values = signal.categories()
            if 2 <= len(values) <= len(codes) // FEWEST_ROWS_PER_ID:
                yield name, codes


def episode_key_lines(steps: Steps, columns: Sequence[str]) -> list[str]:
    """Return a map line for each of the first few columns, which adds it to the episode's key."""
    return [
        map_line("episode", [*steps.roles.keys, name]) for name in columns[:MOST_COLUMNS_SUGGESTED]
    ]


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
    same_episode = steps.same_episode[: rows - 1]
    keys = np.zeros(rows, int) if steps.key is None else steps.key[:rows]

    for name, codes in _id_like_columns(steps.roles.peeked, steps):
        if _are_interleaved(observations, same_episode, keys, robots=codes[:rows]):
            raise steps.log.ambiguity_error(
                f"Rows with different {name!r} are interleaved, and do not continue each other: "
                "they look like different robots'.",
                *episode_key_lines(steps, [name]),
                map_line("jumps", "keep"),
            )

    for count in range(2, min(MOST_ROBOTS_IN_TURN, rows // FEWEST_TURNS) + 1):
        if _are_interleaved(observations, same_episode, keys, robots=np.arange(rows) % count):
            raise steps.log.ambiguity_error(
                f"Each row continues the one {count} rows before it, not the last: {count} "
                "robots seem to be interleaved. Add a column that names the robot.",
                *episode_key_lines(steps, ["that column"]),
                map_line("jumps", "keep"),
            )


def _are_interleaved(
    observations: Floats, same_episode: Flags, keys: Indices, robots: Indices
) -> bool:
    """Return whether rows are nearer to their own robot's next row than to the log's next row.

    Args:
        observations: Shape [N, observation_dim].
        same_episode: Whether the next row is taken to be of the same episode, shape [N - 1].
        keys: Each row's episode key, shape [N].
        robots: The guess to test: each row's robot, shape [N].
    """
    order = np.lexsort((robots, keys))
    same_robot = (np.diff(robots[order]) == 0) & (np.diff(keys[order]) == 0)
    rows = order[:-1][same_robot]
    own_next_rows = order[1:][same_robot]

    # Only where another robot's row comes between do the two readings differ.
    is_interleaved = (own_next_rows > rows + 1) & same_episode[rows]
    if is_interleaved.sum() < max(FEWEST_TURNS, LEAST_INTERLEAVED_SHARE * same_episode.sum()):
        return False
    rows = rows[is_interleaved]
    own_next_rows = own_next_rows[is_interleaved]

    current = observations[rows]
    shares = _shares_nearer(
        to_own_row=np.abs(observations[own_next_rows] - current),
        to_next_row=np.abs(observations[rows + 1] - current),
    )
    if not len(shares):
        return False

    chance = 0.5 + 2 / np.sqrt(len(rows))  # Four standard errors above a coin's toss.
    median_agrees = np.median(shares) > max(chance, OWN_ROW_NEARER_SHARE)
    return bool(median_agrees and np.quantile(shares, 0.25) > 0.5)


def _shares_nearer(to_own_row: Floats, to_next_row: Floats) -> Floats:
    """Return, for each signal, the share of rows at which the robot's own next row is the nearer.

    The arguments are distances, shape [rows, observation_dim]. A signal that mostly comes back
    exactly is left out: it is periodic, or has few levels.
    """
    has_moved = to_own_row > 0
    moved_counts = np.count_nonzero(has_moved, axis=0)
    nearer_counts = np.count_nonzero(has_moved & (to_own_row < to_next_row), axis=0)

    mostly_moves = moved_counts > len(to_own_row) / 2
    return np.asarray(nearer_counts[mostly_moves] / moved_counts[mostly_moves])


def columns_changing_at(steps: Steps, rows: Indices) -> list[str]:
    """Return the unused columns that change after these row numbers, and seldom elsewhere."""
    if steps.is_aligned:
        return []

    excluded = {*steps.roles.columns, *steps.roles.lookup.duplicates}
    unused = [name for name in steps.log.names if name not in excluded]
    if not unused:
        return []

    signals = steps.log.read(unused[:MOST_COLUMNS_SEARCHED])
    log_rows = np.arange(len(steps)) if steps.original_rows is None else steps.original_rows

    found = []
    for name, codes in _id_like_columns(signals, steps):
        if len(codes) <= log_rows.max():  # An array of another length is not one value a step.
            continue
        changes = np.diff(codes[log_rows]) != 0
        changes_there = changes[rows].mean() > LEAST_SHARE_OF_JUMPS_WITH_CHANGE
        if changes_there and changes.mean() < MOST_SHARE_OF_ROWS_WITH_CHANGE:
            found.append(name)
    return found


def find_id_switches(steps: Steps, rows: Indices, same_episode: Flags) -> Indices:
    """Find an unused column that changes within episodes, mostly after one of `rows`.

    Args:
        steps: N steps.
        rows: The numbers of the rows after which the robot may have jumped.
        same_episode: Whether the next row is taken to be of the same episode, shape [N - 1].

    Returns:
        The rows, among the log's first, after which that column changes; empty with no such column.
    """
    if not len(rows):
        return rows

    log_rows = steps.original_rows
    if log_rows is None:
        log_rows = np.arange(min(len(steps), PEEKED_ROWS))

    for _, codes in _id_like_columns(steps.roles.peeked, steps):
        is_peeked = log_rows < len(codes)
        step_codes = codes[np.where(is_peeked, log_rows, 0)]
        changes = (np.diff(step_codes) != 0) & is_peeked[1:] & is_peeked[:-1]
        switches = np.flatnonzero(changes & same_episode[: len(changes)])
        if len(switches) and np.isin(switches, rows).mean() > LEAST_SHARE_OF_CHANGES_AT_JUMP:
            return switches
    return np.zeros(0, int)
