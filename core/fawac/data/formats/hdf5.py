"""Reads HDF5 files.

They hold flat arrays (DSRL, D4RL, d3rlpy 1), a group for each episode (robomimic, ManiSkill,
Minari), or numbered arrays (d3rlpy 2).
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fawac.data.formats.arrays import LazyArray, arrays_log, episode_log
from fawac.data.hdf5 import FORMAT_VERSION, NAME_ATTRIBUTES, VERSION_ATTRIBUTE
from fawac.data.signals import Layout, Log
from fawac.errors import DataError

DEEPEST_GROUP = 8  # A link can make a group its own child.
EPISODE_GROUP = re.compile(
    r"(?i)(demo|traj|trajectory|episode|ep|run|rollout|trial)?[_ -]?(?P<number>\d+)"
)
# `observations_3` is episode 3's, and `observations_3_1` the second of its tuple.
D3RLPY_ARRAY = re.compile(r"(?P<name>.*?)_(?P<episode>\d+)(?:_(?P<part>\d+))?")


def read_hdf5(source: str, path: Path) -> Iterator[Log]:
    """Yield one log for a file of flat arrays, or else one for each episode.

    Args:
        source: The file, as messages name it.
        path: Where it is.

    Raises:
        DataError: A newer fawac wrote it.
    """
    with h5py.File(path, "r") as file:
        if file.attrs.get(VERSION_ATTRIBUTE, FORMAT_VERSION) > FORMAT_VERSION:
            raise DataError(f"{source} was written by a newer fawac. Upgrade to read it.")
        if "columns" in file and "num_episodes" in file:
            yield from _d3rlpy_episodes(source, file)
        elif groups := _episode_groups(file):
            for group in groups:
                yield episode_log(f"{source} ({group.name[1:]})", _arrays_in(group))
        else:
            yield _flat_log(source, file)


def _children(group: Any) -> dict[str, Any]:
    """Return a group's members by name, but never follow a link into another file."""
    inside = (n for n in group if not isinstance(group.get(n, getlink=True), h5py.ExternalLink))
    return {name: child for name in inside if (child := group.get(name)) is not None}


def _arrays_in(group: Any, above: str = "") -> dict[str, LazyArray]:
    """Return every array in a group and its subgroups, unread, by its path."""
    found = {}
    for name, child in _children(group).items():
        if isinstance(child, h5py.Dataset):
            found[above + name] = LazyArray.of(child)
        elif isinstance(child, h5py.Group) and above.count("/") < DEEPEST_GROUP:
            found |= _arrays_in(child, f"{above}{name}/")
    return found


def _episode_groups(file: Any) -> list[Any]:
    """Return the numbered groups at the top or one level down, in the order of their numbers."""
    top = _children(file)
    if isinstance(top.get("actions"), h5py.Dataset):
        return []
    top_groups = [child for child in top.values() if isinstance(child, h5py.Group)]
    for children in (top, *map(_children, top_groups)):
        numbered = [
            (int(match["number"]), name)
            for name, child in children.items()
            if isinstance(child, h5py.Group) and (match := EPISODE_GROUP.fullmatch(name))
        ]
        if numbered:
            return [children[name] for _, name in sorted(numbered)]
    return []


def _flat_log(source: str, file: Any) -> Log:
    """Return the log of a file of flat arrays, with its signals' names if fawac wrote it."""
    arrays = _arrays_in(file)
    if VERSION_ATTRIBUTE not in file.attrs:
        return arrays_log(source, arrays, Layout.ARRAYS)

    parts: dict[str, str] = {}
    for key, attribute in NAME_ATTRIBUTES.items():
        labels = tuple(map(str, file.attrs.get(attribute, ())))
        parts |= dict.fromkeys(labels, key)
        for name in arrays.keys() & {key, f"next_{key}"}:
            arrays[name] = LazyArray.of(file[name], labels)
    fawac_attributes = {key: value for key, value in file.attrs.items() if isinstance(value, str)}
    return arrays_log(source, arrays, Layout.ARRAYS, fawac_attributes=fawac_attributes, parts=parts)


def _d3rlpy_episodes(source: str, file: Any) -> Iterator[Log]:
    """Yield a log for each episode of a d3rlpy 2 file, which has one `terminated` an episode."""
    episodes: dict[int, dict[str, LazyArray]] = {}
    for name, array in _arrays_in(file).items():
        if match := D3RLPY_ARRAY.fullmatch(name):
            key = f"{match['name']}/{match['part']}" if match["part"] else match["name"]
            episodes.setdefault(int(match["episode"]), {})[key] = array

    for number, arrays in sorted(episodes.items()):
        if "terminated" in arrays and "actions" in arrays:
            steps = arrays["actions"].shape[0]
            last = np.arange(steps) == steps - 1
            arrays["terminated"] = LazyArray.of(last & bool(arrays["terminated"].load()))
        yield episode_log(f"{source} (episode {number})", arrays)
