"""Finds near neighbours."""

import torch
from scipy.spatial import KDTree

from fawac.arrays import Floats


def tree_of(points: Floats) -> KDTree:
    # SciPy parts many equal zeros by the least step there is. Flushed to zero, it never ends.
    torch.set_flush_denormal(False)
    try:
        return KDTree(points)
    finally:
        torch.set_flush_denormal(True)
