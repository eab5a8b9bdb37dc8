"""A ROS node that a test steers by lines of JSON. It prints each message that it hears."""

import json
import queue
import sys
import threading

import rclpy
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from rosgraph_msgs.msg import Clock

from fawac_client.ros.publishing.commands import message_class

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
# A topic has a publisher or a subscriber of its own for each of these verbs.
PUBLISHER_QOS = {"latch": LATCHED, "repeat": qos_profile_sensor_data, "once": 10}
SUBSCRIBER_QOS = {"listen": 10, "listen_latched": LATCHED}


def plain(value):
    if hasattr(value, "get_fields_and_field_types"):
        return {name: getattr(value, name) for name in value.get_fields_and_field_types()}
    return value[0] if isinstance(value, bytes) else value.tolist()


def obey(verb, topic, kind=None, fields=None):
    if verb == "stop":
        del repeated[topic]
    elif verb == "clock":
        clock = node.create_publisher(Clock, topic, 1)
        repeated[topic] = lambda: clock.publish(Clock(clock=node.get_clock().now().to_msg()))
    elif verb in SUBSCRIBER_QOS:
        node.create_subscription(
            message_class(kind),
            topic,
            lambda message: print(json.dumps([topic, message], default=plain), flush=True),
            SUBSCRIBER_QOS[verb],
        )
    else:
        publish(verb, topic, message_class(kind)(**fields))


def publish(verb, topic, message):
    if (verb, topic) not in publishers:
        publishers[verb, topic] = node.create_publisher(type(message), topic, PUBLISHER_QOS[verb])
    publisher = publishers[verb, topic]

    def when_matched():  # As `ros2 topic pub --once` does.
        if publisher.get_subscription_count():
            publisher.publish(message)
            del repeated[topic]

    if verb == "once":
        repeated[topic] = when_matched
    else:
        publisher.publish(message)
    if verb == "repeat":
        repeated[topic] = lambda: publisher.publish(message)


if __name__ == "__main__":
    rclpy.init()
    node, publishers, repeated, orders = rclpy.create_node("plant"), {}, {}, queue.SimpleQueue()
    threading.Thread(target=lambda: [orders.put(line) for line in sys.stdin], daemon=True).start()
    node.create_timer(0.02, lambda: [send() for send in list(repeated.values())])
    while True:
        rclpy.spin_once(node)
        while not orders.empty():
            obey(*json.loads(orders.get()))
