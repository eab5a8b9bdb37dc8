"""`fawac_training.train(data, cost_limit=..., out=...)`, for notebooks and scripts."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any

from numpy.typing import ArrayLike

from fawac.bundle import Bundle
from fawac.data.reader import Dataset, Map, read_arrays, read_dataset
from fawac.settings import parse
from fawac_training.config import load_config

Location = str | PathLike[str]


class Trainer(ModuleType):
    """`fawac_training.train` is a module that programs import from, so it is made callable."""

    def __call__(
        self,
        data: Location | Sequence[Location] | Mapping[str, ArrayLike] | Dataset,
        *,
        out: Location,
        map: Location | Mapping[str, Any] | None = None,
        config: Location | None = None,
        show_progress: bool = True,
        **settings: Any,
    ) -> list[Bundle]:
        """Trains as `fawac train` does, and returns one bundle a variant.

        `data` is a path, several, or arrays by name. `map` is a map's file or its keys, and
        `settings` are those of a config file, such as `cost_limit` and `variants`.
        """
        chosen = load_config(Path(config) if config else None, **settings)
        given = parse(Map, map) if isinstance(map, Mapping) else Path(map) if map else None
        if isinstance(data, str | PathLike):
            data = [data]
        if isinstance(data, Sequence):
            data = read_dataset([Path(each) for each in data], chosen.task, given)
        elif not isinstance(data, Dataset):
            data = read_arrays(data, chosen.task, given)
        bundles: list[Bundle] = self.train(data, chosen, Path(out), show_progress)
        return bundles
