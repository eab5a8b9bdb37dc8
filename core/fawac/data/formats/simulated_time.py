"""Converts the times at which a simulation's messages were recorded to its own, by `/clock`."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fawac.arrays import Flags, Floats
from fawac.data.signals import DAY, Times

PAUSE_IN_TICKS = 3  # A tick that takes this many times as long as usual may hold a pause.
FEWEST_PERIODIC_MESSAGES = 3  # A topic with fewer in a pause was sent for a reason, as a goal is.
GAP_AT_A_RESET = DAY  # So that the episode ends there.
TIMER_RATIO = 2  # A topic with that many times its usual messages in a tick ignores the clock.
INSTANT = 1  # In nanoseconds: what is left of a pause, so that the messages keep their order.


class _Tick(NamedTuple):
    """The recorder's time from one advance of the clock to the next."""

    start: float
    end: float
    usual_duration: float


def in_simulated_time(
    recorded: dict[str, Times], clock_recorded: Times, clock: Times
) -> dict[str, tuple[NDArray[Any], Times]] | None:
    """Place each message between the ticks of the clock before and after it, keeping their order.

    Args:
        recorded: When each topic's messages were recorded, in order.
        clock_recorded: When each message of the clock was.
        clock: The simulated time in each of those.

    Returns:
        For each topic, which of its messages count, and their simulated times. Those that a timer
        went on sending through a pause do not. None if the clock never advances.
    """
    is_new = np.diff(clock, prepend=clock[:1] - 1) != 0
    origin = clock_recorded[:1]
    ticks = (clock_recorded[is_new] - origin).astype(float)
    advances = np.diff(clock[is_new]).astype(float)
    durations = np.diff(ticks)
    runs = (advances > 0) & (durations > 0)
    if not runs.any():
        return None
    speed = float(np.median(advances[runs] / durations[runs]))

    topics = {topic: (times - origin).astype(float) for topic, times in recorded.items()}
    events = np.unique(np.concatenate([ticks, *topics.values()]))
    usual = np.where(advances > 0, advances, np.median(advances[runs])) / speed
    is_slow = (durations > PAUSE_IN_TICKS * usual) & (advances > 0)
    slow_ticks = [_Tick(ticks[at], ticks[at + 1], usual[at]) for at in np.flatnonzero(is_slow)]
    if events[-1] - ticks[-1] > PAUSE_IN_TICKS * usual[-1]:  # The bag ends in a pause.
        slow_ticks.append(_Tick(ticks[-1], np.inf, usual[-1]))
    run_times, is_kept = _without_pauses(events, ticks, topics, slow_ticks)

    # With the pauses cut out, time is in proportion within each tick.
    unpaused = np.append(0, np.cumsum(run_times))
    unpaused_ticks = unpaused[np.searchsorted(events, ticks)]
    lengths = np.diff(unpaused_ticks)
    speeds = np.append(np.where(runs, advances / np.maximum(lengths, 1), speed), speed)
    steps = np.where(advances > 0, advances, lengths * speed + GAP_AT_A_RESET)
    starts = clock[0] + np.append(0, np.cumsum(steps.astype(np.int64)))

    result = {}
    for topic, times in topics.items():
        times = times[is_kept[topic]]
        latest = np.searchsorted(ticks, times, side="right") - 1  # -1 finds the usual speed.
        since = unpaused[np.searchsorted(events, times)] - unpaused_ticks[latest.clip(0)]
        simulated = starts[latest.clip(0)] + (since * speeds[latest]).round().astype(np.int64)
        result[topic] = np.flatnonzero(is_kept[topic]), simulated
    return result


def _without_pauses(
    events: Floats, ticks: Floats, topics: dict[str, Floats], slow_ticks: list[_Tick]
) -> tuple[Floats, dict[str, Flags]]:
    """Cut the pause out of each slow tick that has one. In the others, the simulator only lagged.

    Args:
        events: When anything was recorded, in order.
        ticks: When the clock advanced.
        topics: When each topic's messages were recorded.
        slow_ticks: Those that took long.

    Returns:
        For how long the simulation ran between each two events; and which messages are kept.
    """
    run_times = np.diff(events)
    is_kept = {topic: np.ones(len(times), bool) for topic, times in topics.items()}
    usual_counts = {
        topic: float(np.median(np.diff(np.searchsorted(times, ticks))))
        for topic, times in topics.items()
    }
    for tick in slow_ticks:
        start, stop = np.searchsorted(events, [tick.start, tick.end])
        pause = tick.end - tick.start - tick.usual_duration
        longest = start + int(run_times[start:stop].argmax())
        if run_times[longest] > pause / 2:  # Every topic fell silent with the clock.
            run_times[longest] = max(run_times[longest] - pause, INSTANT)
            continue

        paused_at = tick.start + tick.usual_duration
        for topic, times in topics.items():
            begin, first, last = np.searchsorted(times, [tick.start, paused_at, tick.end])
            has_a_timer = last - begin > TIMER_RATIO * usual_counts[topic]
            if has_a_timer and last - first >= FEWEST_PERIODIC_MESSAGES:
                is_kept[topic][first:last] = False
                run_times[start:stop][events[:-1][start:stop] >= paused_at] = INSTANT
    return run_times, is_kept
