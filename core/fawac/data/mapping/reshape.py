"""Reshapes a historian's long table, or a file for each topic, into signals with their times."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from fawac.arrays import Indices
from fawac.data.mapping import clocks, convention
from fawac.data.mapping.file import Map, map_line
from fawac.data.mapping.lookup import Lookup, MissingSignalError
from fawac.data.mapping.quality import is_quality_name, words_as_missing
from fawac.data.mapping.roles import episode_key_columns
from fawac.data.mapping.row_keys import require_no_empty_cell, rows_by_code, rows_by_key
from fawac.data.mapping.row_times import read_clock, time_column
from fawac.data.mapping.streams import times_of
from fawac.data.signals import Layout, Log, Signal, in_memory_log
from fawac.names import listed

UNIT_COLUMN = re.compile(r"(eng(ineering)?_?)?units?|uom|eu|einheit")
MOST_TAGS = 100_000
LEAST_DISTINCT_TIME_SHARE = 0.7  # Of one tag's distinct readings, if they are one plant's.


def pivot_long_table(log: Log, user_map: Map) -> Iterator[Log]:
    """Turn a long table, with one reading a row, into a signal for each of its tags.

    Args:
        log: Any log.
        user_map: The map, whose `signal` and `value` name the table's columns.

    Yields:
        A log for each robot or episode that the table names; or `log` itself, if it is no such
        table.

    Raises:
        DataError: A reading has no time or no tag, or several robots' readings are mixed.
    """
    lookup = Lookup(log, user_map.ignore)
    if user_map.signal is None or user_map.value is None or not lookup.has(user_map.signal):
        yield log
        return

    tag = lookup.column("signal", user_map.signal)
    value = lookup.column("value", user_map.value)
    time = lookup.column("time", user_map.time) if user_map.time else time_column(lookup, user_map)
    if time is None:
        raise log.ambiguity_error(
            "Nothing says when each reading was taken.", map_line("time", "a column")
        )

    unused = [name for name in lookup.names if name not in (tag, value, time)]
    # The map's `episode` may also name a tag, which is no column of the table.
    episode_columns = tuple(filter(lookup.has, user_map.episode))
    table_map = user_map.model_copy(update={"episode": episode_columns})
    keys = episode_key_columns(lookup, table_map, unused, log.peek().get)
    others = [name for name in unused if name not in keys and not is_quality_name(name)]
    units = [name for name in others if UNIT_COLUMN.fullmatch(convention.normalize_name(name))][:1]

    table = log.read(list(dict.fromkeys([tag, value, time, *keys, *units])))
    tag_codes, tag_names = _encode_tags(log, tag, table[tag])
    times = read_clock(log, time, table[time], user_map, table, [tag, *keys])
    readings = replace(table[value], times=times)

    for number, rows in enumerate(rows_by_key(log, table, keys, len(tag_codes)), start=1):
        signals = {}
        for positions in rows_by_code(tag_codes[rows]):
            tag_rows = rows[positions]
            name = tag_names[tag_codes[tag_rows[0]]]
            signals[name] = words_as_missing(readings.take(tag_rows))
            _require_one_plant(log, name, signals[name], tag_rows, others)
            if units and (words := table[units[0]].take(tag_rows).text) is not None:
                stated = tuple(words.unique().drop_null().to_pylist())
                signals[name] = replace(signals[name], units=stated)

        # Each key becomes a constant signal, so that the map finds it, and so that pieces of one
        # episode in two files can be joined.
        times = np.unique(times_of(readings)[rows])
        for key in keys:
            constant = table[key].take(np.full(len(times), rows[0]))
            signals[key] = replace(constant, times=times)

        source = f"{log.source} (part {number})" if keys else log.source
        notes = log.notes if number == 1 else []
        yield in_memory_log(source, signals, Layout.READINGS, notes=notes)


def _encode_tags(log: Log, column: str, signal: Signal) -> tuple[Indices, list[str]]:
    """Return each row's index among the distinct tags, and those tags, with their case kept."""
    if signal.text is None:
        codes, values = signal.categories()
        tag_names = [f"{value:.17g}" for value in values]
    else:
        encoded = signal.text.dictionary_encode()
        codes = encoded.indices.fill_null(-1).to_numpy()
        tag_names = encoded.dictionary.to_pylist()

    require_no_empty_cell(log, column, codes, "signal")
    if len(tag_names) > MOST_TAGS:
        problem = f"has more than {MOST_TAGS:,} different tags. Is it the right column?"
        raise log.error(column, problem)
    return codes, tag_names


def _require_one_plant(
    log: Log, name: str, signal: Signal, rows: Indices, other_columns: list[str]
) -> None:
    """Refuse a tag with several values at one time, unless only a coarse clock can be the cause.

    Args:
        log: The table.
        name: The tag.
        signal: Its readings.
        rows: Their rows in the table.
        other_columns: The table's unused columns, one of which may name robots.
    """
    times = times_of(signal)
    if (np.diff(times) > 0).all():
        return
    first_values = signal.values.reshape(len(signal), -1)[:, 0]
    readings = np.unique(np.rec.fromarrays([times, first_values]))
    distinct_times = np.unique(readings["f0"])  # NumPy's name for the first field.
    if len(distinct_times) >= LEAST_DISTINCT_TIME_SHARE * len(readings):
        return

    # Under a coarse clock the rows are in order, and each reading goes on from the one before.
    per_stamp = round(len(times) / len(distinct_times))
    to_next = np.abs(np.diff(first_values))
    lagged = (np.abs(first_values[n:] - first_values[:-n]) for n in range(2, per_stamp + 1))
    is_one_series = not any(2 * np.nanmedian(each) < np.nanmedian(to_next) for each in lagged)
    columns = log.read(other_columns) if other_columns else {}
    robot_columns = [
        column
        for column, each in columns.items()
        if not each.is_date and 1 < len(each.take(rows).categories()[1]) <= len(distinct_times)
    ]
    if robot_columns or not is_one_series or (np.diff(times) < 0).any():
        problem = f"{name!r} has several values at the same time, as if from several robots."
        fixes = [map_line("episode", [column]) for column in robot_columns or ["a column"]]
        raise log.ambiguity_error(problem, *fixes)


def as_readings(log: Log, user_map: Map) -> dict[str, Signal] | None:
    """Return every signal of a log with its times, or None if the log has no usable clock."""
    lookup = Lookup(log, user_map.ignore)
    if log.layout is Layout.READINGS:
        return log.read(lookup.names)
    if log.layout is not Layout.ROWS or (time := time_column(lookup, user_map)) is None:
        return None

    signals = log.read(list(dict.fromkeys([*lookup.names, time])))
    if not clocks.is_series(signals[time]):
        return None
    times = read_clock(log, time, signals.pop(time), user_map, signals)
    return {name: replace(signal, times=times) for name, signal in signals.items()}


def merge_files(folder: Path, files: Mapping[str, dict[str, Signal]], user_map: Map) -> Log:
    """Make one log from files that each hold some of the signals.

    Args:
        folder: Where the files are, which names the log.
        files: Each file's signals with their times, by the file's name.
        user_map: The map. In long tables, a tag in several files is one signal; otherwise such a
            name gets its file's name before it.

    Raises:
        MissingSignalError: Several files hold one tag for the same time.
    """
    file_counts = Counter(name for signals in files.values() for name in signals)
    merged: dict[str, Signal] = {}
    for file, signals in files.items():
        for name, signal in signals.items():
            if not user_map.signal:
                merged[f"{file}.{name}" if file_counts[name] > 1 else name] = signal
            elif name in merged:
                merged[name] = _concatenate_readings(folder, name, merged[name], signal)
            else:
                merged[name] = signal
    return in_memory_log(str(folder), merged, Layout.READINGS)


def _concatenate_readings(folder: Path, name: str, first: Signal, second: Signal) -> Signal:
    """Join one tag's readings from two files, whose times must not overlap."""
    first_times = times_of(first)
    second_times = times_of(second)
    if second_times.min() <= first_times.max() and second_times.max() >= first_times.min():
        raise MissingSignalError(
            f"{folder}: {listed([name])} is in several files for the same time. Give each "
            "run a folder of its own."
        )

    both = (first, second)
    is_bad = [np.zeros(len(each), bool) if each.is_bad is None else each.is_bad for each in both]
    return Signal(
        np.concatenate([first.values, second.values]),
        times=np.concatenate([first_times, second_times]),
        is_bad=np.concatenate(is_bad),
        units=(*first.units, *second.units),
    )
