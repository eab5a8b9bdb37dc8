"""Parses cells of text as numbers, flags, dates or lists of numbers, or leaves them as words."""

import contextlib
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from fawac.data.signals import DAY, PEEKED_ROWS, SECOND, Signal, Times

# Cells that count as having no value.
EMPTY = ("", "nan", "NaN", "NAN", "-nan", "null", "NULL", "None", "NA", "<NA>", "NaT")
FLAG_WORDS = {
    **dict.fromkeys(("true", "yes", "on", "wahr", "vrai"), 1.0),
    **dict.fromkeys(("false", "no", "off", "falsch", "faux"), 0.0),
}
PLAIN_NUMBER = r"[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|(?i:inf|infinity))"
LONG_INTEGER = r"-?\d{16,}"  # Ids and nanoseconds have more digits than a float.
# Also with separators between the digits, or with a typographic minus.
NUMBER_LIKE = r"[+\-\x{2212}]?[\d.,' \x{a0}\x{202f}]*\d[.,]?([eE][+-]?\d+)?"
DATE_FORMATS = (
    "%Y-%m-%d", "%Y/%m/%d", "%d.%m.%y", "%d.%m.%Y", "%d-%m-%Y", "%m/%d/%y", "%d/%m/%y", "%m/%d/%Y",
    "%d/%m/%Y", "%d-%b-%y", "%d-%b-%Y", "%d %b %Y", "%b %d, %Y", "%b %d %Y",
)  # fmt: skip
TIME_FORMATS = ("%H:%M:%S", "%I:%M:%S %p", "%H:%M", "%I:%M %p")
TIMESTAMP_TYPES = (pa.timestamp("ns", "UTC"), pa.timestamp("ns"))
CATEGORY_TYPE = pa.dictionary(pa.int32(), pa.string())
# The first cell of a column of dates or times matches this.
DATE_START = r"\d:\d\d|^\d{4}[-/]\d\d?[-/]\d\d?$|^\d\d?[-/. ](\d\d?|[A-Za-z]{3})[-/. ](\d\d){1,2}$"
SAMPLED_DATES = 50


def _matching(cells: Any, pattern: str) -> Any:
    """Return whether each cell matches a pattern in full, as Arrow booleans."""
    return compute.match_substring_regex(cells, f"^(?:{pattern})$")


def _thousands_pattern(mark: str) -> str:
    """Return a pattern for digits in threes, with `mark` between them."""
    return rf"[+-]?[1-9]\d{{0,2}}({mark}\d{{3}})+"


def strip_cells(cells: Any) -> Any:
    """Return Arrow strings without the spaces around them, and null where they are empty."""
    cells = compute.utf8_trim_whitespace(cells)
    return compute.if_else(
        compute.is_in(cells, pa.array(EMPTY)), pa.scalar(None, cells.type), cells
    )


def decimal_mark(columns: Iterable[Any]) -> str | None:
    """Return "." or ",", whichever these Arrow columns' numbers use; None if they leave it open."""
    texts = [column.cast(pa.string()) for column in columns]
    if not any(compute.any(compute.match_substring(each, ",")).as_py() for each in texts):
        return "."

    has_points = False
    has_commas = False
    has_decimal_commas = False  # Commas that cannot be thousands separators.
    for cells in map(strip_cells, texts):
        numbers = cells.filter(_matching(cells, NUMBER_LIKE))
        is_mostly_numbers = len(numbers) > (len(cells) - cells.null_count) / 2
        if not is_mostly_numbers or _parse_dates(cells[:SAMPLED_DATES]) is not None:
            continue

        has_points |= bool(compute.any(compute.match_substring(numbers, ".")).as_py())
        with_commas = numbers.filter(compute.match_substring(numbers, ","))
        if len(with_commas):
            has_commas = True
            could_be_thousands = compute.all(_matching(with_commas, _thousands_pattern(",")))
            has_decimal_commas |= not could_be_thousands.as_py()

    if not has_commas:
        return "."
    return "," if has_decimal_commas and not has_points else None


def arrow_type(first: Any, decimal: str) -> Any:
    """Return the type as which Arrow can itself read a column.

    Args:
        first: The column's first cells, as Arrow strings.
        decimal: The decimal mark.
    """
    filled = strip_cells(first).drop_null()
    plain = _matching(filled, PLAIN_NUMBER.replace(r"\.", f"[{decimal}]"))
    if compute.all(compute.and_not(plain, _matching(filled, LONG_INTEGER))).as_py():
        return pa.float64()
    if compute.all(_matching(first, "[Tt]rue|TRUE|[Ff]alse|FALSE")).as_py():
        return pa.bool_()
    return _iso_type(first) or (CATEGORY_TYPE if _has_few_words(first) else pa.string())


def _has_few_words(cells: Any) -> bool:
    """Return whether a long column's first cells are mostly repeats."""
    return len(cells) >= PEEKED_ROWS and len(cells[:PEEKED_ROWS].unique()) < PEEKED_ROWS / 2


def _iso_type(cells: Any) -> Any:
    """Return the Arrow type of the first cells if they are ISO 8601 dates, or else None."""
    if not len(cells) or not cells[0].is_valid:
        return None
    for timestamp_type in TIMESTAMP_TYPES:
        with contextlib.suppress(pa.ArrowInvalid):
            cells[:10].cast(timestamp_type)
            return timestamp_type
    return None


def parse(cells: Any, decimal: str = ".", grouping: bool = False) -> Signal:
    """Parse a column of text. It never raises: what cannot be read stays text.

    Args:
        cells: The column, as Arrow strings.
        decimal: The decimal mark, "." or ",".
        grouping: Whether numbers may have thousands separators.

    Returns:
        A signal with one row for each cell.
    """
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    if cells.type == CATEGORY_TYPE or _has_few_words(cells):
        return _parse_each_word_once(cells, decimal, grouping)

    cells = strip_cells(cells)
    if (dates := _date_signal(cells)) is not None:
        return dates
    if (lists := _parse_lists(cells)) is not None:
        return lists
    return _parse_numbers(cells, decimal, grouping)


def _parse_each_word_once(cells: Any, decimal: str, grouping: bool) -> Signal:
    """Parse only the distinct cells, which is far quicker for a column of flags or tags."""
    encoded = cells.dictionary_encode()
    # Empty cells point to a null after the last word.
    nulls = pa.nulls(1 if cells.null_count else 0, pa.string())
    words = pa.concat_arrays([encoded.dictionary, nulls])
    word_indices = encoded.indices.fill_null(len(words) - 1).to_numpy()

    parsed = parse(words, decimal, grouping)
    text = None if parsed.text is None else parsed.text.dictionary_encode()
    return replace(parsed, text=text).take(word_indices)


def _in_plain_notation(cells: Any, decimal: str, grouping: bool) -> Any:
    """Rewrite numbers with an ASCII minus, a decimal point, and no thousands separators."""
    cells = compute.replace_substring(cells, "\N{MINUS SIGN}", "-")
    if grouping:
        mark = r"[,' \x{a0}\x{202f}]" if decimal == "." else r"[.' \x{a0}\x{202f}]"
        in_threes = _matching(cells, rf"{_thousands_pattern(mark)}(\{decimal}\d*)?")
        cells = compute.if_else(in_threes, compute.replace_substring_regex(cells, mark, ""), cells)
    if decimal == ",":
        cells = compute.replace_substring(cells, ".", "?")  # So that a point is not misread.
        cells = compute.replace_substring(cells, ",", ".")
    return cells


def _parse_numbers(cells: Any, decimal: str, grouping: bool) -> Signal:
    """Parse numbers and flags in words. If any cell is neither, the signal keeps the text too."""
    plain = _in_plain_notation(cells, decimal, grouping)
    if compute.any(_matching(plain[:PEEKED_ROWS], LONG_INTEGER)).as_py() and not plain.null_count:
        with contextlib.suppress(pa.ArrowInvalid):
            return Signal(plain.cast(pa.int64()).to_numpy())

    numbers = compute.if_else(_matching(plain, PLAIN_NUMBER), plain, pa.scalar(None, plain.type))
    flag_words = pa.array(list(FLAG_WORDS), cells.type)
    flag_indices = compute.index_in(compute.utf8_lower(cells), flag_words)
    flags = pa.array(FLAG_WORDS.values()).take(flag_indices)

    values = compute.coalesce(numbers.cast(pa.float64()), flags)
    array = values.to_numpy(zero_copy_only=False)
    if values.null_count == cells.null_count:
        return Signal(array)

    unparsed = cells.filter(values.is_null()).drop_null()
    has_separators = not grouping and compute.any(_matching(unparsed, NUMBER_LIKE)).as_py()
    return Signal(array, cells, parse_problem="separators" if has_separators else "")


def _parse_lists(cells: Any) -> Signal | None:
    """Parse `[1, 2]`, `(1, 2)` and numpy's `[1. 2.]`, as pandas writes a vector into a cell."""
    filled = cells.drop_null()
    opening = r"^(array\(|tensor\()?(\[|\(.*,)"  # An accountant's (1.5) is no list.
    if not (len(filled) and re.match(opening, filled[0].as_py())):
        return None

    wrapping = r"dtype=[\w.]+|np\.\w+\(|array|tensor|[\[\](),;\s]"
    bare = compute.utf8_trim_whitespace(compute.replace_substring_regex(filled, wrapping, " "))
    items = compute.utf8_split_whitespace(bare)
    widths = compute.list_value_length(items).to_numpy()
    flat = parse(items.flatten())

    are_numbers = flat.text is None and not flat.is_date
    are_closed = compute.all(compute.match_substring_regex(filled, r"[\])]$")).as_py()
    if not (are_numbers and are_closed and (widths == widths[0]).all()):
        return Signal(np.full(len(cells), np.nan), cells, parse_problem="lists")

    values = np.full((len(cells), widths[0]), np.nan)
    values[np.asarray(cells.is_valid())] = flat.values.reshape(len(filled), -1)
    return Signal(values)


def _date_signal(cells: Any) -> Signal | None:
    """Parse a column that begins with a date or a time. Cells that are neither become NaN."""
    first = next(iter(cells.drop_null()[:1].to_pylist()), "")
    if not re.search(DATE_START, first):
        return None

    is_local = not re.search(r":.*(Z|UTC|[+-]\d\d(:?\d\d)?)$", first)
    if (times := _parse_dates(cells)) is not None:
        return Signal(times, is_date=True, is_local=is_local)

    is_date = compute.match_substring_regex(cells, DATE_START).fill_null(False)
    dates = cells.filter(is_date)
    if len(dates) == len(cells) or (times := _parse_dates(dates)) is None:
        return None
    values = np.full(len(cells), np.nan)
    values[np.asarray(is_date)] = times
    has_words = len(dates) < len(cells) - cells.null_count
    return Signal(values, cells if has_words else None, is_date=True, is_local=is_local)


def _parse_dates(cells: Any) -> Times | None:
    """Return the cells as nanoseconds, or None unless all are dates or times of one form."""
    first = cells[0].as_py() if len(cells) and not cells.null_count else ""
    if not re.search(DATE_START, first):
        return None
    if timestamp_type := _iso_type(cells):
        with contextlib.suppress(pa.ArrowInvalid):
            return np.asarray(cells.cast(timestamp_type).cast(pa.int64()))

    # strptime knows no parts of a second.
    parts = compute.extract_regex(cells, r":\d\d[.,](?P<fraction>\d{1,9})").field("fraction")
    fraction = compute.utf8_rpad(parts, 9, "0").cast(pa.int64()).fill_null(0).to_numpy()
    whole = compute.replace_substring_regex(cells, r"(:\d\d)[.,]\d+| ?(UTC|Z)$", r"\1")

    interpretations = []
    for date_format in (
        *TIME_FORMATS,
        *(f"{day} {hour}" for day in DATE_FORMATS for hour in TIME_FORMATS),
        *DATE_FORMATS,
    ):
        with contextlib.suppress(pa.ArrowInvalid):
            compute.strptime(whole[:1], date_format, "s")  # Failing on them all would take long.
            times = np.asarray(compute.strptime(whole, date_format, "s").cast(pa.int64())) * SECOND
            if date_format in TIME_FORMATS:  # With no date, midnight is where the hour wraps.
                return np.asarray(np.unwrap(times % DAY, period=DAY) + fraction)
            interpretations.append(times + fraction)

    # 01/02 or 02/01: a log's days follow each other, so the reading that spans less is right.
    return min(interpretations, key=lambda times: float(np.ptp(times)), default=None)
