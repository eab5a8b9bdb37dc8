"""Handles the CSV rows that Arrow cannot: comments, ragged rows, totals and a line cut short."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from fawac.data.formats.text.header import SPACE, Header, is_units, is_value, split
from fawac.errors import DataError

TAIL_BYTES = 1 << 20
csv.field_size_limit(TAIL_BYTES)
SUMMARY_LABEL = re.compile(
    r"((grand|sub) ?)?(totals?|sums?|summe|gesamt|average|avg|mean|median|min(imum)?|max(imum)?"
    r"|count|std\.? ?(dev)?):?",
    re.IGNORECASE,
)
MOST_SUMMARY_LINES = 12
SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z]+(/0)?[!?])")  # A bad reading, and no comment.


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


def without_totals(path: Path, header: Header, stop: int) -> tuple[int, list[str]]:
    """Return where the rows end before any rows of totals, and the labels of those.

    Args:
        path: The file, in UTF-8.
        header: Its header.
        stop: Where its last whole line ends, in bytes.
    """
    with path.open("rb") as file:
        start = file.seek(max(0, stop - TAIL_BYTES))
        rows = file.read(stop - start)

    labels: list[str] = []
    for _ in range(MOST_SUMMARY_LINES):
        above, _, last = rows.rstrip(b"\r\n \t" + header.delimiter.encode()).rpartition(b"\n")
        cells = split(last.decode(errors="replace"), header.delimiter)
        label = next(filter(SUMMARY_LABEL.fullmatch, map(str.strip, cells)), "")
        if not label:
            break
        # A tag or a mode may have such a name too, but then it has come before.
        column = [each.strip() for each in cells].index(label)
        earlier = (line for line in above.split(b"\n")[1:] if label.encode() in line)
        if any(
            label in split(x.decode(errors="replace"), header.delimiter)[: column + 1]
            for x in earlier
        ):
            break
        labels.insert(0, label)
        rows = above + b"\n"
    return start + len(rows), labels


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
    source: str,
    path: Path,
    header: Header,
    stop: int,
    starts_with_labels: bool,
    later_units: list[list[list[str]]] | None = None,
) -> Iterator[tuple[int, list[str] | None]]:
    """Yield the rows of data, without blank lines, comments and repeats of the header.

    Args:
        source: The file, as messages name it.
        path: Where it is, in UTF-8.
        header: Its header.
        stop: How many bytes of it to read.
        starts_with_labels: Whether the first column holds words, where `#12` is a label like any
            other.
        later_units: Gets the rows under each repeat of the header that are not data.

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
                    text = line[: stop - position].decode(errors="replace").lstrip("\ufeff")
                    yield text.strip() if header.delimiter == SPACE else text
                position += len(line)

    reader = csv.reader(lines(), delimiter=header.delimiter, skipinitialspace=True)
    later_units = [] if later_units is None else later_units
    under_header = False
    for cells in reader:
        line = header.first_row + reader.line_num
        if not "".join(cells).strip():
            continue

        # Files joined end to end repeat their header, and the units under it.
        if cells == header.cells:
            under_header = True
            later_units.append([])
            continue
        if under_header and header.skipped and is_units(cells):
            later_units[-1].append(cells)
            continue
        under_header = False

        has_extra_cells = bool("".join(cells[len(header.cells) :]).strip())
        fits = len(cells) >= len(names) and not has_extra_cells
        if cells[0].startswith("#") and not SPREADSHEET_ERROR.fullmatch(cells[0]):
            looks_like_data = fits and any(map(is_value, cells[1:]))
            if not looks_like_data:
                continue
            if not starts_with_labels or cells[0].startswith("# "):
                yield line, None
                continue

        if not fits:
            fix = "The row is cut short or split by a stray separator; repair or remove it."
            if header.delimiter == SPACE and any(":" in cell for cell in cells):
                fix += " Where spaces separate the columns, a date and its time each need a name."
            raise DataError(
                f"{source}, line {line}: {len(cells)} cells under a header of {len(names)}. {fix}"
            )
        yield line, cells[: len(names)]
