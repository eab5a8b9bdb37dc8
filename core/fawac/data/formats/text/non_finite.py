"""Carries NaN and Infinity through JSON: Python writes them, and Arrow 27 on refuses them."""

import re
from dataclasses import replace

import numpy as np

from fawac.data.signals import Log, Signal

# Strict JSON cannot spell infinity. Not the largest double, which loggers write themselves.
INFINITY_PLACEHOLDER = 1.2345678987654321e308
REPLACEMENTS = {
    **dict.fromkeys((b"NaN", b"-NaN"), b"null"),
    **dict.fromkeys((b"Inf", b"Infinity"), repr(INFINITY_PLACEHOLDER).encode()),
}
# Strings match too, and so are passed over whole.
TOKEN = re.compile(rb'"[^"\\]*(?:\\.[^"\\]*)*"?|-?NaN|Inf(?:inity)?')


def as_strict(line: bytes) -> bytes:
    """Return a line of JSON with null for NaN, and INFINITY_PLACEHOLDER for Infinity."""
    if b"NaN" not in line and b"Inf" not in line:
        return line
    return TOKEN.sub(lambda found: REPLACEMENTS.get(found[0], found[0]), line)


def with_infinities(log: Log) -> Log:
    """Return a log that was read from `as_strict` lines, with its infinities put back."""
    return replace(
        log,
        read=lambda names: _restore_infinities(log.read(names)),
        peek=lambda: _restore_infinities(log.peek()),
    )


def _restore_infinities(signals: dict[str, Signal]) -> dict[str, Signal]:
    for name, signal in signals.items():
        values = signal.values
        if (
            values.dtype == np.float64
            and (infinite := np.abs(values) == INFINITY_PLACEHOLDER).any()
        ):
            values = np.where(infinite, np.copysign(np.inf, values), values)
            signals[name] = replace(signal, values=values)
    return signals
