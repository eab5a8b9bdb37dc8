"""Finds signals whose offset is so large that float32 loses how they vary."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fawac.arrays import Floats
from fawac.data.signals import BLOCK

# Gaps between float32's numbers, as shares of a signal's range.
WORTH_KEEPING = 2e-5  # Past this, the signal is kept in float64.
TOO_COARSE = 2e-3  # Past this, the wire cannot carry it.
LARGE_CONSTANT = 1e4  # It may be constant in this file alone.
ROUNDING = 1e-12


def resolution(values: NDArray[Any]) -> tuple[float, float]:
    """Measure how finely float32 can hold a signal.

    Args:
        values: The signal, shape [rows]. NaNs are ignored.

    Returns:
        The gap between float32's numbers at these values' size, and the range of the values.
        A range that is only rounding counts as 0.
    """
    low = float(np.fmin.reduce(values))
    high = float(np.fmax.reduce(values))
    size = min(max(abs(low), abs(high)), 1e38)

    gap = float(np.spacing(np.float32(size)))
    varies = high - low > ROUNDING * size
    return gap, (high - low) * varies


def _needs_float64(values: NDArray[Any]) -> bool:
    if values.dtype.itemsize < 4 or values.dtype == np.float32 or not len(values):
        return False
    gap, span = resolution(values)
    coarse = gap > WORTH_KEEPING * span if span else abs(float(values[0])) > LARGE_CONSTANT
    return coarse and not np.array_equal(values.astype(np.float32), values, equal_nan=True)


def stack_columns(columns: Sequence[NDArray[Any]]) -> Floats:
    """Stack columns, each of shape [rows], into a matrix of shape [rows, columns].

    It is float32, unless that would lose how one of the columns varies; then it is float64.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        kind = np.float64 if any(map(_needs_float64, columns)) else np.float32
        matrix = np.empty((len(columns[0]), len(columns)), kind)
        for start in range(0, len(matrix), BLOCK):
            for place, column in enumerate(columns):
                matrix[start : start + BLOCK, place] = column[start : start + BLOCK]
    return matrix
