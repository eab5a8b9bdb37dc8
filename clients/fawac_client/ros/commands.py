"""Puts an action into the messages whose fields its names came from."""

import importlib
import re
from array import array
from collections.abc import Mapping
from typing import Any

import numpy as np

from fawac.data.messages import fields_of
from fawac.errors import ConfigError

STEP = re.compile(r"\.(\w+)|\[(\d{1,4})\]")


def topic_of(name: str) -> str:
    return re.split(r"[.\[]", name, maxsplit=1)[0]


def message_class(kind: str) -> Any:
    """From `package/msg/Type` or `package/Type`."""
    package, *_, name = kind.split("/")
    try:
        return getattr(importlib.import_module(f"{package}.msg"), name)
    except (ImportError, AttributeError):
        raise ConfigError(
            f"Python cannot import {kind}. Source the workspace that has it."
        ) from None


def filled(message: Any, values: Mapping[str, float]) -> Any:
    """Fields that the action does not name keep their defaults."""
    lists: dict[tuple[int, str], tuple[Any, dict[str | int, float]]] = {}
    for name, value in values.items():
        owner, field, part = _place(message, name)
        if part is None:
            setattr(owner, field, _as(getattr(owner, field), value))
        else:
            lists.setdefault((id(owner), field), (owner, {}))[1][part] = value
    for (_, field), (owner, parts) in lists.items():
        _fill_list(message, owner, field, parts)
    return message


def _place(message: Any, name: str) -> tuple[Any, str, str | int | None]:
    """The message that holds the field, the field, and the index or joint within it."""
    owner, rest = message, name[len(topic_of(name)) :]
    while (step := STEP.match(rest)) and step[1] in (fields_of(owner) or ()):
        field, rest, value = step[1], rest[step.end() :], getattr(owner, step[1])
        kind = re.search(r"\w+/[\w/]+", owner.get_fields_and_field_types()[field])
        index = STEP.match(rest) if rest.startswith("[") else None
        if kind and isinstance(value, list) and index:
            value += [message_class(kind[0])() for _ in range(int(index[2]) + 1 - len(value))]
            owner, rest = value[int(index[2])], rest[index.end() :]
        elif kind:
            owner = value
        elif isinstance(value, array | np.ndarray) and rest:
            return owner, field, int(index[2]) if index else rest[1:]
        elif isinstance(value, int | float) and not rest:
            return owner, field, None
        else:
            break
    raise ConfigError(f"The action {name!r} is no number in a {type(message).__name__} message.")


def _fill_list(message: Any, owner: Any, field: str, parts: dict[Any, float]) -> None:
    has_names = isinstance(getattr(owner, "name", None), list)
    holder, key = (owner, "name") if has_names else (message, "joint_names")
    current, joints = getattr(owner, field), getattr(holder, key, None)
    if joints is None and all(isinstance(part, int) for part in parts):
        numbers = [parts.get(at, 0.0) for at in range(max(len(current), max(parts) + 1))]
    elif joints is not None and all(isinstance(part, str) for part in parts):
        setattr(holder, key, joints := joints or list(parts))
        if set(joints) != set(parts):
            raise ConfigError(f"The action's {field} must name the joints that its others do.")
        numbers = [parts[joint] for joint in joints]
    else:
        raise ConfigError(f"The action's {field} must name its joints, as its message does.")
    sample = np.zeros(1, np.asarray(current).dtype).item()
    setattr(owner, field, [_as(sample, number) for number in numbers])


def _as(sample: object, value: float) -> bool | int | float:
    if isinstance(sample, bool):
        return value >= 0.5
    return round(value) if isinstance(sample, int) else value
