"""The Python entry point, `fawac_training.train(data, cost_limit=..., out=...)`."""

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
    """Makes the module `fawac_training.train` callable, since programs also import from it."""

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
        """Train as `fawac train` does.

        Args:
            data: A log's path, several paths, arrays by name, or a `Dataset`.
            out: The folder for the bundles, the report and the checkpoints.
            map: A map's file or its keys, which say what the log's columns mean.
            config: A TOML file of settings.
            show_progress: Whether to draw progress bars.
            **settings: Keys of a config file, such as `cost_limit` and `variants`. They win over
                `config`.

        Returns:
            One bundle for each variant.

        Raises:
            ConfigError: A setting is not valid.
            DataError: The data cannot be read, or are too few.
            TrainingError: A stage diverged, or an export failed its check.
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
