"""Parquet tables, and the Arrow columns that Minari stores."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import compute, parquet

from fawac.data.assemble import Log
from fawac.data.names import match_columns, require_keys, require_size
from fawac.errors import DataError


def to_numpy(source: str, name: str, column: Any) -> NDArray[Any]:
    """A column of lists becomes a matrix, and a missing number NaN."""
    column = column.combine_chunks()
    if pa.types.is_nested(column.type) and not pa.types.is_struct(column.type):
        sizes = compute.list_value_length(column).fill_null(-1).to_numpy()
        if (uneven := np.flatnonzero(sizes != sizes[:1])).size:
            raise DataError(
                f"{source}: {name!r}, row {uneven[0]}: the list is missing or of another length "
                "than the first row's. Give every step the same number of values."
            )
        flat = column.flatten().to_numpy(zero_copy_only=False)
        return np.asarray(flat).reshape(len(column), -1 if len(column) else 1)
    if pa.types.is_boolean(column.type) or pa.types.is_decimal(column.type):
        column = column.cast(pa.float32())
    return np.asarray(column.to_numpy(zero_copy_only=False))


def read_parquet(path: Path) -> Log:
    source, file = str(path), parquet.ParquetFile(path)
    header, rows = file.schema_arrow.names, file.metadata.num_rows
    columns = match_columns(source, header)
    require_keys(source, list(columns), header)

    def load(index: int) -> NDArray[Any]:
        name = header[index]
        column = file.read([name], use_threads=False).column(0)
        return to_numpy(source, name, column)

    arrays = {}
    for key, indices in columns.items():
        require_size(source, key, (rows, len(indices)))
        if len(indices) == 1:
            arrays[key] = load(indices[0])
            continue
        arrays[key] = np.empty((rows, len(indices)), np.float32)
        for place, index in enumerate(indices):
            values = load(index)
            if values.dtype.kind not in "biuf" or values.ndim != 1:
                raise DataError(f"{path}: {header[index]!r} must hold one number a row.")
            arrays[key][:, place] = values
    names = {key: header[indices[0]] for key, indices in columns.items() if len(indices) == 1}
    return Log(source, arrays, names)
