"""Finds signals by their usual names, where the map does not say which are what."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from fawac.data.mapping.file import map_line
from fawac.data.mapping.lookup import MissingSignalError
from fawac.data.signals import Layout, Log, Signal
from fawac.errors import DataError
from fawac.names import listed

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
_NUMBER = r"(_?(ids?|index|idx|number|num|no|nr|name))"
EPISODE = re.compile(rf"(episodes?|eps?|traj|trajectory|rollout){_NUMBER}?")
# Each of these numbers its own episodes.
ROBOT_OR_RUN = re.compile(rf"(robot|vehicle){_NUMBER}?|(env|run|trial|demo|drone|rover){_NUMBER}")
TIME_UNIT = re.compile(r"(.+?)_(s|secs?|seconds|ms|us|ns|utc)")
CLOCK_WORDS = {
    "time", "timestamp", "timestep", "stamp", "ts", "t", "clock", "uptime", "elapsed", "epoch",
    "date", "datetime", "sec", "secs", "nanosec", "step", "steps", "tick", "ticks", "frame",
    "seq", "sequence", "count", "counter", "index", "idx", "id", "row",
}  # fmt: skip
_VECTOR = "observations?|obs|states?"
FEWEST_LEVELS = 16


@lru_cache(maxsize=1 << 14)
def normalize_name(name: str) -> str:
    """Return a name in a standard spelling: `Obs [0]`, `obs.0` and `OBS_0` are all `obs_0`."""
    return re.sub(r"[\W_]+", "_", name.lower()).strip("_")


def strip_vector_prefix(name: str) -> str:
    """Return a name without its vector's prefix: `x` for both `obs_x` and `State X`."""
    return re.sub(rf"^({_VECTOR}|actions?|act)(_|(?=\d)|$)", "", normalize_name(name))


def find_column(log: Log, names: Sequence[str], key: str) -> str | None:
    """Find the column that has one of the usual names for a role.

    Args:
        log: The log, for the error message.
        names: The columns to choose from.
        key: The role, which is a key of SPELLINGS.

    Returns:
        The column whose spelling comes first in that table, or None.

    Raises:
        DataError: Several columns have that spelling, and the role is not "time".
    """
    for spelling in SPELLINGS[key]:
        found = [name for name in names if _without_unit(name, key) == spelling]
        if len(found) > 1 and key != "time":
            raise log.ambiguity_error(
                f"{listed(found)} all name the {key}.", map_line("ignore", found[1:])
            )
        if found:
            return found[0]
    return None


def _without_unit(name: str, key: str) -> str:
    unit = key == "time" and TIME_UNIT.fullmatch(normalize_name(name))
    return unit[1] if unit else normalize_name(name)


def _missing_error(log: Log, key: str, example: object) -> DataError:
    problem = f"The log has no {key + 's'!r} under a usual name. It holds {listed(log.names, 40)}."
    return MissingSignalError(*log.ambiguity_error(problem, map_line(key, example)).args)


def find_reward_or_cost(log: Log, names: Sequence[str], key: str) -> str:
    """Return the column, among `names`, of the "reward" or the "cost", as `key` says.

    Raises:
        MissingSignalError: There is none, or there are only its parts.
        DataError: There are several.
    """
    if found := find_column(log, names, key):
        return found
    if parts := [name for name in names if {key, f"{key}s"} & set(normalize_name(name).split("_"))]:
        terms = (name if name.isidentifier() else f"`{name}`" for name in parts)
        problem = f"The log has no {key + 's'!r}, and nothing says how {listed(parts)} make it up."
        raise MissingSignalError(
            *log.ambiguity_error(problem, map_line(key, " + ".join(terms))).args
        )
    raise _missing_error(log, key, "speed > 1.5" if key == "cost" else "-abs(speed - 1)")


def find_vector_columns(
    log: Log, names: Sequence[str], key: str, peek: Callable[[str], Signal]
) -> list[str]:
    """Find the columns of the observation or of the action.

    Args:
        log: The log, for notes and error messages.
        names: The columns to choose from.
        key: "observation" or "action".
        peek: Returns at least the first rows of a column.

    Returns:
        The columns, in order.

    Raises:
        MissingSignalError: None has a usual name.
        DataError: The names can be read in more than one way.
    """
    present = set(map(_as_vector, names))
    names = [name for name in names if _one_step_earlier(name) not in present]

    # By spelling, and by whether a column has just that name or more after it.
    candidates: dict[tuple[str, bool], list[str]] = {}
    for spelling in SPELLINGS[key]:
        pattern = re.compile(rf"{spelling}(_?\d+|_.+)")
        candidates[spelling, True] = [name for name in names if normalize_name(name) == spelling]
        candidates[spelling, False] = [
            name for name in names if pattern.fullmatch(normalize_name(name))
        ]
    candidates = {kind: found for kind, found in candidates.items() if found}

    # `state` is also a mode, a charge or a simulator's own state, so `obs` comes first.
    states = [
        x for (spelling, _), found in candidates.items() if "state" in spelling for x in found
    ]
    if plainer := {kind: found for kind, found in candidates.items() if "state" not in kind[0]}:
        candidates = plainer
        if states and log.layout is Layout.ROWS:
            log.notes.append(f"{listed(states)} was not taken as part of the observation.")
    if not candidates:
        raise _missing_error(log, key, ["a signal", "another", "motor_*"])

    whole = [found for (_, bare), found in candidates.items() if bare]
    parts = [found for (_, bare), found in candidates.items() if not bare]
    options = [map_line(key, found) for found in candidates.values()]
    if whole and len(whole[0]) == 1:
        first = peek(whole[0][0])
        if first.values.ndim == 2 or first.parse_problem:
            return whole[0]
        lone_state = normalize_name(whole[0][0]).startswith("state") and len(names) > 5
        if not (_is_mode(first) and (parts or lone_state)) and sum(map(len, parts)) < 2:
            return whole[0]
        if not parts:
            problem = f"{listed(whole[0])} looks like a mode, not like the {key}."
            raise log.ambiguity_error(problem, map_line(key, ["a signal", "another"]), *options)

    if whole or len(parts) > 1:
        groups = " or ".join(listed(found) for found in candidates.values())
        raise log.ambiguity_error(f"The {key} could be {groups}.", *options)
    if strays := [name for name in parts[0] if normalize_name(name).startswith("state_of_")]:
        rest = [name for name in parts[0] if name not in strays] or ["a signal", "another"]
        problem = f"{listed(strays)} may or may not be part of the {key}."
        raise log.ambiguity_error(problem, map_line(key, rest), *options)
    return _in_order(log, key, parts[0])


def _is_mode(signal: Signal) -> bool:
    """Return whether a signal is text or a few whole numbers, like the state of a state machine."""
    levels = np.unique(signal.values)
    return signal.text is not None or (len(levels) < FEWEST_LEVELS and not (levels % 1).any())


def _in_order(log: Log, key: str, found: list[str]) -> list[str]:
    numbers = {name: int(part) for name in found if (part := strip_vector_prefix(name)).isdecimal()}
    first = min([1, *numbers.values()])
    if not numbers and len({name.casefold() for name in found}) == len(found):
        return found
    if sorted(numbers.values()) != list(range(first, first + len(found))):
        raise log.ambiguity_error(
            f"The columns {listed(found)} must be numbered without gap or repeat, or all have "
            "names of their own.",
            map_line(key, found),
        )
    return sorted(numbers, key=numbers.__getitem__)


def _one_step_earlier(name: str) -> str | None:
    """`obs_x` for `next_obs_x`, `obs_x_next` and `new_obs_x`."""
    earlier = re.sub(r"^(next|new)_|_next(?=_|$)", "", normalize_name(name), count=1)
    return None if earlier == normalize_name(name) else _as_vector(earlier)


def _as_vector(name: str) -> str:
    return re.sub(rf"^({_VECTOR})(_|(?=\d)|$)", "obs_", normalize_name(name))


def find_next_columns(names: Sequence[str], observed: Sequence[str]) -> list[str]:
    """Return the column that holds each observed column's next value; none unless all have one.

    Args:
        names: The columns to choose from.
        observed: The columns of the observation.
    """
    later = {_one_step_earlier(name): name for name in names}
    found = [later.get(_as_vector(name), "") for name in observed]
    return found if all(found) and len({*found, *observed}) == 2 * len(found) else []
