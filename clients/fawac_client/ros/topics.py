"""Finds the map's topics and their types in the ROS graph, as they turn up."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from fawac.data.mapping.lookup import matches
from fawac.errors import ConfigError
from fawac_client.ros.commands import filled, message_class, topic_of
from fawac_client.ros.publisher import CommandPublisher
from fawac_client.ros.senses import Senses
from fawac_client.ros.subscriber import SignalSubscriber

TOPIC = re.compile(r"/?[A-Za-z]\w*(/[A-Za-z_]\w*)*", re.ASCII)


class Topics:
    def __init__(
        self, node: Any, senses: Senses, entries: Sequence[str], actions: Sequence[str]
    ) -> None:
        self._node, self._senses, self._entries = node, senses, entries
        self._commands = dict.fromkeys(map(topic_of, actions))
        self._publishers: dict[str, CommandPublisher] = {}
        self._subscribers: dict[str, SignalSubscriber] = {}
        self.warnings: list[str] = []  # Of publishers and subscribers that cannot match.
        for name in actions:
            if "." not in name or not TOPIC.fullmatch(topic_of(name)):
                raise ConfigError(f"The action {name!r} is no topic's field, so it cannot be sent.")

    @property
    def unheard(self) -> list[str]:
        """The action's topics that have no matching subscriber."""
        matched = {topic for topic, each in self._publishers.items() if each.is_matched}
        return [topic for topic in self._commands if topic not in matched]

    def discover(self) -> None:
        self.warnings = sorted({*self._discover_commands(), *self._discover_signals()})

    def send(self, action: Mapping[str, float], now: int) -> None:
        for topic, publisher in self._publishers.items():
            values = {name: x for name, x in action.items() if topic_of(name) == topic}
            message = filled(message_class(publisher.kind)(), values)
            if hasattr(message, "header"):
                message.header.stamp = self._node.get_clock().now().to_msg()
            publisher.publish(message)
            self._senses.hear(topic, message, now)

    def flush(self) -> None:
        """Wait briefly until the last commands have arrived, before the node is destroyed."""
        for publisher in self._publishers.values():
            publisher.flush()

    def _discover_commands(self) -> list[str]:
        node = self._node
        for topic in self._commands.keys() - self._publishers.keys():
            if subscribers := node.get_subscriptions_info_by_topic(topic):
                self._publishers[topic] = CommandPublisher(node, topic, subscribers[0].topic_type)
        return [warning for each in self._publishers.values() for warning in each.mismatches()]

    def _discover_signals(self) -> list[str]:
        node = self._node
        graph = dict(node.get_topic_names_and_types())
        sensed = {topic for entry in self._entries for topic in self._topics_of(entry, graph)}
        # By their full names, or the node could count as the subscriber of its own commands.
        commands = set(map(node.resolve_topic_name, self._commands))

        warnings = []
        for topic in sensed:
            publishers = node.get_publishers_info_by_topic(topic)
            if not publishers or node.resolve_topic_name(topic) in commands:
                continue
            if topic not in self._subscribers:
                kind = publishers[0].topic_type
                self._subscribers[topic] = SignalSubscriber(node, topic, kind, self._senses)
            warnings += self._subscribers[topic].update(publishers)
        return warnings

    def _topics_of(self, entry: str, graph: Mapping[str, object]) -> list[str]:
        """By the longest beginning of it that names any, as a map may spell them."""
        for end in reversed([cut.start() for cut in re.finditer(r"(?<=.)[./\[]|$", entry)]):
            start = entry[:end]
            if TOPIC.fullmatch(start) and self._node.resolve_topic_name(start) in graph:
                return [start]
            if found := [topic for topic in graph if matches(topic, start)]:
                return found
        return []
