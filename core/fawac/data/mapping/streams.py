"""Signals at rates of their own, aligned to the actions.

A step is an action. Every other signal gives its last value at or before it, never a later one,
and gives NaN where that value is stale.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fawac.arrays import Flags, Indices
from fawac.data.mapping.file import Map
from fawac.data.mapping.lookup import matches
from fawac.data.signals import SECOND, Signal, Times

STALE_PERIODS = 5
SAME_STEP = 0.25  # Parts of an action that are sent within this share of a period are one step.
HOLES_OF_A_SLOWER_SIGNAL = 0.25  # For each value that is there.


def period(times: NDArray[Any]) -> float:
    """The usual time between readings, on the long side since some come in bursts; or 0."""
    gaps = np.diff(times[: 1 << 18])
    gaps = np.sort(gaps[gaps > 0])
    return float(gaps[3 * (len(gaps) - 1) // 4]) if len(gaps) else 0.0


def stale_limit(given: Map, name: str) -> float | None:
    """In nanoseconds, where the map sets one. Its first line that fits counts."""
    for entry, seconds in given.stale_seconds.items():
        if matches(name, entry) or matches(name, f"{entry}.*"):
            return seconds * SECOND
    return None


def is_slower(holes: Flags) -> bool:
    """Whether a signal's holes come all the time, as opposed to a dropout now and then."""
    count = np.count_nonzero(holes[1:] & ~holes[:-1]) + int(holes[:1].sum())
    return bool(count and count >= HOLES_OF_A_SLOWER_SIGNAL * np.count_nonzero(~holes))


def absent(signal: Signal) -> Flags:
    if signal.text is not None:
        return np.asarray(signal.text.is_null())
    holes = np.isnan(signal.values)
    return np.asarray(holes if holes.ndim == 1 else holes.all(axis=1))


def times_of(signal: Signal) -> Times:
    return signal.times if signal.times is not None else np.zeros(0, np.int64)


def align(
    signals: Mapping[str, Signal], commands: Sequence[str], given: Map
) -> tuple[dict[str, Signal], Times]:
    """The signals with one row a step, and each step's time."""
    ordered = {n: x.take(np.argsort(times_of(x), kind="stable")) for n, x in signals.items()}
    sent = [times_of(ordered[name])[~absent(ordered[name])] for name in commands]
    moments = np.unique(np.concatenate(sent))
    pace = min(filter(None, map(period, sent)), default=0.0)
    in_parts = any(not np.array_equal(each, sent[0]) for each in sent)
    first = np.diff(moments, prepend=moments[:1] - (1 << 60)) > SAME_STEP * pace * in_parts
    begins, ends = moments[first], moments[np.roll(first, -1)]
    aligned = {
        name: _held(signal, ends if name in commands else begins, stale_limit(given, name), pace)
        for name, signal in ordered.items()
    }
    return aligned, begins


def _held(signal: Signal, moments: Times, limit: float | None, pace: float) -> Signal:
    times = times_of(signal)

    def latest(holes: Flags) -> Indices:
        """For each moment, the row whose value holds then, or -1."""
        rows = np.arange(len(times))
        newest = np.searchsorted(times, moments, side="right") - 1
        if is_slower(holes[newest[newest >= 0]]):
            rows = rows[~holes]
        if not len(rows):
            return np.full(len(moments), -1)
        place = np.searchsorted(times[rows], moments, side="right") - 1
        oldest = limit or max(STALE_PERIODS * (period(times[rows]) or pace), pace)
        return np.where((place >= 0) & (moments - times[rows[place]] <= oldest), rows[place], -1)

    # With a NaN at the end, for -1 to find.
    padded = np.concatenate([signal.values, np.full((1, *signal.values.shape[1:]), np.nan, "f")])
    if padded.ndim == 2:
        columns = [column[latest(np.isnan(column[:-1]))] for column in padded.T]
        return replace(signal, values=np.stack(columns, axis=1), times=None)
    rows, text = latest(absent(signal)), signal.text
    if text is not None:
        import pyarrow as pa

        text = text.take(pa.array(rows, mask=rows < 0))
    return replace(signal, values=padded[rows], text=text, times=None, is_date=False)
