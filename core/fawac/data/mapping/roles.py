"""Decides which of a log's columns serve as what: by the map first, then by the usual names."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

from fawac.data.mapping import clocks, convention, streams
from fawac.data.mapping.expression import Expression
from fawac.data.mapping.file import Map
from fawac.data.mapping.lookup import ColumnSelection, Lookup, is_glob
from fawac.data.signals import Layout, Log, Signal
from fawac.errors import ConfigError, DataError
from fawac.names import listed

END_FLAGS = ("terminal", "timeout", "done")
FLAGS = (*END_FLAGS, "first")


@dataclass
class ColumnRoles:
    """The role of each column that one log's steps are made from.

    Attributes:
        lookup: Resolves names in that log.
        vectors: The parts of the "observation" and of the "action".
        guessed: Those of their columns that the map does not name itself.
        next_observations: The parts of the next observation, if the log holds it.
        formulas: The reward, the cost, and each of FLAGS that the log has.
        computed: The map's computed signals.
        keys: The columns that together tell episodes apart.
        time: The column of the clock, if there is one.
        step: The column that counts steps, if there is one.
        peeked: The first rows of every column, if the log is a table.
    """

    lookup: Lookup
    vectors: dict[str, list[ColumnSelection]] = field(default_factory=dict)
    guessed: set[str] = field(default_factory=set)
    next_observations: list[ColumnSelection] = field(default_factory=list)
    formulas: dict[str, Expression] = field(default_factory=dict)
    computed: dict[str, Expression] = field(default_factory=dict)
    keys: list[str] = field(default_factory=list)
    time: str | None = None
    step: str | None = None
    peeked: dict[str, Signal] = field(default_factory=dict)

    def sources(self, columns: list[str]) -> list[str]:
        """Return the log's own columns behind these, tracing computed ones to their inputs."""
        found: list[str] = []
        for column in columns:
            found += self.inputs(self.computed[column]) if column in self.computed else [column]
        return list(dict.fromkeys(found))

    def inputs(self, formula: Expression) -> list[str]:
        """Return the log's own columns that a formula needs."""
        selections = (self.lookup.find(formula.key, name) for name in formula.names)
        return self.sources([selection.column for each in selections for selection in each])

    def columns_for(self, *roles: str) -> list[str]:
        """Return the log's own columns for roles, such as "action" or "cost"; none if unused."""
        found: list[str] = []
        for role in roles:
            if role in self.vectors:
                found += self.sources([selection.column for selection in self.vectors[role]])
            elif role in self.formulas:
                found += self.inputs(self.formulas[role])
        return list(dict.fromkeys(found))

    @property
    def names_a_robot(self) -> bool:
        """Whether one of the keys names a robot or a run, which numbers its own episodes."""
        return any(
            convention.ROBOT_OR_RUN.fullmatch(convention.normalize_name(key)) for key in self.keys
        )

    @property
    def required_columns(self) -> list[str]:
        """The columns without which a step is unknown."""
        required = ("observation", "action", "reward", "cost")
        return list(dict.fromkeys(column for role in required for column in self.columns_for(role)))

    @property
    def columns(self) -> list[str]:
        """All the columns that must be read."""
        rest = [
            *self.keys,
            self.time,
            self.step,
            *(selection.column for selection in self.next_observations),
        ]
        rest += [column for flag in FLAGS for column in self.columns_for(flag)]
        return list(
            dict.fromkeys([*self.required_columns, *self.sources(list(filter(None, rest)))])
        )


def assign_roles(log: Log, user_map: Map) -> ColumnRoles:
    """Decide each column's role, from the map, the columns' names and their first rows.

    Args:
        log: The log.
        user_map: The user's map, which may be empty.

    Raises:
        MissingSignalError: The log lacks a signal that is needed.
        DataError: Its names can be read in more than one way.
        ConfigError: One of the map's formulas is not valid.
    """
    if clash := set(user_map.computed) & set(log.names):
        raise ConfigError(f"The map computes {listed(clash)}, which {log.source} has. Rename it.")

    roles = ColumnRoles(Lookup(log, user_map.ignore, user_map.computed), peeked=log.peek())
    lookup = roles.lookup
    for place, (name, text) in enumerate(user_map.computed.items()):
        # Only from the log and from those above it, so that none can depend on itself.
        earlier = Lookup(log, user_map.ignore, list(user_map.computed)[:place])
        formula = _formula(earlier, f"computed.{name}", text)
        roles.computed[name] = formula
        for needed in formula.names:
            if {p.column for p in lookup.find(formula.key, needed)} - set(earlier.names):
                raise ConfigError(f"The map computes {name!r} from {needed!r}, which comes later.")
    own = [name for name in lookup.names if name not in user_map.computed and name not in log.parts]

    @cache
    def peek(name: str) -> Signal:
        return roles.peeked[name] if name in roles.peeked else log.read([name])[name]

    for key in ("observation", "action"):
        entries: tuple[str, ...] = getattr(user_map, key)
        roles.vectors[key] = [
            selection for entry in entries for selection in lookup.find(key, entry)
        ]
        globs = (lookup.find(key, entry) for entry in entries if is_glob(entry))
        roles.guessed |= {selection.column for selections in globs for selection in selections}
        if not entries:
            roles.vectors[key] = list(
                map(ColumnSelection, convention.find_vector_columns(log, own, key, peek))
            )
            roles.guessed |= {selection.column for selection in roles.vectors[key]}

    for key in ("reward", "cost", *FLAGS):
        if written := getattr(user_map, key, None):
            roles.formulas[key] = _formula(lookup, key, written)
        elif key not in FLAGS:
            roles.formulas[key] = Expression(
                key, convention.find_reward_or_cost(log, own, key), is_name=True
            )
        elif (found := convention.find_column(log, own, key)) and _is_flag(found, peek):
            roles.formulas[key] = Expression(key, found, is_name=True)

    observed = list(dict.fromkeys(selection.column for selection in roles.vectors["observation"]))
    if later := dict(zip(observed, convention.find_next_columns(own, observed), strict=False)):
        roles.next_observations = [
            ColumnSelection(later[column], part) for column, part in roles.vectors["observation"]
        ]

    roles.keys = episode_key_columns(
        lookup, user_map, [name for name in own if name not in roles.required_columns], peek
    )
    free = [name for name in own if name not in roles.columns]
    if user_map.time and log.layout is not Layout.READINGS:
        roles.time = lookup.column("time", user_map.time)
    if log.layout is Layout.ROWS or (log.layout is Layout.EPISODES and roles.peeked):
        _find_clocks(roles, log, free)

    if twice := lookup.duplicates & set(roles.columns):
        raise DataError(f"{log.source} has two columns named {listed(twice)}. Rename one.")
    return roles


def _formula(lookup: Lookup, key: str, text: str) -> Expression:
    return Expression(key, text, is_name=lookup.exact(text) is not None)


def _is_flag(name: str, peek: Callable[[str], Signal]) -> bool:
    """`episode_end` and `episode_start` may be times or rows, unlike the plain names of flags."""
    doubtful = convention.normalize_name(name) in ("episode_end", "episode_start", "episode_starts")
    return not doubtful or set(peek(name).values.ravel().tolist()) <= {0, 1}


def episode_key_columns(
    lookup: Lookup, user_map: Map, free: list[str], peek: Callable[[str], Signal | None]
) -> list[str]:
    """Return the columns that together tell episodes apart.

    Args:
        lookup: Resolves names in the log.
        user_map: The map. Its `episode` wins over the usual names, but a robot's id is always added.
        free: The columns that have no other role.
        peek: Returns at least the first rows of a column, or None.
    """

    def named(pattern: re.Pattern[str]) -> list[str]:
        found = (name for name in free if pattern.fullmatch(convention.normalize_name(name)))
        return [
            n
            for n in found
            if convention.normalize_name(n).startswith("episode") or _are_ids(peek(n))
        ]

    keys = [lookup.column("episode", entry) for entry in user_map.episode]
    return list(dict.fromkeys((keys or named(convention.EPISODE)) + named(convention.ROBOT_OR_RUN)))


def _are_ids(first: Signal | None) -> bool:
    """`eps` may be a rate of exploration, and `trajectory` a plan."""
    if first is None or first.values.ndim > 1 or len(first) < 2 or streams.empty_rows(first).any():
        return False
    return first.text is not None or not (first.values % 1).any()


def _find_clocks(roles: ColumnRoles, log: Log, free: list[str]) -> None:
    """Set the plan's `step` and `time` from the columns that have no other role."""

    def ticking(key: str) -> str | None:
        for name in (n for n in roles.peeked if n in free and n != roles.time):
            if convention.find_column(log, [name], key) and _counts_rows(
                key, name, roles.peeked[name]
            ):
                return name
        return None

    roles.step = None if roles.time else ticking("step")
    stamps = (n for n in free if n in roles.peeked and clocks.is_timestamp(roles.peeked[n]))
    roles.time = roles.time or ticking("time") or next(stamps, None)
    named = convention.find_column(log, [name for name in free if name in roles.peeked], "time")
    if named and not (roles.time or roles.step or clocks.is_series(roles.peeked[named])):
        log.notes.append(unreadable_clock_note(named))


def unreadable_clock_note(name: str) -> str:
    """Return the note for a column that has a clock's name, but cannot order the rows."""
    return f"{name!r} is not a time on every row, so the rows were taken to be in order."


def _counts_rows(key: str, name: str, first: Signal) -> bool:
    if convention.normalize_name(name) in ("step", "timestep") and clocks.is_series(first):
        whole = not (first.values % 1).any()  # Even when shuffled; but it may be a step's length.
        return clocks.is_clock(first) or (whole and len(set(first.values.tolist())) > 1)
    return clocks.is_clock(first)
