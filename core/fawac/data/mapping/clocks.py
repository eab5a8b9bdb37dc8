"""Tells clocks and counters from sensors, and puts clocks in one unit."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fawac.data.mapping.convention import CLOCK_WORDS, TIME_UNIT, normalize_name
from fawac.data.signals import PEEKED_ROWS, SECOND, Signal, Times

# Seconds since 1970, from 2001 to 2096.
EARLIEST = 10**9
LATEST = 4 * 10**9
UNITS = {"ms": 10**6, "us": 10**3, "ns": 1}
FEWEST_COUNTED = 30


def _epoch_unit(values: NDArray[Any]) -> int | None:
    """Nanoseconds in one unit, where the values count from 1970."""
    low = float(values.min())
    high = float(values.max())
    units = (SECOND, *UNITS.values())
    return next(
        (u for u in units if EARLIEST <= low * u / SECOND <= high * u / SECOND < LATEST), None
    )


def is_calendar(times: Times) -> bool:
    """Return whether times in nanoseconds count from 1970, and not from each run's start."""
    return bool(times.min() >= EARLIEST * SECOND)


def is_series(signal: Signal) -> bool:
    """Return whether a signal has rows, and one finite number in each."""
    plain_numbers = signal.text is None and signal.values.ndim == 1 and len(signal) > 0
    return plain_numbers and bool(np.isfinite(signal.values).all())


def nanoseconds(name: str, signal: Signal) -> Times:
    """Convert a clock to whole nanoseconds, shape [rows].

    Its unit comes from the size of the values, then from the name, and is else the second.

    Args:
        name: The column's name, which may end in a unit, as `time_ms` does.
        signal: Its values, for which `is_series` must hold.
    """
    values = signal.values
    if signal.is_date:
        return values

    named = TIME_UNIT.fullmatch(normalize_name(name))
    unit = _epoch_unit(values) or UNITS.get(named["unit"] if named else "", SECOND)
    while unit > 1 and float(np.abs(values).max()) * unit > 2**62:
        unit //= 1000

    if values.dtype.kind != "f":
        return values.astype(np.int64) * unit
    # In two parts, since the product has more digits than a float.
    whole = np.floor(values.clip(-(2.0**62), 2.0**62))
    return np.asarray(
        whole.astype(np.int64) * unit + ((values - whole) * unit).round().astype(np.int64)
    )


def is_timestamp(signal: Signal) -> bool:
    """Return whether a signal holds dates, or a count from 1970, that mostly run one way."""
    if not is_series(signal) or not (signal.is_date or _epoch_unit(signal.values)):
        return False
    moves = np.sign(np.diff(signal.values.astype(np.int64 if signal.is_date else float)))
    return bool(moves.any() and abs(moves.sum()) > 0.5 * np.count_nonzero(moves))


def is_clock(signal: Signal) -> bool:
    """Return whether a column with a clock's name really is a clock.

    `T` may be a temperature, and `time` a latency.
    """
    if not is_series(signal):
        return False
    if signal.is_date or _epoch_unit(signal.values):
        return True
    values = signal.values.astype(float)
    # Several robots may take turns.
    return any(_are_even(values[turn:] - values[:-turn]) for turn in (1, 2, 3, 4))


def runs_like_clock(name: str, values: NDArray[Any]) -> bool:
    """Return whether a would-be sensor is a clock or a counter, by its name and first values."""
    signal = Signal(values)
    if not is_series(signal) or len(values) < 3:
        return False
    moves = np.diff(values.astype(float))
    if words := CLOCK_WORDS & set(normalize_name(name).split("_")):
        jitter = 0.02 if words == {"t"} else 0.5  # A temperature, too, can rise evenly.
        if np.median(moves) > 0 and _are_even(moves, jitter):
            return True
    return is_timestamp(signal) or (len(values) >= FEWEST_COUNTED and bool((moves == 1).all()))


def is_clock_or_counter(name: str, signal: Signal) -> bool:
    """Return whether a signal is a date, a clock or a counter."""
    return signal.is_date or runs_like_clock(name, signal.values[:PEEKED_ROWS])


def _are_even(moves: NDArray[Any], jitter: float = 0.5) -> bool:
    """Return whether most changes differ from their median by less than the share `jitter`."""
    moves = moves[moves != 0]
    usual = np.median(moves) if len(moves) else 0
    return bool(usual and np.mean(np.abs(moves / usual - 1) < jitter) > 0.6)
