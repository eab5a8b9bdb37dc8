"""Puts an action into the messages whose fields its names came from."""

import importlib
import re
from array import array
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fawac.data.messages import fields_of
from fawac.errors import ConfigError
from fawac.names import listed
from fawac_client.ros.publishing.fields import capacity, convert, element_type, parse

STEP = re.compile(r"\.(\w+)|\[(\d{1,4})\]")


def topic_of(name: str) -> str:
    """Return the topic in a signal's name: `/cmd_vel` of `/cmd_vel.linear.x`."""
    return re.split(r"[.\[]", name, maxsplit=1)[0]


def on_topic(topic: str, values: Mapping[str, float]) -> dict[str, float]:
    """Return those of `values`, named `/topic.field`, that belong to `topic`."""
    return {name: value for name, value in values.items() if topic_of(name) == topic}


def message_class(kind: str) -> Any:
    """Import a message's class, given as `package/msg/Type` or `package/Type`."""
    package, *_, name = kind.split("/")
    try:
        return getattr(importlib.import_module(f"{package}.msg"), name)
    except (ImportError, AttributeError):
        raise ConfigError(
            f"Python cannot import {kind}. Source the workspace that has it."
        ) from None


def filled(message: Any, values: Mapping[str, float | str]) -> Any:
    """Set the fields of `message` that `values` name, and return it. Others keep their defaults.

    Raises:
        ConfigError: A name or a value does not fit the message, or an array is named in part.
    """
    lists: dict[str, tuple[Any, str, dict[str | int, Any]]] = {}
    for name, value in values.items():
        owner, field, part = _place(message, name)
        converted = convert(name, value, element_type(owner, field))
        if part is None:
            setattr(owner, field, converted)
        else:
            path = name.rpartition("[")[0] if isinstance(part, int) else name[: -len(part) - 1]
            lists.setdefault(path, (owner, field, {}))[2][part] = converted
    # The joints' names first, since the other lists follow their order.
    for path in sorted(lists, key=lambda path: not path.endswith((".name", ".joint_names"))):
        _fill_list(message, path, *lists[path])
    return message


def parse_value(message: Any, name: str, text: str) -> float | str:
    """Return what the user's `text` means in the field `name` of `message`.

    Raises:
        ConfigError: There is no such field, or the text is not of its type.
    """
    owner, field, _ = _place(message, name)
    return parse(name, text, element_type(owner, field))


def unnamed_fields_error(names: Sequence[str]) -> ConfigError:
    """Return the error for fields that would be sent with a value that nobody chose."""
    return ConfigError(
        f"The action does not set {listed(names)}, and a default there could move the machine. "
        f"Give each a value, as --constant '{names[0]}=VALUE'."
    )


def _place(message: Any, name: str) -> tuple[Any, str, str | int | None]:
    """Return the message that holds a field, the field, and the index or joint within it."""
    owner = message
    rest = name[len(topic_of(name)) :]
    while (step := STEP.match(rest)) and step[1] in (fields_of(owner) or ()):
        field = step[1]
        rest = rest[step.end() :]
        value = getattr(owner, step[1])
        kind = re.search(r"\w+/[\w/]+", owner.get_fields_and_field_types()[field])
        index = STEP.match(rest) if rest.startswith("[") else None
        if index and int(index[2]) >= (most := capacity(owner, field)):
            raise ConfigError(f"{name!r} is past the end of its array, which holds {most}.")
        if kind and isinstance(value, list) and index:
            value += [message_class(kind[0])() for _ in range(int(index[2]) + 1 - len(value))]
            owner = value[int(index[2])]
            rest = rest[index.end() :]
        elif kind:
            owner = value
        elif isinstance(value, array | np.ndarray | list) and index and index[0] == rest:
            return owner, field, int(index[2])
        elif isinstance(value, array | np.ndarray) and rest.startswith("."):
            return owner, field, rest[1:]
        elif isinstance(value, int | float | bytes | str) and not rest:
            return owner, field, None
        else:
            break
    raise ConfigError(f"{name!r} is no number or text in a {type(message).__name__} message.")


def _fill_list(message: Any, path: str, owner: Any, field: str, parts: dict[Any, Any]) -> None:
    has_names = isinstance(getattr(owner, "name", None), list)
    holder, key = (owner, "name") if has_names else (message, "joint_names")
    is_text = element_type(owner, field).endswith("string")
    joints = None if is_text else getattr(holder, key, None)
    if joints is None and all(isinstance(part, int) for part in parts):
        slots = range(max(len(getattr(owner, field)), max(parts) + 1))
        if gaps := [f"{path}[{slot}]" for slot in slots if slot not in parts]:
            raise unnamed_fields_error(gaps)
        setattr(owner, field, [parts[slot] for slot in slots])
    elif joints is not None and all(isinstance(part, str) for part in parts):
        setattr(holder, key, joints := joints or list(parts))
        if set(joints) != set(parts):
            raise ConfigError(
                f"{path!r} must name the joints that the message's other lists do: "
                f"{listed(joints)}. Give those that the action lacks with --constant."
            )
        setattr(owner, field, [parts[joint] for joint in joints])
    else:
        raise ConfigError(f"{path!r} must name its joints if its message does, and else its slots.")
