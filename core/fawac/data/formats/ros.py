"""Reads ROS 2 bags (MCAP and SQLite) and ROS 1 bags, with rosbags. A field is `/topic.field`.

A message counts from when it was recorded, not from its header's stamp: that is when a controller
could first have known it.
"""

import dataclasses
import sqlite3
import struct
from array import array
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.highlevel import AnyReader, AnyReaderError
from rosbags.rosbag1 import ReaderError as Reader1Error
from rosbags.rosbag2 import ReaderError as Reader2Error
from rosbags.typesys import Stores, get_typestore

from fawac.data.messages import FieldPath, read_field, signals_in
from fawac.data.signals import Layout, Log, Signal, require_size
from fawac.errors import DataError

# Transforms come in any order and from many senders, so a position among them means nothing.
UNORDERED_TYPES = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")
# On a corrupt index or metadata file, rosbags also lets the last three through.
READ_ERRORS = (
    AnyReaderError, Reader1Error, Reader2Error, sqlite3.Error, TypeError, MemoryError, struct.error,
)  # fmt: skip


@cache
def _default_typestore() -> Any:
    """Return the message definitions for bags from before ROS 2 Iron, which hold none."""
    return get_typestore(Stores.ROS2_HUMBLE)


def read_bag(source: str, path: Path) -> Iterator[Log]:
    """Yield the one log of a bag, in which each signal has the times of its own topic.

    Args:
        source: The bag, as messages name it.
        path: A ROS 2 bag's folder, or a single file with its format's suffix.

    Raises:
        DataError: The bag is damaged.
    """
    try:
        with AnyReader([path], default_typestore=_default_typestore()) as reader:
            bag = _Bag(source, reader)
            yield Log(source, list(bag.fields), bag.read, Layout.EPISODES, unusable=bag.unusable)
    except READ_ERRORS as error:
        raise _damaged_bag_error(source, error) from None


def _damaged_bag_error(source: str, error: Exception) -> DataError:
    return DataError(
        f"{source} is a ROS bag that cannot be read ({error}). If its recorder was killed, mend it "
        "with `ros2 bag reindex`, `mcap recover` or `rosbag reindex`."
    )


class _Bag:
    """An open bag. Each topic's first message says which signals it has."""

    def __init__(self, source: str, reader: AnyReader) -> None:
        self.source = source
        self.reader = reader
        self.fields: dict[str, tuple[str, FieldPath]] = {}
        self.unusable: list[str] = []
        for topic, info in reader.topics.items():
            is_defined = info.msgtype in reader.typestore.fielddefs
            is_readable = is_defined and info.msgtype not in UNORDERED_TYPES
            first = self._first_message(topic) if is_readable else None
            paths = signals_in(topic, first) if first else {}
            if not paths:
                self.unusable.append(topic)
            self.fields |= {name: (topic, path) for name, path in paths.items()}

    def _messages(self, topics: set[str]) -> Iterator[tuple[str, int, Any]]:
        """Yield the topic, the time of recording in nanoseconds, and the decoded message."""
        connections = [each for each in self.reader.connections if each.topic in topics]
        try:
            for connection, time, raw in self.reader.messages(connections):
                yield connection.topic, time, self.reader.deserialize(raw, connection.msgtype)
        except READ_ERRORS as error:
            raise _damaged_bag_error(self.source, error) from None

    def _first_message(self, topic: str) -> Any:
        return next((message for _, _, message in self._messages({topic})), None)

    def read(self, names: Sequence[str]) -> dict[str, Signal]:
        """Read these signals, in one pass over the bag."""
        if not names:
            return {}

        fields: dict[str, dict[str, _Field]] = {}  # By topic, then by name.
        for name in names:
            topic, path = self.fields[name]
            require_size(self.source, topic, (self.reader.topics[topic].msgcount,))
            fields.setdefault(topic, {})[name] = _Field(path)

        times = {topic: array("q") for topic in fields}
        for topic, time, message in self._messages(set(fields)):
            times[topic].append(time)
            for field in fields[topic].values():
                field.add(message)
        return {
            name: dataclasses.replace(field.signal(), times=np.array(times[topic], np.int64))
            for topic, wanted in fields.items()
            for name, field in wanted.items()
        }


class _Field:
    """Collects one field's values, message after message."""

    def __init__(self, path: FieldPath) -> None:
        self.path = path
        self.words: list[str] = []
        self.numbers = array("d")  # Of all messages, end to end.
        self.columns = array("i")  # The column of each number.
        self.counts = array("i")  # How many numbers each message had.
        self.labels: dict[str, int] = {}  # Each joint's column.
        self.is_list = False

    def add(self, message: Any) -> None:
        """Append the field's value in one message."""
        cell = read_field(message, self.path)
        if isinstance(cell, str):
            self.words.append(cell)
            return
        self.is_list |= cell.is_list
        if cell.joints:
            self.columns.extend(self.labels.setdefault(j, len(self.labels)) for j in cell.joints)
        else:
            self.columns.extend(range(len(cell.numbers)))
        self.numbers.extend(cell.numbers)
        self.counts.append(len(cell.numbers))

    def signal(self) -> Signal:
        """Return the values so far, with a row for each message and NaN where one lacks some."""
        if self.words and not self.counts:
            import pyarrow as pa

            return Signal(np.full(len(self.words), np.nan), pa.array(self.words, pa.string()))

        width = max(self.columns, default=0) + 1
        values = np.full((len(self.counts), width), np.nan)
        rows = np.repeat(np.arange(len(values)), self.counts)
        values[rows, self.columns] = self.numbers

        labels = tuple(self.labels) if len(self.labels) == width else ()
        return Signal(values if self.is_list else values[:, 0], labels=labels)
