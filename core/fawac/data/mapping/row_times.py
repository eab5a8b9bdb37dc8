"""Finds a table's clock, and reads each row's time from it."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from fawac.arrays import Indices
from fawac.data.mapping import clocks, convention
from fawac.data.mapping.file import Map
from fawac.data.mapping.lookup import Lookup
from fawac.data.mapping.row_keys import key_codes
from fawac.data.mapping.summer_time import without_summer_time
from fawac.data.signals import Log, Signal, Times


def time_column(lookup: Lookup, user_map: Map) -> str | None:
    """Return the map's `time` column, or with no such key one that has a usual name, or None."""
    if user_map.time:
        return lookup.column("time", user_map.time) if lookup.has(user_map.time) else None
    return convention.find_column(lookup.log, lookup.names, "time")


def read_clock(
    log: Log,
    name: str,
    signal: Signal,
    user_map: Map | None = None,
    table: Mapping[str, Signal] | None = None,
    keys: Sequence[str] = (),
) -> Times:
    """Return a table's clock in nanoseconds, shape [rows]. Local dates lose their summer time.

    Args:
        log: The log, for notes and error messages.
        name: The clock's column.
        signal: Its values.
        user_map: The map, for its `time_zone`.
        table: The columns that have been read, by name.
        keys: Those of them that tell tags or robots apart.

    Raises:
        DataError: It is not a time on every row, or an hour comes twice in no clear order.
    """
    if clocks.is_series(signal):
        times = clocks.nanoseconds(name, signal)
        if not (signal.is_local and clocks.is_calendar(times)):
            return times

        columns = table or {}
        keys = [key for key in keys if key in columns]

        @cache
        def series() -> Indices:
            return key_codes(log, columns, keys)[0] if keys else np.zeros(len(times), np.int32)

        readings = [each for each in columns.values() if not each.is_date]
        zone = user_map and user_map.time_zone
        return without_summer_time(log, name, times, zone or None, readings, series)

    row = signal.first_text_row() or int(np.argmax(~np.isfinite(signal.values.ravel())))
    is_one_value_a_row = signal.values.ndim == 1 and len(signal) > 0
    problem = "is not a time on every row. Write a number, or a date as 2026-03-09 23:59:30."
    raise log.error(name, problem, row if is_one_value_a_row else None)
