"""The node in front of position controllers, for which 0 is a move."""

import subprocess

import pytest

from tests.ros.cart import ERROR, NUMBER, OK
from tests.support import Server, mirror_bundle

ARRAY, TRAJECTORY = "std_msgs/Float64MultiArray", "trajectory_msgs/JointTrajectory"
OBSERVED = ["/joint_states.position.knee", "/v.data", "/n.data"]
ACTIONS = {
    "array": "/arm.data[1]",
    "trajectory": "/leg.points[0].positions.knee",
    "acceleration": "/push.linear.x",
}
MAP = """
reward = "`{action}`"
cost = "`/heat.data`"
stale_seconds."*" = inf
"""


@pytest.fixture(scope="module")
def server(ros_programs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("arm")
    manifest = {"observation_names": OBSERVED, "step_seconds": 0.1, "episode_steps": 9999}
    bundles = [
        mirror_bundle(folder / policy, action_names=[action], **manifest)
        for policy, action in ACTIONS.items()
    ]
    with Server(folder, *bundles) as server:
        yield server


@pytest.fixture
def start(ros, server, tmp_path):
    """Starts a node whose policy commands 1 / (knee + 1). The knee is at 1."""
    bend(ros, 1.0)
    for topic in ("/v", "/n", "/heat"):
        ros("repeat", topic, NUMBER, {"data": 0.0})

    def start(policy, *arguments, **options):
        (tmp_path / "map.toml").write_text(MAP.format(action=ACTIONS[policy]))
        return ros.node(server, f"--policy={policy}", *arguments, **options)

    return start


def bend(ros, angle):
    ros(
        "repeat", "/joint_states", "sensor_msgs/JointState", {"name": ["knee"], "position": [angle]}
    )


def test_it_refuses_to_guess_before_it_has_published_anything(ros, start):
    ros("listen", "/arm", ARRAY)
    ros("listen", "/push", "geometry_msgs/Accel")
    for arguments, words in (
        (["array"], "0 may be a move for '/arm.data[1]'"),
        (["array", "--fallback=/arm.data[1]=1"], "does not set '/arm.data[0]'"),
        (["acceleration"], "In a geometry_msgs/msg/Accel, 0 may not be rest"),
    ):
        node = start(*arguments, stderr=subprocess.PIPE)
        said = node.communicate(timeout=30)[1]
        assert node.returncode == 2 and words in said and "Traceback" not in said
    assert ros.heard["/arm"] == ros.heard["/push"] == []


def test_with_nothing_as_its_fallback_only_the_policy_is_published(ros, start):
    ros("listen", "/arm", ARRAY)
    node = start("array", "--fallback=nothing", "--constant=/arm.data[0]=7")
    ros.status(OK, "feasible")
    ros("repeat", "/heat", NUMBER, {"data": float("nan")})
    ros.status(ERROR, "is not a number. Nothing is published on '/arm'.")
    ros("repeat", "/heat", NUMBER, {"data": 0.0})
    ros.status(OK, "feasible")

    node.terminate()
    assert node.wait(30) == 0
    assert {tuple(message["data"]) for message in ros.heard["/arm"]} == {(7, 0.5)}


def test_a_trajectory_is_one_that_the_controller_accepts_and_can_hold_the_joint(ros, start):
    def goes_to(angle):
        return lambda message: message["points"][0]["positions"] == [angle]

    ros("listen", "/leg", TRAJECTORY)
    start("trajectory", "--fallback=hold", "--constant=/leg.header.frame_id=base")
    message = ros.next("/leg", goes_to(0.5))
    assert message["header"] == {"stamp": {"sec": 0, "nanosec": 0}, "frame_id": "base"}
    assert message["joint_names"] == ["knee"]
    assert message["points"][0]["time_from_start"]["nanosec"] == pytest.approx(1e8)

    ros("repeat", "/heat", NUMBER, {"data": float("nan")})
    ros.status(ERROR, "'/heat.data' is not a number")
    bend(ros, 0.9)
    ros.settles("/leg", goes_to(1))
