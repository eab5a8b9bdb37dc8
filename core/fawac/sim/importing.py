"""Lets Safety-Gymnasium be imported on Python 3.11 and later."""

import contextlib
import dataclasses
import inspect
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np


@contextlib.contextmanager
def array_defaults_allowed() -> Iterator[None]:
    """Allow dataclasses to have arrays as defaults within this block, by making each a factory."""
    strict = dataclasses.dataclass

    def lenient(cls: Any = None, **options: Any) -> Any:
        if cls is None:
            return lambda later: lenient(later, **options)
        for name in inspect.get_annotations(cls):
            if isinstance(array := cls.__dict__.get(name), np.ndarray):
                setattr(cls, name, dataclasses.field(default_factory=array.copy))
        return strict(cls, **options)

    with mock.patch.object(dataclasses, "dataclass", lenient):
        yield
