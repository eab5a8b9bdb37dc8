"""Any number of values in little room, without overstating the evidence in them.

The points are 0 and a geometric series to each side of it. A value is split between the two around
it, so that its mean stays. That only adds variance, which can only lower a bettor's log wealth.
"""

import math
from collections.abc import Mapping

import numpy as np

from fawac.arrays import Floats

Histogram = dict[int, float]
POINTS_TO_DOUBLE = 16
DOUBLINGS_TO_SCALE = 12
RATIO = 2 ** (1 / POINTS_TO_DOUBLE)
MIN_COUNT = 1e-7  # What rounding leaves of a value that was taken out again.


def _smallest_point(scale: float) -> float:
    return (scale or 1.0) / 2.0**DOUBLINGS_TO_SCALE


def add_value(histogram: Histogram, scale: float, value: float, count: float = 1.0) -> None:
    """`scale` is the size of the largest values, and is itself a point."""
    size = abs(value) / _smallest_point(scale)
    side = 1 if value >= 0 else -1
    place = 0
    over = size
    if size >= 1:
        place = int(POINTS_TO_DOUBLE * math.log2(size)) + 1
        over = (size / RATIO ** (place - 1) - 1) / (RATIO - 1)
    for key, share in ((side * place, 1 - over), (side * (place + 1), over)):
        histogram[key] = histogram.get(key, 0.0) + count * share


def values_and_counts(histogram: Mapping[int, float], scale: float) -> tuple[Floats, Floats]:
    """The values, and how many there are of each."""
    places = np.fromiter(histogram, float, len(histogram))
    counts = np.fromiter(histogram.values(), float, len(histogram))
    values = np.sign(places) * _smallest_point(scale) * RATIO ** (np.abs(places) - 1)
    return values[counts > MIN_COUNT], counts[counts > MIN_COUNT]
