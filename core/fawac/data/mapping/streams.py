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

STALE_PERIODS = 5  # A reading is stale after this many of its signal's periods.
SAME_STEP_SHARE_OF_PERIOD = 0.25  # Parts of an action that are sent this close are one step.
GAPS_PER_VALUE_OF_A_SLOWER_SIGNAL = 0.25  # With fewer, its gaps are dropouts.
MOST_TIED_SHARE = 0.05  # With more readings on an earlier one's stamp, the clock is too coarse.
SAMPLED_TIMES = 1 << 18


def period(times: NDArray[Any]) -> float:
    """Return the usual gap between sorted times, in their unit; or 0 if they never advance.

    It is the upper quartile of the gaps, since some readings come in bursts.
    """
    gaps = np.diff(times[:SAMPLED_TIMES])
    gaps = np.sort(gaps[gaps > 0])
    if not len(gaps):
        return 0.0
    upper_quartile = 3 * (len(gaps) - 1) // 4
    return float(gaps[upper_quartile])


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
    gaps = np.count_nonzero(holes[1:] & ~holes[:-1]) + int(holes[:1].sum())  # Runs of holes.
    values = np.count_nonzero(~holes)
    return bool(gaps and gaps >= GAPS_PER_VALUE_OF_A_SLOWER_SIGNAL * values)


def empty_rows(signal: Signal) -> Flags:
    """Return whether each row of a signal has no value at all, shape [rows]."""
    if signal.text is not None:
        return np.asarray(signal.text.is_null())
    holes = np.isnan(signal.values)
    return np.asarray(holes if holes.ndim == 1 else holes.all(axis=1))


def times_of(signal: Signal) -> Times:
    """Return when each row of a signal was read, in nanoseconds; empty if it has no times."""
    return signal.times if signal.times is not None else np.zeros(0, np.int64)


def filled_times(signal: Signal) -> Times:
    """Return the times at which a signal has a reading, whether good or bad."""
    return times_of(signal)[~unread_rows(signal)]


def unread_rows(signal: Signal) -> Flags:
    """Return whether each row is empty, and not for a bad reading: shape [rows]."""
    is_empty = empty_rows(signal)
    return is_empty if signal.is_bad is None else is_empty & ~signal.is_bad


def in_time_order(signal: Signal) -> Signal:
    """Sort a signal by its times. Rows with the same time keep their order."""
    times = times_of(signal)
    return signal if (np.diff(times) >= 0).all() else signal.take(np.argsort(times, kind="stable"))


def repeats_a_row(times: Times, signals: Sequence[Signal]) -> Flags:
    """Return whether each row has the time and the values of an earlier one: shape [rows]."""
    if not signals or not len(times):
        return np.zeros(len(times), bool)
    values = np.column_stack([each.values.astype(np.float64) for each in signals])
    rows = np.column_stack([times, np.nan_to_num(values, nan=np.inf).view(np.int64)])
    is_repeat = np.ones(len(times), bool)
    is_repeat[np.unique(rows, axis=0, return_index=True)[1]] = False
    return is_repeat


def has_coarse_clock(signal: Signal) -> bool:
    """Return whether a signal, sorted by its times, often has several values under one stamp."""
    rows = np.flatnonzero(~empty_rows(signal)[:SAMPLED_TIMES])
    is_tied = np.diff(times_of(signal)[rows]) == 0
    if not is_tied.any():
        return False
    # NaN differs from nothing here, so that two senders on one topic are no tie.
    changes = np.abs(np.diff(signal.values[rows].reshape(len(rows), -1).astype(float), axis=0)) > 0
    is_change = changes.any(axis=1)
    return bool((is_tied & is_change).sum() > MOST_TIED_SHARE * is_change.sum())


def has_many_ties(times: Times) -> bool:
    """Return whether rows often have the stamp of the row before."""
    return bool(np.count_nonzero(np.diff(times) == 0) > MOST_TIED_SHARE * (len(times) - 1) > 0)


def spread_ties(times: Times) -> Times:
    """Spread the rows that share a stamp evenly over its tick. `times` must be sorted."""
    stamps, starts, counts = np.unique(times, return_index=True, return_counts=True)
    tick = period(stamps) or SECOND
    lengths = np.minimum(np.diff(stamps, append=stamps[-1] + tick), tick)

    # A run's first and last ticks are only partly filled, so they take their neighbour's rate.
    is_last = np.diff(stamps, append=np.inf) > 2 * tick - 1
    is_first = np.roll(is_last, 1)
    slots = np.where(is_first & ~is_last, np.maximum(counts, np.roll(counts, -1)), counts)
    unused = slots - counts
    slots = np.where(is_last & ~is_first, np.maximum(counts, np.roll(counts, 1)), slots)

    places = np.arange(len(times)) - np.repeat(starts - unused, counts)
    return np.asarray(
        times + (places * np.repeat(lengths, counts) // np.repeat(slots, counts)).astype(np.int64)
    )


def step_period(times: Times) -> float:
    """Return the median time between steps, also where several share a stamp."""
    gaps = np.diff(times)
    if has_many_ties(times):
        gaps = np.diff(spread_ties(np.sort(times))) if (gaps >= 0).all() else gaps
    return float(np.median(gaps))


def action_times(
    signals: Mapping[str, Signal], columns: Sequence[str]
) -> tuple[Times, Times, float]:
    """Return when the first part of each action was sent, when the last was, and their period."""
    send_times = [filled_times(signals[name]) for name in columns]
    action_period = min(filter(None, map(period, send_times)), default=0.0)
    return *_step_times(send_times, action_period), action_period


def align(
    signals: Mapping[str, Signal],
    action_columns: Sequence[str],
    user_map: Map,
    steps: Times | None = None,
) -> tuple[dict[str, Signal], Times]:
    """Resample signals to one row for each action that was sent.

    Args:
        signals: The signals by name, each with its own times.
        action_columns: The names of those that make up the action.
        user_map: The map, for its `stale_seconds`.
        steps: When the steps are, if that is not just whenever an action was sent.

    Returns:
        The signals with one row a step, and each step's time in nanoseconds.
    """
    ordered = {name: in_time_order(signal) for name, signal in signals.items()}
    step_starts, step_ends, action_period = action_times(ordered, action_columns)
    if steps is not None:
        sent = np.searchsorted(step_starts, steps).clip(max=len(step_starts) - 1)
        step_ends = np.where(step_starts[sent] == steps, step_ends[sent], steps)
        step_starts, action_period = steps, period(steps)

    aligned = {}
    for name, signal in ordered.items():
        # The action counts once all of its parts are sent; the rest, as it was before the first.
        moments = step_ends if name in action_columns else step_starts
        limit = stale_limit(user_map, name)
        aligned[name] = _zero_order_hold(signal, moments, limit, action_period)
    return aligned, step_starts


def _step_times(send_times: list[Times], action_period: float) -> tuple[Times, Times]:
    """Return when the first part of each step's action was sent, and when the last was."""
    moments = np.unique(np.concatenate(send_times))
    is_sent_in_parts = any(not np.array_equal(times, send_times[0]) for times in send_times)
    tolerance = SAME_STEP_SHARE_OF_PERIOD * action_period if is_sent_in_parts else 0.0

    starts_a_step = np.ones(len(moments), bool)
    starts_a_step[1:] = np.diff(moments) > tolerance
    ends_a_step = np.roll(starts_a_step, -1)
    return moments[starts_a_step], moments[ends_a_step]


def _zero_order_hold(
    signal: Signal, moments: Times, limit: float | None, action_period: float
) -> Signal:
    """Sample a signal's latest value at each moment; NaN where there is none, or it is stale.

    Args:
        signal: The signal, sorted by its times.
        moments: When to sample it, in nanoseconds.
        limit: For how many nanoseconds a reading holds, or None to judge by the periods.
        action_period: The usual nanoseconds between actions.
    """
    times = times_of(signal)

    def latest_rows(holes: Flags) -> Indices:
        """Return, for each moment, the row whose value holds then, or -1."""
        rows = np.arange(len(times))
        if signal.is_bad is not None:
            holes = holes & ~signal.is_bad
        newest = np.searchsorted(times, moments, side="right") - 1
        # A slower signal's holes are passed over. A dropout's stay, and so count as missing.
        if limit == np.inf or is_slower(holes[newest[newest >= 0]]):
            rows = rows[~holes]
        if not len(rows):
            return np.full(len(moments), -1)

        own_period = period(times[rows]) or action_period
        longest_age = limit or max(STALE_PERIODS * own_period, action_period)
        positions = np.searchsorted(times[rows], moments, side="right") - 1
        latest = rows[positions]
        is_fresh = (positions >= 0) & (moments - times[latest] <= longest_age)
        return np.where(is_fresh, latest, -1)

    # With a row of NaN at the end, for -1 to find.
    nan_row = np.full((1, *signal.values.shape[1:]), np.nan, np.float32)
    padded = np.concatenate([signal.values, nan_row])
    if padded.ndim == 2:
        columns = [column[latest_rows(np.isnan(column[:-1]))] for column in padded.T]
        return replace(signal, values=np.stack(columns, axis=1), times=None, is_bad=None)

    rows = latest_rows(empty_rows(signal))
    text = signal.text
    if text is not None:
        import pyarrow as pa

        text = text.take(pa.array(rows, mask=rows < 0))
    return replace(signal, values=padded[rows], text=text, times=None, is_date=False, is_bad=None)
