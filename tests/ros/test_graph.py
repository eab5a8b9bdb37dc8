"""The node among publishers and subscribers of every QoS, and with its topics remapped."""

from tests.ros.cart import ERROR, FLAG, NUMBER, TWIST, WARN, drives_at


def test_a_publisher_is_heard_whatever_its_qos_and_however_late(ros, cart):
    ros("listen", "/cmd_vel", TWIST)
    node = ros.node(cart)
    ros.next("/cmd_vel", drives_at(1))

    ros("repeat", "/x", NUMBER, {"data": 1.0})
    ros.next("/cmd_vel", drives_at(0.5))
    ros("once", "/stop", FLAG, {"data": True})
    ros.status(WARN, "The episode has ended")
    ros("latch", "/stop", FLAG, {"data": False})
    ros.next("/cmd_vel", drives_at(0.5))

    node.kill()
    ros("stop", "/x")  # Its latched 0 is older than what the second plant latches.
    second_plant = ros.start_plant()
    second_plant("latch", "/x", NUMBER, {"data": 3.0})
    ros.node(cart)
    ros.settles("/cmd_vel", drives_at(0.25))

    second_plant("latch", "/stop", NUMBER, {"data": 1.0})
    ros.status(WARN, "/plant publishes std_msgs/msg/Float64 on '/stop'")


def test_only_a_matching_subscriber_counts_and_the_action_topic_can_be_remapped(ros, cart):
    ros("listen_latched", "/base/cmd_vel", TWIST)
    ros.node(cart, "--ros-args", "-r", "/cmd_vel:=/base/cmd_vel")
    ros.status(ERROR, "Nobody subscribes to '/cmd_vel'. The QoS of /plant on '/base/cmd_vel'")

    ros("listen", "/base/cmd_vel", TWIST)
    ros.next("/base/cmd_vel", drives_at(1))
    ros.status(WARN, "transient local")


def test_no_topic_gets_a_command_until_each_has_been_checked(ros):
    code = """
import rclpy
from fawac.data.mapping.file import Map
from fawac_client.ros.topic_cache import Senses
from fawac_client.ros.topics import Topics
from std_msgs.msg import Float64

rclpy.init()
node, heard = rclpy.create_node("both"), []
topics = Topics(node, Senses(Map()), [], ["/first.data", "/second.data"])
for value, topic in enumerate(["/first", "/second"]):
    node.create_subscription(Float64, topic, lambda message: heard.append(message.data), 10)
    while topic in topics.unheard:
        topics.discover()
    print(topics.undelivered)
    topics.send({"/first.data": value, "/second.data": value}, 0)
while len(heard) < 2:
    rclpy.spin_once(node)
print(heard)
"""
    assert ros.python(code).splitlines() == ["['/first', '/second']", "[]", "[1.0, 1.0]"]
