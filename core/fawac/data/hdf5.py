"""DSRL and D4RL-style HDF5 files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from fawac.data.assemble import Log
from fawac.data.episodes import Episodes
from fawac.data.names import match_keys, require_keys, require_size
from fawac.errors import DataError
from fawac.files import atomic_path
from fawac.names import Names

FORMAT_VERSION = 1
VERSION_ATTRIBUTE = "fawac_format_version"
NAME_ATTRIBUTES = {"observations": "observation_names", "actions": "action_names"}


def _arrays_in(group: Any) -> dict[str, Any]:
    """The group's arrays, and those one level down in `infos`, by name."""
    found = {}
    for name in group:
        if isinstance(group.get(name, getlink=True), h5py.ExternalLink):
            continue
        item = group.get(name)
        if isinstance(item, h5py.Dataset):
            found[name] = item
        elif isinstance(item, h5py.Group) and name.lower() in ("infos", "info"):
            inner = ((key, item.get(key)) for key in item)
            found |= {f"{name}/{k}": v for k, v in inner if isinstance(v, h5py.Dataset)}
    return found


def read_group(source: str, group: Any) -> Log:
    stored = _arrays_in(group)
    names = match_keys(source, list(stored))
    names.pop("step", None)  # In an array file, rows are in order by construction.
    require_keys(source, list(names), list(stored))
    for name in names.values():
        require_size(source, name, stored[name].shape or ())
    return Log(source, {key: _load(key, stored[name]) for key, name in names.items()}, names)


def _load(key: str, stored: Any) -> NDArray[Any]:
    # HDF5 converts as it reads, so a float64 file never sits in memory at full width.
    narrow = stored.dtype.kind == "f" and key != "episode" and stored.size
    return np.asarray((stored.astype(np.float32) if narrow else stored)[()])


def read_hdf5(path: Path) -> Log:
    with h5py.File(path, "r") as file:
        if file.attrs.get(VERSION_ATTRIBUTE, FORMAT_VERSION) > FORMAT_VERSION:
            raise DataError(f"{path} was written by a newer fawac. Upgrade to read it.")
        return read_group(str(path), file)


def notes_of(path: Path) -> dict[str, str]:
    """The text attributes that `write_hdf5` stored, if the file is HDF5."""
    if not path.is_file() or not h5py.is_hdf5(path):
        return {}
    with h5py.File(path, "r") as file:
        return {key: value for key, value in file.attrs.items() if isinstance(value, str)}


def write_hdf5(
    path: Path,
    episodes: Episodes,
    notes: Mapping[str, str] | None = None,
    names: Names | None = None,
) -> None:
    """Writes a DSRL-format file atomically."""
    named = dict(zip(NAME_ATTRIBUTES.values(), names or Names(), strict=True))
    with (
        atomic_path(path) as scratch,
        # Through a Python file: on a full disk HDF5's driver fails again on close, and can crash.
        scratch.open("wb+") as raw,
        # Keeping the order lifts the limit of 64 KiB on an attribute.
        h5py.File(raw, "w", track_order=True) as file,
    ):
        file.attrs.update({VERSION_ATTRIBUTE: FORMAT_VERSION, **(notes or {})})
        file.attrs.update({key: list(values) for key, values in named.items() if values})
        for name, array in episodes.arrays().items():
            file.create_dataset(name, data=array, compression="gzip", shuffle=True)
