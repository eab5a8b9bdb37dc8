"""Checks the arrays that any format gave, and cuts them into episodes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fawac.arrays import Flags, Floats
from fawac.data.episodes import Episodes
from fawac.data.names import VECTORS
from fawac.errors import DataError

LARGEST_VALUE = 1e18  # Its square still fits float32.


@dataclass
class Log:
    """Arrays by their standard key. `names` and `place` put errors in the file's own terms."""

    source: str
    arrays: dict[str, NDArray[Any]]
    names: dict[str, str] = field(default_factory=dict)
    place: Callable[[int], str] = "row {}".format

    def error(self, key: str, problem: str, row: int | None = None) -> DataError:
        where = "" if row is None else f", {self.place(row)}"
        return DataError(f"{self.source}: {self.names.get(key, key)!r}{where}: {problem}")


def assemble(log: Log) -> Episodes:
    arrays = {key: _shaped(log, key) for key in list(log.arrays)}
    observations = arrays["observations"]
    if not len(observations):
        raise DataError(f"{log.source} holds no steps.")
    for key, array in arrays.items():
        if len(array) != len(observations):
            raise log.error(
                key,
                f"has {len(array):,} rows, but the observations have {len(observations):,}. "
                "Every key needs one row a step.",
            )
        if key not in ("episode", "next_observations"):
            _require_finite(log, key, array)
    if (negative := np.flatnonzero(arrays["costs"] < 0)).size:
        value = arrays["costs"][negative[0]]
        problem = f"is negative ({value:g}). A cost measures harm: make it 0 or more."
        raise log.error("costs", problem, int(negative[0]))

    following = arrays.get("next_observations")
    if following is not None and following.shape != observations.shape:
        problem = f"has shape {following.shape}, but the observations have {observations.shape}."
        raise log.error("next_observations", problem)
    terminals, timeouts = _ends(log, arrays)
    last = terminals | timeouts
    if following is None:
        following = np.roll(observations, -1, axis=0)
        following[last] = observations[last]
    elif (unknown := last & ~np.isfinite(following).all(axis=1)).any():
        following = np.where(unknown[:, None], observations, following)
    _require_finite(log, "next_observations", following)
    actions, rewards, costs = (arrays[key] for key in ("actions", "rewards", "costs"))
    return Episodes(observations, following, actions, rewards, costs, terminals, timeouts)


def _shaped(log: Log, key: str) -> NDArray[Any]:
    array = log.arrays.pop(key)  # So that a float64 original is freed as soon as it is converted.
    if key != "episode":
        if array.dtype.kind not in "biuf":
            raise log.error(key, f"holds {array.dtype} values. Store numbers.")
        with np.errstate(over="ignore"):
            array = array.astype(np.float32, order="C", copy=False)
    if array.ndim == 1:
        return array[:, None] if key in VECTORS else array
    if array.ndim == 2 and key in VECTORS and array.shape[1]:
        return array
    if array.ndim == 2 and array.shape[1] == 1:
        return array[:, 0]
    wanted = "[steps, size]" if key in VECTORS else "[steps]"
    raise log.error(key, f"has shape {array.shape}. Store it as {wanted}.")


def _require_finite(log: Log, key: str, array: Floats) -> None:
    if not (array.min() > -LARGEST_VALUE and array.max() < LARGEST_VALUE):
        index = tuple(np.argwhere(~(np.abs(array) < LARGEST_VALUE))[0])
        value = "NaN" if np.isnan(array[index]) else f"{array[index]:g}"
        problem = f"holds {value}, not a usable number. Repair it, or remove that episode."
        raise log.error(key, problem, int(index[0]))


def _flags(log: Log, arrays: dict[str, NDArray[Any]], key: str) -> Flags:
    if key not in arrays:
        return np.zeros(len(arrays["rewards"]), bool)
    if (odd := np.flatnonzero((arrays[key] != 0) & (arrays[key] != 1))).size:
        problem = f"is {arrays[key][odd[0]]:g}. A flag is 0 or 1, true or false."
        raise log.error(key, problem, int(odd[0]))
    return np.asarray(arrays[key] == 1)


def _ends(log: Log, arrays: dict[str, NDArray[Any]]) -> tuple[Flags, Flags]:
    if not arrays.keys() & {"terminals", "timeouts", "dones", "episode", "next_observations"}:
        raise DataError(
            f"{log.source} does not say where episodes end. Add 'terminals' and 'timeouts', "
            "'dones', or an 'episode' number."
        )
    terminals, timeouts, dones = (
        _flags(log, arrays, k) for k in ("terminals", "timeouts", "dones")
    )
    last = terminals | timeouts | dones
    last[-1] = True
    if "episode" in arrays:
        changes = arrays["episode"][1:] != arrays["episode"][:-1]
        if changes.mean() > 0.5 and len(np.unique(arrays["episode"])) <= changes.sum():
            raise log.error("episode", "has episodes interleaved. Sort by episode, then by time.")
        last[:-1] |= changes
    elif "next_observations" in arrays and not arrays.keys() & {"timeouts", "dones"}:
        last[:-1] |= (arrays["next_observations"][:-1] != arrays["observations"][1:]).any(axis=1)
    if (
        "step" in arrays
        and (back := np.flatnonzero((np.diff(arrays["step"]) < 0) & ~last[:-1])).size
    ):
        problem = "goes back within an episode. Sort the rows by time, and mark each episode's end."
        raise log.error("step", problem, int(back[0]) + 1)

    # Where the flags leave it open, an episode as long as the longest ran out of time.
    stops = np.flatnonzero(last)
    lengths = np.diff(stops, prepend=-1)
    longest = np.zeros_like(last)
    longest[stops[lengths == lengths.max()]] = True
    if "terminals" in arrays:
        terminals &= ~(timeouts & longest)
    else:
        terminals = dones & ~(timeouts if "timeouts" in arrays else longest)
    return terminals, last & ~terminals
