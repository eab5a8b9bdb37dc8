"""Reads MATLAB files up to version 7.3, with pymatreader. Struct fields get dotted names."""

import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymatreader import read_mat
from scipy.io.matlab import MatReadError

from fawac.data.formats.arrays import NUMBER_KINDS, LazyArray, arrays_log, episode_log
from fawac.data.signals import Layout, Log
from fawac.errors import DataError


def read_matlab(source: str, path: Path) -> Iterator[Log]:
    """Yield a log for each element of a struct array or of cell arrays, or else one for the file.

    Args:
        source: The file, as messages name it.
        path: Where it is.

    Raises:
        DataError: It holds no arrays of numbers.
        ValueError: It is damaged.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            variables = {k: v for k, v in read_mat(path).items() if not k.startswith("__")}
    except (MatReadError, TypeError, IndexError) as error:
        raise ValueError(error) from None

    sole_variable = next(iter(variables.values())) if len(variables) == 1 else None
    # As `save(file, "log")` of one struct: its own name says nothing.
    leaves = dict(_leaves(sole_variable if isinstance(sole_variable, dict) else variables))
    arrays = {name: x for name, x in leaves.items() if isinstance(x, np.ndarray) and x.size > 1}

    # A struct array or a cell array, with an element for each episode.
    per_episode = {name: value for name, value in leaves.items() if _is_list_of_arrays(value)}
    have_same_length = len({len(value) for value in per_episode.values()}) == 1
    if len(per_episode) > 1 and have_same_length:
        for number, parts in enumerate(zip(*per_episode.values(), strict=True), start=1):
            episode = {
                name: np.asarray(part) for name, part in zip(per_episode, parts, strict=True)
            }
            yield episode_log(f"{source} (element {number})", _time_along_rows(episode))
    elif any(array.dtype.kind in NUMBER_KINDS for array in arrays.values()):
        yield arrays_log(source, _time_along_rows(arrays), Layout.ARRAYS)
    else:
        raise DataError(
            f"{source} holds no arrays of numbers. Only MATLAB reads its tables and timetables: "
            'use writetable, or save table2struct(T, "ToScalar", true).'
        )


def _is_list_of_arrays(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and np.ndim(value[0]) > 0


def _leaves(struct: dict[str, Any], above: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each value that is not itself a struct, under its dotted name."""
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{above}{name}.")
        else:
            yield above + name, value


def _time_along_rows(arrays: dict[str, NDArray[Any]]) -> dict[str, LazyArray]:
    """Transpose the arrays that keep time along their columns, as MATLAB code often does.

    Time is the length that most arrays share.
    """
    counts = Counter(length for array in arrays.values() for length in set(array.shape))
    # An array may also have one more, for the state after the last action.
    steps = max(counts, key=lambda length: (counts[length] + counts[length + 1], length))

    oriented = {}
    for name, array in arrays.items():
        is_transposed = (
            array.ndim == 2 and array.shape[0] != steps and array.shape[1] in (steps, steps + 1)
        )
        oriented[name] = LazyArray.of(array.T if is_transposed else array)
    return oriented
