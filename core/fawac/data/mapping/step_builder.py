"""Turns a log's rows into steps, by gathering the map's lists and evaluating its formulas."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import datetime, timezone
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fawac.arrays import Floats, Indices
from fawac.data.mapping import clocks, convention, streams
from fawac.data.mapping.file import Map, map_line
from fawac.data.mapping.held_actions import steps_between_changes
from fawac.data.mapping.lookup import ColumnSelection
from fawac.data.mapping.named_order import LabelOrders, in_earlier_order
from fawac.data.mapping.quality import words_as_missing
from fawac.data.mapping.roles import (
    END_FLAGS,
    FLAGS,
    ColumnRoles,
    assign_roles,
    note_unreadable_clock,
)
from fawac.data.mapping.row_keys import key_codes, rows_by_key
from fawac.data.mapping.row_times import read_clock
from fawac.data.mapping.steps import Steps
from fawac.data.mapping.units import require_same_unit
from fawac.data.mapping.values import ValueReader, has_quotes
from fawac.data.precision import stack_columns
from fawac.data.signals import (
    LARGEST_VALUE,
    PEEKED_ROWS,
    SECOND,
    Layout,
    Log,
    Signal,
    Times,
    require_size,
)
from fawac.errors import DataError
from fawac.names import Names, listed

COARSE_CLOCK_NOTE = "Several readings have the same stamp, and were spread evenly over its tick."


def steps_of(log: Log, user_map: Map, label_orders: LabelOrders) -> Iterator[Steps]:
    """Read the columns that a log's steps need, and check their values.

    Args:
        log: The log.
        user_map: The user's map.
        label_orders: What earlier logs said of each column's order and unit. What this log is the
            first to say is added to it.

    Yields:
        All of its steps at once; or, for a table whose signals have different rates, each stretch
        that is aligned by itself.

    Raises:
        MissingSignalError: The log lacks a signal that is needed.
        DataError: A value is not usable, or the log can be read in more than one way.
        ConfigError: One of the map's formulas is not valid.
    """
    roles = assign_roles(log, user_map)
    signals = in_earlier_order(log, label_orders).read(roles.columns)
    for name in roles.required_columns:
        require_same_unit(log, name, signals[name], label_orders)
        # With a clock, a step can be left out. But a formula may compare a signal with a word.
        is_timed = roles.time or signals[name].times is not None
        if is_timed and not any(map(has_quotes, user_map.formulas_with(name))):
            signals[name] = words_as_missing(signals[name])

    if any(signal.times is not None for signal in signals.values()):
        yield _aligned_steps(log, roles, user_map, signals)
        return

    _require_equal_rows(log, signals)
    if roles.time and not user_map.time and not clocks.is_series(signals[roles.time]):
        note_unreadable_clock(log, roles.time, signals[roles.time])
        roles.time = None

    if not roles.time:
        yield _build_steps(log, roles, user_map, signals, None)
        return

    times = read_clock(log, roles.time, signals[roles.time], user_map, signals, roles.keys)
    if not _has_slower_signals(roles, signals, user_map):
        yield _build_steps(log, roles, user_map, signals, times)
        return

    del signals[roles.time]
    for rows in _stretches(log, roles, signals, times):
        rows = rows[np.argsort(times[rows], kind="stable")]
        stretch = {
            name: replace(each.take(rows), times=times[rows]) for name, each in signals.items()
        }
        # Spread by row, and not for each signal, so that a row's values stay together.
        if any(streams.has_coarse_clock(stretch[name]) for name in roles.required_columns):
            log.notes.append(COARSE_CLOCK_NOTE)
            spread = streams.spread_ties(times[rows])
            stretch = {name: replace(each, times=spread) for name, each in stretch.items()}
        yield _aligned_steps(log, roles, user_map, stretch)


def _require_equal_rows(log: Log, signals: Mapping[str, Signal]) -> None:
    rows = len(next(iter(signals.values()), ()))
    if not rows:
        raise DataError(f"{log.source} holds no steps.")

    for name, signal in signals.items():
        if len(signal) != rows:
            problem = f"has {len(signal):,} rows, but the observations have {rows:,}."
            raise log.error(name, f"{problem} Every signal needs one row a step.")


def _has_slower_signals(roles: ColumnRoles, signals: Mapping[str, Signal], user_map: Map) -> bool:
    """Return whether a table's empty cells come from signals with rates of their own."""
    holes_by_column = {}
    for name in roles.required_columns:
        holes = streams.unread_rows(signals[name])
        if holes.any():
            if streams.stale_limit(user_map, name) == np.inf:
                return True
            holes_by_column[name] = holes

    action_holes = [
        holes_by_column[name] for name in roles.pacing_columns if name in holes_by_column
    ]
    action_rows = ~np.logical_and.reduce(action_holes) if action_holes else slice(None)
    return any(
        streams.is_slower(holes) or streams.is_slower(holes[action_rows])
        for holes in holes_by_column.values()
    )


def _stretches(
    log: Log, roles: ColumnRoles, signals: Mapping[str, Signal], times: Times
) -> Iterator[Indices]:
    """Yield the rows between which a value may be held: one robot's, in one episode."""
    # Flags split the rows only where no key does, and only if they are columns of their own.
    flag_columns = []
    if not roles.keys:
        required = roles.required_columns
        flag_columns = [name for name in roles.columns_for(*END_FLAGS) if name not in required]

    for rows in rows_by_key(log, signals, roles.keys, len(times)):
        ticks = np.diff(times[rows])
        is_newest_first = np.count_nonzero(ticks < 0) > np.count_nonzero(ticks > 0)
        if is_newest_first:
            rows = rows[::-1]
            ticks = -ticks[::-1]

        is_end = np.zeros(len(ticks), bool)
        if not clocks.is_calendar(times):  # Then the clock may start anew.
            is_near_start = times[rows[1:]] <= times.min() + streams.period(times[rows])
            is_end |= (ticks < 0) & is_near_start
        for name in flag_columns:
            is_end |= signals[name].values[rows[:-1]] == 1
        yield from np.split(rows, np.flatnonzero(is_end) + 1)


def _aligned_steps(
    log: Log, roles: ColumnRoles, user_map: Map, signals: dict[str, Signal]
) -> Steps:
    """Make a step of each action, from signals that each have their own times."""
    action_columns = roles.pacing_columns
    if not (roles.columns_for("action") or "action" in roles.absent):
        raise DataError(f"{log.source}: the action needs a signal that says when each step is.")

    needed = {*roles.required_columns, *roles.keys, *roles.columns_for(*FLAGS)}
    for name in signals.keys() - needed:
        del signals[name]
    for name in signals:
        signals[name] = streams.in_time_order(signals[name])
    if any(map(streams.has_coarse_clock, signals.values())):
        log.notes.append(COARSE_CLOCK_NOTE)
        for name, signal in signals.items():  # Also one that stays the same under each stamp.
            times = streams.times_of(signal)
            if streams.has_coarse_clock(signal) or streams.has_many_ties(times):
                signals[name] = replace(signal, times=streams.spread_ties(times))

    sensors = [name for name in roles.columns_for("observation") if name not in action_columns]
    held = None
    if sensors and "action" not in roles.absent:
        held = steps_between_changes(log, signals, action_columns, sensors, user_map)
    signals, time = streams.align(signals, action_columns, user_map, held)
    if held is not None:  # The action's own limit has served. It must not bridge an outage too.
        user_map = user_map.model_copy(update={"stale_seconds": {}})
    if not len(time):
        raise DataError(f"{log.source} holds no steps: {listed(action_columns)} has no values.")

    def describe_row(row: int) -> str:
        if clocks.is_calendar(time):
            moment = datetime.fromtimestamp(time[row] / SECOND, timezone.utc)
            return f"{moment:%Y-%m-%d %H:%M:%S.%f}"[:-3]  # To the millisecond.
        return f"{time[row] / SECOND:g} s"

    # The steps are no longer the log's rows, so drop all that refers to those.
    log = replace(log, describe_row=describe_row)
    roles = replace(roles, next_observations=[], step=None, peeked={})
    steps = _build_steps(log, roles, user_map, signals, time)
    steps.is_aligned = True
    return steps


def _build_steps(
    log: Log, roles: ColumnRoles, user_map: Map, signals: dict[str, Signal], time: Times | None
) -> Steps:
    """Make steps from signals with one row each. It empties `signals`, to free memory early."""
    is_monitored = user_map.is_for_a_monitor
    if is_monitored:  # A live monitor takes an infinite reading as it does an absent one.
        direct = {each.column for vector in roles.vectors.values() for each in vector}
        signals |= {name: _without_huge_values(signals[name]) for name in direct & signals.keys()}
    reader = ValueReader(log, roles, signals, may_be_missing=time is not None or is_monitored)
    formulas = [*roles.formulas.values(), *roles.costs.values(), *roles.computed.values()]
    read_again = None
    if any(formula.uses_previous for formula in formulas):
        read_again = partial(_read_again, log, roles, dict(signals), reader.may_be_missing)

    vectors = {role: reader.vector(role) for role in roles.vectors}
    observation_dim = len(vectors["observation"])

    if both := vectors["observation"].keys() & vectors["action"].keys():
        raise DataError(f"{log.source}: {listed(both)} cannot be both observation and action.")
    require_size(log.source, "observations", (reader.rows, observation_dim))
    if not log.is_from_fawac:
        for role in vectors:
            _refuse_clocks(log, roles, role, vectors[role], signals)
    names = Names(*(_names(roles.vectors[role], vectors[role], signals) for role in vectors))

    arrays: dict[str, Any] = {  # The fields of `Steps`, by name.
        "rewards": reader.rewards(),
        "costs": reader.costs(),
    }
    arrays |= {flag: reader.flag(flag) for flag in FLAGS if flag in roles.formulas}
    if roles.keys:
        arrays["key"], key_labels = key_codes(log, reader.episode_keys(), roles.keys)
        arrays["key_labels"] = tuple(key_labels)
    if roles.step and clocks.is_series(signals[roles.step]):
        arrays["step"] = signals[roles.step].values.astype(np.float64, copy=False)
    if next_columns := reader.next_observation(observation_dim):
        arrays["next_observations"] = _matrix(
            roles.next_observations, next_columns, signals, reader.rows
        )

    # Free the other columns before the largest arrays are made.
    selections = [*roles.vectors["observation"], *roles.vectors["action"]]
    for name in signals.keys() - {selection.column for selection in selections}:
        del signals[name]
    for role in list(vectors):
        arrays[f"{role}s"] = _matrix(roles.vectors[role], vectors.pop(role), signals, reader.rows)
    signals.clear()

    return Steps(
        log,
        roles,
        user_map,
        names,
        missing=reader.missing,
        time=time,
        read_again=read_again,
        **arrays,
    )


def _without_huge_values(signal: Signal) -> Signal:
    if signal.values.dtype.kind != "f" or signal.text is not None:
        return signal
    is_huge = np.abs(signal.values) >= LARGEST_VALUE
    return (
        replace(signal, values=np.where(is_huge, np.nan, signal.values))
        if is_huge.any()
        else signal
    )


def _read_again(
    log: Log,
    roles: ColumnRoles,
    signals: dict[str, Signal],
    may_be_missing: bool,
    rows: Indices,
    previous_rows: Indices,
) -> dict[str, Floats]:
    """Do what `Steps.read_again` says, from the signals that the steps were made of."""
    every_previous = np.arange(len(next(iter(signals.values()))))
    every_previous[rows] = previous_rows
    reader = ValueReader(log, roles, signals, may_be_missing, every_previous)
    arrays = {
        f"{role}s": _matrix(selections, reader.vector(role), signals, reader.rows)
        for role, selections in roles.vectors.items()
    }
    arrays |= {"rewards": reader.rewards(), "costs": reader.costs()}
    return {name: array[rows] for name, array in arrays.items()}


def _is_one_whole_column(selections: list[ColumnSelection]) -> bool:
    return len(selections) == 1 and selections[0].part is None


def _matrix(
    selections: list[ColumnSelection],
    columns: dict[str, NDArray[Any]],
    signals: dict[str, Signal],
    rows: int,
) -> Floats:
    """Stack a vector's columns, or use the log's own matrix if that needs no copy."""
    if not selections:
        return np.zeros((rows, 0), np.float32)
    if _is_one_whole_column(selections):
        values = signals[selections[0].column].values
        if values.ndim == 2 and values.dtype == np.float32:
            return np.require(values, requirements=["C_CONTIGUOUS", "WRITEABLE"])
    return stack_columns(list(columns.values()))


def _names(
    selections: list[ColumnSelection], columns: Mapping[str, object], signals: Mapping[str, Signal]
) -> tuple[str, ...]:
    """Return a vector's names; none for a plain array, whose values have only their positions."""
    if _is_one_whole_column(selections):
        column = selections[0].column
        if not convention.strip_vector_prefix(column) and (
            signals[column].is_named_by_place or not signals[column].labels
        ):
            return ()
    return tuple(columns)


def _refuse_clocks(
    log: Log,
    roles: ColumnRoles,
    role: str,
    columns: Mapping[str, NDArray[Any]],
    signals: Mapping[str, Signal],
) -> None:
    """Refuse a clock or a counter that got into a vector by its prefix or by a glob."""

    def is_guessed_clock(name: str) -> bool:
        if name in roles.guessed and log.layout is Layout.ROWS:
            return clocks.is_clock_or_counter(name, signals[name])
        if name.startswith(tuple(roles.guessed)):  # Also a part of such a column, as `obs[3]`.
            return clocks.is_timestamp(Signal(columns[name][:PEEKED_ROWS]))
        return False

    if found := list(filter(is_guessed_clock, columns)):
        raise log.ambiguity_error(
            f"{listed(found)} runs like a clock or a counter, which is no part of the {role}: "
            "a policy would learn when a step was logged.",
            map_line(role, [name for name in columns if name not in found]),
            map_line(role, list(columns)),
        )
