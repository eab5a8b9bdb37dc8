"""A histogram that holds any number of values in little room, and never overstates their evidence.

Its points are 0 and a geometric series to each side of it. The point with key k, for k not 0, is

    sign(k) * smallest * RATIO ** (|k| - 1),   where smallest = scale / 2 ** DOUBLINGS_TO_SCALE.

A value is split between the two points around it, so that its mean stays. That only adds variance,
which can only lower the log wealth of the bets in `sequences.py`.
"""

import math
from collections.abc import Mapping

import numpy as np

from fawac.arrays import Floats

Histogram = dict[int, float]  # Each point's count, by key. A count may be a fraction.

POINTS_TO_DOUBLE = 16
DOUBLINGS_TO_SCALE = 12
RATIO = 2 ** (1 / POINTS_TO_DOUBLE)  # Of each point to the one before it.
MIN_COUNT = 1e-7  # Less is the rounding error of a value that was added and then removed.


def _smallest_point(scale: float) -> float:
    return (scale or 1.0) / 2.0**DOUBLINGS_TO_SCALE


def add_value(histogram: Histogram, scale: float, value: float, count: float = 1.0) -> None:
    """Add a value to a histogram, split between the two points around it.

    Args:
        histogram: Is changed in place.
        scale: About the largest value expected; the same in every call for one histogram. A value
            equal to it falls exactly on a point. Larger ones are allowed.
        value: May be negative.
        count: How many times to add it. With -1, a value that was added is removed.
    """
    magnitude = abs(value) / _smallest_point(scale)
    sign = 1 if value >= 0 else -1

    # The inner point is the one nearer to 0, and the outer point is the next.
    if magnitude >= 1:
        inner_index = int(POINTS_TO_DOUBLE * math.log2(magnitude)) + 1
        inner_point = RATIO ** (inner_index - 1)
        outer_share = (magnitude / inner_point - 1) / (RATIO - 1)
    else:
        inner_index = 0
        outer_share = magnitude

    inner_key = sign * inner_index
    outer_key = sign * (inner_index + 1)
    histogram[inner_key] = histogram.get(inner_key, 0.0) + count * (1 - outer_share)
    histogram[outer_key] = histogram.get(outer_key, 0.0) + count * outer_share


def values_and_counts(histogram: Mapping[int, float], scale: float) -> tuple[Floats, Floats]:
    """Return a histogram's occupied points and their counts, both of shape [points].

    Args:
        histogram: One that `add_value` filled.
        scale: The one that `add_value` was given.
    """
    keys = np.fromiter(histogram, float, len(histogram))
    counts = np.fromiter(histogram.values(), float, len(histogram))
    values = np.sign(keys) * _smallest_point(scale) * RATIO ** (np.abs(keys) - 1)
    is_occupied = counts > MIN_COUNT
    return values[is_occupied], counts[is_occupied]
