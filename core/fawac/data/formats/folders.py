"""Reads the datasets that are a whole folder: Minari's and LeRobot's."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fawac.data.formats.arrays import LazyArray, episode_log
from fawac.data.formats.hdf5 import read_hdf5
from fawac.data.signals import Layout, Log
from fawac.errors import DataError
from fawac.files import decode

MINARI_FILE = "main_data.hdf5"
LEROBOT_INFO = "meta/info.json"


def minari_folder(path: Path) -> Path | None:
    """Return the folder of a Minari dataset's episodes, given it or its parent; else None."""
    for folder in (path / "data", path):
        has_episode_folders = (folder / "metadata.json").is_file() and (folder / "0").is_dir()
        if has_episode_folders or (folder / MINARI_FILE).is_file():
            return folder
    return None


def read_minari(folder: Path) -> Iterator[Log]:
    """Yield a log for each episode in what `minari_folder` returned: HDF5, Arrow or Parquet."""
    if (folder / MINARI_FILE).exists():
        yield from read_hdf5(str(folder / MINARI_FILE), folder / MINARI_FILE)
        return
    from pyarrow import dataset

    from fawac.data.formats.arrow import table_log

    numbered = [path for path in folder.iterdir() if path.name.isdigit()]
    for episode in sorted(numbered, key=lambda path: int(path.name)):
        for file in sorted([*episode.glob("*.arrow"), *episode.glob("*.parquet")]):
            log = table_log(str(file), dataset.dataset(file, format=file.suffix[1:]).to_table())
            arrays = {}
            for name, signal in log.read(log.names).items():
                # Every column is padded to the observations' length.
                is_padded = not name.startswith(("observations", "infos"))
                values = signal.values[:-1] if is_padded else signal.values
                arrays[name.replace(".", "/")] = LazyArray.of(values)  # Named as in the HDF5 form.
            yield episode_log(str(file), arrays)


def read_lerobot(folder: Path) -> Iterator[Log]:
    """Yield a log for each Parquet file of a LeRobot dataset.

    Version 2 has a file for each episode, and version 3 many episodes in a file.

    Raises:
        DataError: The folder has no such files.
    """
    from pyarrow import parquet

    from fawac.data.formats.arrow import read_parquet

    info = json.loads(decode((folder / LEROBOT_INFO).read_bytes()))
    features = info["features"]
    labels = {name: _labels(feature.get("names")) for name, feature in features.items()}
    files = sorted((folder / "data").rglob("*.parquet"))
    if not files:
        raise DataError(f"The LeRobot dataset {folder} has no data/**/*.parquet. Copy it again.")

    fps = info.get("fps")
    step_seconds = 1 / fps if isinstance(fps, int | float) and fps > 0 else None
    frames = sum(parquet.read_metadata(file).num_rows for file in files)
    declared = info.get("total_frames", frames)
    for file in files:
        log = read_parquet(
            str(file), file, labels, layout=Layout.EPISODES, step_seconds=step_seconds
        )
        if file == files[0] and frames != declared:
            log.notes.append(f"The dataset has {frames:,} of the {declared} frames that it lists.")
        yield log


def _labels(names: Any) -> list[str]:
    """Return a feature's names in the order of its values; none if they do not tell those apart."""
    labels = _flattened(names)
    return labels if len(set(labels)) == len(labels) else []


def _flattened(names: Any) -> list[str]:
    """Flatten lists, lists by kind as in {"motors": [...]}, and places by name as in {"x": 0}."""
    if isinstance(names, dict):
        if all(isinstance(place, int) for place in names.values()):
            return sorted(names, key=names.__getitem__)
        names = list(names.values())
    if isinstance(names, list):
        return [name for each in names for name in _flattened(each)]
    return [names] if isinstance(names, str) else []
