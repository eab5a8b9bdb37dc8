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
        tail = file.read().rstrip(b"\0\x1a")  # Padding after a crash, or DOS's end of file.

    # The first of three parts may be only the end of a line.
    *earlier, last = tail.rstrip().rsplit(b"\n", 2)
    if len(earlier) == 2 and _is_cut_short(last, earlier[-1], header, tail.endswith(b"\n")):
        return start + len(tail.rstrip()) - len(last)
    return start + len(tail)


def _is_cut_short(last: bytes, previous: bytes, header: Header, has_newline: bool) -> bool:
    """Return whether a file's last line is unfinished, judging by the line before it."""
    has_open_quote = last.count(b'"') % 2 == 1
    ends_a_multiline_cell = has_open_quote and previous.count(b'"') % 2 == 1
    if ends_a_multiline_cell or last.startswith(b"#"):
        return False

    width = len(header.names)
    cells_above = split(previous.decode(errors="replace"), header.delimiter)
    cells = split(last.decode(errors="replace"), header.delimiter)
    if len(cells_above) < width:
        return False
    if has_open_quote or len(cells) < width:
        return True
    if has_newline:
        return False
    return _is_cell_unfinished(cells[width - 1].strip(), cells_above[width - 1].strip())


def _is_cell_unfinished(cell: str, above: str) -> bool:
    """Return whether a last cell seems cut short, judging by the cell above it."""
    if re.search(r"\d:\d\d", above):  # A time, whose fraction of a second is optional.
        return len(cell) < len(re.sub(r"\.\d+", "", above))

    is_whole_value = is_value(cell) and not cell.endswith(("e", "E", "+", "-"))
    return is_value(above) and not is_whole_value


def data_rows(
    source: str, path: Path, header: Header, stop: int, starts_with_labels: bool
) -> Iterator[tuple[int, list[str] | None]]:
    """Yield the rows of data, without blank lines, comments and repeats of the header.

    Args:
        source: The file, as messages name it.
        path: Where it is, in UTF-8.
        header: Its header.
        stop: How many bytes of it to read.
        starts_with_labels: Whether the first column holds words, where `#12` is a label like any
            other.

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

        has_extra_cells = bool("".join(cells[len(header.cells) :]).strip())
        fits = len(cells) >= len(names) and not has_extra_cells
        if cells[0].startswith("#"):
            looks_like_data = fits and any(map(is_value, cells[1:]))
            if not looks_like_data:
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
