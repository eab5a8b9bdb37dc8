"""Numbers and outside text, as they appear in tables, pages and logs."""


def number(value: float | None) -> str:
    if value is None:
        return "n/a"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{0 if abs(value) < 1e-9 else value:.3g}"


def percent(share: float | None) -> str:
    return "n/a" if share is None else f"{share:.1%}"


def printable(text: str) -> str:
    """Escapes control characters, so that a name cannot forge a log line or drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
