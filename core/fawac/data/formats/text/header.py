"""Finds a CSV file's separator, its header and its first row of data."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache

from fawac.data.formats.text.cells import EMPTY, FLAG_WORDS

DELIMITERS = ",;\t|"
LINES_ABOVE_HEADER = 100
LINES_UNDER_HEADER = 3  # Units, descriptions, types.
ROWS_COMPARED = 30


@dataclass(frozen=True)
class Header:
    """A CSV file's header, and where its data begin.

    Attributes:
        delimiter: The character between cells.
        cells: The header's cells, as they were written.
        first_row: How many lines come before the first row of data.
        skipped: The numbers, from 1, of the lines under the header that are not data.
    """

    delimiter: str
    cells: list[str]
    first_row: int
    skipped: list[int]

    @property
    def names(self) -> list[str]:
        """The columns' names: the cells trimmed, without any empty ones at the end."""
        names = [cell.strip().replace("\0", "") for cell in self.cells]
        names[0] = re.sub(r"^#\s+", "", names[0])  # As numpy.savetxt writes a header.
        while not names[-1]:
            names.pop()
        return names


def split(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line, or none if it is not valid CSV."""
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
        lines: The file's first lines.

    Returns:
        The header, or None if no line has two names.
    """
    best: tuple[int, int, str] | None = None
    for delimiter in filter("".join(lines[:LINES_ABOVE_HEADER]).count, DELIMITERS):
        rows = [split(line, delimiter) for line in lines[: LINES_ABOVE_HEADER + ROWS_COMPARED]]
        widths = [len(row) if any(map(is_value, row)) else 0 for row in rows]
        for number, row in enumerate(rows[:LINES_ABOVE_HEADER]):
            words = {cell for cell in row if is_word(cell) and re.search(r"[^\W\d_]", cell)}
            below = Counter(filter(None, widths[number + 1 :])).most_common(1)
            named = max((at + 1 for at, cell in enumerate(row) if cell.strip()), default=0)
            fits = below and (named <= below[0][0] <= len(row) + 1)
            score = len(words) + bool(fits) * 10**6
            binary = re.search(r"[\x01-\x08\x0e-\x19]", lines[number])
            if len(words) >= 2 and not binary and (best is None or score > best[0]):
                best = score, number, delimiter
            if fits and 2 * sum(map(is_value, row)) >= len(row):
                break  # The data have begun.
    if best is None:
        return None

    _, number, delimiter = best
    rows = [split(line, delimiter) for line in lines[number + 1 : number + 1 + ROWS_COMPARED]]
    skipped = _count_non_data_rows(rows)
    numbers = [number + 2 + at for at in range(skipped) if any(map(is_word, rows[at]))]
    return Header(delimiter, split(lines[number], delimiter), number + 1 + skipped, numbers)


def _count_non_data_rows(rows: list[list[str]]) -> int:
    """How many of the first rows are blank, or have words where the rows under them have values."""
    described = 0
    for count, row in enumerate(rows):
        numeric = {at for below in rows[count + 1 :] for at, x in enumerate(below) if is_value(x)}
        if "".join(row).strip():
            described += 1
            if described > LINES_UNDER_HEADER or not is_units(
                [x for at, x in enumerate(row) if at in numeric]
            ):
                return count
    return len(rows)


def is_units(cells: list[str]) -> bool:
    """Return whether a row's cells are units. A unit of 1 looks like a value, so most decide."""
    values = sum(is_value(cell) and cell.strip() not in ("[1]", "(1)") for cell in cells)
    return sum(map(is_word, cells)) >= max(values, 1)
