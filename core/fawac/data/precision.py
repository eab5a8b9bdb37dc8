"""Finds signals whose offset is so large that float32 loses how they vary."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fawac.arrays import Floats
from fawac.data.signals import BLOCK

# Gaps between float32's numbers, as shares of a signal's range.
FLOAT64_SHARE_OF_RANGE = 2e-5  # Past this, the signal is kept in float64.
WARNING_SHARE_OF_RANGE = 2e-3  # Past this, the wire cannot carry it.

LARGE_CONSTANT = 1e4  # A constant past this is kept in float64: it may vary between files.
ROUNDING_SHARE_OF_SIZE = 1e-12  # A smaller range is only float64's rounding.
NEAR_FLOAT32_MAX = 1e38


class Resolution(NamedTuple):
    """How finely float32 can hold a signal.

    Attributes:
        gap: The distance between float32's numbers at the signal's size.
        span: The signal's range. One that is only rounding counts as 0.
    """

    gap: float
    span: float


def resolution(values: NDArray[Any]) -> Resolution:
    """Measure how finely float32 can hold a signal of shape [rows]. NaNs are ignored."""
    low = float(np.fmin.reduce(values))
    high = float(np.fmax.reduce(values))
    size = min(max(abs(low), abs(high)), NEAR_FLOAT32_MAX)

    gap = float(np.spacing(np.float32(size)))
    span = high - low
    if span <= ROUNDING_SHARE_OF_SIZE * size:
        span = 0.0
    return Resolution(gap, span)


def _needs_float64(values: NDArray[Any]) -> bool:
    if values.dtype.itemsize < 4 or values.dtype == np.float32 or not len(values):
        return False

    gap, span = resolution(values)
    if span:
        is_coarse = gap > FLOAT64_SHARE_OF_RANGE * span
    else:
        is_coarse = abs(float(values[0])) > LARGE_CONSTANT
    return is_coarse and not np.array_equal(values.astype(np.float32), values, equal_nan=True)


def stack_columns(columns: Sequence[NDArray[Any]]) -> Floats:
    """Stack columns, each of shape [rows], into a matrix of shape [rows, columns].

    It is float32, unless that would lose how one of the columns varies; then it is float64.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        dtype = np.float64 if any(map(_needs_float64, columns)) else np.float32
        matrix = np.empty((len(columns[0]), len(columns)), dtype)
        for start in range(0, len(matrix), BLOCK):
            for index, column in enumerate(columns):
                matrix[start : start + BLOCK, index] = column[start : start + BLOCK]
    return matrix
