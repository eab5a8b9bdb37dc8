"""Trains safe policies from a dataset and writes them as bundles. Only this uses torch."""

import importlib
from typing import Any

import fawac.moved  # noqa: F401  It keeps old import paths working.

__all__ = ["train"]


def __getattr__(name: str) -> Any:
    """Import `train` only when it is asked for, since it imports torch."""
    if name == "train":
        return importlib.import_module("fawac_training.train")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
