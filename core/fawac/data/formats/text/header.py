"""Finds a CSV file's separator, its header and its first row of data."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from fawac.data.formats.text.cells import EMPTY, FLAG_WORDS

DELIMITERS = ",;\t|"
SPACE = " "  # A delimiter only where no other fits, since names and dates have spaces too.
LINES_ABOVE_HEADER = 100
LINES_UNDER_HEADER = 3  # Units, descriptions, types.
ROWS_COMPARED = 30
LETTER = re.compile(r"[^\W\d_]")
# A quoted cell that has begun, and is not closed by the end of the text.
OPEN_QUOTE = re.compile(rb'(?:^|[,;\t| ])"(?:[^"]|"")*\Z')
CONTROL_CHARACTER = re.compile(r"[\x01-\x08\x0e-\x19]")  # A sign of a binary file.


@dataclass(frozen=True)
class Header:
    """A CSV file's header, and where its data begin.

    Attributes:
        delimiter: The character between cells.
        cells: The header's cells, as they were written.
        first_row: How many lines come before the first row of data.
        skipped: The numbers, from 1, of the lines under the header that are not data.
        units: The cells of the one of those that holds units.
        unnamed_clocks: The places of the columns that hold times under an empty cell.
    """

    delimiter: str
    cells: list[str]
    first_row: int
    skipped: list[int]
    units: list[str] = field(default_factory=list)
    unnamed_clocks: list[int] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        """The columns' names: the cells trimmed, without any empty ones at the end."""
        names = [cell.strip().replace("\0", "") for cell in self.cells]
        names[0] = re.sub(r"^#\s+", "", names[0])  # As numpy.savetxt writes a header.
        for place in self.unnamed_clocks:
            names[place] = "Time"
        while not names[-1]:
            names.pop()
        return names


class _Candidate(NamedTuple):
    """A line that could be the header.

    Attributes:
        line_index: Its position in the file, from 0.
        delimiter: The character at which it was split.
        fits_rows: Whether it is as wide as most rows of values under it.
        name_count: How many distinct names it has.
    """

    line_index: int
    delimiter: str
    fits_rows: bool
    name_count: int


def join_quoted_lines(lines: list[bytes]) -> list[bytes]:
    """Join the lines that a quoted cell spans. A quote that is never closed joins none."""
    rows = []
    start = 0
    while start < len(lines):
        stop = start + 1
        if lines[start].count(b'"') % 2 and OPEN_QUOTE.search(lines[start]):
            closing = (at for at in range(stop, len(lines)) if lines[at].count(b'"') % 2)
            stop = next(closing, start) + 1
        rows.append(b"\n".join(lines[start:stop]))
        start = stop
    return rows


def split(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line, or none if it is not valid CSV."""
    if delimiter == SPACE:
        line = line.strip().removeprefix("# ")  # As numpy.savetxt writes a header.
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


@lru_cache(maxsize=1 << 12)
def is_value(cell: str) -> bool:
    """Return whether a cell is a number, a date, a flag or a list, and not a word or empty."""
    cell = cell.strip()
    numeric = re.match(r"[\[(\s]*[+\-\N{MINUS SIGN}]?[.,]?\d[\d\s.,:;/TZeE+\-\])]*$", cell)
    return bool(numeric) or cell.lower() in FLAG_WORDS


def is_word(cell: str) -> bool:
    """Return whether a cell is neither empty nor a value."""
    return cell.strip() not in EMPTY and not is_value(cell)


def find_header(lines: list[str]) -> Header | None:
    """Find the header: the line with the most names, of those as wide as the rows under them.

    Args:
        lines: The file's first lines, as `join_quoted_lines` leaves them.

    Returns:
        The header, or None if no line has two names.
    """
    head = "".join(lines[:LINES_ABOVE_HEADER])
    delimiters = [delimiter for delimiter in DELIMITERS if delimiter in head]
    candidates = [each for delimiter in delimiters for each in _candidates(lines, delimiter)]
    if not any(each.fits_rows for each in candidates):
        candidates += [each for each in _candidates(lines, SPACE) if each.fits_rows]
    if not candidates:
        return None
    best = max(candidates, key=lambda each: (each.fits_rows, each.name_count))

    below = best.line_index + 1
    rows = [split(line, best.delimiter) for line in lines[below : below + ROWS_COMPARED]]
    non_data = rows[: _count_non_data_rows(rows)]
    with_words = {at: row for at, row in enumerate(non_data, below) if any(map(is_word, row))}

    def lines_before(index: int) -> int:
        return sum(1 + line.count("\n") for line in lines[:index])

    cells = split(lines[best.line_index], best.delimiter)
    return Header(
        best.delimiter,
        cells,
        first_row=lines_before(below + len(non_data)),
        skipped=[lines_before(at) + 1 for at in with_words],
        units=row_of_units(list(with_words.values())),
        unnamed_clocks=_unnamed_clocks(cells, next(iter(rows[len(non_data) :]), [])),
    )


def _unnamed_clocks(cells: list[str], first_row: list[str]) -> list[int]:
    """Return the places of the times that stand beside each tag with no heading, as in `,a,,b`."""
    places = [
        place
        for place, (name, value) in enumerate(zip(cells, first_row, strict=False))
        if not name.strip() and re.search(r"\d:\d\d", value)
    ]
    return places if len(places) > 1 else []


def row_of_units(rows: list[list[str]]) -> list[str]:
    """Return the units among the rows under a header: the shortest, where others describe."""
    return min(rows, key=lambda row: len("".join(row)), default=[])


def _candidates(lines: list[str], delimiter: str) -> Iterator[_Candidate]:
    """Yield each line above the data that has two names or more, when split at `delimiter`."""
    rows = [split(line, delimiter) for line in lines[: LINES_ABOVE_HEADER + ROWS_COMPARED]]
    data_widths = [len(row) if any(map(is_value, row)) else 0 for row in rows]

    for index, row in enumerate(rows[:LINES_ABOVE_HEADER]):
        names = {cell for cell in row if is_word(cell) and LETTER.search(cell)}
        fits_rows = _fits_widths(row, data_widths[index + 1 :])
        if len(names) >= 2 and not CONTROL_CHARACTER.search(lines[index]):
            yield _Candidate(index, delimiter, fits_rows, len(names))

        if fits_rows and sum(map(is_value, row)) >= len(row) / 2:
            return  # The data have begun.


def _fits_widths(row: list[str], widths: list[int]) -> bool:
    """Return whether a row has the commonest of the widths other than 0, but for empty cells."""
    counts = Counter(width for width in widths if width)
    if not counts:
        return False
    [(usual_width, _)] = counts.most_common(1)

    filled_width = max((index + 1 for index, cell in enumerate(row) if cell.strip()), default=0)
    return filled_width <= usual_width <= len(row) + 1


def _count_non_data_rows(rows: list[list[str]]) -> int:
    """Count the first rows that are blank, or have words where the rows under them have values."""
    unit_rows = 0
    for index, row in enumerate(rows):
        if not "".join(row).strip():
            continue

        value_columns = {
            column
            for later_row in rows[index + 1 :]
            for column, cell in enumerate(later_row)
            if is_value(cell)
        }
        cells_above_values = [cell for column, cell in enumerate(row) if column in value_columns]
        if unit_rows == LINES_UNDER_HEADER or not is_units(cells_above_values):
            return index
        unit_rows += 1
    return len(rows)


def is_units(cells: list[str]) -> bool:
    """Return whether a row's cells are units. A unit of 1 looks like a value, so most decide."""
    values = sum(is_value(cell) and cell.strip() not in ("[1]", "(1)") for cell in cells)
    return sum(map(is_word, cells)) >= max(values, 1)
