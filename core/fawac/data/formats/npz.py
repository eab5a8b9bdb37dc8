"""Reads NumPy .npz archives."""

import zipfile
from collections.abc import Iterator
from functools import partial
from typing import Any

from numpy.lib import format as npy
from numpy.typing import NDArray

from fawac.data.formats.arrays import LazyArray, arrays_log
from fawac.data.signals import Layout, Log
from fawac.errors import DataError


def read_npz(source: str, archive: zipfile.ZipFile) -> Iterator[Log]:
    """Yield the one log of an archive, whose arrays are read only when asked for.

    Args:
        source: The file, as messages name it.
        archive: The open archive.

    Raises:
        DataError: It holds no arrays; or, later, one that is asked for holds pickled objects.
    """

    def load(name: str, pickled: bool) -> NDArray[Any]:
        if pickled:
            raise DataError(
                f"{source}: {name!r} holds pickled objects, which are never loaded. "
                "Save it as one array of numbers."
            )
        with archive.open(f"{name}.npy") as file:
            return npy.read_array(file, allow_pickle=False)

    arrays = {}
    for name in (
        member.removesuffix(".npy") for member in archive.namelist() if member.endswith(".npy")
    ):
        with archive.open(f"{name}.npy") as file:
            if npy.read_magic(file) == (1, 0):
                shape, _, dtype = npy.read_array_header_1_0(file)
            else:
                shape, _, dtype = npy.read_array_header_2_0(file)
        arrays[name] = LazyArray(shape, dtype, partial(load, name, dtype.hasobject))
    if not arrays:
        raise DataError(
            f"{source} is a zip archive with no arrays. Unpack it, and give the folder."
        )
    yield arrays_log(source, arrays, Layout.ARRAYS)
