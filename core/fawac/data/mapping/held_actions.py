"""Finds the steps of an action that is stored only when it changes, as historians store valves."""

from collections.abc import Mapping, Sequence

import numpy as np

from fawac.data.mapping import streams
from fawac.data.mapping.file import Map, map_line, toml_value
from fawac.data.signals import SECOND, Layout, Log, Signal, Times
from fawac.names import listed

GRID_TOLERANCE = 0.25  # As a share of the period.
LEAST_SHARE_OF_HOLES = 0.1  # Of the gaps between changes. Fewer are taken for lost commands.
FEWEST_HOLES = 3
LEAST_HOLE = 1.75  # In usual gaps.
FEWEST_CHANGES_WITH_A_PERIOD = 8
LEAST_EVEN_SHARE = 0.75  # Of the gaps between commands that have a period.
LEAST_READINGS_A_GAP = 5  # Uneven commands are suspect only beside sensors that much faster.


def steps_between_changes(
    log: Log,
    signals: Mapping[str, Signal],
    actions: Sequence[str],
    sensors: Sequence[str],
    user_map: Map,
) -> Times | None:
    """Return each step's time, if the actions are stored on change and the map says that they hold.

    The steps keep the period of the changes where those have one, and else that of the fastest
    sensor. None is made while the sensors are silent too.

    Args:
        log: The log, for notes and error messages.
        signals: Its signals, each in the order of its own times.
        actions: The names of those that make up the action.
        sensors: Likewise for the observation.
        user_map: The map, for its `stale_seconds`.

    Raises:
        DataError: A table's actions seem to be stored so, and the map does not say that they hold.
    """
    changes, _, _ = streams.action_times(signals, actions)
    readings = max((streams.filled_times(signals[name]) for name in sensors), key=len)
    if not len(changes) or len(readings) < 2:
        return None
    gaps = np.diff(changes)
    usual = max(float(np.median(gaps)) if len(gaps) else 0.0, streams.period(readings))

    # A hole is a long gap between two changes, through which the sensors went on.
    inner_starts = np.searchsorted(readings, changes[:-1] + usual / 2)
    inner_stops = np.searchsorted(readings, changes[1:] - usual / 2)
    holes = gaps[(gaps > LEAST_HOLE * usual) & (inner_stops > inner_starts)]
    is_uneven = usual >= LEAST_READINGS_A_GAP * streams.period(readings) and _are_uneven(gaps)
    is_periodic = not (len(holes) or is_uneven) and len(changes) >= FEWEST_CHANGES_WITH_A_PERIOD
    if is_periodic or all(_repeats_its_value(signals[name], readings) for name in actions):
        return None

    default_limit = streams.STALE_PERIODS * usual
    short_holes = np.count_nonzero(holes <= default_limit)
    seems_held = is_uneven or short_holes >= max(FEWEST_HOLES, LEAST_SHARE_OF_HOLES * len(gaps))
    for name in actions:
        limit = streams.stale_limit(user_map, name)
        if limit is None and seems_held:
            _ask_whether_it_holds(log, name, usual)
        if not (limit == np.inf or (seems_held and (limit or 0) > default_limit)):
            return None

    log.notes.append(f"{listed(actions)} is stored only when it changes, and was held in between.")
    periods = gaps / usual
    is_on_grid = (np.abs(periods - periods.round().clip(1)) <= GRID_TOLERANCE).all()
    if is_on_grid and len(changes) >= FEWEST_CHANGES_WITH_A_PERIOD:
        return _on_grid(changes, usual, readings)
    return np.asarray(readings[readings >= changes[0]])


def _are_uneven(gaps: Times) -> bool:
    """Return whether the gaps between commands have no period. A few must all keep it."""
    if len(gaps) < 2:
        return False
    if len(gaps) + 1 < FEWEST_CHANGES_WITH_A_PERIOD:
        return bool(np.ptp(gaps) > GRID_TOLERANCE * np.median(gaps))
    is_even = np.abs(gaps / np.median(gaps) - 1) <= GRID_TOLERANCE
    return bool(is_even.mean() < LEAST_EVEN_SHARE)


def _repeats_its_value(action: Signal, readings: Times) -> bool:
    """Return whether a value is stored again at once. A historian does so only after a while."""
    filled = action.take(np.flatnonzero(~streams.empty_rows(action)))
    if len(filled) < 2:
        return False
    values = filled.values.reshape(len(filled), -1)
    gaps = np.diff(streams.times_of(filled))
    is_repeat = (values[1:] == values[:-1]).all(axis=1) & (gaps > 0)
    shortest = max(np.quantile(gaps, 0.1), streams.period(readings))
    return bool((gaps[is_repeat] < LEAST_HOLE * shortest).any())


def _ask_whether_it_holds(log: Log, name: str, period: float) -> None:
    key = f"stale_seconds.{toml_value(name)}"
    problem = (
        f"{name!r} comes at uneven times. It may be stored only when it changes, or often lost."
    )
    if log.layout is Layout.EPISODES:  # A recorder of messages does lose some.
        log.notes.append(f"{problem} If it holds in between, say so: {map_line(key, np.inf)}")
        return
    seconds = float(f"{(streams.STALE_PERIODS - 1) * period / SECOND:.2g}")
    raise log.ambiguity_error(problem, map_line(key, float("inf")), map_line(key, seconds))


def _on_grid(changes: Times, period: float, readings: Times) -> Times:
    """Return the changes, and the moments of their period between them that follow a reading."""
    readings = readings[readings > changes[0]]
    before = np.searchsorted(changes, readings) - 1
    gaps = np.append(np.diff(changes), period)
    counts = np.maximum((gaps / period).round(), 1)
    spacing = (gaps / counts)[before]
    last_turns = np.append(counts[:-1] - 1, np.inf)[before]

    # A reading serves the first moment after it. A slow sensor's serves several.
    first_turns = np.ceil((readings - changes[before]) / spacing)
    moments = [changes]
    moments_a_reading = max(round(streams.period(readings) / period), 1)
    for turns in first_turns + np.arange(moments_a_reading)[:, None]:
        times = changes[before] + (turns * spacing).round().astype(np.int64)
        moments.append(
            times[(turns <= last_turns) & (times <= readings[-1:] + GRID_TOLERANCE * period)]
        )
    return np.unique(np.concatenate(moments))
