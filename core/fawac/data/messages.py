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

NAME_FIELDS = ("name", "joint_names", "interface_names", "interface_groups", "names")


class Named(NamedTuple):
    """A step in a path: the item of a list that the message calls `name`, wherever it stands."""

    name: str


FieldPath = tuple[str | int | Named, ...]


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
        An item that the message names has two signals with one path: `[0]`, and after it `['pan']`.
    """
    found = list(_paths(message))
    by_place = {topic + place: path for place, path in found}
    return by_place | {topic + "".join(map(_step_as_text, path)): path for _, path in found}


def _step_as_text(step: str | int | Named) -> str:
    if isinstance(step, Named):
        return f"['{step.name}']"
    return f"[{step}]" if isinstance(step, int) else f".{step}"


def _names_in(message: Any, count: int) -> list[str] | None:
    """Return a message's list of names, if it has one with `count` different names."""
    for field in NAME_FIELDS:
        names = getattr(message, field, None)
        if isinstance(names, list) and len(names) == len(set(map(str, names))) == count:
            return names
    return None


def fields_of(value: Any) -> list[str] | None:
    """Return the names of a message's fields, or None if `value` is not a message."""
    if dataclasses.is_dataclass(value):  # Its constants have defaults.
        return [f.name for f in dataclasses.fields(value) if f.default is dataclasses.MISSING]
    if hasattr(value, "get_fields_and_field_types"):
        return list(value.get_fields_and_field_types())
    return None


def _paths(
    value: Any, owner: Any = None, place: str = "", above: FieldPath = ()
) -> Iterator[tuple[str, FieldPath]]:
    """Yield each usable field in `value`: its name with items by their places, and its path.

    Args:
        value: A message, or a field of one.
        owner: The message that it is a field of.
        place: Its own such name.
        above: Its own path.
    """
    if (fields := fields_of(value)) is not None:
        for name in fields:
            if name not in ("header", "layout"):
                yield from _paths(getattr(value, name), value, f"{place}.{name}", (*above, name))
    elif isinstance(value, list) and not (value and isinstance(value[0], bool | bytes)):
        # A trajectory's points are times, though there may be as many as it has joints.
        names = None if above[-1] == "points" else _names_in(owner, len(value))
        if value and (names or len(value) <= LONGEST_SEQUENCE) and fields_of(value[0]) is not None:
            for index, item in enumerate(value):
                step = Named(names[index]) if names else index
                yield from _paths(item, None, f"{place}[{index}]", (*above, step))
    elif not isinstance(value, np.ndarray | array | list) or len(value) <= LONGEST_ARRAY:
        yield place, above


def read_field(message: Any, path: FieldPath) -> Cell | str:
    """Return the numbers or the text at a path in a message.

    Args:
        message: A message of rosbags or of rclpy.
        path: Attribute names and items of lists, as `signals_in` gives them.
    """
    owner = None
    value = message
    try:
        for step in path:
            if isinstance(step, str):
                owner, value = value, getattr(value, step)
            elif isinstance(step, Named):
                value = value[(_names_in(owner, len(value)) or []).index(step.name)]
            else:
                value = value[step]
    except (IndexError, ValueError):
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
    joints = _names_in(owner, len(numbers)) or _names_in(message, len(numbers))
    return Cell(numbers, is_list=bool(numbers), joints=joints)


def _number(value: Any) -> Any:
    """Return a field's value as a number. rclpy gives an octet as `bytes` of length 1."""
    return value[0] if isinstance(value, bytes) else value
