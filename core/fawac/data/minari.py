"""Minari datasets whose infos hold a cost. Read directly, so that minari need not be installed."""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from fawac.data.assemble import Log, assemble
from fawac.data.episodes import Episodes, join
from fawac.data.hdf5 import read_group
from fawac.data.names import match_keys, require_keys, require_size
from fawac.errors import DataError

MAIN_FILE = "main_data.hdf5"


def data_folder(path: Path) -> Path | None:
    """The folder that holds a Minari dataset's episodes, given it, its parent or its main file."""
    if path.name == MAIN_FILE:
        return path.parent
    for folder in (path / "data", path):
        if (folder / "metadata.json").is_file() or (folder / MAIN_FILE).is_file():
            return folder
    return None


def read_minari(folder: Path) -> Episodes:
    logs = _from_hdf5(folder / MAIN_FILE) if (folder / MAIN_FILE).exists() else _from_arrow(folder)
    parts, steps = [], 0
    for log in logs:
        arrays = log.arrays
        states = arrays["observations"]
        arrays["observations"], arrays["next_observations"] = states[:-1], states[1:]
        # Newer releases store the reset's info too, ahead of the steps'.
        if len(arrays["costs"]) == len(states):
            arrays["costs"] = arrays["costs"][1:]
        parts.append(assemble(log))
        steps += len(parts[-1])
        require_size(str(folder), "observations", (steps, parts[-1].observation_dim))
    if not parts:
        raise DataError(f"The Minari dataset in {folder} holds no episodes.")
    return join(parts)


def _from_hdf5(path: Path) -> Iterator[Log]:
    with h5py.File(path, "r") as file:
        names = [name for name in file if name.removeprefix("episode_").isdigit()]
        for name in sorted(names, key=lambda name: int(name.removeprefix("episode_"))):
            yield read_group(f"{path} ({name})", file[name])


def _from_arrow(folder: Path) -> Iterator[Log]:
    from pyarrow import dataset

    from fawac.data.arrow import to_numpy

    numbered = [path for path in folder.iterdir() if path.name.isdigit()]
    for episode in sorted(numbered, key=lambda path: int(path.name)):
        for file in sorted([*episode.glob("*.arrow"), *episode.glob("*.parquet")]):
            table = dataset.dataset(file, format=file.suffix[1:]).to_table().flatten()
            names = match_keys(str(file), table.column_names)
            require_keys(str(file), list(names), table.column_names)
            arrays = {key: to_numpy(str(file), name, table[name]) for key, name in names.items()}
            # Every column is padded to the observations' length.
            for key in arrays.keys() - {"observations", "costs"}:
                arrays[key] = np.array(arrays[key][:-1])
            yield Log(str(file), arrays, names)
