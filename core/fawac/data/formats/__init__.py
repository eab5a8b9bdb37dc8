"""Recognizes a file's format, and hands it to that format's reader.

Each reader yields logs of named signals. A library is imported only when its format turns up, so
that an extra is needed only then.
"""

import csv
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import h5py

from fawac.data.formats import folders
from fawac.data.formats.hdf5 import read_hdf5
from fawac.data.formats.message_files import FindMessage, MessageFiles
from fawac.data.formats.npz import read_npz
from fawac.data.formats.packing import first_bytes, unpacked
from fawac.data.formats.unsupported import describe_unsupported, first_text
from fawac.data.signals import EmptyLogError, Log
from fawac.display.wording import printable
from fawac.errors import DataError

SUFFIXES = (
    ".hdf5", ".h5", ".npz", ".csv", ".tsv", ".parquet", ".jsonl", ".ndjson", ".xlsx", ".xlsm",
    ".xls", ".ods", ".mat", ".mcap", ".db3", ".bag", ".ulg",
)  # fmt: skip


# By a file's first bytes.
BAG_SUFFIXES = {b"\x89MCAP": ".mcap", b"SQLite format 3": ".db3", b"#ROSBAG": ".bag"}
OLD_EXCEL_MAGIC = b"\xd0\xcf\x11\xe0"
ZIP_MAGIC = b"PK"
INFLUX_STARTS = ("#group,", "#datatype,", "#default,", ",result,table,")

BAG_METADATA = "metadata.yaml"
# What the standard library's readers raise on a damaged file.
ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, csv.Error)


def is_one_dataset(folder: Path) -> bool:
    """Return whether a folder is one ROS 2 bag, LeRobot or Minari dataset, not separate logs."""
    return bool(
        _is_bag(folder)
        or (folder / folders.LEROBOT_INFO).is_file()
        or folders.minari_folder(folder)
    )


def _is_bag(folder: Path) -> bool:
    metadata = folder / BAG_METADATA
    return metadata.is_file() and b"rosbag2_bagfile_information" in metadata.read_bytes()


def open_logs(
    path: Path, decimal: str | None = None, messages: MessageFiles | None = None
) -> Iterator[Log]:
    """Yield the logs in a file, whose format is told by its first bytes and not by its name.

    Read each log before taking the next: its file may be closed or deleted after that.

    Args:
        path: A file, which may be compressed; or a folder that is one dataset.
        decimal: The decimal mark of numbers in text, or None to infer it.
        messages: Finds the definitions that a ROS bag lacks; by default, beside it.

    Raises:
        DataError: The file is empty, too large, or not a log. A damaged one may instead raise its
            library's own error, which `sources.file_errors_as_messages` turns into a message.
    """
    find_message = partial((messages or MessageFiles()).find, path)
    if not path.is_dir():
        with tempfile.TemporaryDirectory(prefix="fawac-") as folder:
            scratch = Path(folder)
            plain = unpacked(path, scratch)
            yield from _file_logs(printable(str(path)), plain, scratch, decimal, find_message)
    elif (path / folders.LEROBOT_INFO).is_file():
        yield from folders.read_lerobot(path)
    elif minari := folders.minari_folder(path):
        yield from folders.read_minari(minari)
    else:
        from fawac.data.formats.ros import read_bag

        yield from read_bag(str(path), path, find_message)


def _file_logs(
    source: str, path: Path, scratch: Path, decimal: str | None, find_message: FindMessage
) -> Iterator[Log]:
    """Hand an uncompressed file to the reader that its first bytes call for."""
    head = first_bytes(path)
    if description := describe_unsupported(head):
        raise DataError(f"{source} {description}")

    if head.startswith(b"MATLAB"):
        from fawac.data.formats.matlab import read_matlab

        yield from read_matlab(source, path)
    elif head.startswith(b"\x89HDF") or h5py.is_hdf5(path):
        yield from read_hdf5(source, path)
    elif head.startswith(b"PAR1"):
        from fawac.data.formats.arrow import read_parquet

        yield read_parquet(source, path)
    elif suffix := next((s for magic, s in BAG_SUFFIXES.items() if head.startswith(magic)), None):
        from fawac.data.formats.ros import read_bag

        link = scratch / f"bag{suffix}"  # rosbags goes by the name.
        link.symlink_to(path.resolve())
        yield from read_bag(source, link, find_message)
    elif head.startswith(b"ULog"):
        from fawac.data.formats.ulog import read_ulog

        yield read_ulog(source, path)
    elif head.startswith(OLD_EXCEL_MAGIC) or (head.startswith(ZIP_MAGIC) and _is_workbook(path)):
        from fawac.data.formats.text.excel import read_workbook

        yield from read_workbook(source, path, scratch, decimal)
    elif head.startswith(ZIP_MAGIC):
        with zipfile.ZipFile(path) as archive:
            yield from read_npz(source, archive)
    else:
        yield _text_log(source, path, head, scratch, decimal)


def _is_workbook(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return any(name.startswith(("xl/", "content.xml")) for name in archive.namelist())


def _text_log(source: str, path: Path, head: bytes, scratch: Path, decimal: str | None) -> Log:
    """Read a file as JSON lines or as CSV."""
    text = first_text(head)
    if not head:
        raise EmptyLogError(f"{source} is empty. Copy it again.")

    if text.startswith("{") or "".join(text.split()).startswith("[{"):
        from fawac.data.formats.text.json_lines import read_json_lines

        return read_json_lines(source, path, scratch)
    if text.startswith(INFLUX_STARTS):
        from fawac.data.formats.text.influx import read_influx

        return read_influx(source, path, scratch)
    from fawac.data.formats.text.delimited import read_csv

    return read_csv(source, path, scratch, decimal)
