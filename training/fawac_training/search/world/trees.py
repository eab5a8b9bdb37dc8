"""Finds near neighbours."""

import numpy as np
import torch
from scipy.spatial import KDTree

from fawac.arrays import Floats

RESTING_SPREAD, MANY_RESTING = 0.05, 8


def _rest_in_noise(points: Floats) -> bool:
    """Whether many signals mostly read one value give or take noise, as a range finder's do. A
    split at the median then parts points by noise alone, and a search visits them all."""
    sample = points[:: 1 + len(points) // 10_000]
    middle = np.ptp(np.quantile(sample, [0.4, 0.6], axis=0), axis=0)
    resting = (middle > 0) & (middle < RESTING_SPREAD * sample.std(axis=0))
    return bool(resting.sum() >= MANY_RESTING)


def tree_of(points: Floats) -> KDTree:
    # SciPy parts many equal zeros by the least step there is. Flushed to zero, it never ends.
    torch.set_flush_denormal(False)
    try:
        return KDTree(points, balanced_tree=not _rest_in_noise(points))
    finally:
        torch.set_flush_denormal(True)
