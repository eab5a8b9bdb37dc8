"""Checks that the rows of an episode are one robot's, and continue each other."""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from fawac.arrays import Flags, Floats, Indices
from fawac.data.cutting.strides import Strides
from fawac.data.mapping.file import line
from fawac.data.mapping.steps import Steps
from fawac.data.signals import PEEKED_ROWS, Layout, Signal
from fawac.names import listed

MOST_ROBOTS_IN_TURN = 32
FEWEST_TURNS = 10
NEARER = 0.65
SELDOM = 0.1  # Jumps for each episode.
SEARCHED_STEPS = 200_000
RARE = 0.97  # The quantile of moves that lost ends lie beyond.


def _may_name_robots(signals: Mapping[str, Signal], steps: Steps) -> Iterator[tuple[str, Indices]]:
    used = set(steps.plan.columns)
    for name, signal in signals.items():
        whole = signal.text is not None or (
            signal.values.ndim == 1 and not (signal.values % 1).any()
        )
        if name in steps.plan.lookup.names and name not in used and whole:
            codes, values = signal.categories()
            if 2 <= len(values) <= len(codes) // 3:
                yield name, codes


def require_one_robot(steps: Steps) -> None:
    """Rows of robots in turn are far apart, and close once each robot's are put together."""
    if steps.log.layout is Layout.EPISODES or steps.is_aligned or steps.given.jumps == "keep":
        return
    rows = min([len(steps), PEEKED_ROWS, *map(len, steps.plan.peeked.values())])
    observations, inner = (
        steps.observations[:rows],
        (steps.same_key & ~steps.flagged[:-1])[: rows - 1],
    )
    stretch = np.zeros(rows, int) if steps.key is None else steps.key[:rows]
    for name, codes in _may_name_robots(steps.plan.peeked, steps):
        if _take_turns(observations, inner, stretch, codes[:rows]):
            raise steps.log.ambiguity(
                f"Rows with different {name!r} are interleaved, and do not continue each other: "
                "they look like different robots'.",
                line("episode", [*steps.plan.keys, name]),
                line("jumps", "keep"),
            )
    for robots in range(2, min(MOST_ROBOTS_IN_TURN, rows // FEWEST_TURNS) + 1):
        if _take_turns(observations, inner, stretch, np.arange(rows) % robots):
            raise steps.log.ambiguity(
                f"Each row continues the one {robots} rows before it, not the last: {robots} "
                "robots seem to be interleaved. Add a column that names the robot.",
                line("episode", [*steps.plan.keys, "that column"]),
                line("jumps", "keep"),
            )


def _take_turns(observations: Floats, inner: Flags, stretch: Indices, robot: Indices) -> bool:
    """For one robot, the next row is the nearest. Here it would be the robot's own next row."""
    order = np.lexsort((robot, stretch))
    own = (np.diff(robot[order]) == 0) & (np.diff(stretch[order]) == 0)
    rows, later = order[:-1][own], order[1:][own]
    turns = (later > rows + 1) & inner[rows]
    if turns.sum() < max(FEWEST_TURNS, 0.05 * inner.sum()):
        return False
    here = observations[rows[turns]]
    ours, theirs = (np.abs(observations[x] - here) for x in (later[turns], rows[turns] + 1))
    # Where it comes back exactly, a signal is periodic or has few levels.
    counts = np.count_nonzero(ours > 0, axis=0)
    telling = counts > 0.5 * len(here)
    nearer = np.count_nonzero((ours > 0) & (ours < theirs), axis=0)[telling] / counts[telling]
    chance = 0.5 + 2 / np.sqrt(len(here))  # Four standard errors.
    return bool(
        len(nearer) and np.median(nearer) > max(chance, NEARER) and np.quantile(nearer, 0.25) > 0.5
    )


def lost_ends(steps: Steps, last: Flags, counted: bool) -> Flags:
    """Rows at which the robot jumps within an episode, if the map says to end episodes there.

    `counted` says that a step count or the next observations already vouch for every row.
    """
    found, inner = np.zeros_like(last), ~last[:-1]
    lengths = np.diff(np.flatnonzero(last), prepend=-1)
    timed_out = steps.timeout is not None and bool(steps.timeout.any())
    limited = timed_out or int((lengths == lengths.max()).sum()) > 1
    framed = steps.log.layout is Layout.EPISODES or steps.log.written is not None
    if steps.given.jumps == "keep" or (
        steps.given.jumps is None and framed and not steps.is_aligned
    ):
        return found
    if counted and (limited or steps.key is not None) and steps.given.jumps is None:
        return found
    strides = Strides.within(steps.observations, inner)
    jumps = strides.jumps(steps.observations, inner)
    regular = jumps[:0]
    if strides and not framed:
        regular = _lost_timeouts(strides, steps.observations, last, limited)
    found[regular if 2 * len(regular) >= len(jumps) else jumps] = True
    if steps.given.jumps == "end" or not found.any():
        return found
    said = (
        f"The observations jump within an episode, {found.sum():,} times, first after "
        f"{steps.log.place(steps.row_in_log(int(found.argmax())))}."
    )
    # Where the ends are marked, a jump now and then is likelier to be the plant's own.
    marked = limited or steps.key is not None
    causes = [] if framed else changing_at(steps, np.flatnonzero(found))
    seldom = marked and found.sum() < SELDOM * len(lengths) and not causes
    by_design = timed_out and steps.log.layout is Layout.ARRAYS and not len(regular)
    if framed or steps.given.episode_steps or seldom or by_design:
        steps.log.notes.append(
            f"{said} If episodes end there, add {line('jumps', 'end')} to the map."
        )
        return np.zeros_like(last)
    why = f"{listed(causes)} changes there too." if causes else "Its timeouts may have been lost."
    unmarked = len(lengths) == 1
    why += " Nothing says where episodes end." * unmarked
    raise steps.log.ambiguity(
        f"{said} {why} Either episodes end there, or the plant really jumps.",
        *(line("episode", [*steps.plan.keys, name]) for name in causes[:3]),
        *[line("terminal", "a column")] * unmarked,
        line("jumps", "end"),
        line("jumps", "keep"),
    )


def _lost_timeouts(strides: Strides, observations: Floats, last: Flags, limited: bool) -> Indices:
    """A reset may be too small a jump to tell alone, but it always comes at the same step."""
    stops = np.flatnonzero(last)
    lengths, head = np.diff(stops, prepend=-1), last[:SEARCHED_STEPS][:-1]
    moves = strides.steps(observations[:SEARCHED_STEPS]) * ~head
    count = (
        np.arange(len(head)) - np.append(-1, stops)[np.searchsorted(stops, np.arange(len(head)))]
    )
    rare = moves > np.quantile(moves, RARE)
    marks = np.flatnonzero(head | (rare & (moves > np.quantile(moves, 0.995))))
    spans = [
        *np.diff(marks, prepend=-1)[~head[marks]].tolist(),
        *count[marks[~head[marks]]].tolist(),
    ]
    for length, _ in sorted(Counter(spans).most_common(20)):
        rows = np.flatnonzero((count % length == 0) & ~head)
        # Episodes that end at a common limit can only be whole ones run together.
        fits = not limited or (lengths.max() % length == 0 and np.median(moves[rows]) > 2)
        if length > 2 and len(rows) >= 5 and fits and rare[rows].mean() > 0.7:
            starts = zip(stops - lengths, stops, strict=True)
            return np.concatenate(
                [np.arange(start + length, stop, length) for start, stop in starts]
            )
    return np.zeros(0, int)


def changing_at(steps: Steps, rows: Indices) -> list[str]:
    """The unused columns that change after these rows, and seldom elsewhere."""
    if steps.is_aligned:
        return []
    used = set(steps.plan.columns)
    unused = [n for n in steps.log.names if n not in used and n not in steps.plan.lookup.twice]
    origin = np.arange(len(steps)) if steps.origin is None else steps.origin
    causes = []
    for name, codes in _may_name_robots(steps.log.read(unused[:200]) if unused else {}, steps):
        changes = np.diff(codes[origin]) != 0 if len(codes) > origin.max() else np.zeros(len(steps))
        if changes[rows].mean() > 0.7 and changes.mean() < 0.4:
            causes.append(name)
    return causes
