"""Tells clocks and counters from sensors, and puts clocks in one unit."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fawac.data.mapping.convention import CLOCK_WORDS, TIME_UNIT, normalize_name
from fawac.data.signals import PEEKED_ROWS, SECOND, Signal, Times

# Seconds since 1970, from 2001 to 2096.
EARLIEST_SECONDS = 10**9
LATEST_SECONDS = 4 * 10**9
NANOSECONDS_PER_UNIT = {"ms": 10**6, "us": 10**3, "ns": 1}
LARGEST_NANOSECONDS = 2**62  # With room to spare in int64.

FEWEST_COUNTER_ROWS = 30  # A column that rises by 1 for this long is a counter, whatever its name.
MOST_ROBOTS_SHARING_A_CLOCK = 4
REGULAR_SHARE_OF_TICKS = 0.6
# How far a regular tick may be from the median, as a share of it.
CLOCK_JITTER = 0.5
STRICT_JITTER = 0.02


def _epoch_unit(values: NDArray[Any]) -> int | None:
    """Return the nanoseconds in the values' unit, if they count from 1970; else None."""
    low = float(values.min())
    high = float(values.max())
    for unit in (SECOND, *NANOSECONDS_PER_UNIT.values()):
        if low * unit / SECOND >= EARLIEST_SECONDS and high * unit / SECOND < LATEST_SECONDS:
            return unit
    return None


def is_calendar(times: Times) -> bool:
    """Return whether times in nanoseconds count from 1970, and not from each run's start."""
    return bool(times.min() >= EARLIEST_SECONDS * SECOND)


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
    if signal.is_date:  # As floats, from a column with empty cells, they are good to a microsecond.
        return (
            values if values.dtype.kind != "f" else (values / 1000).round().astype(np.int64) * 1000
        )

    with_unit = TIME_UNIT.fullmatch(normalize_name(name))
    unit = _epoch_unit(values) or NANOSECONDS_PER_UNIT.get(
        with_unit["unit"] if with_unit else "", SECOND
    )
    while unit > 1 and float(np.abs(values).max()) * unit > LARGEST_NANOSECONDS:
        unit //= 1000

    if values.dtype.kind != "f":
        return values.astype(np.int64) * unit

    # In two parts, since the product has more digits than a float.
    largest = float(LARGEST_NANOSECONDS)
    whole = np.floor(values.clip(-largest, largest))
    fraction_nanoseconds = ((values - whole) * unit).round().astype(np.int64)
    return np.asarray(whole.astype(np.int64) * unit + fraction_nanoseconds)


def is_timestamp(signal: Signal) -> bool:
    """Return whether a signal holds dates, or a count from 1970, that mostly run one way."""
    if not is_series(signal) or not (signal.is_date or _epoch_unit(signal.values)):
        return False
    directions = np.sign(np.diff(signal.values.astype(np.int64 if signal.is_date else float)))
    return bool(abs(directions.sum()) > np.count_nonzero(directions) / 2)


def is_clock(signal: Signal) -> bool:
    """Return whether a column with a clock's name really is a clock.

    `T` may be a temperature, and `time` a latency.
    """
    if not is_series(signal):
        return False
    if signal.is_date or _epoch_unit(signal.values):
        return True
    values = signal.values.astype(float)
    # Several robots may take turns, so also compare rows that are further apart.
    lags = range(1, MOST_ROBOTS_SHARING_A_CLOCK + 1)
    return any(_are_regular(values[lag:] - values[:-lag]) for lag in lags)


def runs_like_clock(name: str, values: NDArray[Any]) -> bool:
    """Return whether a would-be sensor is a clock or a counter, by its name and first values."""
    signal = Signal(values)
    if not is_series(signal) or len(values) < 3:
        return False

    ticks = np.diff(values.astype(float))
    if words := CLOCK_WORDS & set(normalize_name(name).split("_")):
        # `t` may be a temperature, which can also rise fairly evenly.
        jitter = STRICT_JITTER if words == {"t"} else CLOCK_JITTER
        if np.median(ticks) > 0 and _are_regular(ticks, jitter):
            return True

    counts_by_one = len(values) >= FEWEST_COUNTER_ROWS and bool((ticks == 1).all())
    return counts_by_one or is_timestamp(signal)


def is_clock_or_counter(name: str, signal: Signal) -> bool:
    """Return whether a signal is a date, a clock or a counter."""
    return signal.is_date or runs_like_clock(name, signal.values[:PEEKED_ROWS])


def _are_regular(ticks: NDArray[Any], jitter: float = CLOCK_JITTER) -> bool:
    """Return whether most changes differ from their median by less than the share `jitter`."""
    ticks = ticks[ticks != 0]
    usual = np.median(ticks) if len(ticks) else 0
    return bool(usual and np.mean(np.abs(ticks / usual - 1) < jitter) > REGULAR_SHARE_OF_TICKS)
