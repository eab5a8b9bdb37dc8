"""Converts the times at which a simulation's messages were recorded to its own, by `/clock`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fawac.data.signals import DAY, Times

PAUSE_IN_TICKS = 3  # A tick that takes this many times as long as usual holds a pause.
FEWEST_PERIODIC_MESSAGES = 3  # A topic with fewer in a pause was sent for a reason, as a goal is.
GAP_AT_A_RESET = DAY  # So that the episode ends there.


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
    running = np.diff(events)  # For how long the simulation ran between each two.
    counts = {topic: np.ones(len(times), bool) for topic, times in topics.items()}

    usual = np.where(advances > 0, advances, np.median(advances[runs])) / speed
    for tick in np.flatnonzero((durations > PAUSE_IN_TICKS * usual) & (advances > 0)):
        start, stop = np.searchsorted(events, ticks[tick : tick + 2])
        pause = durations[tick] - usual[tick]
        longest = start + int(running[start:stop].argmax())
        if running[longest] > pause / 2:  # Every topic fell silent with the clock.
            running[longest] = max(running[longest] - pause, 1)
            continue
        paused_at = ticks[tick] + usual[tick]
        running[start:stop][events[start:stop] >= paused_at] = 1
        for topic, times in topics.items():
            first, last = np.searchsorted(times, [paused_at, ticks[tick + 1]])
            counts[topic][first:last] = last - first < FEWEST_PERIODIC_MESSAGES

    # With the pauses cut out, time is in proportion within each tick.
    unpaused = np.append(0, np.cumsum(running))
    unpaused_ticks = unpaused[np.searchsorted(events, ticks)]
    lengths = np.diff(unpaused_ticks)
    speeds = np.append(np.where(runs, advances / np.maximum(lengths, 1), speed), speed)
    steps = np.where(advances > 0, advances, lengths * speed + GAP_AT_A_RESET)
    starts = clock[0] + np.append(0, np.cumsum(steps.astype(np.int64)))

    result = {}
    for topic, times in topics.items():
        times = times[counts[topic]]
        latest = np.searchsorted(ticks, times, side="right") - 1  # -1 finds the usual speed.
        since = unpaused[np.searchsorted(events, times)] - unpaused_ticks[latest.clip(0)]
        simulated = starts[latest.clip(0)] + (since * speeds[latest]).round().astype(np.int64)
        result[topic] = np.flatnonzero(counts[topic]), simulated
    return result
