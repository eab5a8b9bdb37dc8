"""The latest value of each field, and whether it is fresh by the rule that bags are read with."""

from collections import defaultdict, deque
from collections.abc import Callable
from typing import Any

import numpy as np

from fawac.data.mapping.file import Map
from fawac.data.mapping.streams import STALE_PERIODS, period, stale_limit
from fawac.data.messages import FieldPath, read_field, signals_in
from fawac.data.signals import Signal

REMEMBERED_TIMES = 33  # From which a value's own period is judged.
REMEMBERED_MESSAGES = 256  # Of each topic, to know their copies by.


class Field:
    """Each joint has times of its own, since several senders may share a topic."""

    def __init__(self, path: FieldPath, limit: float | None) -> None:
        self._path = path
        self._limit = limit
        self._values: dict[str | int, float] = {}
        self._times: dict[str | int, deque[int]] = {}
        self._sent: dict[str | int, int] = {}
        self._is_list = False
        self.word: str | None = None

    def record(self, message: Any, now: int, sent: int = 0, only_if_newer: bool = False) -> None:
        """Take the field from `message`, which was received at `now` and published at `sent`.

        With `only_if_newer`, a value that was published at `sent` or later is kept.
        """
        cell = read_field(message, self._path)
        if isinstance(cell, str):
            fresh = dict[str | int, float]({0: 0.0})
        else:
            self._is_list |= cell.is_list
            fresh = dict(zip(cell.joints or range(len(cell.numbers)), cell.numbers, strict=False))
        for part, value in fresh.items():
            if only_if_newer and sent <= self._sent.get(part, 0):
                continue
            if isinstance(cell, str):
                self.word = cell
            self._values[part] = value
            self._sent[part] = sent
            times = self._times.setdefault(part, deque(maxlen=REMEMBERED_TIMES))
            if times and now < times[-1]:  # A simulator's clock was reset.
                times.clear()
            times.append(now)

    def at(self, now: int, step_period: float) -> Signal:
        """Return the field as a signal of one row, with NaN for what is stale at `now`."""
        labels = tuple(part for part in self._values if isinstance(part, str))
        parts: tuple[str | int, ...] = labels or (*self._values,)
        row = [self._values[x] if self._is_fresh(x, now, step_period) else np.nan for x in parts]
        values = np.array([row or [np.nan]], np.float64)
        return Signal(values if self._is_list else values[:, 0], labels=labels)

    def is_stale(self, now: int, step_period: float) -> bool:
        """Return whether the field was never received, or any part of it is too old."""
        return not (
            self._times and all(self._is_fresh(part, now, step_period) for part in self._times)
        )

    def _is_fresh(self, part: str | int, now: int, step_period: float) -> bool:
        times = self._times[part]
        age = now - times[-1]
        if age < 0 or self._limit:
            return 0 <= age <= (self._limit or 0)
        return age <= step_period or age <= STALE_PERIODS * (period(np.array(times)) or step_period)


class TopicCache:
    """Holds the latest value of each field of the subscribed topics.

    Attributes:
        fields: By signal name.
        wanted: The fields that the map reads, or None until that is known.
        on_message: Is given the topic and the time of each new message, once it is recorded.
    """

    def __init__(self, given: Map) -> None:
        self._given = given
        self._topics: dict[str, dict[str, Field]] = {}
        self._recent: dict[str, deque[int]] = defaultdict(lambda: deque(maxlen=REMEMBERED_MESSAGES))
        self.fields: dict[str, Field] = {}
        self.wanted: set[str] | None = None  # Until it is known, every field is.
        self.on_message: Callable[[str, int], None] | None = None

    def record(
        self, topic: str, message: Any, now: int, sent: int = 0, is_latched: bool = False
    ) -> None:
        """Take the values of a message, unless it is a copy or an outdated latched one.

        Args:
            topic: The topic's name in the map.
            message: The ROS message.
            now: When it was received, in nanoseconds on the node's clock.
            sent: When it was published, on its publisher's clock; 0 if that is unknown.
            is_latched: Whether a transient-local subscription got it, so that it may be old.
        """
        recent = self._recent[topic]
        is_copy = sent in recent
        # A live message is never judged by its time, since its publisher's clock may be behind.
        only_if_newer = bool(sent) and (is_copy or is_latched)
        if not is_copy and (not is_latched or sent > max(recent, default=0)):
            recent.append(sent)

        if self.wanted is None or topic not in self._topics:
            known = self._topics.setdefault(topic, {})
            for name, path in signals_in(topic, message).items():
                if name not in known:
                    self.wanted = None
                    known[name] = self.fields[name] = Field(path, stale_limit(self._given, name))
        for name, field in self._topics[topic].items():
            if self.wanted is None or name in self.wanted:
                field.record(message, now, sent, only_if_newer)
        if self.on_message and not only_if_newer:
            self.on_message(topic, now)
