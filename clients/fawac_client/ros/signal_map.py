"""Reads one step's observation, reward and cost from live topics, as the map reads a bag's."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from fawac.data.mapping.expression import Expression, TextValue, Value
from fawac.data.mapping.file import Map, cost_key
from fawac.data.mapping.lookup import (
    INDEX,
    ColumnSelection,
    Lookup,
    MissingSignalError,
    elements,
    matches,
)
from fawac.data.signals import Layout, Log, Signal
from fawac.errors import ConfigError
from fawac.names import Names, listed
from fawac_client.ros.topic_cache import TopicCache

FORMULAS = ("reward", "terminal", "timeout")


def formula(key: str, text: str) -> Expression:
    """Parse one of the map's expressions, in which a lone `/topic.field` needs no backticks."""
    return Expression(key, text, is_name=bool(re.fullmatch(r"/\S+|\w+/[\w/]+\.\S+", text.strip())))


class SignalMap:
    """A map, checked against the names of the policy that it trained.

    Args:
        given: The map.
        names: The policy's names for its observation and action.
        policy: Its name, for messages.
        held: The signals whose positions the fallback holds. They are needed like those of the map.
        cost_names: The policy's named costs.
        only_watches: Whether it has no actor. It then needs no action, reward or cost.

    Raises:
        ConfigError: The map lacks one of those names, or the reward or the cost.
    """

    def __init__(
        self,
        given: Map,
        names: Names,
        policy: str,
        held: Sequence[str] = (),
        cost_names: Sequence[str] = (),
        only_watches: bool = False,
    ) -> None:
        if not (names.observation and (names.action or only_watches)):
            raise ConfigError(f"{policy} has no names for its values. Train it on bags, by a map.")
        for role, own in names._asdict().items():
            entries = [_stem(entry) + "*" for entry in getattr(given, role)] or ["*"]
            if strays := [name for name in own if not any(matches(name, e) for e in entries)]:
                raise ConfigError(
                    f"{policy} has {listed(strays)} in its {role}, and the map does not. Give the "
                    "map that it was trained with."
                )
        if not (only_watches or (given.reward and given.cost)):
            raise ConfigError("The map must give `reward` and `cost`, for the server to follow.")
        if missing := [name for name in cost_names if name not in given.cost_formulas]:
            raise ConfigError(
                f"{policy} has a limit on {listed(missing)}, and the map has no such cost. Give "
                "the map that it was trained with."
            )
        self.given = given
        self.observed = names.observation
        self.held = held
        self.computed = {n: formula(f"computed.{n}", text) for n, text in given.computed.items()}
        self.formulas = {k: formula(k, text) for k in FORMULAS if (text := getattr(given, k))}
        for name, text in given.cost_formulas.items():
            self.formulas[cost_key(name)] = formula(cost_key(name), text)

    def entries(self) -> list[str]:
        """Return every signal that must come from a topic."""
        formulas = self.formulas.values()
        names = [*self.observed, *self.given.episode, *(n for f in formulas for n in f.names)]
        return self.sources([*names, *self.held])

    def sources(self, names: Sequence[str]) -> list[str]:
        """Return what must come from topics for these signals, which may be computed ones."""
        return list(dict.fromkeys(self._sources(names, list(self.computed))))

    def _sources(self, names: Sequence[str], computed: list[str]) -> Iterator[str]:
        lookup = Lookup(Log("", computed, lambda _: {}, Layout.READINGS))
        for name in names:
            if not lookup.has(name):
                yield name
                continue
            for column, _ in lookup.find("computed", name):
                earlier = computed[: computed.index(column)]
                yield from self._sources(self.computed[column].names, earlier)


def _stem(entry: str) -> str:
    entry = entry.strip().replace("`", "")
    return indexed[1] if (indexed := INDEX.fullmatch(entry)) else entry


class StepReader:
    """Works out the map's signals from the topics' latest values.

    Args:
        signal_map: The map.
        cache: The latest values.
        step_period: Nanoseconds between steps.
        only: The signals to read, if not all of the map's.

    Attributes:
        problems: Why a signal was unusable, by its name, since the last `start_step`.

    Raises:
        MissingSignalError: A signal that is needed has not been received yet.
    """

    def __init__(
        self,
        signal_map: SignalMap,
        cache: TopicCache,
        step_period: float,
        only: Sequence[str] | None = None,
    ) -> None:
        self._signal_map = signal_map
        self._cache = cache
        self._step_period = step_period
        self._log = Log("ROS", list(cache.fields), lambda _: {}, Layout.READINGS)
        self._lookup = Lookup(self._log, signal_map.given.ignore, signal_map.computed)
        entries = signal_map.entries() if only is None else signal_map.sources(only)
        if unheard := [entry for entry in entries if not self._lookup.has(entry)]:
            raise MissingSignalError(f"Waiting for {listed(unheard)}.")
        self._picks = {entry: self._lookup.find("map", entry) for entry in entries}
        if only is None:
            cache.wanted = {pick.column for picks in self._picks.values() for pick in picks}
        self._signals: dict[str, Signal] = {}
        self._now = 0
        self.problems: dict[str, str] = {}
        # What each use of `previous` in the map was given, at this step and at the one before.
        self._given_now: dict[object, Value] = {}
        self._given_before: dict[object, Value] = {}

    def start_step(self, now: int) -> None:
        """Start reading a new step, at the time `now` in nanoseconds."""
        self._now = now
        self._signals = {}
        self.problems = {}

    def finish_step(self) -> None:
        """Make this step the previous one. As in a bag, none follows a step with a lost signal."""
        if any(formula.uses_previous for formula in self._signal_map.computed.values()):
            self.observation()  # Again, now that this step's action is among the signals.
        self._given_before = {} if self.problems else self._given_now
        self._given_now = {}

    def start_episode(self) -> None:
        """Forget the previous step."""
        self._given_before = {}

    def _previous(self, use: object, value: Value) -> Value:
        self._given_now[use] = value
        return self._given_before.get(use, value)

    def observation(self) -> dict[str, float]:
        """Return each observed signal's value, by name."""
        return {name: self.signal(name) for name in self._signal_map.observed}

    def signal(self, name: str) -> float:
        """Return a signal's value, or NaN. Raises ConfigError unless it is a single number."""
        return _scalar(name, self._operand(name))

    def value(self, key: str) -> float:
        """Return the value of a key of the map, such as "reward"; 0 if it has none."""
        found = self._signal_map.formulas.get(key)
        return _scalar(key, found(self._operand, self._previous)) if found else 0.0

    def costs(self) -> dict[str, float]:
        """Return each cost by its name, which is "" for a lone one with none."""
        return {name: self.value(cost_key(name)) for name in self._signal_map.given.cost_formulas}

    def episode_key(self) -> list[object] | None:
        """Return the values of the map's `episode` signals, or None while one is unusable."""
        keys: list[object] = []
        for entry in self._signal_map.given.episode:
            value = self._operand(entry)
            keys.append(value.text if isinstance(value, TextValue) else _scalar(entry, value))
        return None if self.problems else keys

    def _operand(self, name: str) -> Value:
        if name not in self._picks:
            self._picks[name] = self._lookup.find("map", name)
        picks = self._picks[name]
        columns = [values for pick in picks for values in self._numbers(name, pick)]
        field = self._cache.fields.get(picks[0].column)
        if field and (word := field.word) is not None:
            return TextValue(lambda text: columns[0] + (word.lower() == text.lower()), word)
        return columns[0] if len(columns) == 1 else np.stack(columns, axis=1)

    def _numbers(self, name: str, pick: ColumnSelection) -> list[Value]:
        column = pick.column
        field = self._cache.fields.get(pick.column)
        if column not in self._signals:
            self._signals[column] = (
                field.at(self._now, self._step_period)
                if field
                else Signal(
                    np.atleast_1d(self._signal_map.computed[column](self._operand, self._previous))
                )
            )
        if len(self._signals[column].labels) > 1 and isinstance(pick.part, int | slice):
            example = f"{column}.{self._signals[column].labels[0]}"
            raise ConfigError(
                f"{name!r} picks joints by their place, which the robot need not keep as its bags "
                f"did. Name them, as in {example!r}, and train again."
            )
        try:
            numbers = list(elements(self._log, pick, self._signals).values())
        except MissingSignalError:
            self.problems[name] = f"{name!r} has not come"
            return [np.array([math.nan])]
        if field and not all(math.isfinite(each[0]) for each in numbers):
            is_stale = field.is_stale(self._now, self._step_period)
            self.problems[name] = f"{name!r} is {'stale' if is_stale else 'not a number'}"
        return numbers


def _scalar(name: str, value: Value) -> float:
    if isinstance(value, TextValue) or np.size(value) != 1:
        raise ConfigError(f"{name!r} must be one number a step. Use an index, sum() or max().")
    return float(np.ravel(value)[0])
