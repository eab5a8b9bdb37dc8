import json
import subprocess

import numpy as np
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore

from fawac.data.reader import read_dataset
from tests.clients.drives import open_alerts
from tests.support import eventually, fawac, mirror_bundle

OK, WARN, ERROR = range(3)
JOINTS, HEAT = "sensor_msgs/msg/JointState", "sensor_msgs/msg/Temperature"
# The maps allow 2 s, since on a busy machine the plant does fall five periods behind.
ARM_MAP = """
observation = ["/joints.position", "warmth"]
action = ["/command.effort"]
computed.warmth = "(`/Motor.temperature` - 20) / 100"
reward = "sum(joints.position) - `/command.effort.wrist`"
cost = "`/motor.temperature` / 1000"
stale_seconds."/joints" = 2
stale_seconds."/motor" = 2
"""
CART_MAP = """
observation = ["/state.data[0:2]", "/goal.data"]
action = ["/cmd_vel.linear.x"]
reward = "/goal.data"
cost = "0"
terminal = "`/mode.data` == 'crashed'"
ending_cost = 50
episode = "/job.data"
stale_seconds."/job" = inf
stale_seconds."/goal" = inf
stale_seconds."/state" = 2
stale_seconds."/mode" = 2
"""
CART = {
    "observation_names": ["/state.data[0]", "/state.data[1]", "/goal.data"],
    "action_names": ["/cmd_vel.linear.x"],
    "ending_cost": 50,
    "episode_steps": 100_000,
}


def write_arm_bag(folder):
    store, none = get_typestore(Stores.ROS2_HUMBLE), np.zeros(0)
    header = store.types["std_msgs/msg/Header"](
        store.types["builtin_interfaces/msg/Time"](0, 0), ""
    )
    with Writer(folder, version=9) as bag:
        kinds = {"/joints": JOINTS, "/motor": HEAT, "/command": JOINTS}
        topics = {t: bag.add_connection(t, kind, typestore=store) for t, kind in kinds.items()}
        for step in range(30):
            fields = {
                "/joints": (["elbow", "wrist"], np.array([1 + step / 64, 2.0]), none, none),
                "/motor": (45.0, 0.0),
                "/command": (["wrist"], none, none, np.array([0.5 + step / 64])),
            }
            for late, (topic, values) in enumerate(fields.items()):
                raw = store.serialize_cdr(store.types[kinds[topic]](header, *values), kinds[topic])
                bag.write(topics[topic], 10**18 + step * 100_000_000 + late, raw)


def test_the_node_reads_topics_as_the_bag_was_read_and_falls_back_when_one_is_stale(
    ros, serve, tmp_path
):
    write_arm_bag(tmp_path / "bag")
    (tmp_path / "map.toml").write_text(ARM_MAP)
    bag = read_dataset([tmp_path / "bag"], map_file=tmp_path / "map.toml")
    assert bag.step_seconds == 0.1
    names = {f"{role}_names": list(own) for role, own in bag.names._asdict().items()}
    bundle = mirror_bundle(tmp_path / "arm", episode_steps=4, step_seconds=0.1, **names)
    server = serve(bundle, "--record=tape")

    def joints(wrist):  # In the other order, and with one that the bag lacks.
        ros(
            "repeat",
            "/joints",
            JOINTS,
            {"name": ["wrist", "new", "elbow"], "position": [wrist, 0.0, 1.0]},
        )

    def is_fallback(command):
        return command["effort"] == [-0.25]

    def five_more_windows_end_whole():  # A call that comes too late can cost one.
        def count(ending):
            return server.metric("fawac_episodes_total", ending=ending)

        abandoned, whole = count("abandoned"), count("within_limit")
        eventually(lambda: count("within_limit") >= whole + 5)
        return count("abandoned") == abandoned

    node = ros.node(server, "--fallback=/command.effort.wrist=-0.25")
    ros.status(ERROR, "Nobody subscribes to '/command'")
    ros("listen", "/command", JOINTS)
    joints(2.0)
    ros.status(ERROR, "Waiting for '/Motor.temperature'")
    ros.settles("/command", is_fallback)
    ros("repeat", "/motor", HEAT, {"temperature": 45.0})
    assert ros.status(OK, "feasible")["cost_value"] == "2.0"
    command = ros.next("/command", lambda message: message["effort"] == [0.5])
    assert command["name"] == ["wrist"] and command["header"]["stamp"]["sec"]
    eventually(five_more_windows_end_whole)

    joints(9.0)
    assert ros.status(WARN, "infeasible")["feasible"] == "False"
    joints(2.0)
    ros("stop", "/motor")
    assert ros.status(ERROR, "'/Motor.temperature' is stale")["feasible"] == "False"
    ros.settles("/command", is_fallback)
    eventually(lambda: "warmth" in open_alerts(server, "r").get("bad_signal", ""))
    ros("repeat", "/motor", HEAT, {"temperature": 45.0})
    ros.status(OK, "feasible")

    node.terminate()
    assert node.wait(30) == 0
    eventually(lambda: is_fallback(ros.heard["/command"][-1]))
    server.stop()
    live = read_dataset([tmp_path / "tape"]).episodes
    answered = np.argmax(live.actions != -0.25)  # The first answer may have come too late.
    for name in ("observations", "actions", "rewards", "costs"):
        np.testing.assert_equal(getattr(live, name)[answered], getattr(bag.episodes, name)[0])
    assert live.lengths.max() == 4


def test_on_the_robot_it_follows_a_latched_goal_a_remap_and_a_crash_and_needs_no_server(
    ros, serve, tmp_path
):
    (tmp_path / "map.toml").write_text(CART_MAP)
    server = serve(mirror_bundle(tmp_path / "cart", **CART))
    ros("latch", "/job", "std_msgs/Int32", {"data": 1})
    ros("latch", "/goal", "std_msgs/Float64", {"data": 0.5})
    ros("repeat", "/left/state", "std_msgs/Float32MultiArray", {"data": [3.0, 0.0, 7.0]})
    ros("repeat", "/mode", "std_msgs/String", {"data": "driving"})
    ros("listen", "/cmd_vel", "geometry_msgs/Twist")
    arguments = ("--on-robot", "--rate=20", "--ros-args", "-r", "/state:=/left/state")
    node = ros.node(server, *arguments)
    assert ros.status(OK, "feasible")["source"] == "robot"
    ros.next("/cmd_vel", lambda message: message["linear"] == {"x": 0.25, "y": 0, "z": 0})

    ros("latch", "/job", "std_msgs/Int32", {"data": 2})
    eventually(lambda: server.metric("fawac_episodes_total", ending="within_limit"))
    eventually(lambda: server.metric("fawac_robots"))  # A crash between episodes is none's.
    ros("repeat", "/mode", "std_msgs/String", {"data": "Crashed"})
    eventually(lambda: server.metric("fawac_episodes_total", ending="over_limit") == 1)
    ros.status(WARN, "The episode has ended")
    ros.settles("/cmd_vel", lambda message: message["linear"]["x"] == 0)

    server.kill()
    node.kill()
    ros("repeat", "/mode", "std_msgs/String", {"data": "driving"})
    ros.node(server, *arguments)
    ros.status(OK, "feasible")
    ros("stop", "/mode")
    ros.status(ERROR, "'/mode.data' is stale")


def test_what_could_disagree_with_the_bags_is_refused(ros, serve, tmp_path):
    by_place = {"observation_names": [f"/joints.position[{n}]" for n in range(3)]}
    server = serve(
        mirror_bundle(tmp_path / "cart", **CART),
        mirror_bundle(tmp_path / "arm", action_names=["/command.position.wrist"], **by_place),
    )
    ros("listen", "/command", JOINTS)
    ros("repeat", "/joints", JOINTS, {"name": list("abc"), "position": [0.0] * 3})
    (tmp_path / "map.toml").write_text(
        'observation = "/joints.position[0:3]"\nreward = 0\ncost = 0'
    )
    arm = ("--policy=arm", "--rate=10")
    for arguments, words in (
        ((), "Give --rate"),
        (("--rate=10",), "the map that it was trained with"),
        (arm, "Give --fallback"),
        ((*arm, "--fallback=/command.position.wrist=1"), "picks joints by their place"),
    ):
        node = ros.node(server, *arguments, stderr=subprocess.PIPE)
        said = node.communicate(timeout=60)[1]
        assert node.returncode == 2 and words in said and "Traceback" not in said


def test_an_action_fills_lists_joints_whole_numbers_and_flags(ros):
    actions = {
        "std_msgs/Int16MultiArray": {"/t.data[1]": 2.6, "/t.data[0]": -1.2},
        "std_msgs/Bool": {"/t.data": 0.9},
        "sensor_msgs/JointState": {"/t.velocity.b": 1.0, "/t.velocity.a.1": 2.0},
        "trajectory_msgs/JointTrajectory": {"/t.points[0].positions.knee": 0.5},
    }
    code = f"""
import json
from fawac.data.messages import read_field, signals_in
from fawac_client.ros.publishing.commands import filled, message_class
for kind, action in {actions}.items():
    message = filled(message_class(kind)(), action)
    cells = {{name: read_field(message, path) for name, path in signals_in("/t", message).items()}}
    print(json.dumps({{name: cell[::2] for name, cell in cells.items() if any(cell.numbers)}}))
"""
    assert list(map(json.loads, ros.python(code).splitlines())) == [
        {"/t.data": [[-1, 3], None]},
        {"/t.data": [[True], None]},
        {"/t.velocity": [[1, 2], ["b", "a.1"]]},
        {"/t.points[0].positions": [[0.5], ["knee"]]},
    ]


def test_without_ros_it_says_how_to_get_it(tmp_path):
    assert "setup.bash" in fawac("ros", "--map", tmp_path / "map.toml", status=2).stderr
