"""Numbers and outside text, as they appear in tables, pages and logs."""

import math
from collections.abc import Iterable, Sequence


def number(value: float | None) -> str:
    """Format a number to three digits, or whole from 1,000 on. None is "n/a"."""
    if value is None:
        return "n/a"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{0 if abs(value) < 1e-9 else value:.3g}"


def span(low: float, high: float) -> tuple[str, str]:
    """Format a range, with enough digits to tell its ends apart whatever their offset."""
    size = max(abs(low), abs(high)) / (high - low) if high > low else 100
    digits = min(15, 4 + max(0, int(math.log10(size))))
    return f"{low:.{digits}g}", f"{high:.{digits}g}"


def percent(share: float | None) -> str:
    """Format a share as a percentage with one decimal. None is "n/a"."""
    return "n/a" if share is None else f"{share:.1%}"


def printable(text: str) -> str:
    """Escape control characters, so that a name cannot forge a log line or drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def aligned(rows: Iterable[Sequence[str]]) -> list[str]:
    """Lay rows out in plain columns, never wrapped or cut, so that they survive a pipe."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["   ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
