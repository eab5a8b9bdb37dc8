"""Groups a table's rows by the columns that name an episode, a robot or a tag."""

from collections.abc import Mapping, Sequence

import numpy as np

from fawac.arrays import Indices
from fawac.data.signals import Log, Signal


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
        require_no_empty_cell(log, name, column_codes, "episode")
        if index == 0:
            codes = column_codes
            labels = [(value,) for value in values]
            continue

        # Pack each pair of codes into one number, and number the pairs that occur.
        count = len(values)
        codes, pairs = Signal(codes.astype(np.int64) * count + column_codes).categories()
        labels = [(*labels[pair // count], values[pair % count]) for pair in pairs]
    return codes, labels


def require_no_empty_cell(log: Log, column: str, codes: Indices, meaning: str) -> None:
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
