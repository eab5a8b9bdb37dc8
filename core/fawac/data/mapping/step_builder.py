"""Turns a log's rows into steps, by gathering the map's lists and evaluating its formulas."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import datetime, timezone
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fawac.arrays import Floats, Indices
from fawac.data.mapping import clocks, convention, streams
from fawac.data.mapping.file import Map, map_line
from fawac.data.mapping.lookup import ColumnSelection
from fawac.data.mapping.reshape import key_codes, read_clock, rows_by_code
from fawac.data.mapping.roles import FLAGS, ColumnRoles, assign_roles, unreadable_clock_note
from fawac.data.mapping.steps import Steps
from fawac.data.mapping.values import ValueReader
from fawac.data.precision import stack_columns
from fawac.data.signals import PEEKED_ROWS, SECOND, Layout, Log, Signal, Times, require_size
from fawac.errors import DataError
from fawac.names import Names, listed

Labels = dict[str, tuple[str, ...]]


def steps_of(log: Log, user_map: Map, labels: Labels) -> Iterator[Steps]:
    """Read the columns that a log's steps need, and check their values.

    Args:
        log: The log.
        user_map: The user's map.
        labels: The order in which earlier logs listed the parts of each column. This log's are
            added to it.

    Yields:
        All of its steps at once; or, for a table whose signals have different rates, each stretch
        that is aligned by itself.

    Raises:
        MissingSignalError: The log lacks a signal that is needed.
        DataError: A value is not usable, or the log can be read in more than one way.
        ConfigError: One of the map's formulas is not valid.
    """
    roles = assign_roles(log, user_map)
    signals = {n: _in_earlier_order(log, n, x, labels) for n, x in log.read(roles.columns).items()}
    if any(signal.times is not None for signal in signals.values()):
        yield _aligned_steps(log, roles, user_map, signals)
        return

    _require_equal_rows(log, roles, signals)
    if roles.time and not user_map.time and not clocks.is_series(signals[roles.time]):
        log.notes.append(unreadable_clock_note(roles.time))
        roles.time = None

    if roles.time and _has_slower_signals(roles, signals):
        times = read_clock(log, roles.time, signals.pop(roles.time))
        for rows in _stretches(log, roles, signals, times):
            timed = {n: replace(x.take(rows), times=times[rows]) for n, x in signals.items()}
            yield _aligned_steps(log, roles, user_map, timed)
        return

    time = read_clock(log, roles.time, signals[roles.time]) if roles.time else None
    yield _build_steps(log, roles, user_map, signals, time)


def _in_earlier_order(log: Log, name: str, signal: Signal, labels: Labels) -> Signal:
    """Order a column's parts as earlier logs did, so that `position[0]` is always one joint."""
    own = signal.labels
    if (
        not own
        or log.fawac_attributes is not None
        or (usual := labels.setdefault(name, own)) == own
    ):
        return signal
    if not set(usual) <= set(own):
        problem = f"holds {listed(own)}, where an earlier log's holds {listed(usual)}."
        raise log.error(name, f"{problem} Give logs from one kind of robot.")
    ordered = (*usual, *(label for label in own if label not in usual))
    return replace(signal, values=signal.values[:, list(map(own.index, ordered))], labels=ordered)


def _require_equal_rows(log: Log, roles: ColumnRoles, signals: Mapping[str, Signal]) -> None:
    rows = len(next(iter(signals.values()), ()))
    if not rows:
        raise DataError(f"{log.source} holds no steps.")
    for name, signal in signals.items():
        if len(signal) != rows:
            problem = f"has {len(signal):,} rows, but the observations have {rows:,}."
            raise log.error(name, f"{problem} Every signal needs one row a step.")


def _has_slower_signals(roles: ColumnRoles, signals: Mapping[str, Signal]) -> bool:
    holes = {
        name: x for name in roles.required_columns if (x := streams.empty_rows(signals[name])).any()
    }
    idle = [holes[name] for name in roles.columns_for("action") if name in holes]
    acted = ~np.logical_and.reduce(idle) if idle else slice(None)
    return any(streams.is_slower(x) or streams.is_slower(x[acted]) for x in holes.values())


def _stretches(
    log: Log, roles: ColumnRoles, signals: Mapping[str, Signal], times: Times
) -> Iterator[Indices]:
    """Rows between which a value may be carried: one robot's, in one episode."""
    everything = [np.arange(len(times))]
    for rows in rows_by_code(key_codes(log, signals, roles.keys)[0]) if roles.keys else everything:
        moves = np.diff(times[rows])
        if np.count_nonzero(moves < 0) > np.count_nonzero(moves > 0):
            rows = rows[::-1]
            moves = -moves[::-1]
        restarts = (moves < 0) & (times[rows[1:]] <= times.min() + streams.period(times[rows]))
        ends = restarts & (not clocks.is_calendar(times))
        for name in (
            column for flag in FLAGS[:3] for column in roles.columns_for(flag) if not roles.keys
        ):
            ends |= (signals[name].values[rows[:-1]] == 1) & (name not in roles.required_columns)
        yield from np.split(rows, np.flatnonzero(ends) + 1)


def _aligned_steps(
    log: Log, roles: ColumnRoles, user_map: Map, signals: dict[str, Signal]
) -> Steps:
    if not roles.columns_for("action"):
        raise DataError(f"{log.source}: the action needs a signal that says when each step is.")

    flag_columns = (column for flag in FLAGS for column in roles.columns_for(flag))
    needed = {*roles.required_columns, *roles.keys, *flag_columns}
    for name in set(signals) - needed:
        del signals[name]
    signals, time = streams.align(signals, roles.columns_for("action"), user_map)
    if not len(time):
        raise DataError(
            f"{log.source} holds no steps: {listed(roles.columns_for('action'))} has no values."
        )

    def describe_row(row: int) -> str:
        if clocks.is_calendar(time):
            moment = datetime.fromtimestamp(time[row] / SECOND, timezone.utc)
            return f"{moment:%Y-%m-%d %H:%M:%S.%f}"[:-3]
        return f"{time[row] / SECOND:g} s"

    roles = replace(roles, next_observations=[], step=None, peeked={})
    steps = _build_steps(replace(log, describe_row=describe_row), roles, user_map, signals, time)
    steps.is_aligned = True
    return steps


def _build_steps(
    log: Log, roles: ColumnRoles, user_map: Map, signals: dict[str, Signal], time: Times | None
) -> Steps:
    """Empties `signals`, so that their memory is free as soon as it can be."""
    values = ValueReader(log, roles, signals, may_be_missing=time is not None)
    vectors = {role: values.vector(role) for role in roles.vectors}
    if both := vectors["observation"].keys() & vectors["action"].keys():
        raise DataError(f"{log.source}: {listed(both)} cannot be both observation and action.")
    require_size(log.source, "observations", (values.rows, len(vectors["observation"])))
    _refuse_clocks(log, roles, vectors, signals)
    names = Names(*(_names(roles, role, vectors[role], signals) for role in vectors))

    arrays: dict[str, Any] = {f"{key}s": values.reward_or_cost(key) for key in ("reward", "cost")}
    arrays |= {flag: values.flag(flag) for flag in FLAGS if flag in roles.formulas}
    if roles.keys:
        arrays["key"], labels = key_codes(log, values.episode_keys(), roles.keys)
        arrays["key_labels"] = tuple(labels)
    if roles.step and clocks.is_series(signals[roles.step]):
        arrays["step"] = signals[roles.step].values.astype(np.float64, copy=False)
    if next_observations := values.next_observation(len(vectors["observation"])):
        arrays["next_observations"] = _matrix(roles.next_observations, next_observations, signals)

    for name in signals.keys() - {
        selection.column for selections in roles.vectors.values() for selection in selections
    }:
        del signals[name]
    for role in list(vectors):
        arrays[f"{role}s"] = _matrix(roles.vectors[role], vectors.pop(role), signals)
    signals.clear()
    return Steps(log, roles, user_map, names, missing=values.missing, time=time, **arrays)


def _matrix(
    selections: list[ColumnSelection], columns: dict[str, NDArray[Any]], signals: dict[str, Signal]
) -> Floats:
    whole = (
        signals[selections[0].column].values
        if selections == [ColumnSelection(selections[0].column)]
        else None
    )
    if whole is not None and whole.ndim == 2 and whole.dtype == np.float32:
        return np.require(whole, requirements=["C", "W"])
    return stack_columns(list(columns.values()))


def _names(
    roles: ColumnRoles, role: str, columns: Mapping[str, object], signals: Mapping[str, Signal]
) -> tuple[str, ...]:
    """Return a vector's names; none for a plain array, whose values have only their positions."""
    first, *others = roles.vectors[role]
    plain_array = not (
        others or convention.strip_vector_prefix(first.column) or signals[first.column].labels
    )
    return () if plain_array and first.part is None else tuple(columns)


def _refuse_clocks(
    log: Log,
    roles: ColumnRoles,
    vectors: Mapping[str, Mapping[str, NDArray[Any]]],
    signals: Mapping[str, Signal],
) -> None:
    """Unless the map names it, a clock or a counter got in by its prefix or by a glob."""
    for role, columns in vectors.items() if log.fawac_attributes is None else ():
        found = []
        for name, values in columns.items():
            if name in roles.guessed and log.layout is Layout.ROWS:
                found += [name] * clocks.is_clock_or_counter(name, signals[name])
            elif name in roles.guessed or name.startswith(tuple(roles.guessed)):
                found += [name] * clocks.is_timestamp(Signal(values[:PEEKED_ROWS]))
        if found:
            raise log.ambiguity_error(
                f"{listed(found)} runs like a clock or a counter, which is no part of the {role}: "
                "a policy would learn when a step was logged.",
                map_line(role, [name for name in columns if name not in found]),
                map_line(role, list(columns)),
            )
