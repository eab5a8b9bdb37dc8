"""Writes episodes in DSRL's HDF5 format, with the names of their values as attributes."""

from collections.abc import Mapping
from pathlib import Path

import h5py

from fawac.data.episodes import Episodes
from fawac.files import atomic_path
from fawac.names import Names

FORMAT_VERSION = 1
VERSION_ATTRIBUTE = "fawac_format_version"
NAME_ATTRIBUTES = {"observations": "observation_names", "actions": "action_names"}
NAMED_COSTS = "named_costs"  # A group, with an array for each. `costs` is then their sum.


def write_hdf5(
    path: Path,
    episodes: Episodes,
    notes: Mapping[str, str] | None = None,
    names: Names | None = None,
) -> None:
    """Write episodes in DSRL's format. The file appears whole or not at all.

    Args:
        path: The file, which is replaced if it exists.
        episodes: The arrays to write.
        notes: Text to store as the file's attributes, such as the task's name.
        names: The names of the observation's and the action's values, if they have any.

    Raises:
        OSError: The file cannot be written.
    """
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
        if episodes.named_costs:
            group = file.create_group(NAMED_COSTS, track_order=True)
            for name, array in episodes.named_costs.items():
                group.create_dataset(name, data=array, compression="gzip", shuffle=True)
