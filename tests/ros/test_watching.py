"""The node beside another controller."""

from tests.ros.cart import NUMBER
from tests.support import eventually, monitor_bundle

OK, WARN, ERROR = range(3)
MAP = """
observation = ["/x.data", "/v.data", "/n.data"]
action = ["/command.data"]
cost = "`/command.data` > 5"
stale_seconds."/command" = 2
stale_seconds."/?.data" = inf
"""
# Prints how many publish commands, once it has found the plant and the node.
PUBLISHERS = """
import rclpy, time
rclpy.init()
node = rclpy.create_node("onlooker")
while not all(map(node.get_publishers_info_by_topic, ["/command", "/diagnostics"])):
    time.sleep(0.1)
print(node.count_publishers("/command"))
"""


def test_it_follows_another_controllers_commands_and_publishes_none(ros, serve, tmp_path):
    (tmp_path / "map.toml").write_text(MAP)
    names = {
        "observation_names": ["/x.data", "/v.data", "/n.data"],
        "action_names": ["/command.data"],
    }
    server = serve(monitor_bundle(tmp_path / "incumbent", step_seconds=0.5, **names))
    for topic in ("/x", "/v", "/n"):
        ros("latch", topic, NUMBER, {"data": 0.0})
    node = ros.node(server)
    ros.status(WARN, "Waiting for '/command.data'")
    assert not server.metric("fawac_actions_total")

    ros("repeat", "/command", NUMBER, {"data": 0.25})
    assert ros.status(OK, "feasible")["policy"] == "incumbent"
    ros("repeat", "/command", NUMBER, {"data": 6.0})
    ros("repeat", "/v", NUMBER, {"data": 9.0})
    assert ros.status(WARN, "infeasible")["cost_value"] == "9.0"

    assert ros.python(PUBLISHERS).split() == ["1"]

    ros("stop", "/command")
    ros.status(WARN, "Waiting for '/command.data'")
    eventually(lambda: server.metric("fawac_robots") == 0)
    node.terminate()
    assert node.wait(30) == 0
