"""Finds what a map's entry names: a column, a glob, a group, or a part of a column of lists."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Any, NamedTuple

from numpy.typing import NDArray

from fawac.data.signals import Log, Signal
from fawac.errors import DataError
from fawac.names import listed, suggestion

# A name with an index or a slice: `pose[2]`, `pose[0:2]`.
INDEX = re.compile(r"(.+)\[\s*(-?\d{1,9}|(?:-?\d{1,9})?\s*:\s*(?:-?\d{1,9})?)\s*\]", re.DOTALL)
BY_NAME = "['"  # Marks a signal that goes by its joint's name, as `position['pan']` does.


class MissingSignalError(DataError):
    """A log lacks a signal that is needed."""


class ColumnSelection(NamedTuple):
    """A column, and the part of it that is meant.

    Attributes:
        column: The column's name.
        part: An index, a slice or a glob of its labels; None for all of it.
    """

    column: str
    part: int | slice | str | None = None


@lru_cache(maxsize=1 << 14)
def fold_name(name: str) -> str:
    """Return a name in a form that ignores case, spaces against `_`, and `/` against `.`."""
    name = unicodedata.normalize("NFKC", name).casefold().strip().lstrip("/")
    return re.sub(r"[\s_]+", "_", name).replace("/", ".")


def is_glob(entry: str) -> bool:
    """Return whether a map's entry has a wildcard."""
    return "*" in entry or "?" in entry


def matches(name: str, pattern: str) -> bool:
    """Return whether a name fits a glob. Only `*` and `?` are wild: [] hold indices and units."""
    return fnmatchcase(fold_name(name), fold_name(pattern).replace("[", "[[]"))


class Lookup:
    """Resolves a map's entries to one log's columns.

    Args:
        log: The log.
        ignored: Entries whose columns are treated as absent.
        computed: The names of the signals that the map computes.

    Attributes:
        names: The columns that can be found.
        duplicates: The names that several of the log's columns share.
    """

    def __init__(self, log: Log, ignored: Sequence[str] = (), computed: Iterable[str] = ()) -> None:
        self.log = log
        self.duplicates = {name for name, count in Counter(log.names).items() if count > 1}
        self.names = list(dict.fromkeys([*log.names, *log.parts, *computed]))
        ignored_columns = {
            selection.column
            for entry in ignored
            for selection in self._find(entry)
            if selection.part is None
        }
        self.names = [name for name in self.names if name not in ignored_columns]

    def exact(self, name: str) -> str | None:
        """Return the column with this name, if need be ignoring what `fold_name` does; or None.

        Raises:
            DataError: Several columns have that folded name.
        """
        if name in self.names:
            return name
        alike = [each for each in self.names if fold_name(each) == fold_name(name)]
        if len(alike) > 1:
            raise DataError(
                f"{self.log.source}: {name!r} could be any of {listed(alike)}. Spell it exactly."
            )
        return alike[0] if alike else None

    def _find(self, entry: str) -> list[ColumnSelection]:
        """Try an entry as a name, a glob, an index, a group's prefix, then `column.label`."""
        if entry not in self.names:
            entry = entry.strip().replace("`", "")
        if column := self.exact(entry):
            return [ColumnSelection(column)]
        return (
            self._find_glob(entry)
            or self._find_index(entry)
            or self._find_group(entry)
            or self._find_label(entry)
        )

    def _find_glob(self, entry: str) -> list[ColumnSelection]:
        """Resolve an entry such as `motor_*`."""
        if not is_glob(entry):
            return []
        return [
            ColumnSelection(name) for name in self._without_twins(entry) if matches(name, entry)
        ]

    def _without_twins(self, entry: str) -> list[str]:
        """Return the names, without `['pan']` beside `[0]` unless the entry is of that kind."""
        return [name for name in self.names if BY_NAME not in name or BY_NAME in entry]

    def _find_index(self, entry: str) -> list[ColumnSelection]:
        """Resolve an entry such as `pose[2]` or `pose[0:2]`."""
        indexed = INDEX.fullmatch(entry)
        if not indexed:
            return []
        name, index = indexed.groups()
        column = self.exact(name)
        if not column:
            return []

        bounds = [int(bound) if bound.strip() else None for bound in index.split(":")]
        return [ColumnSelection(column, slice(*bounds) if ":" in index else bounds[0])]

    def _find_group(self, entry: str) -> list[ColumnSelection]:
        """Resolve an entry such as `/cmd_vel.linear`, to every column under it."""
        prefixes = (f"{fold_name(entry)}.", f"{fold_name(entry)}[")
        names = self._without_twins(entry)
        return [ColumnSelection(name) for name in names if fold_name(name).startswith(prefixes)]

    def _find_label(self, entry: str) -> list[ColumnSelection]:
        """Resolve an entry such as `pose.x`, by the longest column name that it begins with."""
        for split_at in reversed(range(1, len(entry))):
            if entry[split_at] in "./" and (column := self.exact(entry[:split_at])):
                return [ColumnSelection(column, entry[split_at + 1 :])]
        return []

    def has(self, entry: str) -> bool:
        """Return whether an entry names any column."""
        return bool(self._find(entry))

    def find(self, key: str, entry: str) -> list[ColumnSelection]:
        """Return all that an entry names.

        Args:
            key: The map's key that holds the entry, for the error message.
            entry: A name, a glob, a group or a part of a column.

        Raises:
            MissingSignalError: It names nothing.
            DataError: It names a topic that cannot be decoded.
        """
        selections = self._find(entry)
        if not selections:
            for topic, problem in self.log.unreadable.items():
                if f"{fold_name(entry.strip('`'))}.".startswith(f"{fold_name(topic)}."):
                    raise DataError(problem)
            if any(matches(name, entry) for name in self.log.unusable):
                hint = " It holds no numbers that a step can use."
            else:
                hint = suggestion(entry, self.names)
            raise MissingSignalError(
                f"{self.log.source} has no signal {entry!r}, which the map's `{key}` names."
                f"{hint} It holds {listed(self.names, 40)}. "
                "`fawac data map LOG` lists every signal, and the lines that a long table needs."
            )

        # In a file that fawac wrote, a signal is a labelled part of `observations` or `actions`.
        owners = self.log.parts
        return [
            ColumnSelection(owners[each.column], each.column) if each.column in owners else each
            for each in selections
        ]

    def find_all(self, key: str, entries: Iterable[str]) -> list[ColumnSelection]:
        """Return all that several entries name, in their order. See `find`."""
        return [selection for entry in entries for selection in self.find(key, entry)]

    def column(self, key: str, entry: str) -> str:
        """Return the one whole column that an entry names. The arguments are those of `find`.

        Raises:
            DataError: It names none, several, or only a part of one.
        """
        selections = self.find(key, entry)
        if len(selections) > 1 or selections[0].part is not None:
            raise DataError(f"{self.log.source}: `{key}` must name one column, unlike {entry!r}.")
        return selections[0].column


def elements(
    log: Log, selection: ColumnSelection, signals: Mapping[str, Signal]
) -> dict[str, NDArray[Any]]:
    """Split a selection into columns of one number a row.

    Args:
        log: The log that the signals are from.
        selection: A column, or a part of one.
        signals: The columns that have been read, by name.

    Returns:
        Each number's values, shape [rows], under the name by which a controller gives it.

    Raises:
        MissingSignalError: The column has no such part.
    """
    column, part = selection
    signal = signals[column]
    if signal.values.ndim == 1 and part in (None, 0, -1):
        return {column if part is None else f"{column}[0]": signal.values}

    values = signal.values.reshape(len(signal), -1 if len(signal) else 1)
    width = values.shape[1]
    indices = _selected_indices(part, signal.labels, width)
    if not indices:
        held = listed(signal.labels) or f"{width} numbers a row, counted from 0"
        raise MissingSignalError(f"{log.source}: {column!r} has no part {part!r}. It holds {held}.")

    by_place = isinstance(part, int | slice) or (part is None and signal.is_named_by_place)
    if by_place or not signal.labels:
        return {f"{column}[{index}]": values[:, index] for index in indices}

    prefix = "" if log.parts else f"{column}."  # In fawac's own files, labels are whole names.
    return {prefix + signal.labels[index]: values[:, index] for index in indices}


def _selected_indices(
    part: int | slice | str | None, labels: Sequence[str], width: int
) -> list[int]:
    """Return the positions that a `ColumnSelection.part` means; none if it is out of range."""
    if isinstance(part, str):
        exact = [index for index, label in enumerate(labels) if label == part]
        return exact or [index for index, label in enumerate(labels) if matches(label, part)]

    indices = list(range(width))
    if isinstance(part, int):
        return [indices[part]] if -width <= part < width else []
    return indices if part is None else indices[part]
