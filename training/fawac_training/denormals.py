"""Flushes denormal numbers to zero. Saturated sigmoids make them, and they are slow."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def flushing_denormals(flush: bool = True) -> Iterator[None]:
    """Set whether denormals are flushed, within a block or a decorated function.

    The mode is the whole thread's, and other libraries can hang under it, so it is put back.
    """
    before = sys.float_info.min / 2 == 0
    torch.set_flush_denormal(flush)
    try:
        yield
    finally:
        torch.set_flush_denormal(before)
