"""Converts a value to the declared type of a ROS message's field, or says why it does not fit."""

import math
import re
from typing import Any

import numpy as np

from fawac.errors import ConfigError

FLAGS = {"true": 1, "1": 1, "false": 0, "0": 0}
LARGEST_FLOAT32 = float(np.finfo(np.float32).max)


def element_type(owner: Any, field: str) -> str:
    """Return the type of a field of the message `owner`; for an array, that of its elements."""
    declared: str = owner.get_fields_and_field_types()[field]
    return re.split(r"[<>\[,]", declared.removeprefix("sequence<"))[0]


def capacity(owner: Any, field: str) -> float:
    """Return the most elements that an array field of the message `owner` holds."""
    bound = re.search(r"(?:\[|, )(\d+)[\]>]$", owner.get_fields_and_field_types()[field])
    return int(bound[1]) if bound else math.inf


def parse(name: str, text: str, element: str) -> float | str:
    """Return what the user's `text` means in the field `name`, whose type is `element`.

    Raises:
        ConfigError: It is not of that type.
    """
    if element.endswith("string"):
        return text
    text = text.strip().lower()
    try:
        if element == "boolean":
            wanted = "true or false"
            return FLAGS[text]
        if element not in ("float", "double"):
            wanted = "a whole number"
            return int(text)
        wanted = "a finite number"
        if math.isfinite(float(text)):
            return float(text)
    except (KeyError, ValueError):
        pass
    raise ConfigError(f"{name!r} must be {wanted}, and {text!r} is not.")


def convert(name: str, value: float | str, element: str) -> bool | bytes | float | str:
    """Return `value` as the field `name` takes it, whose type is `element`.

    Raises:
        ConfigError: The field holds text, or the value is out of its range. rclpy would let it
            wrap around, or abort.
    """
    if isinstance(value, str):
        return value
    if element.endswith("string"):
        raise ConfigError(f"{name!r} holds text, so the action cannot set it.")
    if element == "boolean":
        return value >= 0.5
    if element == "double" or (element == "float" and abs(value) <= LARGEST_FLOAT32):
        return float(value)
    if element != "float":
        limits = np.iinfo(element if "int" in element else "uint8")
        if limits.min <= round(value) <= limits.max:
            return bytes([round(value)]) if element == "octet" else round(value)
    raise ConfigError(f"{value:g} is out of range for {name!r}, whose type is {element}.")
