"""Handles the CSV rows that Arrow cannot: comments, ragged rows and a last line cut short."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from fawac.data.formats.text.header import Header, is_units, is_value, split
from fawac.errors import DataError

TAIL_BYTES = 1 << 20
csv.field_size_limit(TAIL_BYTES)


def complete_length(path: Path, header: Header) -> int:
    """Return the file's length in bytes, less a last line that a dying logger left unfinished."""
    size = path.stat().st_size
    with path.open("rb") as file:
        start = file.seek(max(0, size - TAIL_BYTES))
        tail = file.read().rstrip(b"\0\x1a")
    *earlier, last = tail.rstrip().rsplit(b"\n", 2)
    if len(earlier) < 2 or (last.count(b'"') % 2 and earlier[-1].count(b'"') % 2):
        return start + len(tail)

    before = split(earlier[-1].decode(errors="replace"), header.delimiter)
    cells = split(last.decode(errors="replace"), header.delimiter)
    width = len(header.names)
    cut = last.count(b'"') % 2 or len(cells) < width
    if not cut and not tail.endswith(b"\n") and len(before) >= width:
        cut = _unfinished(cells[width - 1].strip(), before[width - 1].strip())
    if cut and len(before) >= width and not last.startswith(b"#"):
        return start + len(tail.rstrip()) - len(last)
    return start + len(tail)


def _unfinished(cell: str, above: str) -> bool:
    """Return whether a last cell seems cut short, judging by the cell above it."""
    if re.search(r"\d:\d\d", above):
        return len(cell) < len(re.sub(r"\.\d+", "", above))
    return is_value(above) and not (is_value(cell) and not cell.endswith(tuple("eE+-")))


def data_rows(
    source: str, path: Path, header: Header, stop: int, starts_with_labels: bool
) -> Iterator[tuple[int, list[str] | None]]:
    """Yield the rows of data, without blank lines, comments and repeats of the header.

    Args:
        source: The file, as messages name it.
        path: Where it is, in UTF-8.
        header: Its header.
        stop: How many bytes of it to read.
        starts_with_labels: Whether the first column holds words, where `#12` is a label like any other.

    Yields:
        Each row's line number and its cells; None for the cells of a row that is commented out.

    Raises:
        DataError: A row has too few cells, or too many.
    """
    names = header.names

    def lines() -> Iterator[str]:
        with path.open("rb") as file:
            position = 0
            for number, line in enumerate(file):
                if number >= header.first_row and position < stop:
                    yield line[: stop - position].decode(errors="replace").lstrip("\ufeff")
                position += len(line)

    reader = csv.reader(lines(), delimiter=header.delimiter, skipinitialspace=True)
    under_header = False
    for cells in reader:
        line = header.first_row + reader.line_num
        if not "".join(cells).strip():
            continue
        # Files joined end to end repeat their header, and the units under it.
        if cells == header.cells or (under_header and header.skipped and is_units(cells)):
            under_header = True
            continue
        under_header = False
        fits = len(cells) >= len(names) and not "".join(cells[len(header.cells) :]).strip()
        if cells[0].startswith("#"):
            if not (fits and any(map(is_value, cells[1:]))):
                continue
            if not starts_with_labels or cells[0].startswith("# "):
                yield line, None
                continue
        if not fits:
            raise DataError(
                f"{source}, line {line}: {len(cells)} cells under a header of {len(names)}. The "
                "row is cut short or split by a stray separator; repair or remove it."
            )
        yield line, cells[: len(names)]
