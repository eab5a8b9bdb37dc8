"""Keeps the old import paths of released modules working after they move."""

import importlib
import sys
from collections.abc import Mapping
from importlib.machinery import ModuleSpec
from importlib.util import spec_from_loader
from types import ModuleType
from typing import Any


class _Forwarder:
    def __init__(self, homes: Mapping[str, str]) -> None:
        self.homes = homes

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        loader: Any = self
        return spec_from_loader(name, loader) if name in self.homes else None

    def create_module(self, spec: ModuleSpec) -> None:
        """Python makes an empty one, and takes its replacement from `sys.modules`."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(self.homes[module.__name__])


def forward(package: str, homes: Mapping[str, str]) -> None:
    """`homes` maps each old name in `package` to its new one. Nothing is imported until asked."""
    full = {f"{package}.{old}": f"{package}.{new}" for old, new in homes.items()}
    sys.meta_path.append(_Forwarder(full))
