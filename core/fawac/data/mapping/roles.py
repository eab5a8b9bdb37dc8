"""Decides which of a log's columns serve as what: by the map first, then by the usual names."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from fawac.data.mapping import clocks, convention, streams
from fawac.data.mapping.expression import Expression
from fawac.data.mapping.file import Map, cost_key
from fawac.data.mapping.lookup import ColumnSelection, Lookup, MissingSignalError, is_glob
from fawac.data.signals import PEEKED_ROWS, Layout, Log, Signal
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
        formulas: The reward, and each of FLAGS that the log has.
        costs: Each cost, by its name.
        computed: The map's computed signals.
        keys: The columns that together tell episodes apart.
        time: The column of the clock, if there is one.
        step: The column that counts steps, if there is one.
        peeked: The first rows of every column, if the log is a table.
        absent: The map's `optional_roles` that the log lacks. The action then has no values, and
            the reward and the cost are 0.
    """

    lookup: Lookup
    vectors: dict[str, list[ColumnSelection]] = field(default_factory=dict)
    guessed: set[str] = field(default_factory=set)
    next_observations: list[ColumnSelection] = field(default_factory=list)
    formulas: dict[str, Expression] = field(default_factory=dict)
    costs: dict[str, Expression] = field(default_factory=dict)
    computed: dict[str, Expression] = field(default_factory=dict)
    keys: list[str] = field(default_factory=list)
    time: str | None = None
    step: str | None = None
    peeked: dict[str, Signal] = field(default_factory=dict)
    absent: set[str] = field(default_factory=set)

    def source_columns(self, columns: list[str]) -> list[str]:
        """Return the log's own columns behind these, tracing computed ones to their inputs."""
        found: list[str] = []
        for column in columns:
            found += (
                self.input_columns(self.computed[column]) if column in self.computed else [column]
            )
        return list(dict.fromkeys(found))

    def input_columns(self, formula: Expression) -> list[str]:
        """Return the log's own columns that a formula needs."""
        selections = self.lookup.find_all(formula.key, formula.names)
        return self.source_columns([selection.column for selection in selections])

    def columns_for(self, *roles: str) -> list[str]:
        """Return the log's own columns for roles, such as "action" or "cost"; none if unused."""
        found: list[str] = []
        for role in roles:
            if role in self.vectors:
                found += self.source_columns([selection.column for selection in self.vectors[role]])
            elif role == "cost":
                found += [name for each in self.costs.values() for name in self.input_columns(each)]
            elif role in self.formulas:
                found += self.input_columns(self.formulas[role])
        return list(dict.fromkeys(found))

    def uses_previous(self, formula: Expression) -> bool:
        """Return whether a formula refers to the step before, itself or by a computed signal."""
        columns = (each.column for each in self.lookup.find_all(formula.key, formula.names))
        inputs = [self.computed[column] for column in columns if column in self.computed]
        return formula.uses_previous or any(map(self.uses_previous, inputs))

    @property
    def names_a_robot(self) -> bool:
        """Whether one of the keys names a robot or a run, which numbers its own episodes."""
        keys = map(convention.normalize_name, self.keys)
        return any(convention.ROBOT_OR_RUN.fullmatch(key) for key in keys)

    @property
    def pacing_columns(self) -> list[str]:
        """The columns whose readings each make a step: the action's, or else the first observed."""
        return self.columns_for("action") or self.columns_for("observation")[:1]

    @property
    def required_columns(self) -> list[str]:
        """The columns without which a step is unknown."""
        return self.columns_for("observation", "action", "reward", "cost")

    @property
    def columns(self) -> list[str]:
        """All the columns that must be read."""
        next_columns = [selection.column for selection in self.next_observations]
        optional = [*self.keys, self.time, self.step, *next_columns, *self.columns_for(*FLAGS)]
        present = self.source_columns([name for name in optional if name])
        return list(dict.fromkeys([*self.required_columns, *present]))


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

    lookup = Lookup(log, user_map.ignore, user_map.computed)
    roles = ColumnRoles(lookup, peeked=log.peek())
    roles.computed = _parse_computed(lookup, user_map)

    # Only the log's own columns are found by their usual names.
    candidates = [
        name for name in lookup.names if name not in user_map.computed and name not in log.parts
    ]

    @cache
    def peek(name: str) -> Signal:
        return roles.peeked[name] if name in roles.peeked else log.read([name])[name]

    _assign_vectors(roles, user_map, candidates, peek)
    _assign_formulas(roles, user_map, candidates, peek)
    roles.next_observations = _next_observations(roles.vectors["observation"], candidates)

    required = roles.required_columns
    unused = [name for name in candidates if name not in required]
    roles.keys = episode_key_columns(lookup, user_map, unused, peek)

    _refuse_previous_in_ends(roles)

    used = roles.columns
    unused = [name for name in candidates if name not in used]
    if user_map.time and log.layout is not Layout.READINGS:
        roles.time = lookup.column("time", user_map.time)
    is_table = log.layout is Layout.ROWS or (log.layout is Layout.EPISODES and roles.peeked)
    if is_table:
        _assign_clocks(roles, log, unused)

    if duplicates := lookup.duplicates & set(roles.columns):
        raise DataError(f"{log.source} has two columns named {listed(duplicates)}. Rename one.")
    return roles


def _refuse_previous_in_ends(roles: ColumnRoles) -> None:
    """Refuse `previous` in what cuts episodes, since the episodes say which step came before."""
    flags = [roles.formulas[flag] for flag in FLAGS if flag in roles.formulas]
    keys = [roles.computed[key] for key in roles.keys if key in roles.computed]
    for formula in filter(roles.uses_previous, [*flags, *keys]):
        raise ConfigError(
            f"The map's {formula.key} uses previous(), which stays within an episode, and so "
            "cannot say where one ends. Use a signal of the row itself."
        )


def _parse_formula(lookup: Lookup, key: str, text: str) -> Expression:
    return Expression(key, text, is_name=lookup.exact(text) is not None)


def _parse_computed(lookup: Lookup, user_map: Map) -> dict[str, Expression]:
    """Parse the map's computed signals. Each may use only those above it, so there is no cycle."""
    formulas: dict[str, Expression] = {}
    for name, text in user_map.computed.items():
        earlier = Lookup(lookup.log, user_map.ignore, computed=list(formulas))
        formula = _parse_formula(earlier, f"computed.{name}", text)
        for needed in formula.names:
            selections = lookup.find(formula.key, needed)
            if any(selection.column not in earlier.names for selection in selections):
                raise ConfigError(f"The map computes {name!r} from {needed!r}, which comes later.")
        formulas[name] = formula
    return formulas


@contextmanager
def _unless_optional(roles: ColumnRoles, user_map: Map, role: str) -> Iterator[None]:
    """Note a role that no column has a usual name for as absent, if the map allows that."""
    try:
        yield
    except MissingSignalError:
        if role not in user_map.optional_roles:
            raise
        roles.absent.add(role)


def _assign_vectors(
    roles: ColumnRoles, user_map: Map, candidates: list[str], peek: Callable[[str], Signal]
) -> None:
    """Set `roles.vectors` and `roles.guessed`, by the map or else by the usual names."""
    lookup = roles.lookup
    for role in ("observation", "action"):
        entries: tuple[str, ...] = getattr(user_map, role)
        if entries:
            roles.vectors[role] = lookup.find_all(role, entries)
            globbed = lookup.find_all(role, filter(is_glob, entries))
            roles.guessed.update(selection.column for selection in globbed)
        else:
            columns = []
            with _unless_optional(roles, user_map, role):
                columns = convention.find_vector_columns(lookup.log, candidates, role, peek)
            roles.vectors[role] = [ColumnSelection(column) for column in columns]
            roles.guessed.update(columns)


def _assign_formulas(
    roles: ColumnRoles, user_map: Map, candidates: list[str], peek: Callable[[str], Signal]
) -> None:
    """Set `roles.formulas` and `roles.costs`, by the map or else by the usual names."""
    lookup = roles.lookup
    log = lookup.log
    for role in ("reward", *FLAGS):
        if text := getattr(user_map, role, None):
            roles.formulas[role] = _parse_formula(lookup, role, text)
        elif role in FLAGS:
            flag = convention.find_column(log, candidates, role)
            if flag and _is_flag(flag, peek):
                roles.formulas[role] = Expression(role, flag, is_name=True)
        else:
            roles.formulas[role] = Expression(role, "0", is_name=False)
            with _unless_optional(roles, user_map, role):
                column = convention.find_reward_or_cost(log, candidates, role)
                roles.formulas[role] = Expression(role, column, is_name=True)

    costs = {"": "0"}
    with _unless_optional(roles, user_map, "cost"):
        costs = user_map.cost_formulas or convention.find_costs(log, candidates)
    for name, text in costs.items():
        roles.costs[name] = _parse_formula(lookup, cost_key(name), text)


def _is_flag(name: str, peek: Callable[[str], Signal]) -> bool:
    """Return whether a column with a flag's name is one: `episode_end` may be a time or a row."""
    if convention.normalize_name(name) not in ("episode_end", "episode_start", "episode_starts"):
        return True
    return set(peek(name).values.ravel().tolist()) <= {0, 1}


def _next_observations(
    observation: list[ColumnSelection], candidates: list[str]
) -> list[ColumnSelection]:
    """Return the same parts of the "next" columns as the observation has; none if any lacks one."""
    observed = list(dict.fromkeys(selection.column for selection in observation))
    next_columns = convention.find_next_columns(candidates, observed)
    if not next_columns:
        return []

    next_column_of = dict(zip(observed, next_columns, strict=True))
    return [ColumnSelection(next_column_of[column], part) for column, part in observation]


def episode_key_columns(
    lookup: Lookup, user_map: Map, unused: list[str], peek: Callable[[str], Signal | None]
) -> list[str]:
    """Return the columns that together tell episodes apart.

    Args:
        lookup: Resolves names in the log.
        user_map: The map. Its `episode` wins over the usual names, but a robot's id is always
            added.
        unused: The columns that have no other role.
        peek: Returns at least the first rows of a column, or None.
    """

    def id_columns(pattern: re.Pattern[str]) -> list[str]:
        found = []
        for name in unused:
            spelling = convention.normalize_name(name)
            if not pattern.fullmatch(spelling):
                continue
            # `eps` may be a rate of exploration, and `trajectory` a plan.
            if spelling.startswith("episode") or _holds_ids(peek(name)):
                found.append(name)
        return found

    from_map = [lookup.column("episode", entry) for entry in user_map.episode]
    episode_columns = from_map or id_columns(convention.EPISODE)
    return list(dict.fromkeys(episode_columns + id_columns(convention.ROBOT_OR_RUN)))


def _holds_ids(signal: Signal | None) -> bool:
    """Return whether a column has a word or a whole number on every row."""
    if signal is None or signal.values.ndim > 1 or len(signal) < 2:
        return False
    if streams.empty_rows(signal).any():
        return False
    return signal.text is not None or not (signal.values % 1).any()


def _assign_clocks(roles: ColumnRoles, log: Log, unused: list[str]) -> None:
    """Set `roles.step` and `roles.time` from the unused columns, unless the map names a time."""
    candidates = {name: signal for name, signal in roles.peeked.items() if name in unused}
    if not roles.time:
        roles.step = _find_clock(log, candidates, "step")
        timestamps = (
            name for name in unused if name in candidates and clocks.is_timestamp(candidates[name])
        )
        roles.time = _find_clock(log, candidates, "time") or next(timestamps, None)

    if not (roles.time or roles.step):
        name = convention.find_column(log, [name for name in unused if name in candidates], "time")
        if name and not clocks.is_series(candidates[name]):
            note_unreadable_clock(log, name, candidates[name])


def _find_clock(log: Log, candidates: dict[str, Signal], role: str) -> str | None:
    """Return the first column with a usual name for "step" or "time" that also runs like one."""
    for name, signal in candidates.items():
        if not convention.find_column(log, [name], role):
            continue
        if clocks.is_clock(signal) or _is_shuffled_step_count(name, signal):
            return name
    return None


def _is_shuffled_step_count(name: str, signal: Signal) -> bool:
    """Return whether `step` holds whole numbers that vary. If not, it may be a step's length."""
    if convention.normalize_name(name) not in ("step", "timestep") or not clocks.is_series(signal):
        return False
    are_whole = not (signal.values % 1).any()
    return are_whole and len(set(signal.values.tolist())) > 1


def note_unreadable_clock(log: Log, name: str, signal: Signal) -> None:
    """Note that a clock cannot order the rows. Refuse it if only its last row is no time."""
    bad_rows = np.flatnonzero(~np.isfinite(signal.values.ravel())).tolist()
    if len(signal) != PEEKED_ROWS and len(signal) > 2 and bad_rows == [len(signal) - 1]:
        problem = "the last row has no time, as a row of totals has none. Remove it."
        raise log.error(name, problem, bad_rows[0])
    log.notes.append(unreadable_clock_note(name))


def unreadable_clock_note(name: str) -> str:
    """Return the note for a column that has a clock's name, but cannot order the rows."""
    return f"{name!r} is not a time on every row, so the rows were taken to be in order."
