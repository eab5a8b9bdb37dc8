"""Finds signals by their usual names, where the map does not say which are what."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fawac.costs.names import by_cost_name
from fawac.data.mapping.file import map_line
from fawac.data.mapping.lookup import MissingSignalError
from fawac.data.signals import Layout, Log, Signal
from fawac.errors import DataError
from fawac.names import listed

# The usual names for each role, as `normalize_name` spells them. An earlier one wins.
SPELLINGS = {
    "observation": ("observations", "observation", "obs", "states", "state"),
    "action": ("actions", "action", "act"),
    "reward": ("rewards", "reward", "rew", "next_reward"),
    "cost": ("costs", "cost", "infos_costs", "infos_cost", "info_cost", "next_cost"),
    "terminal": (
        "terminals", "terminal", "terminations", "termination", "terminated", "terminateds",
        "is_terminal", "next_terminated",
    ),
    "timeout": (
        "timeouts", "timeout", "truncations", "truncation", "truncated", "truncateds",
        "timelimit_truncated", "info_timelimit_truncated", "infos_timelimit_truncated",
        "is_truncated", "next_truncated",
    ),
    "done": (
        "dones", "done", "episode_terminals", "is_last", "is_done", "next_done", "episode_end",
    ),
    "first": ("is_first", "episode_starts", "episode_start"),
    "step": (
        "step", "timestep", "time_step", "step_id", "step_index", "step_idx", "step_number",
        "step_count", "steps", "episode_step", "frame_index", "frame", "tick", "seq", "sequence",
    ),
    "time": (
        "timestamp", "time", "datetime", "date_time", "time_stamp", "stamp", "ts", "t",
        "header_stamp", "sim_time", "elapsed",
    ),
}  # fmt: skip
_ID_SUFFIX = r"(_?(ids?|index|idx|number|num|no|nr|name))"
EPISODE = re.compile(rf"(episodes?|eps?|traj|trajectory|rollout){_ID_SUFFIX}?")
# A robot or a run, each of which numbers its own episodes.
ROBOT_OR_RUN = re.compile(
    rf"(robot|vehicle){_ID_SUFFIX}?|(env|run|trial|demo|drone|rover){_ID_SUFFIX}"
)
TIME_UNIT = re.compile(r"(?P<name>.+?)_(?P<unit>s|secs?|seconds|ms|us|ns|utc)")
# Words in the name of a column that may be a clock or a counter.
CLOCK_WORDS = {
    "time", "timestamp", "timestep", "stamp", "ts", "t", "clock", "uptime", "elapsed", "epoch",
    "date", "datetime", "sec", "secs", "nanosec", "step", "steps", "tick", "ticks", "frame",
    "seq", "sequence", "count", "counter", "index", "idx", "id", "row",
}  # fmt: skip
_OBSERVATION_PREFIX = "observations?|obs|states?"
_NAMED_COST = re.compile(r"named_costs[/.](?P<name>.+)", re.IGNORECASE)
FEWEST_SENSOR_LEVELS = 16  # With fewer distinct whole numbers, a column looks like a mode.
MOST_COLUMNS_OF_A_MINIMAL_LOG = 5  # State, action, reward, cost and a flag.
EXAMPLE_SIGNALS = ["a signal", "another"]


@lru_cache(maxsize=1 << 14)
def normalize_name(name: str) -> str:
    """Return a name in a standard spelling: `Obs [0]`, `obs.0` and `OBS_0` are all `obs_0`."""
    return re.sub(r"[\W_]+", "_", name.lower()).strip("_")


def strip_vector_prefix(name: str) -> str:
    """Return a name without its vector's prefix: `x` for both `obs_x` and `State X`."""
    return re.sub(rf"^({_OBSERVATION_PREFIX}|actions?|act)(_|(?=\d)|$)", "", normalize_name(name))


def find_column(log: Log, names: Sequence[str], role: str) -> str | None:
    """Find the column that has one of the usual names for a role.

    Args:
        log: The log, for the error message.
        names: The columns to choose from.
        role: The role, which is a key of SPELLINGS.

    Returns:
        The column whose spelling comes first in that table, or None.

    Raises:
        DataError: Several columns have that spelling, and the role is not "time".
    """
    for spelling in SPELLINGS[role]:
        found = [name for name in names if _without_unit(name, role) == spelling]
        if len(found) > 1 and role != "time":
            raise log.ambiguity_error(
                f"{listed(found)} all name the {role}.", map_line("ignore", found[1:])
            )
        if found:
            return found[0]
    return None


def _without_unit(name: str, role: str) -> str:
    """Return a name in its standard spelling; for the role "time", without an ending like `_ms`."""
    name = normalize_name(name)
    with_unit = TIME_UNIT.fullmatch(name) if role == "time" else None
    return with_unit["name"] if with_unit else name


def _missing_signal_error(log: Log, problem: str, fix: str) -> MissingSignalError:
    """Return an error worded as `Log.ambiguity_error` does, which offers the map line `fix`."""
    return MissingSignalError(*log.ambiguity_error(problem, fix).args)


def _no_usual_name_error(log: Log, role: str, example: object) -> MissingSignalError:
    problem = f"The log has no {role + 's'!r} under a usual name. It holds {listed(log.names, 40)}."
    return _missing_signal_error(log, problem, map_line(role, example))


def find_reward_or_cost(log: Log, names: Sequence[str], role: str) -> str:
    """Return the column, among `names`, of the "reward" or the "cost", as `role` says.

    Raises:
        MissingSignalError: There is none, or there are only its parts.
        DataError: There are several.
    """
    if found := find_column(log, names, role):
        return found

    words = {role, f"{role}s"}
    parts = [name for name in names if words & set(normalize_name(name).split("_"))]
    if parts:
        terms = (name if name.isidentifier() else f"`{name}`" for name in parts)
        problem = f"The log has no {role + 's'!r}, and nothing says how {listed(parts)} make it up."
        raise _missing_signal_error(log, problem, map_line(role, " + ".join(terms)))

    example = "speed > 1.5" if role == "cost" else "-abs(speed - 1)"
    raise _no_usual_name_error(log, role, example)


def find_costs(log: Log, names: Sequence[str]) -> dict[str, str]:
    """Return the column of each cost by the cost's name, which is "" for a lone one with none.

    Raises:
        MissingSignalError: There is none, or there are only its parts.
        DataError: There are several with no names, or a name is not valid.
    """
    matches = filter(None, map(_NAMED_COST.fullmatch, names))
    columns = {match["name"]: match.string for match in matches}
    try:
        return by_cost_name(columns) or {"": find_reward_or_cost(log, names, "cost")}
    except ValueError as error:
        raise DataError(f"{log.source}, in `named_costs`: {error}.") from None


class _Candidate(NamedTuple):
    """Columns that could be the observation, or the action.

    Attributes:
        spelling: The usual name that they have, such as "obs".
        is_exact: Whether that is their whole name, and not a prefix as in `obs_0` or `obs_rpm`.
        columns: Their names in the log.
    """

    spelling: str
    is_exact: bool
    columns: list[str]


def find_vector_columns(
    log: Log, names: Sequence[str], role: str, peek: Callable[[str], Signal]
) -> list[str]:
    """Find the columns of the observation or of the action.

    Args:
        log: The log, for notes and error messages.
        names: The columns to choose from.
        role: "observation" or "action".
        peek: Returns at least the first rows of a column.

    Returns:
        The columns, in order.

    Raises:
        MissingSignalError: None has a usual name.
        DataError: The names can be read in more than one way.
    """
    names = _without_next_columns(names)
    candidates = _prefer_obs_to_state(log, _candidates(names, role))
    if not candidates:
        raise _no_usual_name_error(log, role, [*EXAMPLE_SIGNALS, "motor_*"])

    exact = [each.columns for each in candidates if each.is_exact]
    prefixed = [each.columns for each in candidates if not each.is_exact]
    options = [map_line(role, each.columns) for each in candidates]

    if exact and len(exact[0]) == 1:
        column = exact[0][0]
        if _is_whole_vector(column, peek(column), prefixed, len(names)):
            return [column]
        if not prefixed:
            problem = f"{listed([column])} looks like a mode, not like the {role}."
            raise log.ambiguity_error(problem, map_line(role, EXAMPLE_SIGNALS), *options)

    if exact or len(prefixed) > 1:
        choices = " or ".join(listed(each.columns) for each in candidates)
        raise log.ambiguity_error(f"The {role} could be {choices}.", *options)

    columns = prefixed[0]
    # As a battery's `state_of_charge`, which has the prefix by chance.
    if doubtful := [name for name in columns if normalize_name(name).startswith("state_of_")]:
        rest = [name for name in columns if name not in doubtful] or EXAMPLE_SIGNALS
        problem = f"{listed(doubtful)} may or may not be part of the {role}."
        raise log.ambiguity_error(problem, map_line(role, rest), *options)
    return _in_order(log, role, columns)


def _without_next_columns(names: Sequence[str]) -> list[str]:
    """Leave out each column that holds another's next value, as `obs_x_next` does."""
    present = set(map(_with_obs_prefix, names))
    return [name for name in names if _without_next(name) not in present]


def _candidates(names: Sequence[str], role: str) -> list[_Candidate]:
    """Return each group of columns that has one of a role's usual names, the best name first."""
    candidates = []
    for spelling in SPELLINGS[role]:
        with_suffix = re.compile(rf"{spelling}(_?\d+|_.+)")
        exact = [name for name in names if normalize_name(name) == spelling]
        prefixed = [name for name in names if with_suffix.fullmatch(normalize_name(name))]
        if exact:
            candidates.append(_Candidate(spelling, is_exact=True, columns=exact))
        if prefixed:
            candidates.append(_Candidate(spelling, is_exact=False, columns=prefixed))
    return candidates


def _prefer_obs_to_state(log: Log, candidates: list[_Candidate]) -> list[_Candidate]:
    """Drop `state` if there is another name: it is also a mode, or a simulator's own state."""
    others = [each for each in candidates if "state" not in each.spelling]
    if not others:
        return candidates

    states = [name for each in candidates if "state" in each.spelling for name in each.columns]
    if states and log.layout is Layout.ROWS:
        log.notes.append(f"{listed(states)} was not taken as part of the observation.")
    return others


def _is_whole_vector(
    name: str, signal: Signal, prefixed: list[list[str]], column_count: int
) -> bool:
    """Return whether a column with just a usual name, such as `state`, is by itself the vector.

    Args:
        name: The column's name.
        signal: At least its first rows.
        prefixed: The rival groups of columns, such as `state_0` and `state_1`.
        column_count: How many columns the log has.
    """
    if signal.values.ndim == 2 or signal.parse_problem:  # It holds lists, or was meant to.
        return True
    if sum(map(len, prefixed)) >= 2:
        return False

    is_state = normalize_name(name).startswith("state")
    has_rivals = bool(prefixed) or (is_state and column_count > MOST_COLUMNS_OF_A_MINIMAL_LOG)
    return not (has_rivals and _is_mode(signal))


def _is_mode(signal: Signal) -> bool:
    """Return whether a signal is text or a few whole numbers, like the state of a state machine."""
    if signal.text is not None:
        return True
    levels = np.unique(signal.values)
    return len(levels) < FEWEST_SENSOR_LEVELS and not (levels % 1).any()


def _in_order(log: Log, role: str, columns: list[str]) -> list[str]:
    """Sort numbered columns by their numbers. Named ones keep the order of the file."""
    suffixes = {name: strip_vector_prefix(name) for name in columns}
    numbers = {name: int(suffix) for name, suffix in suffixes.items() if suffix.isdecimal()}
    are_distinct = len({name.casefold() for name in columns}) == len(columns)
    if not numbers and are_distinct:
        return columns

    first = 0 if 0 in numbers.values() else 1
    if sorted(numbers.values()) != list(range(first, first + len(columns))):
        raise log.ambiguity_error(
            f"The columns {listed(columns)} must be numbered without gap or repeat, or all have "
            "names of their own.",
            map_line(role, columns),
        )
    return sorted(columns, key=lambda name: numbers[name])


def _without_next(name: str) -> str | None:
    """Return `obs_x` for `next_obs_x`, `obs_x_next` and `new_obs_x`; None for other names."""
    name = normalize_name(name)
    stripped = re.sub(r"^(next|new)_|_next(?=_|$)", "", name, count=1)
    return None if stripped == name else _with_obs_prefix(stripped)


def _with_obs_prefix(name: str) -> str:
    """Return a name in its standard spelling, with `obs_` for `state_`, `observation_` and such."""
    return re.sub(rf"^({_OBSERVATION_PREFIX})(_|(?=\d)|$)", "obs_", normalize_name(name))


def find_next_columns(names: Sequence[str], observed: Sequence[str]) -> list[str]:
    """Return the column that holds each observed column's next value; none unless all have one.

    Args:
        names: The columns to choose from.
        observed: The columns of the observation.
    """
    next_column_of = {_without_next(name): name for name in names}
    found = [next_column_of.get(_with_obs_prefix(name), "") for name in observed]
    are_all_distinct = len({*found, *observed}) == 2 * len(observed)
    return found if all(found) and are_all_distinct else []
