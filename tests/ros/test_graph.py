"""The node among publishers and subscribers of every QoS, and with its topics remapped."""

import pytest

from tests.support import mirror_bundle

OK, WARN, ERROR = range(3)
NUMBER, FLAG, TWIST = "std_msgs/Float64", "std_msgs/Bool", "geometry_msgs/Twist"
MAP = """
observation = ["/x.data", "/v.data", "/n.data"]
action = ["/cmd_vel.linear.x"]
reward = "`cmd_vel.linear.x`"
cost = "0"
terminal = "/stop.data"
stale_seconds."*" = inf
"""


@pytest.fixture
def cart(ros, serve, tmp_path):
    """A server whose policy drives at 1 / (x + 1), and a latched value for each of its signals."""
    (tmp_path / "map.toml").write_text(MAP)
    for topic in ("/x", "/v", "/n"):
        ros("latch", topic, NUMBER, {"data": 0.0})
    ros("latch", "/stop", FLAG, {"data": False})
    names = {
        "observation_names": ["/x.data", "/v.data", "/n.data"],
        "action_names": ["/cmd_vel.linear.x"],
    }
    return serve(mirror_bundle(tmp_path / "cart", step_seconds=0.1, episode_steps=9999, **names))


def drives_at(speed):
    return lambda message: message["linear"]["x"] == speed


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
