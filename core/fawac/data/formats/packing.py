"""Unpacks a compressed file, whose kind is told by its first bytes."""

import bz2
import gzip
import lzma
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fawac.data.signals import MAX_ARRAY_BYTES
from fawac.errors import DataError

HEAD_BYTES = 128
MAX_UNPACKED_BYTES = 4 * MAX_ARRAY_BYTES


def _open_zstd(path: Path) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(str(path), "zstd")


DECOMPRESSORS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": _open_zstd,
}


def first_bytes(path: Path) -> bytes:
    """Return as much of a file as it takes to tell its format."""
    with path.open("rb") as file:
        return file.read(HEAD_BYTES)


def unpacked(path: Path, scratch: Path) -> Path:
    """Return `path`, or if it is compressed, a decompressed copy in `scratch`."""
    head = first_bytes(path)
    opener = next((each for magic, each in DECOMPRESSORS.items() if head.startswith(magic)), None)
    if opener is None:
        return path
    with opener(path) as packed, (scratch / "unpacked").open("wb") as file:
        while file.write(packed.read(1 << 20)):
            if file.tell() > MAX_UNPACKED_BYTES:
                raise DataError(f"{path} unpacks past the limit of {MAX_UNPACKED_BYTES >> 30} GiB.")
    return scratch / "unpacked"
