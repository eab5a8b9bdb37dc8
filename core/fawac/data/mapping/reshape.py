"""Reshapes logs of readings, not steps: a historian's long table, or a file for each topic."""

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
GOOD_IN_OPC = 192
MOST_TAGS = 100_000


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
    for place, name in enumerate(keys):
        own, values = signals[name].categories()
        if (empty := np.flatnonzero(own < 0)).size:
            raise log.error(
                name, "the cell is empty. Name the episode on every row.", int(empty[0])
            )
        if not place:
            codes = own
            labels = [(value,) for value in values]
            continue

        codes, pairs = Signal(codes.astype(np.int64) * len(values) + own).categories()
        labels = [(*labels[pair // len(values)], values[pair % len(values)]) for pair in pairs]
    return codes, labels


def rows_by_code(codes: Indices) -> list[Indices]:
    """Return the rows of each code, in the order in which the codes first appear."""
    order = np.argsort(codes, kind="stable")
    return sorted(np.split(order, np.flatnonzero(np.diff(codes[order])) + 1), key=lambda x: x[0])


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
    if not clocks.is_series(signal):
        row = signal.first_text_row() or int(np.argmax(~np.isfinite(signal.values.ravel())))
        problem = "is not a time on every row. Write a number, or a date as 2026-03-09 23:59:30."
        raise log.error(name, problem, row if signal.values.ndim == 1 and len(signal) else None)
    return clocks.nanoseconds(name, signal)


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
    free = [name for name in lookup.names if name not in (tag, value, time)]
    in_table = user_map.model_copy(update={"episode": tuple(filter(lookup.has, user_map.episode))})
    keys = episode_key_columns(lookup, in_table, free, log.peek().get)
    quality = [name for name in free if QUALITY.fullmatch(convention.normalize_name(name))][:1]

    table = log.read(list(dict.fromkeys([tag, value, time, *keys, *quality])))
    readings = replace(table[value], times=read_clock(log, time, table[time]))
    if quality and (poor := _is_poor_quality(table[quality[0]])).any():
        readings = replace(readings, values=np.where(poor, np.nan, readings.values))
        log.notes.append(f"{poor.sum():,} readings of poor {quality[0]!r} count as missing.")

    tags, tag_names = _tags(log, tag, table[tag])
    episodes = rows_by_code(key_codes(log, table, keys)[0]) if keys else [np.arange(len(tags))]
    for number, rows in enumerate(episodes, start=1):
        signals = {
            tag_names[tags[rows[own[0]]]]: _numeric(readings.take(rows[own]))
            for own in rows_by_code(tags[rows])
        }
        _require_one_plant(log, signals, [name for name in free if name not in keys + quality])
        # So that the map finds them, and pieces of one episode in two files can be joined.
        stamps = np.unique(times_of(readings)[rows])
        for key in keys:
            signals[key] = replace(table[key].take(rows[:1].repeat(len(stamps))), times=stamps)
        source = f"{log.source} (part {number})" if keys else log.source
        yield in_memory_log(
            source, signals, Layout.READINGS, notes=log.notes if number == 1 else []
        )


def _tags(log: Log, name: str, signal: Signal) -> tuple[Indices, list[str]]:
    if signal.text is None:
        codes, values = signal.categories()
        tag_names = [f"{value:.17g}" for value in values]
    else:
        encoded = signal.text.dictionary_encode()
        codes = encoded.indices.fill_null(-1).to_numpy()
        tag_names = encoded.dictionary.to_pylist()
    if (empty := np.flatnonzero(codes < 0)).size:
        raise log.error(name, "the cell is empty. Name the signal on every row.", int(empty[0]))
    if len(tag_names) > MOST_TAGS:
        raise log.error(
            name, f"has more than {MOST_TAGS:,} different tags. Is it the right column?"
        )
    return codes, tag_names


def _is_poor_quality(quality: Signal) -> Flags:
    codes, kinds = quality.categories()
    if quality.text is not None:
        poor = [bool(POOR_QUALITY.match(kind)) for kind in kinds]
    else:
        poor = [GOOD_IN_OPC in kinds and kind < GOOD_IN_OPC for kind in kinds]
    return np.array([*poor, False]).take(codes)


def _numeric(signal: Signal) -> Signal:
    """Among a tag's numbers, a word such as "I/O Timeout" is a missing reading."""
    if signal.text is None or (signal.parse_problem and signal.first_text_row() is not None):
        return signal
    return signal if np.isnan(signal.values).all() else replace(signal, text=None)


def _require_one_plant(log: Log, signals: Mapping[str, Signal], others: list[str]) -> None:
    for name, signal in signals.items():
        pairs = np.unique(
            np.rec.fromarrays([times_of(signal), signal.values.reshape(len(signal), -1)[:, 0]])
        )
        if len(np.unique(pairs["f0"])) < 0.7 * len(pairs):
            problem = f"{name!r} has several values at the same time, as if from several robots."
            raise log.ambiguity_error(
                problem, *(map_line("episode", [x]) for x in others or ["a column"])
            )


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


def merge_files(folder: Path, parts: Mapping[str, dict[str, Signal]], user_map: Map) -> Log:
    """Make one log from files that each hold some of the signals.

    Args:
        folder: Where the files are, which names the log.
        parts: Each file's signals with their times, by the file's name.
        user_map: The map. In long tables, a tag in several files is one signal; otherwise such a name
            gets its file's name before it.

    Raises:
        MissingSignalError: Several files hold one tag for the same time.
    """
    counts = Counter(name for signals in parts.values() for name in signals)
    pool: dict[str, Signal] = {}
    for part, signals in parts.items():
        for name, signal in signals.items():
            if not user_map.signal:
                pool[f"{part}.{name}" if counts[name] > 1 else name] = signal
            elif name not in pool:
                pool[name] = signal
            elif times_of(signal).min() > times_of(pool[name]).max() or (
                times_of(signal).max() < times_of(pool[name]).min()
            ):
                both = (pool[name], signal)
                values = np.concatenate([each.values for each in both])
                pool[name] = Signal(values, times=np.concatenate([*map(times_of, both)]))
            else:
                raise MissingSignalError(
                    f"{folder}: {listed([name])} is in several files for the same time. Give each "
                    "run a folder of its own."
                )
    return in_memory_log(str(folder), pool, Layout.READINGS)
