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

from fawac.data.formats.arrays import LazyArray, arrays_log, episode_log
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

    only = next(iter(variables.values())) if len(variables) == 1 else None
    # As `save(file, "log")` of one struct: its own name says nothing.
    leaves = dict(_leaves(only if isinstance(only, dict) else variables))
    arrays = {name: x for name, x in leaves.items() if isinstance(x, np.ndarray) and x.size > 1}

    # A struct array or a cell array, with an element for each episode.
    listed = {n: x for n, x in leaves.items() if isinstance(x, list) and x and np.ndim(x[0])}
    if len(listed) > 1 and len({len(each) for each in listed.values()}) == 1:
        for number, parts in enumerate(zip(*listed.values(), strict=True), start=1):
            episode = {name: np.asarray(part) for name, part in zip(listed, parts, strict=True)}
            yield episode_log(f"{source} (element {number})", _time_along_rows(episode))
    elif any(array.dtype.kind in "biuf" for array in arrays.values()):
        yield arrays_log(source, _time_along_rows(arrays), Layout.ARRAYS)
    else:
        raise DataError(
            f"{source} holds no arrays of numbers. Only MATLAB reads its tables and timetables: "
            'use writetable, or save table2struct(T, "ToScalar", true).'
        )


def _leaves(struct: dict[str, Any], above: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{above}{name}.")
        else:
            yield above + name, value


def _time_along_rows(arrays: dict[str, NDArray[Any]]) -> dict[str, LazyArray]:
    """Transpose the arrays that keep time along their columns, as MATLAB code often does.

    Time is the length that most arrays share.
    """
    lengths = Counter(length for array in arrays.values() for length in set(array.shape))
    steps = max(lengths, key=lambda length: (lengths[length] + lengths[length + 1], length))
    return {
        name: LazyArray.of(
            x.T if x.ndim == 2 and x.shape[0] != steps <= x.shape[1] <= steps + 1 else x
        )
        for name, x in arrays.items()
    }
