"""Writes a map to start from, with each signal's range and rate, and the keys found by name."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from fawac.data.mapping import clocks, convention, row_times, streams, tables
from fawac.data.mapping.file import Map, map_line, toml_value
from fawac.data.mapping.lookup import ColumnSelection, Lookup, elements
from fawac.data.mapping.roles import episode_key_columns
from fawac.data.signals import SECOND, Layout, Log, Signal, Times
from fawac.display.wording import aligned, span
from fawac.errors import DataError
from fawac.names import listed

TAG_COLUMN = re.compile(
    r"(tag|signal|variable|point|metric|sensor|channel|item|field)(_?(name|id))?|name"
)
VALUE_COLUMN = re.compile(r"value|val|reading")
MOST_LISTED_ELEMENTS = 64  # A wider column of lists gets one row in the table, not one for each.
SAMPLED_WORDS = 100
SHOWN_WORDS = 3
# The keys that every starter map has, each with its comment and an example.
KEY_HELP = {
    "observation": ("What the policy sees, in order.", ["a signal", "motor_*"]),
    "action": ("What it sets. Each of the log's actions is a step.", ["a signal"]),
    "reward": ("A signal or an expression. Put odd names in `backticks`.", "-abs(speed - 1)"),
    "cost": (
        "The harm of a step, 0 or more. True is 1. For several, write cost.NAME for each.",
        "speed > 1.5 or abs(tilt) > 0.3",
    ),
    "episode": ("What tells episodes apart. Without it a file is one.", "a column"),
}


@dataclass
class SignalStats:
    """What the logs so far show of one signal.

    Attributes:
        low: Its lowest finite value.
        high: Its highest.
        periods: For each log with a clock, the mean nanoseconds between its readings.
        words: Its first few values, if it is text, as an ordered set.
    """

    low: float = np.inf
    high: float = -np.inf
    periods: list[float] = field(default_factory=list)
    words: dict[str, None] = field(default_factory=dict)

    def add(self, values: np.ndarray, times: Times | None) -> None:
        """Take in one log's values, and their times in nanoseconds if it has any."""
        has_value = np.isfinite(values)
        if has_value.any():
            self.low = min(self.low, float(values[has_value].min()))
            self.high = max(self.high, float(values[has_value].max()))
        self.add_rate(has_value, times)

    def add_rate(self, has_value: np.ndarray, times: Times | None) -> None:
        """Take in one log's rate, from the `times` of the rows at which `has_value` is true."""
        if times is not None and len(times) == len(has_value):
            moments = np.unique(times[has_value])
            gaps = np.diff(moments)
            usual = gaps[gaps <= streams.STALE_PERIODS * streams.period(moments)]
            if len(usual):
                self.periods.append(float(usual.mean()))

    def range_and_rate(self) -> tuple[str, str]:
        """Return the range and the rate, as the map's table shows them."""
        if self.words:
            extent = f"text: {listed(self.words, SHOWN_WORDS)}"
        elif self.low > self.high:
            extent = "empty"
        else:
            low, high = span(self.low, self.high)
            extent = f"always {low}" if self.low == self.high else f"{low} to {high}"

        rate = f"{SECOND / np.median(self.periods):.3g} Hz" if self.periods else "each row"
        return extent, rate


class StarterMapBuilder:
    """Gathers what logs hold, and writes a map that lists it.

    Args:
        user_map: A map so far, whose keys are kept.
    """

    def __init__(self, user_map: Map) -> None:
        self.user_map = user_map
        self.stats: dict[str, SignalStats] = {}
        self.map_values: dict[str, object] = user_map.model_dump(exclude_defaults=True)
        self.unusable: dict[str, None] = {}
        self.unreadable: dict[str, str] = {}  # Why not, for each topic that cannot be decoded.
        self.log_count = 0

    def add(self, log: Log) -> None:
        """Take in a log's signals. The first log shows whether they are long tables."""
        self.log_count += 1
        if self.log_count == 1 and self.user_map.signal is None and (keys := _long_table_keys(log)):
            self.user_map = self.user_map.model_copy(update=keys)
            self.map_values = self.map_values | keys
        for part in tables.prepare(log, self.user_map):
            self._add_signals(part)

    def _add_signals(self, log: Log) -> None:
        self.unreadable = {**log.unreadable, **self.unreadable}
        signals = self._read_all(log)
        row_times = self._row_times(log, signals)
        for name, signal in signals.items():
            self._add_signal(log, name, signal, signal.times if row_times is None else row_times)

        self.unusable |= dict.fromkeys(log.unusable)
        # What the user's map or an earlier log gave wins.
        self.map_values = dict(_keys_found_by_name(log, signals, self.user_map)) | self.map_values

    def _read_all(self, log: Log) -> dict[str, Signal]:
        """Read every signal, but those of a topic that breaks off part of the way."""
        while True:
            broken = tuple(f"{topic}." for topic in log.unreadable)
            try:
                return log.read([name for name in log.own_names if not name.startswith(broken)])
            except DataError:
                if len(log.unreadable) == len(broken):
                    raise
                self.unreadable = {**log.unreadable, **self.unreadable}

    def _row_times(self, log: Log, signals: dict[str, Signal]) -> Times | None:
        """Return each row's time in nanoseconds, if the log has one clock for all its signals."""
        if log.layout is Layout.READINGS:
            return None
        clock = row_times.time_column(Lookup(log), self.user_map)
        if clock and clock in signals and clocks.is_clock(signals[clock]):
            return clocks.nanoseconds(clock, signals[clock])
        return None

    def _add_signal(self, log: Log, name: str, signal: Signal, times: Times | None) -> None:
        if signal.text is not None or signal.is_date:
            stats = self.stats.setdefault(name, SignalStats())
            stats.add_rate(~streams.empty_rows(signal), times)
            if len(stats.words) <= SHOWN_WORDS:
                text = signal.text
                words = text[:SAMPLED_WORDS].drop_null().to_pylist() if text else ["dates"]
                stats.words |= dict.fromkeys(words)
        elif signal.values.ndim == 2 and signal.values.shape[1] > MOST_LISTED_ELEMENTS:
            stats = self.stats.setdefault(f"{name}[0:{signal.values.shape[1]}]", SignalStats())
            stats.add(signal.values.ravel(), None)
            stats.add_rate(~streams.empty_rows(signal), times)
        else:
            for element, values in elements(log, ColumnSelection(name), {name: signal}).items():
                self.stats.setdefault(element, SignalStats()).add(values, times)

    def text(self) -> str:
        """Return the map as TOML, with the table of signals in comments."""
        table = [("signal", "range", "rate")]
        table += [(name, *stats.range_and_rate()) for name, stats in self.stats.items()]
        logs_hold = "logs hold" if self.log_count > 1 else "log holds"
        lines = [f"# What {self.log_count:,} {logs_hold}:", "#"]
        lines += [f"# {row}" for row in aligned(table)]
        if self.unusable:
            lines += ["#", f"# Not numbers that a step can use: {listed(self.unusable, 100)}."]

        for key, (comment, example) in KEY_HELP.items():
            value = self.map_values.get(key)
            lines += ["", f"# {comment}"]
            lines += _toml_lines({key: value}) if value else [f"# {map_line(key, example)}"]

        other_values = {key: value for key, value in self.map_values.items() if key not in KEY_HELP}
        if other_values:
            lines += ["", *_toml_lines(other_values)]
        return "\n".join(lines) + "\n"


def _toml_lines(values: dict[str, object]) -> Iterator[str]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from (map_line(f"{key}.{toml_value(name)}", each) for name, each in value.items())
        else:
            yield map_line(key, value)


def _long_table_keys(log: Log) -> dict[str, object]:
    """Return the map's `time`, `signal` and `value`, if the log looks like a long table."""

    def named(pattern: re.Pattern[str]) -> str | None:
        return next((n for n in log.names if pattern.fullmatch(convention.normalize_name(n))), None)

    if log.layout is not Layout.ROWS:
        return {}
    stamps = (name for name, signal in log.peek().items() if signal.is_date)
    time = convention.find_column(log, log.names, "time") or next(stamps, None)
    keys = {"time": time, "signal": named(TAG_COLUMN), "value": named(VALUE_COLUMN)}
    return dict(keys) if all(keys.values()) else {}


def _keys_found_by_name(
    log: Log, signals: dict[str, Signal], user_map: Map
) -> Iterable[tuple[str, object]]:
    """Yield each key of a map, with its value, that the usual names settle without doubt."""
    names = list(signals)
    for key in ("observation", "action", "reward", "cost"):
        try:
            if key == "reward":
                yield key, convention.find_reward_or_cost(log, names, key)
            elif key == "cost":
                costs = convention.find_costs(log, names)
                yield key, costs.get("", costs)
            elif found := convention.find_vector_columns(log, names, key, signals.__getitem__):
                # Listing a clock here would pass it off as the user's own choice.
                yield (
                    key,
                    [name for name in found if not clocks.is_clock_or_counter(name, signals[name])],
                )
        except DataError:
            continue

    without_episode = user_map.model_copy(update={"episode": ()})
    if keys := episode_key_columns(Lookup(log), without_episode, names, signals.get):
        yield "episode", keys
