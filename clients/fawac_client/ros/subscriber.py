"""Subscribes to a topic so that each of its publishers is heard, whatever its QoS."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.subscription import SubscriptionEventCallbacks

from fawac_client.ros.publishing.commands import message_class
from fawac_client.ros.topic_cache import TopicCache

QUEUE_DEPTH = 10


class SignalSubscriber:
    """The subscriptions to one topic, which pass its messages to `cache`.

    No single QoS will do. A best-effort, volatile subscription matches every publisher, but may
    lose a message that is sent once, and never gets a latched one. So there are several, and
    `cache` drops the copies.

    Args:
        node: The rclpy node.
        topic: The topic's name in the map, before remapping.
        kind: Its type, as `package/msg/Type`.
        cache: Holds the latest values.

    Raises:
        ConfigError: Python cannot import the type.
    """

    def __init__(self, node: Any, topic: str, kind: str, cache: TopicCache) -> None:
        self._node = node
        self._topic = topic
        self._kind = kind
        self._cache = cache
        self._subscribed: set[tuple[Any, Any]] = set()

        # Both from the start: a new publisher may send its only message as soon as it matches.
        self._subscribe(ReliabilityPolicy.BEST_EFFORT, DurabilityPolicy.VOLATILE)
        self._subscribe(ReliabilityPolicy.RELIABLE, DurabilityPolicy.VOLATILE)

    def update(self, publishers: Sequence[Any]) -> list[str]:
        """Subscribe to the latched ones among `publishers`, rclpy's `TopicEndpointInfo`s.

        Returns:
            A sentence for each publisher that cannot be heard.
        """
        warnings = []
        for publisher in publishers:
            qos = publisher.qos_profile
            if publisher.topic_type != self._kind:
                warnings.append(
                    f"{node_name(publisher)} publishes {publisher.topic_type} on "
                    f"{self._topic!r}, where this node hears only {self._kind}."
                )
            elif qos.durability == DurabilityPolicy.TRANSIENT_LOCAL:
                self._subscribe(qos.reliability, qos.durability)
        return warnings

    def _subscribe(self, reliability: Any, durability: Any) -> None:
        if (reliability, durability) in self._subscribed:
            return
        self._subscribed.add((reliability, durability))
        is_latched = durability == DurabilityPolicy.TRANSIENT_LOCAL
        self._node.create_subscription(
            message_class(self._kind),
            self._topic,
            _Callback(self._node, self._topic, self._cache, is_latched),
            QoSProfile(depth=QUEUE_DEPTH, reliability=reliability, durability=durability),
            # rclpy would warn of each publisher that only another of the subscriptions matches.
            event_callbacks=SubscriptionEventCallbacks(use_default_callbacks=False),
        )


@dataclass
class _Callback:
    node: Any
    topic: str
    cache: TopicCache
    is_latched: bool

    def __call__(self, message: Any, sent: int = 0) -> None:
        now = self.node.get_clock().now().nanoseconds
        self.cache.record(self.topic, message, now, sent, self.is_latched)


class TimestampExecutor(SingleThreadedExecutor):  # type: ignore[misc]
    """An executor that tells a `SignalSubscriber` when each message was sent.

    Humble's own executor takes that time with the message, but gives no callback access to it.
    """

    def _take_subscription(self, subscription: Any) -> Any:
        if not isinstance(subscription.callback, _Callback):
            return super()._take_subscription(subscription)
        with subscription.handle:
            taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
        if taken is not None:
            message, info = taken
            subscription.callback(message, info["source_timestamp"])
        return None


def node_name(endpoint: Any) -> str:
    """Return the full name of the node that owns `endpoint`, an rclpy `TopicEndpointInfo`."""
    return f"{endpoint.node_namespace.rstrip('/')}/{endpoint.node_name}"
