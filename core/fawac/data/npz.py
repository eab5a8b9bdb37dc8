"""NumPy .npz archives."""

import zipfile
from pathlib import Path

from numpy.lib import format as npy

from fawac.data.assemble import Log
from fawac.data.names import match_keys, require_keys, require_size
from fawac.errors import DataError


def read_npz(path: Path) -> Log:
    source = str(path)
    with zipfile.ZipFile(path) as archive:
        stored = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        if not stored:
            raise DataError(f"{path} is a zip or a workbook, with no arrays. Save it as CSV.")
        names = match_keys(source, stored)
        names.pop("step", None)
        require_keys(source, list(names), stored)
        arrays = {}
        for key, name in names.items():
            with archive.open(f"{name}.npy") as file:
                short = npy.read_magic(file) == (1, 0)
                header = npy.read_array_header_1_0 if short else npy.read_array_header_2_0
                shape, _, dtype = header(file)
                if dtype.hasobject:
                    raise DataError(
                        f"{path}: {name!r} holds pickled objects, which are never loaded. "
                        "Save it as one array of numbers."
                    )
                require_size(source, name, (*shape, *[dtype.itemsize // 4] * (dtype.itemsize > 8)))
                file.seek(0)
                array = npy.read_array(file, allow_pickle=False)
            narrow = dtype.kind == "f" and key != "episode"
            arrays[key] = array.astype("float32", copy=False) if narrow else array
    return Log(source, arrays, names)
