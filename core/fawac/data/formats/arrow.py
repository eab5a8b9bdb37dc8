"""Reads Parquet files, and makes logs from any other table that Arrow has read."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute, parquet

from fawac.data.formats.text import cells
from fawac.data.signals import BLOCK_ROWS, PEEKED_ROWS, Layout, Log, Signal, require_size

Labels = Mapping[str, Sequence[str]]


def _is_list(arrow_type: Any) -> bool:
    return hasattr(arrow_type, "value_field")


def _is_usable(arrow_type: Any) -> bool:
    arrow_type = getattr(arrow_type, "storage_type", arrow_type)
    if _is_list(arrow_type) or pa.types.is_dictionary(arrow_type):
        return _is_usable(arrow_type.value_type)
    binary = pa.types.is_binary(arrow_type) or pa.types.is_large_binary(arrow_type)
    return not (binary or pa.types.is_nested(arrow_type))


def _leaves(fields: Any, above: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield the path and the type of each column, with structs opened into their fields."""
    for field in fields:
        # LeRobot keeps an image as its bytes and its path.
        if pa.types.is_struct(field.type) and field.type.get_field_index("bytes") < 0:
            yield from _leaves(field.type, (*above, field.name))
        else:
            yield (*above, field.name), field.type


def to_signal(column: Any) -> Signal:
    """Convert an Arrow column. A column of lists becomes a matrix, and a missing number NaN."""
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    column = getattr(column, "storage", column)  # An extension type's plain form.
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()

    arrow_type = column.type
    if _is_list(arrow_type):
        return _list_signal(column)
    if pa.types.is_timestamp(arrow_type) or pa.types.is_duration(arrow_type):
        unit = (
            pa.duration("ns")
            if pa.types.is_duration(arrow_type)
            else pa.timestamp("ns", arrow_type.tz)
        )
        if not column.null_count:
            is_local = pa.types.is_timestamp(arrow_type) and not arrow_type.tz
            times = np.asarray(column.cast(unit).cast(pa.int64()))
            return Signal(times, is_date=True, is_local=is_local)
    if pa.types.is_boolean(arrow_type):
        column = column.cast(pa.int8())
    elif pa.types.is_decimal(arrow_type) or pa.types.is_null(arrow_type):
        column = column.cast(pa.float64())
    elif not (pa.types.is_integer(arrow_type) or pa.types.is_floating(arrow_type)):
        text = column.cast(pa.string())
        return cells.parse(text, cells.decimal_mark([text[:PEEKED_ROWS]]) or ".")
    return Signal(column.to_numpy(zero_copy_only=False))


def _list_signal(column: Any) -> Signal:
    """Convert a column of lists to a matrix; or to text, if they are ragged or hold words."""
    widths = compute.list_value_length(column).fill_null(0).to_numpy()
    flat = to_signal(column.flatten())
    has_list = widths > 0
    if flat.text is not None and pa.types.is_string(column.type.value_type):
        words = compute.binary_join(column.cast(pa.list_(pa.string())), ",")
        return Signal(np.full(len(column), np.nan), words, parse_problem="lists")
    if flat.text is not None or (widths[has_list] != widths.max(initial=0)).any():
        descriptions = pa.array(np.char.mod("%d values", widths))
        return Signal(np.full(len(column), np.nan), descriptions, parse_problem="lists")

    values = flat.values.reshape(int(has_list.sum()), -1 if has_list.any() else 1)
    if has_list.all():
        return Signal(values)
    padded = np.full((len(column), values.shape[1]), np.nan)
    padded[has_list] = values
    return Signal(padded)


def _schema_log(
    source: str,
    schema: Any,
    read_column: Callable[[str], Any],
    read_first_rows: Callable[[list[str]], Any],
    labels: Labels,
    layout: Layout = Layout.ROWS,
    **rest: Any,
) -> Log:
    """Return the log of a table, with a signal for each usable column or field of a struct.

    Args:
        source: The file, as messages name it.
        schema: The table's Arrow schema.
        read_column: Reads a whole top-level column.
        read_first_rows: Reads the first rows of some top-level columns; None if there are none.
        labels: For a column of lists, the names of their elements.
        layout: How the rows are arranged.
        **rest: Other fields of the `Log`.
    """
    names = []  # With any repeats, which are refused later if they are used.
    unusable = []
    paths = {}
    for path, arrow_type in _leaves(schema):
        name = ".".join(path)
        if _is_usable(arrow_type):
            names.append(name)
            paths[name] = path
        else:
            unusable.append(name)
    top_columns = {name: path[0] for name, path in paths.items()}

    def signal_in(top_column: Any, name: str) -> Signal:
        _, *fields = paths[name]
        signal = to_signal(compute.struct_field(top_column, fields) if fields else top_column)
        own_labels = tuple(labels.get(name, ()))
        labels_fit = signal.values.shape[1:] == (len(own_labels),)
        return replace(signal, labels=own_labels) if labels_fit else signal

    def read(wanted: Sequence[str]) -> dict[str, Signal]:
        return {name: signal_in(read_column(top_columns[name]), name) for name in wanted}

    @cache
    def peek() -> dict[str, Signal]:
        unique = {name: top for name, top in top_columns.items() if schema.names.count(top) == 1}
        first_rows = read_first_rows(list(dict.fromkeys(unique.values())))
        if not first_rows:
            return {}
        return {name: signal_in(first_rows[top], name) for name, top in unique.items()}

    return Log(source, names, read, layout, peek, unusable=unusable, **rest)


def table_log(source: str, table: Any, **rest: Any) -> Log:
    """Return the log of an Arrow table in memory. `rest` sets other fields of the `Log`."""
    return _schema_log(
        source, table.schema, table.column, lambda _: table[:PEEKED_ROWS], {}, **rest
    )


def read_parquet(source: str, path: Path, labels: Labels | None = None, **rest: Any) -> Log:
    """Open a Parquet file as a log, whose columns are read only when asked for.

    Args:
        source: The file, as messages name it.
        path: Where it is.
        labels: For a column of lists, the names of their elements.
        **rest: Other fields of the `Log`.

    Raises:
        DataError: It has too many rows.
    """
    file = parquet.ParquetFile(path)
    require_size(source, "the table", (file.metadata.num_rows,))

    def column(name: str) -> Any:
        return file.read([name], use_threads=False).column(name)

    def first_rows(names: list[str]) -> Any:
        return next(file.iter_batches(PEEKED_ROWS, columns=names), None)

    def block_log(batch: Any) -> Log:
        peeked = batch[:PEEKED_ROWS]
        return _schema_log(
            source, batch.schema, batch.column, lambda _: peeked, labels or {}, **rest
        )

    def blocks() -> Iterator[Log]:
        return map(block_log, file.iter_batches(BLOCK_ROWS, use_threads=False))

    log = _schema_log(source, file.schema_arrow, column, first_rows, labels or {}, **rest)
    return replace(log, blocks=blocks) if file.metadata.num_rows > BLOCK_ROWS else log
