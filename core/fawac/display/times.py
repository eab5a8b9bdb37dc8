"""Times and lengths of time, as they appear in tables, pages and files."""

from datetime import datetime, timezone


def format_time(unix_time: float) -> str:
    """Return a Unix time as a date and time in UTC."""
    return f"{datetime.fromtimestamp(unix_time, timezone.utc):%Y-%m-%d %H:%M:%S} UTC"


def iso_time(unix_time: float) -> str:
    """Return a Unix time in ISO 8601, to the second."""
    return datetime.fromtimestamp(unix_time, timezone.utc).isoformat(timespec="seconds")


def duration(seconds: float) -> str:
    """Format a length of time in the unit that suits it, such as "4.2 s" or "3 h"."""
    for unit, size in (("d", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 0):.{0 if seconds >= 10 else 1}f} s"
