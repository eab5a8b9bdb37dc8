"""Finds the map's topics and their types in the ROS graph, as they turn up."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from fawac.data.mapping.lookup import matches
from fawac.errors import ConfigError
from fawac_client.ros.publishing.builder import MessageBuilder
from fawac_client.ros.publishing.commands import on_topic, topic_of
from fawac_client.ros.publishing.publisher import CommandPublisher
from fawac_client.ros.subscriber import SignalSubscriber
from fawac_client.ros.topic_cache import TopicCache

TOPIC = re.compile(r"/?[A-Za-z]\w*(/[A-Za-z_]\w*)*", re.ASCII)


class Topics:
    """The node's publishers and subscribers.

    No command is published until the type of each of the action's topics is known and checked.

    Args:
        node: The rclpy node.
        cache: Holds the latest values, those of each command among them.
        entries: The signals that must come from topics.
        actions: The action's names.
        make_builder: Returns the builder for a topic and its type, or raises ConfigError. By
            default there are no constants, and a step is taken to last 0.1 s.

    Raises:
        ConfigError: One of the action's names is no topic's field.
    """

    def __init__(
        self,
        node: Any,
        cache: TopicCache,
        entries: Sequence[str],
        actions: Sequence[str],
        make_builder: Callable[[str, str], MessageBuilder] | None = None,
    ) -> None:
        self._node = node
        self._cache = cache
        self._entries = entries
        self._actions = actions
        self._commands = dict.fromkeys(map(topic_of, actions))
        self._make_builder = make_builder or self._plain_builder
        self._builders: dict[str, MessageBuilder] = {}
        self._last_values: dict[str, Mapping[str, float]] = {}
        self._publishers: dict[str, CommandPublisher] = {}
        self._subscribers: dict[str, SignalSubscriber] = {}
        self.warnings: list[str] = []  # Of publishers and subscribers that cannot match.
        for name in actions:
            if "." not in name or not TOPIC.fullmatch(topic_of(name)):
                raise ConfigError(f"The action {name!r} is no topic's field, so it cannot be sent.")

    @property
    def unsubscribed(self) -> list[str]:
        """The action's topics that have no matching subscriber."""
        matched = {topic for topic, each in self._publishers.items() if each.is_matched}
        return [topic for topic in self._commands if topic not in matched]

    @property
    def undelivered(self) -> list[str]:
        """The action's topics whose commands reach nobody: all, until each has been checked."""
        return self.unsubscribed if self._is_checked else list(self._commands)

    @property
    def _is_checked(self) -> bool:
        return self._publishers.keys() == self._commands.keys()

    def discover(self) -> None:
        """Connect to the topics that have turned up, and put what is wrong in `warnings`."""
        self.warnings = sorted({*self._discover_commands(), *self._discover_signals()})

    def send(self, action: Mapping[str, float], now: int) -> None:
        """Publish on each topic that `action` has values for."""
        if not self._is_checked:
            return
        stamp = self._node.get_clock().now().to_msg()
        for topic, publisher in self._publishers.items():
            builder = self._builders[topic]
            if values := on_topic(topic, action):
                self._last_values[topic] = values
            message = builder.build(self._last_values.get(topic, builder.example), stamp)
            if values:
                publisher.publish(message)
            # Even if unpublished, or a reward that reads the action would be stale for good.
            self._cache.record(topic, message, now)

    def flush(self) -> None:
        """Wait briefly until the last commands have arrived, before the node is destroyed."""
        for publisher in self._publishers.values():
            publisher.flush()

    def _plain_builder(self, topic: str, kind: str) -> MessageBuilder:
        """Make a builder with no constants, for a program that gives no `make_builder`."""
        example = on_topic(topic, dict.fromkeys(self._actions, 0.0))
        return MessageBuilder(kind, example, constants={}, step_seconds=0.1)

    def _discover_commands(self) -> list[str]:
        node = self._node
        for topic in self._commands.keys() - self._publishers.keys():
            if subscribers := node.get_subscriptions_info_by_topic(topic):
                kind = subscribers[0].topic_type
                self._builders[topic] = self._make_builder(topic, kind)
                self._publishers[topic] = CommandPublisher(node, topic, kind)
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
                self._subscribers[topic] = SignalSubscriber(node, topic, kind, self._cache)
            warnings += self._subscribers[topic].update(publishers)
        return warnings

    def _topics_of(self, entry: str, graph: Mapping[str, object]) -> list[str]:
        """Find a signal's topics, by the longest beginning of its name that matches any."""
        for end in reversed([cut.start() for cut in re.finditer(r"(?<=.)[./\[]|$", entry)]):
            start = entry[:end]
            if TOPIC.fullmatch(start) and self._node.resolve_topic_name(start) in graph:
                return [start]
            if found := [topic for topic in graph if matches(topic, start)]:
                return found
        return []
