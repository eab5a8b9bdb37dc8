"""The types that every format yields: a log of named signals, read only when asked for."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fawac.errors import DataError

MAX_TRANSITIONS = 50_000_000
MAX_ARRAY_BYTES = 4 << 30
LARGEST_VALUE = 1e18  # Its square still fits float32.
PEEKED_ROWS = 2000  # The first rows of a table, from which the kinds of its columns are guessed.
BLOCK = 1 << 14  # Rows that stay in the processor's cache.
BLOCK_ROWS = 100_000  # In each of a log's `blocks`, where its format counts rows.
SECOND = 1_000_000_000  # In nanoseconds.
HOUR = 3600 * SECOND
DAY = 24 * HOUR

Times = NDArray[np.int64]  # In nanoseconds: a float cannot tell two of today's apart.


@dataclass(frozen=True)
class Signal:
    """One column of a log.

    Attributes:
        values: Shape [rows] or [rows, width]. NaN where a cell is empty or not a number.
        text: The cells as Arrow strings, where some are not numbers.
        labels: The log's own names for the columns of `values`.
        times: When each row was read, in nanoseconds, for a signal with a rate of its own.
        is_date: Whether `values` are nanoseconds since 1970.
        parse_problem: Why cells that look like numbers were left as text: "separators" for doubtful
            marks between digits, "lists" for ragged or broken lists; else "".
        is_local: Whether those dates were written with no time zone.
        is_bad: Which rows hold a reading that is known to be bad, and so is NaN. Unlike an empty
            cell, it is never passed over for an earlier one. None if no row does.
        units: Each unit that the log states for it.
        is_named_by_place: Whether its parts are called `[0]`, `[1]` and so on, despite `labels`.
    """

    values: NDArray[Any]
    text: Any = None
    labels: tuple[str, ...] = ()
    times: Times | None = None
    is_date: bool = False
    parse_problem: str = ""
    is_local: bool = False
    is_bad: NDArray[np.bool_] | None = None
    units: tuple[str, ...] = ()
    is_named_by_place: bool = False

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: NDArray[Any]) -> "Signal":
        """Return the signal at these row numbers, in their order."""
        text = None if self.text is None else self.text.take(rows)
        times = None if self.times is None else self.times[rows]
        is_bad = None if self.is_bad is None else self.is_bad[rows]
        return replace(self, values=self.values[rows], text=text, times=times, is_bad=is_bad)

    def first_text_row(self) -> int | None:
        """Return the first row that holds text other than a number, or None if none does."""
        if self.text is None:
            return None
        is_word = np.isnan(self.values) & np.asarray(self.text.is_valid())
        return int(is_word.argmax()) if is_word.any() else None

    def categories(self) -> tuple[NDArray[Any], list[Any]]:
        """Encode the signal as categories. Text is compared in lower case.

        Returns:
            Each row's index among the distinct values, or -1 where it is empty; and those values.
        """
        if self.text is not None:
            encoded = self.text.dictionary_encode()
            code_of_word: dict[str, int] = {}
            new_codes = [
                code_of_word.setdefault(word.lower(), len(code_of_word))
                for word in encoded.dictionary.to_pylist()
            ]
            old_codes = encoded.indices.fill_null(-1).to_numpy()
            codes = np.array([*new_codes, -1], np.int32)[old_codes]  # So -1 stays -1.
            return codes, list(code_of_word)

        # Ids come in long runs, so only the first row of each run is sorted.
        values = self.values.reshape(len(self), -1)[:, 0]
        starts = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]]))
        distinct, codes = np.unique(values[starts], return_inverse=True)
        codes = np.where(np.isnan(values[starts]), -1, codes).astype(np.int32)
        return np.repeat(codes, np.diff(starts, append=len(values))), distinct.tolist()


class EmptyLogError(DataError):
    """A file has no rows, as when a logger has only just begun it."""


class Layout(Enum):
    """How a format arranges its rows, which decides how far their order can be trusted."""

    ROWS = auto()  # As a logger or a database wrote them: they may be in any order, or repeated.
    ARRAYS = auto()  # In order by construction, with episodes end to end.
    EPISODES = auto()  # The format itself keeps episodes apart.
    READINGS = auto()  # Each signal with its own times, as made from a long table or many files.


@dataclass(frozen=True)
class Log:
    """One file's signals, or one episode's where a file keeps them apart.

    Attributes:
        source: The file, and the part of it, as messages name it.
        names: The signals that can be read.
        read: Reads the signals with the given names.
        layout: How its rows are arranged.
        peek: Reads the first rows of every column of a table; of other formats, nothing.
        describe_row: Says where a row is for a message, such as "line 12".
        unusable: What it holds that no step can use: images, settings and the like.
        fawac_attributes: For a file that fawac wrote, its text attributes; else None.
        parts: For such a file: each signal's name, and the array that holds it, "observations" or
            "actions".
        notes: What was repaired or left out. Each stage of reading adds to it.
        blocks: Yields its rows as several shorter logs, each to be read before the next is taken.
            It is None if the log is short, or its format can only be read whole.
        aliases: For a signal that is named by its place in a list, as `position0` is: the signal
            that holds the same values under its joint's name, `position['pan']`.
        unreadable: For each topic that cannot be decoded, why not, and what to do.
        step_seconds: The time between steps, where the log states it.
    """

    source: str
    names: Sequence[str]
    read: Callable[[Sequence[str]], dict[str, Signal]]
    layout: Layout
    peek: Callable[[], dict[str, Signal]] = dict
    describe_row: Callable[[int], str] = "row {}".format
    unusable: Sequence[str] = ()
    fawac_attributes: Mapping[str, str] | None = None
    parts: Mapping[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    blocks: Callable[[], Iterable["Log"]] | None = None
    aliases: Mapping[str, str] = field(default_factory=dict)
    unreadable: Mapping[str, str] = field(default_factory=dict)
    step_seconds: float | None = None

    @property
    def is_from_fawac(self) -> bool:
        """Whether fawac wrote the file, by converting a log or by recording."""
        return self.fawac_attributes is not None

    @property
    def own_names(self) -> list[str]:
        """The signals' names, without any `next_x` that only repeats `x` a row later."""
        names = dict.fromkeys(self.names)
        next_names = {f"next_{name}" for name in names}
        return [name for name in names if name not in next_names]

    def error(self, name: str, problem: str, row: int | None = None) -> DataError:
        """Return an error about the signal `name`, which says where `row` is if one is given."""
        where = "" if row is None else f", {self.describe_row(row)}"
        return DataError(f"{self.source}: {name!r}{where}: {problem}")

    def ambiguity_error(self, problem: str, *lines: str) -> DataError:
        """Return an error that says `problem`, and offers `lines` of a map that settle it."""
        return ambiguity_error(self.source, problem, *lines)


def ambiguity_error(source: str, problem: str, *lines: str) -> DataError:
    """Return the error for a log that can be read in more than one way.

    Args:
        source: The log, as messages name it.
        problem: What is unclear, in whole sentences.
        *lines: Lines for a map, any one of which settles it.
    """
    choice = "this line" if len(lines) == 1 else "one of these lines"
    shown = "".join(f"\n    {line}" for line in lines)
    return DataError(
        f"{source}: {problem} Put {choice} in a map, and give it with --map FILE:{shown}\n"
        "`fawac data map LOG` prints a map to start from."
    )


def in_memory_log(source: str, signals: Mapping[str, Signal], layout: Layout, **rest: Any) -> Log:
    """Return a log of signals that are already in memory. `rest` sets its other fields."""
    return Log(source, list(signals), lambda names: {n: signals[n] for n in names}, layout, **rest)


def unique_names(names: Sequence[str]) -> list[str]:
    """Number each repeat of a name, as in `Time`, `Time #2`. A CSV file is read by these too."""
    seen: Counter[str] = Counter()
    unique = []
    for name in names:
        seen[name] += 1
        unique.append(f"{name} #{seen[name]}" if name and seen[name] > 1 else name)
    return unique


class Derived(NamedTuple):
    """A column that is worked out from others: `compute` is given the signals of `inputs`."""

    inputs: Sequence[str]
    compute: Callable[..., Signal]


def with_derived(log: Log, columns: Mapping[str, Derived]) -> Log:
    """Return a table with these columns, in place of any that it has under their names."""
    if not columns:
        return log

    def derive(name: str, signals: Mapping[str, Signal]) -> Signal:
        if name not in columns:
            return signals[name]
        inputs, compute = columns[name]
        return compute(*(signals[each] for each in inputs))

    def read(names: Sequence[str]) -> dict[str, Signal]:
        inputs = [
            each for name in names for each in (columns[name][0] if name in columns else [name])
        ]
        signals = log.read(list(dict.fromkeys(inputs)))
        return {name: derive(name, signals) for name in names}

    @cache
    def peek() -> dict[str, Signal]:
        signals = log.peek()
        return {name: derive(name, signals) for name in {**signals, **columns}}

    def blocks() -> Iterable[Log]:
        return (with_derived(block, columns) for block in (log.blocks or list)())

    names = [*log.names, *(name for name in columns if name not in log.names)]
    return replace(log, names=names, read=read, peek=peek, blocks=blocks if log.blocks else None)


def require_size(source: str, key: str, shape: Sequence[int]) -> None:
    """Refuse an array that is too large, by its declared shape, before any memory is set aside.

    Args:
        source: The log, for the message.
        key: The array's name, for the message.
        shape: Its shape, rows first.

    Raises:
        DataError: It has more than MAX_TRANSITIONS rows, or MAX_ARRAY_BYTES as float32.
    """
    rows = shape[0] if shape else 0
    size_bytes = math.prod(shape) * np.dtype(np.float32).itemsize
    if rows > MAX_TRANSITIONS or size_bytes > MAX_ARRAY_BYTES:
        raise DataError(
            f"{source}: {key!r} has shape {tuple(shape)}, past the limit of {MAX_TRANSITIONS:,} "
            f"rows and {MAX_ARRAY_BYTES >> 30} GiB an array. Use a part of the data."
        )
