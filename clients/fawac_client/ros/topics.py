"""Finds the map's topics and their types in the ROS graph, as they turn up."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from fawac.data.mapping.lookup import matches
from fawac.errors import ConfigError
from fawac_client.ros.commands import filled, message_class, topic_of
from fawac_client.ros.senses import Senses

TOPIC = re.compile(r"/?[A-Za-z]\w*(/[A-Za-z_]\w*)*", re.ASCII)
QUEUE_DEPTH = 10


class Topics:
    def __init__(
        self, node: Any, senses: Senses, entries: Sequence[str], actions: Sequence[str]
    ) -> None:
        self._node, self._senses, self._entries = node, senses, entries
        self._commands = dict.fromkeys(map(topic_of, actions))
        self._publishers: dict[str, tuple[Any, Any]] = {}
        self._subscribed: set[str] = set()
        for name in actions:
            if "." not in name or not TOPIC.fullmatch(topic_of(name)):
                raise ConfigError(f"The action {name!r} is no topic's field, so it cannot be sent.")

    @property
    def unheard(self) -> list[str]:
        """The action's topics that nobody subscribes to."""
        count = self._node.count_subscribers
        return [t for t in self._commands if t not in self._publishers or not count(t)]

    def discover(self) -> None:
        node = self._node
        graph = {name: kinds[0] for name, kinds in node.get_topic_names_and_types()}
        for topic in self._commands.keys() - self._publishers.keys():
            if kind := graph.get(node.resolve_topic_name(topic)):
                message = message_class(kind)
                self._publishers[topic] = message, node.create_publisher(message, topic, 1)
        sensed = {topic for entry in self._entries for topic in self._topics_of(entry, graph)}
        for topic in sensed - self._subscribed - self._commands.keys():
            if senders := node.get_publishers_info_by_topic(topic):
                message, hear = message_class(senders[0].topic_type), partial(self._hear, topic)
                node.create_subscription(message, topic, hear, _quality(senders))
                self._subscribed.add(topic)

    def send(self, action: Mapping[str, float], now: int) -> None:
        for topic, (kind, publisher) in self._publishers.items():
            message = filled(kind(), {n: x for n, x in action.items() if topic_of(n) == topic})
            if hasattr(message, "header"):
                message.header.stamp = self._node.get_clock().now().to_msg()
            publisher.publish(message)
            self._senses.hear(topic, message, now)

    def _hear(self, topic: str, message: Any) -> None:
        self._senses.hear(topic, message, self._node.get_clock().now().nanoseconds)

    def _topics_of(self, entry: str, graph: Mapping[str, str]) -> list[str]:
        """By the longest beginning of it that names any, as a map may spell them."""
        for end in reversed([cut.start() for cut in re.finditer(r"(?<=.)[./\[]|$", entry)]):
            start = entry[:end]
            if TOPIC.fullmatch(start) and self._node.resolve_topic_name(start) in graph:
                return [start]
            if found := [topic for topic in graph if matches(topic, start)]:
                return found
        return []


def _quality(senders: Sequence[Any]) -> Any:
    """One that fits every sender, and gets a latched topic's last message."""
    offers, quality = [each.qos_profile for each in senders], QoSProfile(depth=QUEUE_DEPTH)
    if not all(each.reliability == ReliabilityPolicy.RELIABLE for each in offers):
        quality.reliability = ReliabilityPolicy.BEST_EFFORT
    if all(each.durability == DurabilityPolicy.TRANSIENT_LOCAL for each in offers):
        quality.durability = DurabilityPolicy.TRANSIENT_LOCAL
    return quality
