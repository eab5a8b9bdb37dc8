"""Reads ROS 2 bags (MCAP and SQLite) and ROS 1 bags, with rosbags. A field is `/topic.field`.

A message counts from when it was recorded, not from its header's stamp: that is when a controller
could first have known it. In a bag of a simulation, that time is converted to the simulator's.
"""

import dataclasses
import sqlite3
import struct
from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.serde import SerdeError

from fawac.data.formats.message_files import FindMessage
from fawac.data.formats.ros_files import open_bag
from fawac.data.formats.ros_types import UndefinedTypeError, typestore_for
from fawac.data.formats.simulated_time import in_simulated_time
from fawac.data.messages import FieldPath, read_field, signals_in
from fawac.data.signals import SECOND, Layout, Log, Signal, Times, require_size
from fawac.errors import DataError
from fawac.names import listed

# Transforms come in any order and from many senders, so a position among them means nothing.
UNORDERED_TYPES = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")
CLOCK_TOPIC = "/clock"
CLOCK_TYPE = "rosgraph_msgs/msg/Clock"
# On a corrupt index or metadata file, rosbags also lets the last three through.
READ_ERRORS = (
    rosbag1.ReaderError, rosbag2.ReaderError, sqlite3.Error, TypeError, MemoryError, struct.error,
)  # fmt: skip
DECODE_ERRORS = (SerdeError, AssertionError, IndexError, ValueError, struct.error)


class _UndecodableError(DataError):
    """A topic's messages cannot be decoded. That matters only if it is used."""


def read_bag(source: str, path: Path, find_message: FindMessage = lambda _: None) -> Iterator[Log]:
    """Yield the one log of a bag, in which each signal has the times of its own topic.

    Args:
        source: The bag, as messages name it.
        path: A ROS 2 bag's folder, or a single file with its format's suffix.
        find_message: Gives the definitions that the bag lacks.

    Raises:
        DataError: The bag is damaged.
    """
    try:
        with ExitStack() as stack:
            notes: list[str] = []
            bag = _Bag(source, open_bag(path, stack, notes), find_message, notes)
            yield Log(
                source,
                list(bag.fields),
                bag.read,
                Layout.EPISODES,
                unusable=bag.unusable,
                notes=notes,
                aliases=bag.aliases,
                unreadable=bag.unreadable,
            )
    except READ_ERRORS as error:
        raise _damaged_bag_error(source, error) from None


def _damaged_bag_error(source: str, error: Exception) -> DataError:
    return DataError(
        f"{source} is a ROS bag that cannot be read ({error}). If its recorder was killed, mend it "
        "with `ros2 bag reindex`, `mcap recover` or `rosbag reindex`."
    )


class _Bag:
    """An open bag. Each topic's first message says which signals it has."""

    def __init__(
        self, source: str, readers: list[Any], find_message: FindMessage, notes: list[str]
    ) -> None:
        self.source = source
        self.readers = readers
        self.find_message = find_message
        self.notes = notes
        self.fields: dict[str, tuple[str, FieldPath]] = {}
        self.aliases: dict[str, str] = {}
        self.unusable: list[str] = []
        self.unreadable: dict[str, str] = {}

        self.connections: dict[str, list[Any]] = defaultdict(list)  # By topic.
        for connection in (each for reader in readers for each in reader.connections):
            self.connections[connection.topic].append(connection)
        for topic in sorted(self.connections):
            self._add_topic(topic)

    def _add_topic(self, topic: str) -> None:
        first = None
        if self.connections[topic][0].msgtype not in UNORDERED_TYPES:
            with suppress(_UndecodableError):
                first = next((message for _, _, message in self._messages({topic})), None)

        paths = signals_in(topic, first) if first else {}
        if not paths:
            self.unusable.append(topic)
        self.fields |= {name: (topic, path) for name, path in paths.items()}
        last_name_of = {path: name for name, path in paths.items()}
        self.aliases |= {n: last_name_of[p] for n, p in paths.items() if last_name_of[p] != n}

    def _undecodable(self, topic: str, why: object) -> _UndecodableError:
        """Note that a topic is unreadable, and return the error to raise."""
        self.unreadable[topic] = f"{self.source}: the topic {topic!r} cannot be decoded: {why}"
        return _UndecodableError(self.unreadable[topic])

    def _messages(self, topics: set[str]) -> Iterator[tuple[str, int, Any]]:
        """Yield the topic, the time of recording in nanoseconds, and the decoded message."""
        for reader in self.readers:
            connections = [each for each in reader.connections if each.topic in topics]
            decoders = {each.id: self._decoder(reader, each) for each in connections}
            try:
                for connection, time, raw in reader.messages(connections) if connections else ():
                    try:
                        message = decoders[connection.id](raw, connection.msgtype)
                    except DECODE_ERRORS:
                        why = f"a message does not fit the definition of {connection.msgtype}."
                        raise self._undecodable(connection.topic, why) from None
                    yield connection.topic, time, message
            except READ_ERRORS as error:
                raise _damaged_bag_error(self.source, error) from None

    def _decoder(self, reader: Any, connection: Any) -> Any:
        topic = connection.topic
        if len(types := {each.msgtype for each in self.connections[topic]}) > 1:
            raise self._undecodable(topic, f"it has several types, {listed(sorted(types))}.")
        try:
            store = typestore_for(connection, self.find_message)
        except UndefinedTypeError as error:
            raise self._undecodable(topic, error) from None
        return (
            store.deserialize_ros1 if isinstance(reader, rosbag1.Reader) else store.deserialize_cdr
        )

    def read(self, names: Sequence[str]) -> dict[str, Signal]:
        """Read these signals, in one pass over the bag."""
        if not names:
            return {}

        fields: dict[str, dict[str, _Field]] = {}  # By topic, then by name.
        for name in names:
            topic, path = self.fields[name]
            require_size(self.source, topic, (sum(x.msgcount for x in self.connections[topic]),))
            fields.setdefault(topic, {})[name] = _Field(path)

        times = {topic: array("q") for topic in fields}
        for topic, time, message in self._messages(set(fields)):
            times[topic].append(time)
            for field in fields[topic].values():
                field.add(message)

        recorded = {topic: np.array(each, np.int64) for topic, each in times.items()}
        simulated = self._in_simulated_time(recorded)
        signals = {}
        for topic, wanted in fields.items():
            rows, moments = simulated[topic] if simulated else (None, recorded[topic])
            for name, field in wanted.items():
                signal = field.signal() if rows is None else field.signal().take(rows)
                signals[name] = dataclasses.replace(signal, times=moments)
        return signals

    def _in_simulated_time(self, recorded: dict[str, Times]) -> dict[str, tuple[Any, Times]] | None:
        """Return what `in_simulated_time` does, or None if the bag has no usable clock."""
        connections = self.connections.get(CLOCK_TOPIC)
        if not connections or connections[0].msgtype != CLOCK_TYPE:
            return None
        try:
            ticks = [
                (time, message.clock.sec * SECOND + message.clock.nanosec)
                for _, time, message in self._messages({CLOCK_TOPIC})
            ]
        except _UndecodableError:
            self.notes.append(f"{CLOCK_TOPIC} cannot be decoded, so times are the recorder's.")
            return None

        simulated = in_simulated_time(recorded, *np.array(ticks, np.int64).T) if ticks else None
        if simulated:
            self.notes.append(f"It has {CLOCK_TOPIC}, so its times are in simulated time.")
            for topic, (rows, _) in simulated.items():
                if dropped := len(recorded[topic]) - len(rows):
                    self.notes.append(
                        f"Left out {dropped:,} messages of {topic} that came during a pause."
                    )
        return simulated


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
