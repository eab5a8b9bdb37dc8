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
    notes = []
    stop = path.stat().st_size
    if stop > 4 * MAX_ARRAY_BYTES:
        raise DataError(f"{source} is past the limit of {MAX_ARRAY_BYTES >> 28} GiB. Split it.")

    with path.open("rb") as file:
        start = 3 * (file.read(3) == codecs.BOM_UTF8)
        file.seek(max(start, stop - HEAD_BYTES))
        tail = file.read()
    _, newline, last = tail.rstrip().rpartition(b"\n")
    if (
        newline
        and _why_invalid(last)
        and (last.count(b"{") > last.count(b"}") or last.endswith(b"\0"))
    ):
        stop -= len(tail) - len(tail.rstrip()) + len(last)
        notes.append("The last line is cut short, and was left out.")

    try:
        table = _read_table(path, start, stop, scratch)
    except pa.ArrowInvalid as error:
        faults = ((n, fault) for n, line in _lines(path, stop) if (fault := _why_invalid(line)))
        number, fault = next(faults, (None, str(error)))
        raise DataError(
            f"{source}{f', line {number}' if number else ''}: {fault}. Write one JSON object a "
            "line, in which each key keeps its type."
        ) from None
    try:
        table.validate(full=True)
    except pa.ArrowInvalid:  # Before 27, Arrow loses a list's first null and shifts the rest.
        raise DataError(f"{source} has a list that begins with null. Write NaN there.") from None

    log = table_log(
        source,
        table,
        describe_row=lambda row: f"line {next(islice(_lines(path, stop), row, None))[0]}",
        notes=notes,
    )
    return with_infinities(log)


def _read_table(path: Path, start: int, stop: int, scratch: Path) -> Any:
    """Read the file as it is, or if Arrow refuses that, a copy in strict JSON."""
    options = arrow_json.ReadOptions(block_size=BLOCK_BYTES)
    with suppress(pa.ArrowInvalid), pa.OSFile(str(path)) as raw:
        return arrow_json.read_json(raw.get_stream(start, stop - start), options)
    with (scratch / "strict").open("wb") as copy:
        copy.writelines(as_strict(line) for _, line in _lines(path, stop))
    return arrow_json.read_json(str(scratch / "strict"), options)


def _lines(path: Path, stop: int) -> Iterator[tuple[int, bytes]]:
    with path.open("rb") as file:
        for number, line in enumerate(iter(lambda: file.readline(stop - file.tell()), b""), 1):
            if line.strip():
                yield number, line.removeprefix(codecs.BOM_UTF8)


def _why_invalid(line: bytes) -> str | None:
    try:
        return None if isinstance(json.loads(line), dict) else "it is not an object"
    except (ValueError, RecursionError) as error:
        return f"it is not JSON ({getattr(error, 'msg', error)})"
