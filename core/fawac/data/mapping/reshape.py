"""Reshapes a historian's long table, or a file for each topic, into signals with their times."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from fawac.arrays import Flags, Indices
from fawac.data.mapping import clocks, convention
from fawac.data.mapping.file import Map, map_line
from fawac.data.mapping.lookup import Lookup, MissingSignalError
from fawac.data.mapping.roles import episode_key_columns
from fawac.data.mapping.streams import times_of
from fawac.data.signals import Layout, Log, Signal, Times, in_memory_log
from fawac.names import listed

QUALITY = re.compile(r"(value_|data_|opc_)?(quality|status)(_code)?")
POOR_QUALITY = re.compile(r"bad|uncertain|questionable|invalid|error|fail")
GOOD_IN_OPC = 192  # The lowest quality code that OPC DA calls good.
MOST_TAGS = 100_000
LEAST_DISTINCT_TIME_SHARE = 0.7  # Of one tag's distinct readings, if they are one plant's.


def key_codes(
    log: Log, signals: Mapping[str, Signal], keys: Sequence[str]
) -> tuple[Indices, list[tuple[object, ...]]]:
    """Number the distinct combinations of some columns' values.

    Args:
        log: The log, for the error message.
        signals: The columns that have been read, by name.
        keys: The columns to combine.

    Returns:
        Each row's number, shape [rows]; and for each number, the values that it stands for.

    Raises:
        DataError: One of their cells is empty.
    """
    codes: Indices = np.zeros(0, np.int32)
    labels: list[tuple[object, ...]] = []
    for index, name in enumerate(keys):
        column_codes, values = signals[name].categories()
        _require_no_empty_cell(log, name, column_codes, "episode")
        if index == 0:
            codes = column_codes
            labels = [(value,) for value in values]
            continue

        # Pack each pair of codes into one number, and number the pairs that occur.
        count = len(values)
        codes, pairs = Signal(codes.astype(np.int64) * count + column_codes).categories()
        labels = [(*labels[pair // count], values[pair % count]) for pair in pairs]
    return codes, labels


def _require_no_empty_cell(log: Log, column: str, codes: Indices, meaning: str) -> None:
    """Refuse a code of -1 in a column that names each row's "episode" or "signal"."""
    is_empty = codes < 0
    if is_empty.any():
        problem = f"the cell is empty. Name the {meaning} on every row."
        raise log.error(column, problem, int(is_empty.argmax()))


def rows_by_code(codes: Indices) -> list[Indices]:
    """Return the rows of each code, in the order in which the codes first appear."""
    order = np.argsort(codes, kind="stable")
    boundaries = np.flatnonzero(np.diff(codes[order])) + 1
    return sorted(np.split(order, boundaries), key=lambda rows: rows[0])


def rows_by_key(
    log: Log, signals: Mapping[str, Signal], keys: Sequence[str], rows: int
) -> list[Indices]:
    """Return the rows of each episode key; with no key columns, all `rows` of them as one group.

    The other arguments, and the errors, are those of `key_codes`.
    """
    if not keys:
        return [np.arange(rows)]
    codes, _ = key_codes(log, signals, keys)
    return rows_by_code(codes)


def time_column(lookup: Lookup, user_map: Map) -> str | None:
    """Return the map's `time` column, or with no such key one that has a usual name, or None."""
    if user_map.time:
        return lookup.column("time", user_map.time) if lookup.has(user_map.time) else None
    return convention.find_column(lookup.log, lookup.names, "time")


def read_clock(log: Log, name: str, signal: Signal) -> Times:
    """Return a log's column `name`, whose values are `signal`, in nanoseconds: shape [rows].

    Raises:
        DataError: It is not a time on every row.
    """
    if clocks.is_series(signal):
        return clocks.nanoseconds(name, signal)

    row = signal.first_text_row() or int(np.argmax(~np.isfinite(signal.values.ravel())))
    is_one_value_a_row = signal.values.ndim == 1 and len(signal) > 0
    problem = "is not a time on every row. Write a number, or a date as 2026-03-09 23:59:30."
    raise log.error(name, problem, row if is_one_value_a_row else None)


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
    quality = next((n for n in unused if QUALITY.fullmatch(convention.normalize_name(n))), None)
    possible_robot_columns = [name for name in unused if name not in keys and name != quality]

    wanted = [tag, value, time, *keys] if quality is None else [tag, value, time, *keys, quality]
    table = log.read(list(dict.fromkeys(wanted)))
    readings = replace(table[value], times=read_clock(log, time, table[time]))
    if quality and (is_poor := _is_poor_quality(table[quality])).any():
        readings = replace(readings, values=np.where(is_poor, np.nan, readings.values))
        log.notes.append(f"{is_poor.sum():,} readings of poor {quality!r} count as missing.")

    tag_codes, tag_names = _encode_tags(log, tag, table[tag])
    for number, rows in enumerate(rows_by_key(log, table, keys, len(tag_codes)), start=1):
        signals = {}
        for positions in rows_by_code(tag_codes[rows]):
            tag_rows = rows[positions]
            name = tag_names[tag_codes[tag_rows[0]]]
            signals[name] = _words_as_missing(readings.take(tag_rows))
        _require_one_plant(log, signals, possible_robot_columns)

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

    _require_no_empty_cell(log, column, codes, "signal")
    if len(tag_names) > MOST_TAGS:
        problem = f"has more than {MOST_TAGS:,} different tags. Is it the right column?"
        raise log.error(column, problem)
    return codes, tag_names


def _is_poor_quality(quality: Signal) -> Flags:
    """Return whether each row's quality is poor. Numbers count only if they look like OPC's."""
    codes, levels = quality.categories()
    if quality.text is not None:
        is_poor = [bool(POOR_QUALITY.match(level)) for level in levels]
    else:
        is_opc = GOOD_IN_OPC in levels
        is_poor = [is_opc and level < GOOD_IN_OPC for level in levels]
    return np.array([*is_poor, False]).take(codes)  # An empty cell's code is -1.


def _words_as_missing(signal: Signal) -> Signal:
    """Drop a tag's text if it has numbers: then a word such as "I/O Timeout" is a lost reading."""
    if signal.text is None:
        return signal

    has_misread_numbers = signal.parse_problem and signal.first_text_row() is not None
    if has_misread_numbers or np.isnan(signal.values).all():
        return signal
    return replace(signal, text=None)


def _require_one_plant(log: Log, signals: Mapping[str, Signal], robot_columns: list[str]) -> None:
    """Refuse a tag that often has several values at one time, and suggest `robot_columns`."""
    for name, signal in signals.items():
        first_values = signal.values.reshape(len(signal), -1)[:, 0]
        readings = np.unique(np.rec.fromarrays([times_of(signal), first_values]))
        distinct_times = np.unique(readings["f0"])  # NumPy's name for the first field.
        if len(distinct_times) < LEAST_DISTINCT_TIME_SHARE * len(readings):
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
    times = clocks.nanoseconds(time, signals.pop(time))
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

    values = np.concatenate([first.values, second.values])
    return Signal(values, times=np.concatenate([first_times, second_times]))
