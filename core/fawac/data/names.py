"""The spellings under which logs hold each quantity, and the limits on their size."""

import math
import re
from collections.abc import Sequence

from fawac.errors import DataError

MAX_TRANSITIONS = 50_000_000
MAX_ARRAY_BYTES = 4 << 30

SPELLINGS = {
    "observations": ("observations", "observation", "obs", "states", "state"),
    "next_observations": (
        "next_observations", "next_observation", "next_obs", "next_states", "next_state",
    ),
    "actions": ("actions", "action", "act"),
    "rewards": ("rewards", "reward"),
    "costs": ("costs", "cost", "infos_costs", "infos_cost", "info_cost"),
    "terminals": ("terminals", "terminal", "terminations", "termination", "terminated"),
    "timeouts": ("timeouts", "timeout", "truncations", "truncation", "truncated"),
    "dones": ("dones", "done"),
    "episode": ("episode", "episodes", "episode_id", "episode_ids", "episode_index"),
    "step": ("step", "timestep"),
}  # fmt: skip
VECTORS = ("observations", "next_observations", "actions")
REQUIRED = ("observations", "actions", "rewards", "costs")


def plain(name: str) -> str:
    """`Obs [0]`, `obs.0` and `OBS_0` are all `obs_0`."""
    return re.sub(r"[\W_]+", "_", name.lower()).strip("_")


def match_keys(source: str, names: Sequence[str]) -> dict[str, str]:
    """For each quantity present, the name that it has in the file."""
    found: dict[str, str] = {}
    for key, spellings in SPELLINGS.items():
        for spelling in spellings:
            matches = [name for name in names if plain(name) == spelling]
            if len(matches) > 1:
                raise DataError(f"{source}: {matches} all name {key}. Keep only one of them.")
            if matches:
                found[key] = matches[0]
                break
    return found


def match_columns(source: str, header: Sequence[str]) -> dict[str, list[int]]:
    """For each quantity present in a table, its columns in order."""
    columns = {key: [header.index(name)] for key, name in match_keys(source, header).items()}
    for key in VECTORS:
        for spelling in () if key in columns else SPELLINGS[key]:
            pattern = re.compile(rf"{spelling}(?:_?(\d+)|_(.+))")
            parts = {i: m for i, name in enumerate(header) if (m := pattern.fullmatch(plain(name)))}
            if parts:
                columns[key] = _in_order(source, header, parts)
                break
    return columns


def _in_order(source: str, header: Sequence[str], parts: dict[int, re.Match[str]]) -> list[int]:
    numbers = {column: int(match[1]) for column, match in parts.items() if match[1]}
    first = min([1, *numbers.values()])
    if not numbers and len({match[2] for match in parts.values()}) == len(parts):
        return list(parts)
    if sorted(numbers.values()) != list(range(first, first + len(parts))):
        raise DataError(
            f"{source}: the columns {[header[column] for column in parts]} must be numbered "
            "without gap or repeat, or all have names of their own. Rename or add the odd one."
        )
    return sorted(numbers, key=numbers.__getitem__)


def require_keys(source: str, found: Sequence[str], present: Sequence[str]) -> None:
    missing = [key for key in REQUIRED if key not in found]
    if missing:
        raise DataError(
            f"{source} has no {' and no '.join(map(repr, missing))}. It holds {list(present)[:40]}."
            f" Every step needs {', '.join(REQUIRED)}; add or rename what is missing."
        )


def require_size(source: str, key: str, shape: Sequence[int]) -> None:
    """Checked on the declared shape, before any memory is set aside."""
    if (shape and shape[0] > MAX_TRANSITIONS) or 4 * math.prod(shape) > MAX_ARRAY_BYTES:
        raise DataError(
            f"{source}: {key!r} has shape {tuple(shape)}, past the limit of {MAX_TRANSITIONS:,} "
            f"rows and {MAX_ARRAY_BYTES >> 30} GiB an array. Use a part of the data."
        )
