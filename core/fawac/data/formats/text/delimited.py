"""Reads CSV, with Arrow. A file with irregular rows is first written again without them."""

import codecs
import csv
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from fawac.data.formats.text import cells
from fawac.data.formats.text.encoding import HEAD_BYTES, as_utf8
from fawac.data.formats.text.header import (
    LINES_ABOVE_HEADER,
    SPACE,
    find_header,
    is_value,
    join_quoted_lines,
    row_of_units,
    split,
)
from fawac.data.formats.text.irregular import complete_length, data_rows, without_totals
from fawac.data.signals import (
    PEEKED_ROWS,
    EmptyLogError,
    Layout,
    Log,
    Signal,
    require_size,
    unique_names,
)
from fawac.display.progress import track
from fawac.errors import DataError
from fawac.names import listed

BLOCK_BYTES = 4 << 20
MOST_LINES_IN_A_CELL = 1000
HEAD_LINES = 200
CLEAN_COPY_NAME = "regular"
# The Arrow types that are read straight into NumPy arrays. The rest are parsed as text.
NUMPY_TYPES = {
    pa.float64(): np.float64,
    pa.bool_(): np.float32,
    **dict.fromkeys(cells.TIMESTAMP_TYPES, np.int64),
}
BYTES_WORTH_A_BAR = 100 << 20

T = TypeVar("T")


class NoTableError(DataError):
    """The text has nothing like a header."""


def read_csv(source: str, path: Path, scratch: Path, decimal: str | None) -> Log:
    """Open a CSV file as a log, whose columns are read only when asked for.

    Args:
        source: The file, as messages name it.
        path: Where it is.
        scratch: A folder for copies of it, which must last as long as the log is read.
        decimal: The decimal mark, or None to infer it.

    Raises:
        NoTableError: It has no header.
        EmptyLogError: It has no rows.
        DataError: A row has the wrong number of cells.
    """
    table = _Table(source, as_utf8(path, scratch), scratch, decimal)
    names = list(filter(None, table.header.names))
    log = Log(
        source,
        names,
        table.read,
        Layout.ROWS,
        cache(table.peek),
        table.describe_row,
        notes=table.notes,
    )
    is_long = table.body.stop - table.body.start > 2 * BLOCK_BYTES
    return replace(log, blocks=table.block_logs) if is_long else log


class _Body(NamedTuple):
    """The bytes that hold the rows: a stretch of the file, or all of its clean copy."""

    path: Path
    start: int
    stop: int


class _Table:
    """A CSV file in UTF-8, whose header has been found."""

    def __init__(self, source: str, path: Path, scratch: Path, decimal: str | None) -> None:
        self.source = source
        self.path = path
        self.scratch = scratch
        self.decimal = decimal

        with path.open("rb") as file:
            head = (file.read(HEAD_BYTES) + file.readline(HEAD_BYTES)).split(b"\n")[:HEAD_LINES]
        header = find_header(_as_text(head))
        if header is None:
            raise NoTableError(
                f"{source} is in no format that fawac knows, and has no CSV header in its first "
                f"{LINES_ABOVE_HEADER} lines. Put a line of column names above the rows."
            )
        self.header = header
        self.names = unique_names(header.names)
        self.later_units: list[list[list[str]]] = []
        self.notes = [f"Line {line} holds units or the like, not data." for line in header.skipped]

        start = sum(len(line) + 1 for line in head[: header.first_row])
        self.above_rows = b"\n".join([*head[: header.first_row], b""])
        self.stop = complete_length(path, header)
        if self.stop < path.stat().st_size:
            self.notes.append("The last line is cut short, and was left out.")
        self.stop, totals = without_totals(path, header, self.stop)

        lines = _as_text(head[header.first_row :])
        rows = [split(line, header.delimiter) for line in lines]
        self.starts_with_labels = not _starts_with_values(rows)

        # What Arrow reads, and how many cells its rows have.
        self.body = _Body(path, start, self.stop)
        self.width = len(rows[0]) if rows else 0

        self.most_rows, has_comments = self._scan()
        if totals:
            line = header.first_row + self.most_rows
            self.notes.append(f"Left out the rows of totals, {listed(totals)}, from line {line}.")
        has_space_before_quote = any(f'{header.delimiter} "' in line for line in lines)
        is_padded = header.delimiter == SPACE and any(re.search(r"^ |  | \r?$", x) for x in lines)
        # A row may end in a comma.
        fits_header = bool(rows) and rows[0][len(self.names) :] in ([], [""])
        fits_header &= self.width >= len(self.names)
        if has_comments or has_space_before_quote or is_padded or not fits_header:
            self._rewrite()
        if self.body.stop <= self.body.start:
            raise EmptyLogError(f"{source} has a header and no rows.")

    def _scan(self) -> tuple[int, bool]:
        """Return a bound on the number of rows, and whether any line is a comment."""
        path, start, stop = self.body
        lines = 1
        has_comments = False
        carried = b"\n"  # The byte before each block, since a comment may begin at its start.
        with path.open("rb") as file:
            file.seek(start)
            while block := file.read(max(0, min(HEAD_BYTES, stop - file.tell()))):
                lines += _count(block, "\n")
                has_comments |= b"#" in block and b"\n#" in carried + block
                carried = block[-1:]
        return lines, has_comments

    def _rows(self) -> Iterator[tuple[int, list[str] | None]]:
        return data_rows(
            self.source,
            self.path,
            self.header,
            self.stop,
            self.starts_with_labels,
            self.later_units,
        )

    def _rewrite(self) -> bool:
        """Switch to a copy without the irregular rows. Return False if that was done before."""
        copy = self.scratch / CLEAN_COPY_NAME
        if self.body.path == copy:
            return False

        commented = 0
        with copy.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, delimiter=self.header.delimiter, lineterminator="\n")
            for _, row in self._rows():
                if row is None:
                    commented += 1
                else:
                    writer.writerow(row)
        if commented:
            self.notes.append(f"Left out {commented:,} rows that are commented out with #.")

        self.body = _Body(copy, 0, copy.stat().st_size)
        self.width = len(self.names)
        return True

    def describe_row(self, row: int) -> str:
        """Say on which line of the file a row of data is, as in "line 12"."""
        lines = (line for line, kept in self._rows() if kept)
        return f"line {next(islice(lines, row, None), '?')}"

    def _blocks(self, size: int) -> Iterator[bytes]:
        """Yield about `size` bytes of whole rows, also where a quoted cell has several lines."""
        path, start, stop = self.body
        with path.open("rb") as file:
            file.seek(start)
            while (left := stop - file.tell()) > 0:
                parts = [file.read(min(size, left)) + file.readline()]
                quotes = _count(parts[0], '"')
                while quotes % 2 and len(parts) < MOST_LINES_IN_A_CELL:
                    parts.append(file.readline())
                    quotes += parts[-1].count(b'"')
                yield b"".join(parts)[:left]

    def block_logs(self) -> Iterator[Log]:
        """Yield each block of rows as a log, by way of a small file with the same header."""
        folder = self.scratch / "block"
        folder.mkdir(exist_ok=True)
        for number, block in enumerate(self._blocks(BLOCK_BYTES), 1):
            (folder / "rows").write_bytes(self.above_rows + block)
            source = f"{self.source} (part {number}, of {BLOCK_BYTES >> 20} MiB each)"
            with suppress(EmptyLogError):
                yield read_csv(source, folder / "rows", folder, self.decimal)

    def _parse_block(
        self, block: bytes, types: dict[str, Any], decimal: str = "."
    ) -> dict[str, Any]:
        """Parse the columns in `types` from whole rows. Raise ArrowInvalid at an irregular row."""
        # Arrow knows the columns by their positions, since names may be empty or repeated.
        columns = {str(self.names.index(name)): arrow_type for name, arrow_type in types.items()}
        table = arrow_csv.read_csv(
            pa.BufferReader(block),
            arrow_csv.ReadOptions(column_names=list(map(str, range(self.width)))),
            arrow_csv.ParseOptions(
                delimiter=self.header.delimiter, newlines_in_values=b'"' in block
            ),
            arrow_csv.ConvertOptions(
                column_types=columns,
                include_columns=list(columns),
                null_values=cells.EMPTY,
                strings_can_be_null=True,
                decimal_point=decimal,
            ),
        )
        if self.body.path.name != CLEAN_COPY_NAME and self._has_blank_or_header_rows(table):
            raise pa.ArrowInvalid("a row is blank, or repeats the header")
        return dict(zip(types, table.columns, strict=True))

    def _has_blank_or_header_rows(self, table: Any) -> bool:
        texts = [column for column in table.columns if pa.types.is_string(column.type)]
        others = [column for column in table.columns if not pa.types.is_string(column.type)]

        # Among numbers, a header would not have parsed.
        header_cell = self.header.cells[int(table.column_names[0])]
        if not others and table.column(0).index(header_cell).as_py() >= 0:
            return True

        # Text comes last, since stripping it is slow and seldom needed.
        is_blank = np.ones(table.num_rows, bool)
        for column in chain(others, map(cells.strip_cells, texts)):
            is_blank &= np.asarray(column.is_null())
            if not is_blank.any():
                return False
        return True

    def _retry_on_clean_copy(self, read: Callable[[], T]) -> T:
        """Call `read`, and if Arrow refuses a row, call it again on a copy without such rows."""
        try:
            return read()
        except pa.ArrowInvalid:
            if not self._rewrite():
                raise
        return read()

    @cached_property
    def _first_cells(self) -> dict[str, Any]:
        """Each column's first cells, as Arrow strings."""
        types = dict.fromkeys(filter(None, self.names), pa.string())
        first = self._retry_on_clean_copy(
            lambda: self._parse_block(next(self._blocks(HEAD_BYTES), b"\n"), types)
        )
        return {name: column[:PEEKED_ROWS].combine_chunks() for name, column in first.items()}

    def _parse_text(self, column: Any, decimal: str) -> Signal:
        return cells.parse(column, decimal, grouping=self.decimal is not None)

    def peek(self) -> dict[str, Signal]:
        """Read the first rows of every column."""
        return {
            name: self._parse_text(column, self.decimal or cells.decimal_mark([column]) or ".")
            for name, column in self._first_cells.items()
        }

    def read(self, names: Sequence[str]) -> dict[str, Signal]:
        """Read whole columns, each as the type that its first cells suggest."""
        require_size(self.source, "the table", (self.most_rows - 1, len(names)))
        first = {name: column for name, column in self._first_cells.items() if name in names}
        decimal = self.decimal or cells.decimal_mark(first.values()) or "."
        types = {name: cells.arrow_type(column, decimal) for name, column in first.items()}

        try:
            numbers, texts = self._retry_on_clean_copy(lambda: self._read_blocks(types, decimal))
        except pa.ArrowInvalid:  # A column of numbers has something else further down.
            numbers, texts = self._read_blocks(dict.fromkeys(names, pa.string()), decimal)

        if not (numbers or self.decimal):
            decimal = cells.decimal_mark(texts.values()) or decimal
        signals = numbers | {n: self._parse_text(texts.pop(n), decimal) for n in list(texts)}
        return {name: replace(each, units=self._units_of(name)) for name, each in signals.items()}

    def _units_of(self, name: str) -> tuple[str, ...]:
        """Return what the rows of units say of a column; files joined end to end have several."""
        rows = [self.header.units, *map(row_of_units, self.later_units)]
        column = self.names.index(name)
        return tuple(dict.fromkeys(row[column].strip() for row in rows if column < len(row)))

    def _read_blocks(
        self, types: dict[str, Any], decimal: str
    ) -> tuple[dict[str, Signal], dict[str, Any]]:
        """Read all rows. Return the columns that Arrow parsed as signals, and the rest as text."""
        # Filled in place: pages past the last row are never touched, and so cost nothing.
        arrays = {
            n: np.empty(self.most_rows, NUMPY_TYPES[t])
            for n, t in types.items()
            if t in NUMPY_TYPES
        }
        texts: dict[str, list[Any]] = {name: [] for name in types if name not in arrays}
        size = self.body.stop - self.body.start

        rows = 0
        bar = track(range(size // BLOCK_BYTES), "reading", size > BYTES_WORTH_A_BAR)
        for block in self._blocks(BLOCK_BYTES):
            for name, column in self._parse_block(block, types, decimal).items():
                if name in texts:
                    texts[name] += column.chunks
                elif arrays[name].dtype == np.int64 and column.null_count:
                    raise pa.ArrowInvalid("a date is missing")
                else:
                    numbers = column.cast(pa.from_numpy_dtype(arrays[name].dtype))
                    arrays[name][rows : rows + len(column)] = numbers.to_numpy()
            rows += len(column)
            next(bar, None)
        list(bar)  # Runs the progress bar to its end.

        signals = {
            name: Signal(
                array[:rows],
                is_date=array.dtype == np.int64,
                is_local=types[name] == pa.timestamp("ns"),
            )
            for name, array in arrays.items()
        }
        text_columns = {name: pa.chunked_array(texts[name], types[name]) for name in texts}
        return signals, text_columns


def _as_text(lines: list[bytes]) -> list[str]:
    """Decode lines, with those that a quoted cell spans as one."""
    rows = join_quoted_lines([line.removeprefix(codecs.BOM_UTF8) for line in lines])
    return [row.decode(errors="replace") for row in rows]


def _starts_with_values(rows: list[list[str]]) -> bool:
    """Return whether the first column holds numbers or dates, and no words."""
    first_cells = [row[0] for row in rows if len(row) > 1 and not row[0].startswith("#")]
    filled = [cell for cell in first_cells if cell]
    return bool(filled) and all(map(is_value, filled))


def _count(block: bytes, character: str) -> int:
    """Count a character in a block, several times as fast as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(character)))
