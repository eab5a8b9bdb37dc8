"""Reads files of one JSON object a line, with Arrow. Nested objects give dotted names."""

import codecs
import json
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import json as arrow_json

from fawac.data.formats.arrow import table_log
from fawac.data.formats.text.encoding import HEAD_BYTES, as_utf8
from fawac.data.formats.text.non_finite import as_strict, with_infinities
from fawac.data.signals import MAX_ARRAY_BYTES, Log
from fawac.errors import DataError

BLOCK_BYTES = 8 << 20  # Also the longest line.
MAX_FILE_BYTES = 4 * MAX_ARRAY_BYTES


def read_json_lines(source: str, path: Path, scratch: Path) -> Log:
    """Read a file as a log. A last line that is cut short is left out, with a note.

    Args:
        source: The file, as messages name it.
        path: Where it is.
        scratch: A folder for copies of it.

    Raises:
        DataError: It is too large, a line is not a JSON object, or a key changes its type.
    """
    path = as_utf8(path, scratch)
    size = path.stat().st_size
    if size > MAX_FILE_BYTES:
        raise DataError(f"{source} is past the limit of {MAX_FILE_BYTES >> 30} GiB. Split it.")

    start, stop = _whole_lines(path, size)
    notes = ["The last line is cut short, and was left out."] if stop < size else []

    try:
        table = _read_table(path, start, stop, scratch)
    except pa.ArrowInvalid as error:
        raise _invalid_json_error(source, path, stop, error) from None
    try:
        table.validate(full=True)
    except pa.ArrowInvalid:  # Before 27, Arrow loses a list's first null and shifts the rest.
        raise DataError(f"{source} has a list that begins with null. Write NaN there.") from None

    def describe_row(row: int) -> str:
        number, _ = next(islice(_lines(path, stop), row, None))
        return f"line {number}"

    return with_infinities(table_log(source, table, describe_row=describe_row, notes=notes))


def _whole_lines(path: Path, size: int) -> tuple[int, int]:
    """Return the range of bytes to read: without a byte order mark, or an unfinished last line."""
    with path.open("rb") as file:
        has_mark = file.read(len(codecs.BOM_UTF8)) == codecs.BOM_UTF8
        start = len(codecs.BOM_UTF8) if has_mark else 0
        tail_start = file.seek(max(start, size - HEAD_BYTES))
        tail = file.read().rstrip()

    _, newline, last = tail.rpartition(b"\n")
    looks_unfinished = last.count(b"{") > last.count(b"}") or last.endswith(b"\0")
    if newline and looks_unfinished and _why_invalid(last):
        return start, tail_start + len(tail) - len(last)
    return start, size


def _invalid_json_error(source: str, path: Path, stop: int, error: Exception) -> DataError:
    """Return an error about the first line that is no JSON object, or else with Arrow's `error`."""
    fix = "Write one JSON object a line, in which each key keeps its type."
    for number, line in _lines(path, stop):
        if problem := _why_invalid(line):
            return DataError(f"{source}, line {number}: {problem}. {fix}")
    return DataError(f"{source}: {error}. {fix}")


def _read_table(path: Path, start: int, stop: int, scratch: Path) -> Any:
    """Read the file as it is, or if Arrow refuses that, a copy in strict JSON."""
    options = arrow_json.ReadOptions(block_size=BLOCK_BYTES)
    with suppress(pa.ArrowInvalid), pa.OSFile(str(path)) as raw:
        return arrow_json.read_json(raw.get_stream(start, stop - start), options)
    with (scratch / "strict").open("wb") as copy:
        copy.writelines(as_strict(line) for _, line in _lines(path, stop))
    return arrow_json.read_json(str(scratch / "strict"), options)


def _lines(path: Path, stop: int) -> Iterator[tuple[int, bytes]]:
    """Yield each line in the first `stop` bytes that is not blank, after its number from 1."""
    with path.open("rb") as file:
        for number, line in enumerate(iter(lambda: file.readline(stop - file.tell()), b""), 1):
            if line.strip():
                yield number, line.removeprefix(codecs.BOM_UTF8)


def _why_invalid(line: bytes) -> str | None:
    try:
        return None if isinstance(json.loads(line), dict) else "it is not an object"
    except (ValueError, RecursionError) as error:
        return f"it is not JSON ({getattr(error, 'msg', error)})"
