"""A ROS node that a test steers by lines of JSON. It prints each message that it hears."""

import json
import queue
import sys
import threading

import rclpy
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data

from fawac_client.ros.commands import message_class

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def plain(value):
    if hasattr(value, "get_fields_and_field_types"):
        return {name: getattr(value, name) for name in value.get_fields_and_field_types()}
    return value[0] if isinstance(value, bytes) else value.tolist()


def obey(verb, topic, kind=None, fields=None):
    if verb == "stop":
        del repeated[topic]
    elif verb == "listen":
        node.create_subscription(
            message_class(kind),
            topic,
            lambda message: print(json.dumps([topic, message], default=plain), flush=True),
            10,
        )
    else:
        if topic not in publishers:
            quality = LATCHED if verb == "latch" else qos_profile_sensor_data
            publishers[topic] = node.create_publisher(message_class(kind), topic, quality)
        publishers[topic].publish(message := message_class(kind)(**fields))
        if verb == "repeat":
            repeated[topic] = message


if __name__ == "__main__":
    rclpy.init()
    node, publishers, repeated, orders = rclpy.create_node("plant"), {}, {}, queue.SimpleQueue()
    threading.Thread(target=lambda: [orders.put(line) for line in sys.stdin], daemon=True).start()
    node.create_timer(0.02, lambda: [publishers[t].publish(m) for t, m in repeated.items()])
    while True:
        rclpy.spin_once(node)
        while not orders.empty():
            obey(*json.loads(orders.get()))
