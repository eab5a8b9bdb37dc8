"""Builds a topic's command from the action and the constants, with no field left to chance."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

from fawac.data.mapping.lookup import INDEX, matches
from fawac.data.messages import fields_of
from fawac.errors import ConfigError
from fawac.names import listed
from fawac_client.ros.publishing.commands import (
    filled,
    message_class,
    parse_value,
    topic_of,
    unnamed_fields_error,
)
from fawac_client.ros.publishing.fields import element_type
from fawac_client.ros.publishing.message_types import may_stay_zero
from fawac_client.ros.publishing.trajectory import (
    JOINT_TRAJECTORY,
    complete_trajectory,
    time_from_start,
)

POINT_TIME = re.compile(r"\.points\[(\d+)\]\.time_from_start\.")


class MessageBuilder:
    """Builds the messages of one of the action's topics.

    Args:
        kind: The topic's type, as `package/msg/Type`.
        example: A value for each of the action's names on this topic, to check the message with.
        constants: The text of each constant field, by name. Those of other topics are ignored.
        step_seconds: The time from one step to the next.

    Raises:
        ConfigError: A name or a value does not fit the type, or a number that may move the machine
            is set by neither the action nor a constant.
    """

    def __init__(
        self,
        kind: str,
        example: Mapping[str, float],
        constants: Mapping[str, str],
        step_seconds: float,
    ) -> None:
        self.kind = kind.replace("/msg/", "/")
        self.topic = topic_of(next(iter(example)))
        self.example = example
        self._class = message_class(kind)
        self._step_seconds = step_seconds
        self._constants = {
            name: parse_value(self._class(), name, text)
            for name, text in constants.items()
            if topic_of(name) == self.topic
        }
        names = [*example, *self._constants]
        self._timed_points = {int(found[1]) for found in map(POINT_TIME.search, names) if found}

        message = filled(self._class(), {**example, **self._constants})
        unnamed = _unnamed(message, self.topic, names)
        if missing := [name for name in unnamed if self._needs_value(name)]:
            raise unnamed_fields_error(missing)
        if self.kind == JOINT_TRAJECTORY and not any(map(POINT_TIME.search, example)):
            self._check_times(self.build(example, message.header.stamp))

    def build(self, values: Mapping[str, float], stamp: Any) -> Any:
        """Return the message with these values, which override a constant of the same name.

        Args:
            values: A number for each of the action's names on this topic.
            stamp: The time for the header, as a `builtin_interfaces/Time`.

        Raises:
            ConfigError: A value is out of its field's range.
        """
        constants = {name: x for name, x in self._constants.items() if name not in values}
        message = filled(self._class(), {**values, **constants})
        if self.kind == JOINT_TRAJECTORY:
            complete_trajectory(message, self._timed_points, self._step_seconds)
        elif hasattr(message, "header"):
            message.header.stamp = stamp
        return message

    def check(self, values: Mapping[str, float]) -> None:
        """Raise ConfigError unless each of `values`, which are on this topic, fits its field."""
        filled(self._class(), {**self.example, **self._constants, **values})

    def _needs_value(self, name: str) -> bool:
        is_point_time = self.kind == JOINT_TRAJECTORY and POINT_TIME.search(name)
        return not (is_point_time or may_stay_zero(name, self.kind))

    def _check_times(self, trajectory: Any) -> None:
        times = [-1, *map(time_from_start, trajectory.points)]
        if any(earlier >= later for earlier, later in pairwise(times)):
            raise ConfigError(
                f"The time_from_start of the points of {self.topic!r} must increase, from 0 or "
                "more. Change the --constant that sets it."
            )


def _unnamed(owner: Any, path: str, names: Collection[str]) -> Iterator[str]:
    """Find the numbers under `owner` that would be sent as their defaults."""
    for field in fields_of(owner) or ():
        name = f"{path}.{field}"
        value = getattr(owner, field)
        if field in ("header", "layout") or element_type(owner, field).endswith("string"):
            continue
        if fields_of(value) is not None:
            yield from _unnamed(value, name, names)
        elif isinstance(value, int | float | bytes):
            if name not in names:
                yield name
        elif "/" in element_type(owner, field):
            for index, item in enumerate(value):
                if _has_part(f"{name}[{index}]", names):
                    yield from _unnamed(item, f"{name}[{index}]", names)
                else:
                    yield f"{name}[{index}].FIELD"
        elif not _has_part(name, names):  # `filled` refuses an array that is named in part.
            yield from (f"{name}[{index}]" for index in range(len(value)))


def _has_part(whole: str, names: Collection[str]) -> bool:
    return any(name.startswith((f"{whole}.", f"{whole}[")) for name in names)


def check_constants(constants: Collection[str], actions: Sequence[str]) -> None:
    """Check the names of the constants against those of the action, before any type is known.

    Raises:
        ConfigError: A constant is on none of the action's topics, or something else sets it.
    """
    topics = dict.fromkeys(map(topic_of, actions))
    for name in constants:
        if topic_of(name) not in topics:
            raise ConfigError(
                f"--constant {name!r} is on no topic of the action. Begin it with one of "
                f"{listed(topics)}."
            )
        if name in actions:
            raise ConfigError(f"--constant {name!r} is a field that the policy sets. Leave it out.")
        if name.startswith(f"{topic_of(name)}.header.stamp"):
            raise ConfigError(f"--constant {name!r} is a field that the node sets. Leave it out.")


def arrays_of_unknown_length(entries: Sequence[str], constants: Collection[str]) -> list[str]:
    """Return the arrays that may have more slots than are sent.

    Neither the bundle nor the ROS graph tells an array's length. It is certain only if the map's
    `action`, given as `entries`, takes the whole array, or if `constants` complete it.
    """
    picked = [found[1] for entry in entries if (found := INDEX.fullmatch(entry.strip("` ")))]
    return [
        array
        for array in dict.fromkeys(picked)
        if not any(matches(name, f"{array}[*") for name in constants)
    ]
