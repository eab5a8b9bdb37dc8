"""Reads Parquet files, and makes logs from any other table that Arrow has read."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute, parquet

from fawac.data.formats.text import cells
from fawac.data.signals import PEEKED_ROWS, Layout, Log, Signal, require_size

Labels = Mapping[str, Sequence[str]]


def _is_list(kind: Any) -> bool:
    return hasattr(kind, "value_field")


def _is_usable(kind: Any) -> bool:
    kind = getattr(kind, "storage_type", kind)
    if _is_list(kind) or pa.types.is_dictionary(kind):
        return _is_usable(kind.value_type)
    binary = pa.types.is_binary(kind) or pa.types.is_large_binary(kind)
    return not (binary or pa.types.is_nested(kind))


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
    column = getattr(column, "storage", column)
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if _is_list(kind):
        return _matrix(column)
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
        unit = pa.duration("ns") if pa.types.is_duration(kind) else pa.timestamp("ns", kind.tz)
        if not column.null_count:
            return Signal(np.asarray(column.cast(unit).cast(pa.int64())), is_date=True)
    if pa.types.is_boolean(kind):
        column = column.cast(pa.int8())
    elif pa.types.is_decimal(kind) or pa.types.is_null(kind):
        column = column.cast(pa.float64())
    elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        text = column.cast(pa.string())
        return cells.parse(text, cells.decimal_mark([text[:PEEKED_ROWS]]) or ".")
    return Signal(column.to_numpy(zero_copy_only=False))


def _matrix(column: Any) -> Signal:
    widths = compute.list_value_length(column).fill_null(0).to_numpy()
    flat = to_signal(column.flatten())
    present = widths > 0
    if flat.text is not None or (widths[present] != widths.max(initial=0)).any():
        shown = pa.array(np.char.mod("%d values", widths))
        return Signal(np.full(len(column), np.nan), shown, parse_problem="lists")
    values = flat.values.reshape(int(present.sum()), -1 if present.any() else 1)
    if present.all():
        return Signal(values)
    padded = np.full((len(column), values.shape[1]), np.nan)
    padded[present] = values
    return Signal(padded)


def _schema_log(
    source: str,
    schema: Any,
    column: Callable[[str], Any],
    first_rows: Callable[[list[str]], Any],
    labels: Labels,
    layout: Layout = Layout.ROWS,
    **rest: Any,
) -> Log:
    leaves = [(".".join(path), path, _is_usable(kind)) for path, kind in _leaves(schema)]
    paths = {name: path for name, path, usable in leaves if usable}

    def signal(name: str, top: Any) -> Signal:
        found = to_signal(
            compute.struct_field(top, list(paths[name][1:])) if paths[name][1:] else top
        )
        fits = found.values.shape[1:] == (len(labels.get(name, ())),)
        return replace(found, labels=tuple(labels[name])) if fits else found

    def peek() -> dict[str, Signal]:
        once = [name for name, path in paths.items() if schema.names.count(path[0]) == 1]
        first = first_rows(list(dict.fromkeys(paths[name][0] for name in once)))
        return {name: signal(name, first[paths[name][0]]) for name in once} if first else {}

    return Log(
        source,
        [name for name, _, usable in leaves if usable],
        lambda names: {name: signal(name, column(paths[name][0])) for name in names},
        layout,
        peek,
        unusable=[name for name, _, usable in leaves if not usable],
        **rest,
    )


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

    return _schema_log(source, file.schema_arrow, column, first_rows, labels or {}, **rest)
