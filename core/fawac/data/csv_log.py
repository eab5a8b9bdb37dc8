"""CSV logs, as programs, people and spreadsheets save them."""

import csv
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from fawac.arrays import Floats
from fawac.data.assemble import Log
from fawac.data.names import REQUIRED, match_columns, require_keys, require_size
from fawac.errors import DataError
from fawac.files import encoding_of

DELIMITERS = ",;\t|"
LINES_ABOVE_HEADER = 50
ROWS_AT_ONCE = 4096
FLAG_WORDS = {"true": "1", "false": "0", "yes": "1", "no": "0"}
FLAGS = ("terminals", "timeouts", "dones")


def read_csv(path: Path) -> Log:
    with path.open("rb") as raw:
        encoding = encoding_of(raw.read(4))
    # Numbers are ASCII in every code page, so stray bytes in a title or a note do no harm.
    with path.open(encoding=encoding, errors="surrogateescape") as file:
        line, delimiter, header = _find_header(path, file)
        columns = match_columns(str(path), header)
        require_keys(str(path), list(columns), header)
        table = _Table(path, header, columns)
        rows = _rows(path, file, delimiter, header, line)
        while chunk := list(islice(rows, ROWS_AT_ONCE)):
            table.add(chunk)
    return table.finish()


def _find_header(path: Path, file: TextIO) -> tuple[int, str, list[str]]:
    """Leaves the file just past the line that names most of the required columns."""
    best: tuple[int, int, str, list[str]] = (0, 0, ",", [])
    for number in range(1, LINES_ABOVE_HEADER + 1):
        text = file.readline(1 << 16)
        for delimiter in DELIMITERS:
            cells = [cell.strip() for cell in next(csv.reader([text], delimiter=delimiter), [])]
            score = len(match_columns(str(path), list(dict.fromkeys(cells))).keys() & REQUIRED)
            if score == len(REQUIRED):
                return number, delimiter, cells
            if score > best[0]:
                best = (score, number, delimiter, cells)
    if not best[0]:
        raise DataError(
            f"{path} is not HDF5, .npz or Parquet, and has no CSV header in its first "
            f"{LINES_ABOVE_HEADER} lines. Name the columns obs_0.., action_0.., reward, cost, done."
        )
    return best[1:]


def _rows(
    path: Path, file: TextIO, delimiter: str, header: list[str], header_line: int
) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(file, delimiter=delimiter, skipinitialspace=True)
    width = max(index for index, name in enumerate(header) if name) + 1
    for cells in reader:
        line = header_line + reader.line_num
        if not any(map(str.strip, cells)) or cells[0].startswith("#") or cells == header:
            continue
        if len(cells) < width or any(map(str.strip, cells[len(header) :])):
            raise DataError(
                f"{path}, line {line}: {len(cells)} cells under a header of {width}. The row is "
                "cut short or split by a stray separator; repair or remove it."
            )
        yield line, cells


class _Table:
    def __init__(self, path: Path, header: list[str], columns: dict[str, list[int]]) -> None:
        self.path, self.header, self.columns = path, header, columns
        self.chunks: dict[str, list[NDArray[Any]]] = {key: [] for key in columns}
        self.lines: list[NDArray[Any]] = []
        self.episodes: dict[str, int] = {}
        self.marks: dict[str, int] = {}  # The first line with each decimal mark.

    def add(self, chunk: list[tuple[int, list[str]]]) -> None:
        lines = [line for line, _ in chunk]
        cells = list(zip(*(row for _, row in chunk), strict=False))
        self.lines.append(np.array(lines, np.int32))
        for key, indices in self.columns.items():
            require_size(str(self.path), key, (lines[-1], len(indices)))
            if key == "episode":
                self.chunks[key].append(self._episode_numbers(cells[indices[0]], lines))
            else:
                parsed = [self._numbers(key, index, cells[index], lines) for index in indices]
                self.chunks[key].append(np.stack(parsed, axis=1))

    def _episode_numbers(self, cells: tuple[str, ...], lines: list[int]) -> NDArray[Any]:
        ids = [cell.strip().casefold() for cell in cells]
        if "" in ids:
            where = f"{self.path}: 'episode', line {lines[ids.index('')]}"
            raise DataError(f"{where}: the cell is empty. Name the episode on every row.")
        return np.array([self.episodes.setdefault(each, len(self.episodes)) for each in ids])

    def _numbers(self, key: str, column: int, cells: tuple[str, ...], lines: list[int]) -> Floats:
        text = "\0".join(cells)
        for mark in ".,":
            if mark in text and mark not in self.marks:
                self.marks[mark] = lines[text.count("\0", 0, text.index(mark))]
        if len(self.marks) == 2:
            raise DataError(
                f"{self.path}: numbers have a point on line {self.marks['.']} and a comma on line "
                f"{self.marks[',']}. Use one decimal mark, and no thousands separator."
            )
        values = text.replace(",", ".").replace("\N{MINUS SIGN}", "-").split("\0")
        if key in FLAGS:
            values = [FLAG_WORDS.get(value.strip().lower(), value) for value in values]
        elif key == "next_observations":
            values = [value or "nan" for value in values]  # Unknown after an episode's last step.
        numbers: list[float] = []
        try:
            numbers.extend(map(float, values))
        except ValueError:
            row = len(numbers)
            raise DataError(
                f"{self.path}: {self.header[column]!r}, line {lines[row]}: {cells[row][:40]!r} "
                "is not a number. Write a plain number, or remove that episode."
            ) from None
        with np.errstate(over="ignore"):
            return np.array(numbers, np.float32)

    def finish(self) -> Log:
        if not self.lines:
            raise DataError(f"{self.path} has a header and no rows.")
        lines = np.concatenate(self.lines)
        arrays = {key: np.concatenate(self.chunks.pop(key)) for key in self.columns}
        names = {key: self.header[at[0]] for key, at in self.columns.items() if len(at) == 1}
        return Log(str(self.path), arrays, names, lambda row: f"line {lines[row]}")
