"""Publishes on one of the action's topics, and says which subscribers cannot receive it."""

from typing import Any

from rclpy.duration import Duration, Infinite
from rclpy.qos import LivelinessPolicy, QoSCompatibility, QoSProfile, qos_check_compatible

from fawac_client.ros.publishing.commands import message_class
from fawac_client.ros.subscriber import node_name

# Reliable, and volatile so that a controller that restarts is not given an old command. The rest
# is DDS's default, spelled out as the graph reports it so that the two can be compared.
QOS = QoSProfile(
    depth=1,
    deadline=Infinite,
    liveliness=LivelinessPolicy.AUTOMATIC,
    liveliness_lease_duration=Infinite,
)
FLUSH_SECONDS = 1


class CommandPublisher:
    """The publisher of one of the action's topics.

    Args:
        node: The rclpy node.
        topic: The topic's name in the map, before remapping.
        kind: Its type, as `package/msg/Type`.

    Raises:
        ConfigError: Python cannot import the type.
    """

    def __init__(self, node: Any, topic: str, kind: str) -> None:
        self._node = node
        self._topic = topic
        self._kind = kind
        self._publisher = node.create_publisher(message_class(kind), topic, QOS)

    @property
    def is_matched(self) -> bool:
        """Whether a subscriber's type and QoS match, so that it receives what is published."""
        return bool(self._publisher.get_subscription_count())

    def publish(self, message: Any) -> None:
        """Publish `message`, which must be of the topic's type."""
        self._publisher.publish(message)

    def flush(self) -> None:
        """Wait, for a second at most, until each reliable subscriber has the last message."""
        self._publisher.wait_for_all_acked(Duration(seconds=FLUSH_SECONDS))

    def mismatches(self) -> list[str]:
        """Return a sentence for each subscriber that cannot receive the topic, with the cause."""
        warnings = []
        for subscriber in self._node.get_subscriptions_info_by_topic(self._topic):
            who = f"{node_name(subscriber)} on {self._publisher.topic_name!r}"
            compatibility, reason = qos_check_compatible(QOS, subscriber.qos_profile)
            if subscriber.topic_type != self._kind:
                warnings.append(f"{who} takes {subscriber.topic_type}, and not {self._kind}.")
            elif compatibility == QoSCompatibility.ERROR:
                cause = reason.replace("ERROR: ", "").rstrip("; ")
                warnings.append(f"The QoS of {who} does not match: {cause}.")
        return warnings
