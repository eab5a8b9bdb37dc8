"""Reads Excel and OpenDocument workbooks, with calamine. Each sheet is then read as CSV."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook

from fawac.data.formats.text.delimited import NoTableError, read_csv
from fawac.data.signals import EmptyLogError, Log
from fawac.errors import DataError


def read_workbook(source: str, path: Path, scratch: Path, decimal: str | None) -> Iterator[Log]:
    """Yield a log for each sheet that holds a table with rows.

    Args:
        source: The file, as messages name it.
        path: Where it is.
        scratch: A folder for each sheet's CSV, which must last as long as the logs are read.
        decimal: The decimal mark of numbers in text, or None to infer it.

    Raises:
        EmptyLogError: No sheet holds such a table.
        DataError: It is no workbook, or is damaged.
    """
    has_table = False
    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        for number, name in enumerate(book.sheet_names):
            folder = scratch / f"sheet-{number}"
            folder.mkdir()
            # With the empty rows at the top, so that a line's number is the sheet's own.
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            with (folder / "cells").open("w", encoding="utf-8", newline="") as text:
                csv.writer(text).writerows([_as_text(x, decimal) for x in row] for row in rows)
            del rows
            try:
                yield read_csv(f"{source} (sheet {name!r})", folder / "cells", folder, decimal)
            except (NoTableError, EmptyLogError):
                continue
            has_table = True
    except CalamineError as error:
        raise DataError(f"{source} is no workbook, or is damaged ({error}).") from None
    if not has_table:
        raise EmptyLogError(
            f"{source} has no sheet with a header and rows. Put column names above the rows."
        )


def _as_text(cell: Any, decimal: str | None) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", decimal or ".")
    return " ".join(str(cell).split("\n"))
