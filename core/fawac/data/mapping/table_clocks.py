"""Makes sense of a table with several clock columns: a date and a time, or a time for each tag."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fawac.arrays import Indices
from fawac.data.mapping import clocks, convention, streams
from fawac.data.mapping.companions import paired_by_name, paired_by_place, without_repeat_number
from fawac.data.mapping.file import Map
from fawac.data.mapping.lookup import Lookup, fold_name
from fawac.data.mapping.quality import words_as_missing
from fawac.data.mapping.row_times import read_clock
from fawac.data.signals import DAY, Derived, Layout, Log, Signal, Times, with_derived

# In a column's name, as `normalize_name` spells it.
TIME_WORDS = re.compile(
    r"(^|_)(date_?time|time_?stamp|time|stamp|ts|t|zeit)(_(s|ms|us|ns))?(?=_|$)"
)
DURATION_WORDS = re.compile(r"elapsed|duration|uptime|runtime")


def with_date_and_time_joined(log: Log, user_map: Map) -> Log:
    """Add the date from the column beside it to each column that holds only the time of day."""
    peeked = log.peek()
    names = list(peeked)
    times = [name for name in names if _is_time_of_day(name, peeked[name])]
    dates = [name for name in names if _days_in(name, peeked[name]) is not None] if times else []
    if not dates:
        return log

    def join(name: str, date: Signal, time: Signal) -> Signal:
        days = _days_in(name, date)
        if days is None or not clocks.is_series(time):  # It is refused later, by its line.
            return time if days is not None else date
        since_midnight = time.values % DAY
        if not np.ptp(days) and np.ptp(time.values) < DAY:  # The date may be that of the start.
            since_midnight = time.values - time.values.min() // DAY * DAY
        return Signal(days + since_midnight, is_date=True, is_local=True)

    columns = {}
    for time in times:
        date = min(dates, key=lambda name: abs(names.index(name) + 0.5 - names.index(time)))
        columns[time] = Derived([date, time], partial(join, date))
        if fold_name(date) == fold_name(user_map.time or ""):
            columns.setdefault(date, columns[time])
    return with_derived(log, columns)


def _is_time_of_day(name: str, signal: Signal) -> bool:
    if not (signal.is_date and clocks.is_series(signal)) or clocks.is_calendar(signal.values):
        return False
    return not DURATION_WORDS.search(name.lower())


def _days_in(name: str, signal: Signal) -> Times | None:
    """Return each row's midnight, if a column holds dates alone, also as numbers like 20260412."""
    if not clocks.is_series(signal):
        return None
    values = signal.values
    if signal.is_date:
        return values if clocks.is_calendar(values) and not (values % DAY).any() else None
    if "dat" not in name.lower() or values.min() < 2001_01_01 or values.max() > 2096_12_31:
        return None
    years, month_and_day = np.divmod(values.astype(np.int64), 1_00_00)
    months = (12 * (years - 1970) + month_and_day // 100 - 1).astype("datetime64[M]")
    return np.asarray(
        months.astype("datetime64[ns]").view(np.int64) + (month_and_day % 100 - 1) * DAY
    )


def with_own_clocks(log: Log, user_map: Map) -> Log:
    """Turn a table with a time column for each tag into signals that each have their own times.

    A table stays as it is if it also has a clock for whole rows, or the tags' clocks agree.
    """
    peeked = log.peek()
    times = [name for name in peeked if TIME_WORDS.search(without_repeat_number(name))]
    if len(times) < 2:
        return log
    times = [name for name in times if _is_clock(peeked[name])]
    others = [name for name in peeked if name not in times]
    clock_of = paired_by_name(times, others, TIME_WORDS) or paired_by_place(
        list(peeked), times, usually_follow=False
    )
    own = list(dict.fromkeys(clock_of.values()))
    row_clock = user_map.time or convention.find_column(
        log, [x for x in times if x not in own], "time"
    )
    if len(own) < 2 or (row_clock and Lookup(log).exact(row_clock) not in (None, *own)):
        return log

    table = log.read(own)
    rows = {name: np.flatnonzero(~streams.empty_rows(table[name])) for name in own}
    moments = {name: _own_times(log, user_map, name, table[name], rows[name]) for name in own}
    if _agree(list(moments.values())):
        return log

    def read(names: Sequence[str]) -> dict[str, Signal]:
        signals = {}
        for name, signal in log.read(names).items():
            if name not in clock_of and user_map.formulas_with(name) and _varies(signal):
                problem = f"has no time column, as other tags do. Add one named '{name} Time'."
                raise log.error(name, problem)
            clock = clock_of.get(name, own[0])
            signals[name] = replace(
                words_as_missing(signal.take(rows[clock])), times=moments[clock]
            )
        return signals

    log.notes.append("Each tag has its own time column, and was read by that.")
    return Log(log.source, others, read, Layout.READINGS, notes=log.notes)


def _varies(signal: Signal) -> bool:
    return signal.values.ndim > 1 or len(signal.categories()[1]) > 1


def _is_clock(signal: Signal) -> bool:
    """Return whether a column is a clock where it is filled, since tags differ in length."""
    filled = signal.take(np.flatnonzero(~streams.empty_rows(signal)))
    if signal.is_date or clocks.is_clock(filled):
        return True
    return clocks.is_series(filled) and len(filled) > 1 and bool((np.diff(filled.values) > 0).all())


def _own_times(log: Log, user_map: Map, name: str, signal: Signal, rows: Indices) -> Times:
    """Return the times in a tag's clock, at the `rows` in which it is filled."""
    if not len(rows):
        return np.zeros(0, np.int64)
    filled = replace(log, describe_row=lambda row: log.describe_row(int(rows[row])))
    return read_clock(filled, name, signal.take(rows), user_map)


def _agree(moments: list[Times]) -> bool:
    """Return whether clocks are within half a period of each other in every row."""
    first, *others = moments
    tolerance = streams.period(first) / 2
    return all(len(x) == len(first) and (np.abs(x - first) <= tolerance).all() for x in others)
