"""Works out the fallback's command at each step, and holds measured positions."""

import math
from collections.abc import Iterable, Mapping, Sequence

from fawac.data.mapping.lookup import matches
from fawac.errors import ConfigError, FawacError
from fawac_client.ros.publishing.commands import topic_of
from fawac_client.ros.publishing.fallback_plan import Hold, held_signals
from fawac_client.ros.signal_map import SignalMap, StepReader
from fawac_client.ros.topic_cache import TopicCache


class FallbackCommand:
    """The fallback's values, with each held position as it was measured when the fallback began.

    A position that was measured anew at each step would follow an arm down as it sags.

    Args:
        planned: A number or a `Hold` for each field. A topic with none gets no message.
        actions: The action's names.
        signal_map: The map, by which a signal is read.
        cache: Holds the latest values.
        pace: The time from one step to the next, in nanoseconds.

    Raises:
        ConfigError: A signal to hold is one of the node's own commands.
    """

    def __init__(
        self,
        planned: Mapping[str, float | Hold],
        actions: Sequence[str],
        signal_map: SignalMap,
        cache: TopicCache,
        step_period: float,
    ) -> None:
        self._signal_map = signal_map
        self._cache = cache
        self._step_period = step_period
        self._planned = {
            topic: {name: value for name, value in planned.items() if topic_of(name) == topic}
            for topic in map(topic_of, actions)
        }
        self._latched: dict[str, dict[str, float]] = {}

        for source in signal_map.sources(held_signals(planned)):
            if any(matches(source, f"{topic}.*") for topic in self._planned):
                raise ConfigError(f"--fallback cannot hold {source!r}: it is not a measurement.")

    def values(self, now: int | None) -> tuple[dict[str, float], list[str]]:
        """Return the values to publish, and a sentence for each topic that gets no message.

        Args:
            now: The time in nanoseconds, or None if the clock stands still.
        """
        values: dict[str, float] = {}
        notes = []
        for topic, planned in self._planned.items():
            if not planned:
                notes.append(f"Nothing is published on {topic!r}.")
                continue
            try:
                if topic not in self._latched:
                    self._latched[topic] = self._measure(planned, now)
                values |= self._latched[topic]
            except FawacError as error:  # The other topics must still get their fallback.
                notes.append(f"Nothing is published on {topic!r}, which cannot be held: {error}")
        return values, notes

    def release(self, topics: Iterable[str] | None = None) -> None:
        """Forget the held positions of `topics`, or of all, so that they are measured anew."""
        for topic in list(self._latched) if topics is None else topics:
            self._latched.pop(topic, None)

    def _measure(self, planned: Mapping[str, float | Hold], now: int | None) -> dict[str, float]:
        measured: dict[str, float] = {}
        if signals := held_signals(planned):
            if now is None:
                raise FawacError("with no clock, a measurement's age is unknown.")
            reader = StepReader(self._signal_map, self._cache, self._step_period, only=signals)
            reader.start_step(now)
            measured = {signal: reader.signal(signal) for signal in signals}
            if reader.problems or not all(map(math.isfinite, measured.values())):
                raise FawacError(f"{'; '.join(reader.problems.values()) or 'it is not finite'}.")
        return {
            name: measured[value.signal] if isinstance(value, Hold) else value
            for name, value in planned.items()
        }
