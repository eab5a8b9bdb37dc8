"""Reads the fields of a ROS message as signals, named `/topic.field`.

It serves rosbags' messages and rclpy's alike, so a bag and a live topic cannot be read differently.
"""

import dataclasses
from array import array
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

LONGEST_ARRAY = 2048  # A laser scan fits; an image or a point cloud does not.
LONGEST_SEQUENCE = 16  # Of nested messages, such as the points of a trajectory.

FieldPath = tuple[str | int, ...]


class Cell(NamedTuple):
    """One field's numbers in one message.

    Attributes:
        numbers: Empty if this message lacks the field.
        is_list: Whether the field is an array, as opposed to a single number.
        joints: A name for each number, where the message gives them.
    """

    numbers: list[float]
    is_list: bool
    joints: list[str] | None = None


def signals_in(topic: str, message: Any) -> dict[str, FieldPath]:
    """List the fields of a topic that can be signals. Headers and very long arrays cannot.

    Args:
        topic: The topic's name, such as "/odom".
        message: One of its messages.

    Returns:
        Each signal's name, such as "/odom.pose.pose.position.x", and its path for `read_field`.
    """
    return {topic + _path_as_text(path): path for path in _paths(message)}


def _path_as_text(path: FieldPath) -> str:
    return "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in path)


def fields_of(value: Any) -> list[str] | None:
    """Return the names of a message's fields, or None if `value` is not a message."""
    if dataclasses.is_dataclass(value):  # Its constants have defaults.
        return [f.name for f in dataclasses.fields(value) if f.default is dataclasses.MISSING]
    if hasattr(value, "get_fields_and_field_types"):
        return list(value.get_fields_and_field_types())
    return None


def _paths(value: Any, above: FieldPath = ()) -> Iterator[FieldPath]:
    """Yield the path of each usable field in `value`, whose own path is `above`."""
    if (fields := fields_of(value)) is not None:
        for name in fields:
            if name not in ("header", "layout"):
                yield from _paths(getattr(value, name), (*above, name))
    elif isinstance(value, list) and not (value and isinstance(value[0], bool | bytes)):
        if 0 < len(value) <= LONGEST_SEQUENCE and fields_of(value[0]) is not None:
            for index, item in enumerate(value):
                yield from _paths(item, (*above, index))
    elif not isinstance(value, np.ndarray | array | list) or len(value) <= LONGEST_ARRAY:
        yield above


def read_field(message: Any, path: FieldPath) -> Cell | str:
    """Return the numbers or the text at a path in a message.

    Args:
        message: A message of rosbags or of rclpy.
        path: Attribute names and list indices, as `signals_in` gives them.
    """
    owner = None
    value = message
    try:
        for step in path:
            owner = value
            value = owner[step] if isinstance(step, int) else getattr(owner, step)
    except IndexError:
        return Cell([], is_list=False)

    if isinstance(value, str):
        return value
    if isinstance(value, np.ndarray | array):
        numbers = value.tolist()
    elif isinstance(value, list):
        numbers = list(map(_number, value))
    else:
        return Cell([_number(value)], is_list=False)

    # Joints come in any order, from one run or one sender to the next.
    joints = getattr(owner, "name", None) or getattr(message, "joint_names", None)
    are_named = isinstance(joints, list) and len(set(joints)) == len(numbers)
    return Cell(numbers, is_list=bool(numbers), joints=joints if are_named else None)


def _number(value: Any) -> Any:
    """Return a field's value as a number. rclpy gives an octet as `bytes` of length 1."""
    return value[0] if isinstance(value, bytes) else value
