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

INDEX = re.compile(r"(.+)\[\s*(-?\d{1,9}|(?:-?\d{1,9})?\s*:\s*(?:-?\d{1,9})?)\s*\]", re.DOTALL)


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
        dropped = {p.column for entry in ignored for p in self._find(entry) if p.part is None}
        self.names = [name for name in self.names if name not in dropped]

    def exact(self, name: str) -> str | None:
        """Return the column with this name, or else with the same `fold_name` name, or else None.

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
        entry = entry if entry in self.names else entry.strip().replace("`", "")
        if column := self.exact(entry):
            return [ColumnSelection(column)]
        if is_glob(entry) and (
            globbed := [ColumnSelection(n) for n in self.names if matches(n, entry)]
        ):
            return globbed
        if (indexed := INDEX.fullmatch(entry)) and (column := self.exact(indexed[1])):
            bounds = [int(x) if x.strip() else None for x in indexed[2].split(":")]
            return [ColumnSelection(column, slice(*bounds) if len(bounds) == 2 else bounds[0])]
        group = (f"{fold_name(entry)}.", f"{fold_name(entry)}[")
        if members := [
            ColumnSelection(name) for name in self.names if fold_name(name).startswith(group)
        ]:
            return members
        cuts = [at for at, character in enumerate(entry) if character in "./"]
        owners = ((self.exact(entry[:at]), entry[at + 1 :]) for at in reversed(cuts) if at)
        return next(([ColumnSelection(column, label)] for column, label in owners if column), [])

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
        """
        parts = self.log.parts
        selections = self._find(entry)
        if not selections:
            unusable = any(matches(name, entry) for name in self.log.unusable)
            hint = " It holds no numbers that a step can use." * unusable
            raise MissingSignalError(
                f"{self.log.source} has no signal {entry!r}, which the map's `{key}` names."
                f"{hint or suggestion(entry, self.names)} It holds {listed(self.names, 40)}. "
                "`fawac data map LOG` lists every signal."
            )
        return [
            ColumnSelection(parts[p.column], p.column) if p.column in parts else p
            for p in selections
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
    """Split what a pick means into single numbers.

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
    places = list(range(values.shape[1]))
    labelled = bool(signal.labels) and not isinstance(part, int | slice)
    if isinstance(part, str):
        exact = [at for at, label in enumerate(signal.labels) if label == part]
        places = exact or [at for at, label in enumerate(signal.labels) if matches(label, part)]
    elif part is not None:
        places = places[part if isinstance(part, slice) else slice(part, part + 1 or None)]
    if not places:
        held = listed(signal.labels) or f"{values.shape[1]} numbers a row, counted from 0"
        raise MissingSignalError(f"{log.source}: {column!r} has no part {part!r}. It holds {held}.")

    prefix = "" if log.parts else f"{column}."
    return {
        prefix + signal.labels[at] if labelled else f"{column}[{at}]": values[:, at]
        for at in places
    }
