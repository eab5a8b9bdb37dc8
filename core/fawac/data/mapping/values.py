"""Takes the numbers for each role from a log's signals, and checks each one."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fawac.arrays import Flags, Floats, Indices
from fawac.data.mapping.expression import Expression, TextValue, Value
from fawac.data.mapping.file import map_line, toml_value
from fawac.data.mapping.lookup import ColumnSelection, MissingSignalError, elements
from fawac.data.mapping.roles import ColumnRoles
from fawac.data.signals import LARGEST_VALUE, Layout, Log, Signal
from fawac.errors import DataError
from fawac.names import listed

SHOWN_CHARACTERS = 40  # Of a cell, in a message.


def _are_in_range(values: NDArray[Any]) -> bool:
    return bool(values.min() > -LARGEST_VALUE and values.max() < LARGEST_VALUE)


class ValueReader:
    """Reads a log's observation, action, reward, cost and flags as checked arrays.

    Its methods raise a DataError that names the signal and the row of a value that is not usable.

    Args:
        log: The log, for notes and error messages.
        roles: The role of each column.
        signals: The columns that have been read. Computed ones are added to it.
        may_be_missing: Whether a step with an absent value is noted in `missing`, and not refused.
            That suits a log with a clock.
        previous_rows: The row before each in its episode, for `previous`; shape [rows]. Until the
            episodes are known, each row is taken for a first one.

    Attributes:
        rows: The number of steps.
        missing: Whether each step lacks a value, shape [rows]; None while none does.
    """

    def __init__(
        self,
        log: Log,
        roles: ColumnRoles,
        signals: dict[str, Signal],
        may_be_missing: bool,
        previous_rows: Indices | None = None,
    ) -> None:
        self.log = log
        self.roles = roles
        self.signals = signals
        self.rows = len(next(iter(signals.values())))
        self.may_be_missing = may_be_missing
        self.previous_rows = previous_rows
        self.missing: Flags | None = None
        self._reported: set[str] = set()

    def _signal(self, column: str) -> Signal:
        """Return a column, evaluating it first if it is a computed one."""
        if column not in self.signals:
            self.signals[column] = Signal(self._evaluate(self.roles.computed[column]))
        return self.signals[column]

    def _numbers(self, selection: ColumnSelection) -> dict[str, NDArray[Any]]:
        """Return each selected value by its name, shape [rows]. Text is refused, but NaN is not."""
        signal = self._signal(selection.column)
        if (row := signal.first_text_row()) is not None:
            raise self._not_a_number_error(selection.column, signal, row)
        return elements(self.log, selection, self.signals)

    def _not_a_number_error(self, name: str, signal: Signal, row: int) -> DataError:
        cell = repr(signal.text[row].as_py()[:SHOWN_CHARACTERS])
        where = self.log.describe_row(row)
        if signal.parse_problem == "separators":
            problem = (
                f"{name!r}, {where}: {cell} may have a thousands separator or a decimal comma. "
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
        """Mark the steps at which a signal has no value as missing, with one note a signal."""
        if holes.all():
            raise self.log.ambiguity_error(
                f"{name!r} has no good value at any step. If its quality is bad throughout, leave "
                "out that log or signal. Or its values may only be too old.",
                map_line(f"stale_seconds.{toml_value(name)}", 60),
            )

        if name not in self._reported:
            self._reported.add(name)
            self.log.notes.append(
                f"{name!r} is missing or stale at {holes.sum():,} steps. They were left out, and "
                "an episode ends where they were."
            )
        self.missing = holes if self.missing is None else self.missing | holes

    def _require_usable(
        self, name: str, values: NDArray[Any], allow_infinite: bool = False
    ) -> None:
        """Refuse a NaN outside the missing steps, and unless allowed, a huge or infinite value."""
        if values.dtype.kind != "f" or _are_in_range(values):
            return

        is_nan = np.isnan(values)
        is_invalid = is_nan if self.missing is None else is_nan & ~self.missing
        if not allow_infinite:
            is_invalid = is_invalid | (np.abs(values) >= LARGEST_VALUE)

        if is_invalid.any():
            row = int(is_invalid.argmax())
            value = "NaN" if is_nan[row] else f"{values[row]:g}"
            problem = f"holds {value}, not a usable number. Repair it, or remove that episode."
            raise self.log.error(name, problem, row)

    def _checked_numbers(
        self, selection: ColumnSelection, allow_infinite: bool
    ) -> dict[str, NDArray[Any]]:
        """Return what `_numbers` does, once each NaN is noted as missing or refused."""
        numbers = self._numbers(selection)
        column = selection.column
        signal = self.signals[column]
        # One pass over a whole matrix is quicker than one for each of its columns.
        is_whole_float_column = selection.part is None and signal.values.dtype.kind == "f"
        if is_whole_float_column and _are_in_range(signal.values):
            return numbers

        # A NaN that a formula made is an error, not a missing reading.
        nan_means_missing = self.may_be_missing and column not in self.roles.computed
        for name, values in numbers.items():
            if nan_means_missing and (holes := np.isnan(values)).any():
                self._note_missing(column, holes)
            self._require_usable(name if signal.labels else column, values, allow_infinite)
        return numbers

    def vector(self, role: str) -> dict[str, NDArray[Any]]:
        """Return each value of the "observation" or the "action" by its name, shape [rows]."""
        columns: dict[str, NDArray[Any]] = {}
        for selection in self.roles.vectors[role]:
            found = self._checked_numbers(selection, allow_infinite=False)
            if duplicates := columns.keys() & found.keys():
                raise DataError(f"The map's `{role}` has {listed(duplicates)} twice. List it once.")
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
        are_table_rows = bool(self.roles.peeked)  # There, an empty key is refused later.
        if are_table_rows or not self.may_be_missing:
            return signals

        for name, signal in signals.items():
            codes, _ = signal.categories()
            is_empty = codes < 0
            if is_empty.any():
                self._note_missing(name, is_empty)
                # Any key will do for those rows, since they are dropped.
                filled_row = codes.argmax()
                signals[name] = signal.take(np.where(is_empty, filled_row, np.arange(self.rows)))
        return signals

    def _operand(self, formula: Expression, name: str, allow_empty: bool) -> Value:
        """Return what a name in a formula stands for: text, [rows] or [rows, width]."""
        selections = self.roles.lookup.find(formula.key, name)
        column = selections[0].column
        signal = self._signal(column)
        if signal.text is not None and not signal.parse_problem and _has_text_constant(formula):
            return self._text_operand(column, signal, allow_empty)

        columns: list[NDArray[Any]] = []
        for selection in selections:
            if allow_empty:
                numbers = self._numbers(selection)
            else:
                numbers = self._checked_numbers(selection, allow_infinite=True)
            columns += map(_as_floats, numbers.values())
        return columns[0] if len(columns) == 1 else np.stack(columns, axis=1)

    def _text_operand(self, column: str, signal: Signal, allow_empty: bool) -> TextValue:
        codes, words = signal.categories()
        if self.may_be_missing and (codes < 0).any():
            self._note_missing(column, codes < 0)

        # An empty cell is unknown where steps can be left out, and else just another word.
        result_if_empty = np.nan if self.may_be_missing and not allow_empty else 0.0

        def equal_to(text: str) -> Value:
            result_by_code = [word == text.lower() for word in words]
            return np.array([*result_by_code, result_if_empty])[codes]  # An empty cell's is -1.

        return TextValue(equal_to)

    def _evaluate(self, formula: Expression, allow_empty: bool = False) -> NDArray[Any]:
        """Return a formula's value at each row. With `allow_empty`, an empty cell is just NaN."""
        result = formula(lambda name: self._operand(formula, name, allow_empty), self._previous)
        return np.asarray(result) if np.ndim(result) else np.full(self.rows, result)

    def _previous(self, _: object, value: Value) -> Value:
        is_known = self.previous_rows is not None and np.ndim(value)
        return value[self.previous_rows] if is_known else value

    def _one_number_a_step(self, formula: Expression, allow_empty: bool = False) -> NDArray[Any]:
        """Evaluate a formula, and refuse a result that is not of shape [rows]."""
        values = self._evaluate(formula, allow_empty)
        if values.ndim == 2:
            problem = f"has shape {values.shape}, but a {formula.key} is one number a step."
            raise self.log.error(formula.text, f"{problem} Use an index, sum(), max() or norm().")
        return values

    def _usable_numbers(self, formula: Expression) -> NDArray[Any]:
        values = self._one_number_a_step(formula)
        self._require_usable(formula.text, values)
        return values

    def rewards(self) -> Floats:
        """Return each step's reward in float32, shape [rows]."""
        return self._usable_numbers(self.roles.formulas["reward"]).astype(np.float32)

    def costs(self) -> Floats:
        """Return each step's costs in float32, shape [rows, costs]. Each is 0 or more."""
        columns = np.empty((self.rows, len(self.roles.costs)), np.float32)
        for index, formula in enumerate(self.roles.costs.values()):
            values = self._usable_numbers(formula)
            if (is_negative := values < 0).any():
                row = int(is_negative.argmax())
                problem = f"is negative ({values[row]:g}). A cost measures harm: make it 0 or more."
                raise self.log.error(formula.text, problem, row)
            columns[:, index] = values
        return columns

    def flag(self, role: str) -> Flags:
        """Return whether a flag, such as "terminal", is set at each step: shape [rows].

        An empty cell is false, since many loggers write a flag only where it is true.
        """
        values = self._one_number_a_step(self.roles.formulas[role], allow_empty=True)

        is_invalid = (values != 0) & (values != 1) & ~np.isnan(values)
        if is_invalid.any():
            row = int(is_invalid.argmax())
            problem = f"is {values[row]:g}. A flag is 0 or 1, true or false."
            raise self.log.error(self.roles.formulas[role].text, problem, row)
        return np.asarray(values == 1)


def _has_text_constant(formula: Expression) -> bool:
    """Return whether a formula holds quotes, other than in the name of a column that it just is."""
    is_only_a_name = formula.names == [formula.text]
    return not is_only_a_name and has_quotes(formula.text)


def has_quotes(formula: str) -> bool:
    """Return whether a formula's text has quotes, and so may compare a signal with a word."""
    return "'" in formula or '"' in formula


def _as_floats(values: NDArray[Any]) -> NDArray[Any]:
    return values if values.dtype.kind == "f" else values.astype(np.float64)
