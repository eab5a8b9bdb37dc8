"""Opens a bag's files with rosbags, which refuses a whole bag for one topic that it cannot read."""

import shutil
import sqlite3
import struct
import tempfile
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from rosbags import rosbag1, rosbag2

from fawac.data.formats.packing import unpacked
from fawac.names import listed

STORAGE_SUFFIXES = (".mcap", ".db3")
KNOWN_ENCODINGS = ("ros2msg", "ros2idl")  # Of definitions.
UNKNOWN_ENCODING_ERRORS = (KeyError, UnicodeDecodeError)  # What rosbags raises at any other.

# From MCAP's specification. A record is an opcode, a length and a body.
MCAP_RECORD = struct.Struct("<BQ")
MCAP_SCHEMA = 0x03
MCAP_SUMMARY_START_FROM_END = 28


def open_bag(path: Path, stack: ExitStack, notes: list[str]) -> list[Any]:
    """Return the readers that together hold a bag's messages.

    Args:
        path: A ROS 2 bag's folder, or a single file with its format's suffix.
        stack: Closes them.
        notes: Gets a note of the files in the folder that are no part of the bag.
    """
    if path.is_file():
        is_ros1 = path.suffix == ".bag"
        return [stack.enter_context(rosbag1.Reader(path)) if is_ros1 else _open_file(path, stack)]

    metadata = (path / "metadata.yaml").read_text(errors="replace")
    files = [each for each in sorted(path.iterdir()) if _storage_suffix(each) in STORAGE_SUFFIXES]
    own = [each for each in files if each.name in metadata]
    if strays := [each.name for each in files if each not in own]:
        notes.append(f"Left out {listed(strays)}, which its metadata.yaml does not list.")

    with suppress(*UNKNOWN_ENCODING_ERRORS):
        try:
            return [stack.enter_context(rosbag2.Reader(path))]
        except rosbag2.ReaderError as error:
            if "Serialization format" not in str(error):
                raise
    return [_open_file(each, stack) for each in own]


def _storage_suffix(file: Path) -> str:
    return Path(file.name.removesuffix(".zstd")).suffix


def _open_file(path: Path, stack: ExitStack) -> Any:
    """Open one file; if need be, a copy without the definitions that rosbags cannot read."""
    if path.suffix in STORAGE_SUFFIXES:
        with suppress(*UNKNOWN_ENCODING_ERRORS):
            return stack.enter_context(rosbag2.Reader(path))

    scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fawac-")))
    copy = scratch / f"copy{_storage_suffix(path)}"
    shutil.copyfile(unpacked(path, scratch), copy)
    if copy.suffix == ".mcap":
        _blank_unknown_schemas(copy)
    else:
        with (
            closing(sqlite3.connect(copy)) as database,
            database,
            suppress(sqlite3.OperationalError),
        ):
            query = "DELETE FROM message_definitions WHERE encoding NOT IN (?, ?)"
            database.execute(query, KNOWN_ENCODINGS)
    return stack.enter_context(rosbag2.Reader(copy))


def _blank_unknown_schemas(path: Path) -> None:
    """Give those schemas in an MCAP file's summary no encoding, and spaces for a definition."""
    with path.open("r+b") as file:
        stop = file.seek(-MCAP_SUMMARY_START_FROM_END, 2)
        position = int.from_bytes(file.read(8), "little")
        while 0 < position < stop:
            file.seek(position)
            opcode, length = MCAP_RECORD.unpack(file.read(MCAP_RECORD.size))
            if opcode == MCAP_SCHEMA:
                _, name_length = struct.unpack("<HI", file.read(6))  # After the schema's id.
                after_name = file.seek(name_length, 1)
                encoding = file.read(int.from_bytes(file.read(4), "little"))
                if encoding.decode(errors="replace") not in KNOWN_ENCODINGS:
                    spaces = length - name_length - 14  # Less the id and three lengths.
                    file.seek(after_name)
                    file.write(struct.pack("<II", 0, spaces) + b" " * spaces)
            position += MCAP_RECORD.size + length
