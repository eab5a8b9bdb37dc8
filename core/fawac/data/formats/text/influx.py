"""Reads InfluxDB's annotated CSV, by writing its tables again as one plain CSV file."""

import csv
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

from fawac.data.formats.text.delimited import read_csv
from fawac.data.formats.text.encoding import as_utf8
from fawac.data.signals import EmptyLogError, Log
from fawac.errors import DataError


def read_influx(source: str, path: Path, scratch: Path) -> Log:
    """Return a log with the rows of every table, and the columns of any.

    Args:
        source: The file, as messages name it.
        path: Where it is.
        scratch: A folder for copies of it, which must last as long as the log is read.

    Raises:
        DataError: It has no rows, or a row does not fit its header.
    """
    path = as_utf8(path, scratch)
    names: dict[str, None] = {}
    for _, row in _rows(source, path):
        if not row.keys() <= names.keys():
            names |= dict.fromkeys(row)
    if not names:
        raise EmptyLogError(f"{source} has a header and no rows.")

    plain = scratch / "influx"
    with plain.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(names))
        writer.writeheader()
        writer.writerows(row for _, row in _rows(source, path))

    def describe_row(row: int) -> str:
        return f"line {next(islice(_rows(source, path), row, None))[0]}"

    return replace(read_csv(source, plain, scratch, "."), describe_row=describe_row)


def _rows(source: str, path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """Yield each row's line number, and its cells by name. A row's first cell marks annotations."""
    header: list[str] = []
    defaults: list[str] = []
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        reader = csv.reader(file)
        for mark, *cells in (row or [""] for row in reader):
            if mark.startswith("#") or not any(cells):  # A new table follows.
                defaults = cells if mark.lower() == "#default" else defaults * (not header)
                header = []
            elif not header:
                header = cells
            elif len(cells) < len(header) or any(cells[len(header) :]):
                raise DataError(
                    f"{source}, line {reader.line_num}: {len(cells)} cells under a header of "
                    f"{len(header)}. Repair or remove the row."
                )
            elif cells != header:
                row = dict(zip(header, defaults, strict=False))
                row |= {name: cell for name, cell in zip(header, cells, strict=False) if cell}
                yield reader.line_num, {name: row.get(name, "") for name in header if name}
