"""Writes a map to start from, with each signal's range and rate, and the keys found by name."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from fawac.data.mapping import clocks, convention, reshape, streams
from fawac.data.mapping.file import Map, map_line, toml_value
from fawac.data.mapping.lookup import ColumnSelection, Lookup, elements
from fawac.data.mapping.roles import episode_key_columns
from fawac.data.signals import SECOND, Layout, Log, Signal, Times
from fawac.display.wording import aligned, span
from fawac.errors import DataError
from fawac.names import listed

TAG = re.compile(r"(tag|signal|variable|point|metric|sensor|channel|item)(_?(name|id))?|name")
VALUE = re.compile(r"value|val|reading")
LONGEST_LISTED = 64
EXPLAINED = {
    "observation": ("What the policy sees, in order.", ["a signal", "motor_*"]),
    "action": ("What it sets. Each of the log's actions is a step.", ["a signal"]),
    "reward": ("A signal or an expression. Put odd names in `backticks`.", "-abs(speed - 1)"),
    "cost": ("The harm of a step, 0 or more. True is 1.", "speed > 1.5 or abs(tilt) > 0.3"),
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
        known = np.isfinite(values)
        if known.any():
            self.low = min(self.low, float(values[known].min()))
            self.high = max(self.high, float(values[known].max()))
        self.time(known, times)

    def time(self, known: np.ndarray, times: Times | None) -> None:
        """Take in one log's rate, from the `times` of the rows at which `known` is true."""
        if times is not None and len(times) == len(known):
            moments = np.unique(times[known])
            gaps = np.diff(moments)
            usual = gaps[gaps <= streams.STALE_PERIODS * streams.period(moments)]
            self.periods += [float(usual.mean())] if len(usual) else []

    def row(self) -> tuple[str, str]:
        """Return the range and the rate, as the map's table shows them."""
        if self.words or self.low > self.high:
            extent = f"text: {listed(self.words, 3)}" if self.words else "empty"
        else:
            low, high = span(self.low, self.high)
            extent = f"always {low}" if self.low == self.high else f"{low} to {high}"
        return extent, f"{SECOND / np.median(self.periods):.3g} Hz" if self.periods else "each row"


class StarterMapBuilder:
    """Gathers what logs hold, and writes a map that lists it.

    Args:
        user_map: A map so far, whose keys are kept.
    """

    def __init__(self, user_map: Map) -> None:
        self.user_map = user_map
        self.seen: dict[str, SignalStats] = {}
        self.found: dict[str, object] = user_map.model_dump(exclude_defaults=True)
        self.unusable: dict[str, None] = {}
        self.count = 0

    def add(self, log: Log) -> None:
        """Take in a log's signals. The first log shows whether they are long tables."""
        self.count += 1
        if self.count == 1 and self.user_map.signal is None and (keys := _long_table_keys(log)):
            self.user_map = self.user_map.model_copy(update=keys)
            self.found = self.found | keys
        for part in reshape.pivot_long_table(log, self.user_map):
            self._take(part)

    def _take(self, log: Log) -> None:
        lookup = Lookup(log)
        signals = log.read(log.own_names)
        clock = (
            reshape.time_column(lookup, self.user_map)
            if log.layout is not Layout.READINGS
            else None
        )
        ticking = clock in signals and clock is not None and clocks.is_clock(signals[clock])
        times = clocks.nanoseconds(clock, signals[clock]) if clock and ticking else None
        for name, signal in signals.items():
            self._see(log, name, signal, signal.times if times is None else times)
        self.unusable |= dict.fromkeys(log.unusable)
        self.found = dict(_keys_found_by_name(log, signals, self.user_map)) | self.found

    def _see(self, log: Log, name: str, signal: Signal, times: Times | None) -> None:
        if signal.text is not None or signal.is_date:
            seen = self.seen.setdefault(name, SignalStats())
            seen.time(~streams.empty_rows(signal), times)
            first = signal.text[:100].drop_null().to_pylist() if signal.text else ["dates"]
            seen.words |= dict.fromkeys(first) if len(seen.words) < 4 else {}
        elif signal.values.ndim == 2 and signal.values.shape[1] > LONGEST_LISTED:
            seen = self.seen.setdefault(f"{name}[0:{signal.values.shape[1]}]", SignalStats())
            seen.add(signal.values.ravel(), None)
            seen.time(~streams.empty_rows(signal), times)
        else:
            for called, values in elements(log, ColumnSelection(name), {name: signal}).items():
                self.seen.setdefault(called, SignalStats()).add(values, times)

    def text(self) -> str:
        """Return the map as TOML, with the table of signals in comments."""
        rows = [("signal", "range", "rate"), *((n, *x.row()) for n, x in self.seen.items())]
        lines = [f"# What {self.count:,} log{'s hold' if self.count > 1 else ' holds'}:", "#"]
        lines += [f"# {row}" for row in aligned(rows)]
        if self.unusable:
            lines += ["#", f"# Not numbers that a step can use: {listed(self.unusable, 100)}."]

        for key, (about, example) in EXPLAINED.items():
            value = self.found.get(key)
            lines += [
                "",
                f"# {about}",
                map_line(key, value) if value else f"# {map_line(key, example)}",
            ]
        rest = {key: value for key, value in self.found.items() if key not in EXPLAINED}
        return "\n".join([*lines, *[""] * bool(rest), *_toml_lines(rest)]) + "\n"


def _toml_lines(values: dict[str, object]) -> Iterator[str]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from (map_line(f"{key}.{toml_value(name)}", each) for name, each in value.items())
        else:
            yield map_line(key, value)


def _long_table_keys(log: Log) -> dict[str, object]:
    def named(pattern: re.Pattern[str]) -> str | None:
        return next((n for n in log.names if pattern.fullmatch(convention.normalize_name(n))), None)

    if log.layout is not Layout.ROWS:
        return {}
    stamps = (name for name, signal in log.peek().items() if signal.is_date)
    time = convention.find_column(log, log.names, "time") or next(stamps, None)
    keys = {"time": time, "signal": named(TAG), "value": named(VALUE)}
    return dict(keys) if all(keys.values()) else {}


def _keys_found_by_name(
    log: Log, signals: dict[str, Signal], user_map: Map
) -> Iterable[tuple[str, object]]:
    names = list(signals)
    for key in ("observation", "action", "reward", "cost"):
        try:
            if key in ("reward", "cost"):
                yield key, convention.find_reward_or_cost(log, names, key)
            elif found := convention.find_vector_columns(log, names, key, signals.__getitem__):
                # Listing a clock here would pass it off as the user's own choice.
                yield (
                    key,
                    [name for name in found if not clocks.is_clock_or_counter(name, signals[name])],
                )
        except DataError:
            continue
    if keys := episode_key_columns(
        Lookup(log), user_map.model_copy(update={"episode": ()}), names, signals.get
    ):
        yield "episode", keys
