"""What a replay found. As JSON, it is the output of `fawac monitor replay --json`."""

from dataclasses import dataclass, field
from datetime import datetime, timezone

import numpy as np

from fawac.data.mapping.clocks import is_calendar
from fawac.data.signals import SECOND
from fawac.display.wording import number

ClockReading = str | float | None


def clock_reading(nanoseconds: int | None) -> ClockReading:
    """Return a time as a date in UTC if it is one, or else in seconds."""
    if nanoseconds is None:
        return None
    if not is_calendar(np.array([nanoseconds])):
        return nanoseconds / SECOND
    moment = datetime.fromtimestamp(nanoseconds / SECOND, timezone.utc)
    return moment.isoformat(timespec="milliseconds")


@dataclass
class ReplayedAlert:
    """An alert that would have fired.

    Attributes:
        kind: As a server's.
        log: The file.
        first_step: The row at which it fired, counted from 0.
        last_step: The last row at which it was firing.
        first_time: The log's clock at the first of those, if it has one.
        last_time: Likewise at the last.
        signals: Those that did most to raise it, the worst first. An alert about a cost has none.
        message: As a server's.
    """

    kind: str
    log: str
    first_step: int
    last_step: int
    first_time: ClockReading
    last_time: ClockReading
    signals: list[str]
    message: str

    @property
    def when(self) -> str:
        """Its first time, for a table."""
        time = self.first_time
        if isinstance(time, float):
            return f"{time:,.2f}".rstrip("0").rstrip(".") + " s"
        return (time or "").replace("T", " ").replace("+00:00", " UTC")


@dataclass
class ReplayedLog:
    """How much one log held, and how often it alerted. `seconds` is None without a clock."""

    log: str
    steps: int = 0
    episodes: int = 0
    seconds: float | None = None
    alerts: int = 0
    alerted_episodes: int = 0


@dataclass
class Replay:
    """A bundle's alerts on some logs, with notes on how those were read."""

    bundle: str
    version: str
    alert_rate: float
    alerts: list[ReplayedAlert] = field(default_factory=list)
    logs: list[ReplayedLog] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def summary(self) -> str:
        """Say how often it alerted, in a sentence."""
        count = len(self.alerts)
        episodes = sum(log.episodes for log in self.logs)
        alerted = sum(log.alerted_episodes for log in self.logs)
        steps = sum(log.steps for log in self.logs)
        said = (
            f"{count:,} alert{'s' * (count != 1)}, in {alerted:,} of {episodes:,} "
            f"episode{'s' * (episodes != 1)} ({steps:,} steps)"
        )
        if not all(log.seconds for log in self.logs):
            return f"{said}."
        hours = sum(log.seconds or 0 for log in self.logs) / 3600
        length = f"{number(hours)} hours" if hours > 2 else f"{number(60 * hours)} minutes"
        return f"{said}: {number(count / hours)} an hour, in {length} of running."
