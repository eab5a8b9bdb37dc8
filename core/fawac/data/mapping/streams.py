"""Aligns signals with rates of their own to the actions.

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
    """Return the usual gap between sorted times, in their unit; or 0 if they never advance.

    It is the upper quartile of the gaps, since some readings come in bursts.
    """
    gaps = np.diff(times[: 1 << 18])
    gaps = np.sort(gaps[gaps > 0])
    return float(gaps[3 * (len(gaps) - 1) // 4]) if len(gaps) else 0.0


def stale_limit(user_map: Map, name: str) -> float | None:
    """Return the nanoseconds for which a signal's reading holds, or None if the map does not say.

    The first line of `stale_seconds` that fits the name counts.
    """
    for entry, seconds in user_map.stale_seconds.items():
        if matches(name, entry) or matches(name, f"{entry}.*"):
            return seconds * SECOND
    return None


def is_slower(holes: Flags) -> bool:
    """Return whether a signal's holes come all the time, and are not a dropout now and then.

    Args:
        holes: Whether it is absent at each row, shape [rows].
    """
    count = np.count_nonzero(holes[1:] & ~holes[:-1]) + int(holes[:1].sum())
    return bool(count and count >= HOLES_OF_A_SLOWER_SIGNAL * np.count_nonzero(~holes))


def empty_rows(signal: Signal) -> Flags:
    """Return whether each row of a signal has no value at all, shape [rows]."""
    if signal.text is not None:
        return np.asarray(signal.text.is_null())
    holes = np.isnan(signal.values)
    return np.asarray(holes if holes.ndim == 1 else holes.all(axis=1))


def times_of(signal: Signal) -> Times:
    """Return when each row of a signal was read, in nanoseconds; empty if it has no times."""
    return signal.times if signal.times is not None else np.zeros(0, np.int64)


def align(
    signals: Mapping[str, Signal], commands: Sequence[str], user_map: Map
) -> tuple[dict[str, Signal], Times]:
    """Resample signals to one row for each action that was sent.

    Args:
        signals: The signals by name, each with its own times.
        commands: The names of those that make up the action.
        user_map: The map, for its `stale_seconds`.

    Returns:
        The signals with one row a step, and each step's time in nanoseconds.
    """
    ordered = {n: x.take(np.argsort(times_of(x), kind="stable")) for n, x in signals.items()}
    sent = [times_of(ordered[name])[~empty_rows(ordered[name])] for name in commands]
    moments = np.unique(np.concatenate(sent))
    action_period = min(filter(None, map(period, sent)), default=0.0)

    in_parts = any(not np.array_equal(each, sent[0]) for each in sent)
    first = np.diff(moments, prepend=moments[:1] - (1 << 60)) > SAME_STEP * action_period * in_parts
    begins = moments[first]
    ends = moments[np.roll(first, -1)]

    aligned = {
        name: _zero_order_hold(
            signal, ends if name in commands else begins, stale_limit(user_map, name), action_period
        )
        for name, signal in ordered.items()
    }
    return aligned, begins


def _zero_order_hold(
    signal: Signal, moments: Times, limit: float | None, action_period: float
) -> Signal:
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
        oldest = limit or max(STALE_PERIODS * (period(times[rows]) or action_period), action_period)
        return np.where((place >= 0) & (moments - times[rows[place]] <= oldest), rows[place], -1)

    # With a NaN at the end, for -1 to find.
    padded = np.concatenate([signal.values, np.full((1, *signal.values.shape[1:]), np.nan, "f")])
    if padded.ndim == 2:
        columns = [column[latest(np.isnan(column[:-1]))] for column in padded.T]
        return replace(signal, values=np.stack(columns, axis=1), times=None)

    rows = latest(empty_rows(signal))
    text = signal.text
    if text is not None:
        import pyarrow as pa

        text = text.take(pa.array(rows, mask=rows < 0))
    return replace(signal, values=padded[rows], text=text, times=None, is_date=False)
