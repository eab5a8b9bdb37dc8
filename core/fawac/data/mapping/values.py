"""Takes the numbers that a plan asks for from a log's signals, and checks each one."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fawac.arrays import Flags, Floats
from fawac.data.mapping.expression import Expression, TextValue, Value
from fawac.data.mapping.file import map_line, toml_value
from fawac.data.mapping.lookup import ColumnSelection, MissingSignalError, elements
from fawac.data.mapping.roles import ColumnRoles
from fawac.data.signals import LARGEST_VALUE, Layout, Log, Signal
from fawac.errors import DataError
from fawac.names import listed


def _are_in_range(values: NDArray[Any]) -> bool:
    return bool(values.min() > -LARGEST_VALUE and values.max() < LARGEST_VALUE)


class ValueReader:
    """Gives a log's observation, action, reward, cost and flags as checked arrays.

    Its methods raise a DataError that names the signal and the row of a value that is not usable.

    Args:
        log: The log, for notes and error messages.
        roles: The role of each column.
        signals: The columns that have been read. Computed ones are added to it.
        may_be_missing: Whether a step with an absent value is noted in `missing`, and not refused.
            That suits a log with a clock.

    Attributes:
        rows: The number of steps.
        missing: Whether each step lacks a value, shape [rows]; None while none does.
    """

    def __init__(
        self, log: Log, roles: ColumnRoles, signals: dict[str, Signal], may_be_missing: bool
    ) -> None:
        self.log = log
        self.roles = roles
        self.signals = signals
        self.rows = len(next(iter(signals.values())))
        self.may_be_missing = may_be_missing
        self.missing: Flags | None = None
        self._reported: set[str] = set()

    def _signal(self, column: str) -> Signal:
        if column not in self.signals:
            self.signals[column] = Signal(self._evaluate(self.roles.computed[column]))
        return self.signals[column]

    def _numbers(self, selection: ColumnSelection) -> dict[str, NDArray[Any]]:
        signal = self._signal(selection.column)
        if (row := signal.first_text_row()) is not None:
            raise self._not_a_number(selection.column, signal, row)
        return elements(self.log, selection, self.signals)

    def _not_a_number(self, name: str, signal: Signal, row: int) -> DataError:
        cell = repr(signal.text[row].as_py()[:40])
        place = self.log.describe_row(row)
        if signal.parse_problem == "separators":
            problem = (
                f"{name!r}, {place}: {cell} may have a thousands separator or a decimal comma. "
                "Numbers need one decimal mark throughout."
            )
            return self.log.ambiguity_error(
                problem, map_line("decimal", "."), map_line("decimal", ",")
            )
        if signal.parse_problem == "lists":
            problem = (
                "its lists are cut short, or differ in length. Give every step the same values."
            )
            return self.log.error(name, problem)
        fix = "Write a plain number" if self.log.layout is Layout.ROWS else "Store numbers"
        return self.log.error(name, f"{cell} is not a number. {fix}, or remove that episode.", row)

    def _note_missing(self, name: str, holes: Flags) -> None:
        if holes.all():
            raise self.log.ambiguity_error(
                f"{name!r} has no value at any step, or none that is fresh enough.",
                map_line(f"stale_seconds.{toml_value(name)}", 60),
            )
        if name not in self._reported:
            self._reported.add(name)
            self.log.notes.append(
                f"{name!r} is missing or stale at {holes.sum():,} steps. They were left out, and "
                "an episode ends where they were."
            )
        self.missing = holes if self.missing is None else self.missing | holes

    def _require_usable(self, name: str, values: NDArray[Any], finite: bool = True) -> None:
        if values.dtype.kind != "f" or _are_in_range(values):
            return
        unknown = np.isnan(values)
        invalid = ~(np.abs(values) < LARGEST_VALUE) if finite else unknown.copy()
        if self.missing is not None:
            invalid &= ~(unknown & self.missing)
        if invalid.any():
            row = int(invalid.argmax())
            value = "NaN" if unknown[row] else f"{values[row]:g}"
            problem = f"holds {value}, not a usable number. Repair it, or remove that episode."
            raise self.log.error(name, problem, row)

    def _checked_numbers(self, selection: ColumnSelection, finite: bool) -> dict[str, NDArray[Any]]:
        found = self._numbers(selection)
        whole = self.signals[selection.column].values
        unnamed = not self.signals[selection.column].labels
        if selection.part is None and whole.dtype.kind == "f" and _are_in_range(whole):
            return found
        for name, values in found.items():
            read = selection.column not in self.roles.computed
            if self.may_be_missing and read and (holes := np.isnan(values)).any():
                self._note_missing(selection.column, holes)
            self._require_usable(selection.column if unnamed else name, values, finite)
        return found

    def vector(self, role: str) -> dict[str, NDArray[Any]]:
        """Return each value of the "observation" or the "action" by its name, shape [rows]."""
        columns: dict[str, NDArray[Any]] = {}
        for selection in self.roles.vectors[role]:
            found = self._checked_numbers(selection, finite=True)
            if twice := columns.keys() & found.keys():
                raise DataError(f"The map's `{role}` has {listed(twice)} twice. List it once.")
            columns |= found
        return columns

    def next_observation(self, size: int) -> dict[str, NDArray[Any]]:
        """Return each value of the next observation by its name, or nothing if the log lacks it.

        They are not checked: logs often leave them unfilled, and the next rows say the same.

        Args:
            size: How many values the observation has, and so the next one must.
        """
        columns: dict[str, NDArray[Any]] = {}
        for selection in self.roles.next_observations:
            try:
                columns |= self._numbers(selection)
            except MissingSignalError:
                return {}
        if columns and len(columns) != size:
            name = self.roles.next_observations[0].column
            problem = f"{name!r} has {len(columns)} values a row, but the observation has {size}."
            raise self.log.ambiguity_error(problem, map_line("ignore", [name]))
        return columns

    def episode_keys(self) -> dict[str, Signal]:
        """Return the columns that tell episodes apart, by name.

        Before an aligned key's first reading, rows belong to no episode, and count as missing.
        """
        signals = {name: self._signal(name) for name in self.roles.keys}
        if self.roles.peeked or not self.may_be_missing:
            return signals
        for name, signal in signals.items():
            codes = signal.categories()[0]
            if (codes < 0).any():
                self._note_missing(name, codes < 0)
                signals[name] = signal.take(
                    np.where(codes < 0, codes.argmax(), np.arange(self.rows))
                )
        return signals

    def _operand(self, formula: Expression, name: str, blank: bool) -> Value:
        selections = self.roles.lookup.find(formula.key, name)
        signal = self._signal(selections[0].column)
        is_text = (
            signal.text is not None and not signal.parse_problem and formula.names != [formula.text]
        )
        if is_text and any(quote in formula.text for quote in "'\""):
            codes, words = signal.categories()
            if (codes < 0).any() and self.may_be_missing:
                self._note_missing(selections[0].column, codes < 0)
            # An empty cell is unknown where steps can be left out, and else just another word.
            empty = np.nan if self.may_be_missing and not blank else 0.0
            return TextValue(
                lambda text: np.array([*(w == text.lower() for w in words), empty])[codes]
            )
        columns = [
            values if values.dtype.kind == "f" else values.astype(np.float64)
            for selection in selections
            for values in (
                self._numbers(selection) if blank else self._checked_numbers(selection, False)
            ).values()
        ]
        return columns[0] if len(columns) == 1 else np.stack(columns, axis=1)

    def _evaluate(self, formula: Expression, blank: bool = False) -> NDArray[Any]:
        result = formula(lambda name: self._operand(formula, name, blank))
        return np.full(self.rows, result) if not np.ndim(result) else np.asarray(result)

    def _scalar(self, key: str, blank: bool = False) -> tuple[str, NDArray[Any]]:
        formula = self.roles.formulas[key]
        values = self._evaluate(formula, blank)
        if values.ndim == 2:
            problem = f"has shape {values.shape}, but a {key} is one number a step."
            raise self.log.error(formula.text, f"{problem} Use an index, sum(), max() or norm().")
        return formula.text, values

    def reward_or_cost(self, key: str) -> Floats:
        """Return each step's "reward" or "cost" in float32, shape [rows]. A cost is 0 or more."""
        name, values = self._scalar(key)
        self._require_usable(name, values)
        if key == "cost" and (negative := np.flatnonzero(values < 0)).size:
            problem = (
                f"is negative ({values[negative[0]]:g}). A cost measures harm: make it 0 or more."
            )
            raise self.log.error(name, problem, int(negative[0]))
        return values.astype(np.float32)

    def flag(self, key: str) -> Flags:
        """Return whether a flag, such as "terminal", is set at each step: shape [rows].

        An empty cell is false, since many loggers write a flag only where it is true.
        """
        name, values = self._scalar(key, blank=True)
        if (invalid := np.flatnonzero((values != 0) & (values != 1) & ~np.isnan(values))).size:
            problem = f"is {values[invalid[0]]:g}. A flag is 0 or 1, true or false."
            raise self.log.error(name, problem, int(invalid[0]))
        return np.asarray(values == 1)
