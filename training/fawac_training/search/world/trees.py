"""Builds KD-trees that stay quick on sensor data."""

import numpy as np
from scipy.spatial import KDTree

from fawac.arrays import Floats
from fawac_training.denormals import flushing_denormals

RESTING_SPREAD = 0.05
MANY_RESTING = 8


def _rest_in_noise(points: Floats) -> bool:
    """Return whether many signals mostly read one value plus noise, as a range finder's do.

    A split at the median then separates points by noise alone, and a search visits them all.
    """
    sample = points[:: 1 + len(points) // 10_000]
    middle = np.ptp(np.quantile(sample, [0.4, 0.6], axis=0), axis=0)
    resting = (middle > 0) & (middle < RESTING_SPREAD * sample.std(axis=0))
    return bool(resting.sum() >= MANY_RESTING)


def tree_of(points: Floats) -> KDTree:
    """Return a KD-tree of `points` [N, dimensions]."""
    # SciPy parts many equal zeros by the least step there is. Flushed to zero, it never ends.
    with flushing_denormals(False):
        return KDTree(points, balanced_tree=not _rest_in_noise(points))
