"""What goes into a command besides the action, on ROS's own message classes."""

import json
import subprocess
from pathlib import Path

import pytest

from fawac.errors import ConfigError
from fawac_client.ros.publishing.builder import arrays_of_unknown_length, check_constants
from tests.support import background

ARRAY, POSE = "std_msgs/Float64MultiArray", "geometry_msgs/PoseStamped"
TWIST, TRAJECTORY = "geometry_msgs/TwistStamped", "trajectory_msgs/JointTrajectory"
SPEED = {"/t.twist.linear.x": 0.5}
KNEE = {"/t.points[0].positions.knee": 0.5}


@pytest.fixture(scope="module")
def build(ros_programs):
    """Gives the message as a dict, or the words with which it was refused."""
    command = [ros_programs / "python", Path(__file__).with_name("build.py")]
    with background(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def ask(kind, action, constants=None):
            print(json.dumps([kind, action, constants or {}]), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield ask


@pytest.mark.parametrize(
    ("kind", "action", "unnamed"),
    [
        (ARRAY, {"/t.data[0]": 1.0, "/t.data[2]": 1.0}, "'/t.data[1]'"),
        (
            "sensor_msgs/Imu",
            {"/t.orientation_covariance[0]": 1.0},
            "'/t.orientation_covariance[8]'",
        ),
        ("sensor_msgs/MagneticField", {"/t.magnetic_field.x": 1.0}, "_covariance[8]'"),
        (POSE, {"/t.pose.position.x": 1.0}, "'/t.pose.position.y'"),
        (POSE, {f"/t.pose.position.{axis}": 1.0 for axis in "xyz"}, "'/t.pose.orientation.w'"),
        ("geometry_msgs/Accel", {"/t.linear.x": 1.0}, "'/t.linear.y'"),
        (TRAJECTORY, {"/t.points[1].positions.knee": 1.0}, "'/t.points[0]."),
    ],
    ids=["gap", "fixed size", "whole array", "position", "orientation", "no velocity", "point"],
)
def test_a_number_that_nothing_names_is_refused(build, kind, action, unnamed):
    refusal = build(kind, action)
    assert unnamed in refusal and "--constant" in refusal


def test_an_unnamed_velocity_is_zero_and_an_unnamed_list_is_empty(build):
    assert build(TWIST, SPEED)["twist"]["linear"] == {"x": 0.5, "y": 0, "z": 0}
    joints = build("sensor_msgs/JointState", {"/t.effort.knee": 2.0})
    assert (joints["position"], joints["effort"]) == ([], [2])


def test_constants_fill_text_slots_joints_and_flags(build):
    header = build(TWIST, SPEED, {"/t.header.frame_id": "12"})["header"]
    assert header == {"frame_id": "12", "stamp": {"sec": 7, "nanosec": 0}}

    slots = {"/t.data[0]": "-1", "/t.data[2]": "2e-1"}
    assert build(ARRAY, {"/t.data[1]": 5.0}, slots)["data"] == [-1, 5, 0.2]

    trajectory = build(TRAJECTORY, KNEE, {"/t.points[0].positions.hip": "1"})
    assert trajectory["joint_names"] == ["knee", "hip"]
    assert trajectory["points"][0]["positions"] == [0.5, 1]

    order = {"/t.name[0]": "hip", "/t.name[1]": "knee"}
    joints = build("sensor_msgs/JointState", {"/t.effort.knee": 1.0, "/t.effort.hip": 2.0}, order)
    assert (joints["name"], joints["effort"]) == (["hip", "knee"], [2, 1])

    region = {"/t.y_offset": "1", "/t.height": "2", "/t.width": "3", "/t.do_rectify": "true"}
    built = build("sensor_msgs/RegionOfInterest", {"/t.x_offset": 0.0}, region)
    assert list(built.values()) == [0, 1, 2, 3, True]


@pytest.mark.parametrize(
    ("kind", "action", "constants", "words"),
    [
        (TWIST, SPEED, {"/t.header.frame": "base"}, "'/t.header.frame' is no number or text"),
        (TWIST, SPEED, {"/t.twist.angular": "0"}, "is no number or text"),
        (TWIST, SPEED, {"/t.twist.linear.y": "fast"}, "must be a finite number"),
        (TWIST, SPEED, {"/t.twist.linear.y": "nan"}, "must be a finite number"),
        ("std_msgs/Int8MultiArray", {"/t.data[0]": 0.0}, {"/t.data[1]": "0.5"}, "whole number"),
        ("std_msgs/Int8MultiArray", {"/t.data[0]": 0.0}, {"/t.data[1]": "128"}, "int8"),
        ("sensor_msgs/Imu", {"/t.orientation_covariance[9]": 0.0}, {}, "holds 9"),
        ("std_msgs/String", {"/t.data": 0.0}, {}, "holds text"),
        (TRAJECTORY, KNEE, {"/t.points[0].velocities.hip": "0"}, "must name the joints"),
        (TRAJECTORY, KNEE, {"/t.points[0].time_from_start.sec": "-1"}, "must increase"),
        (
            TRAJECTORY,
            KNEE | {"/t.points[1].positions.knee": 1.0},
            {"/t.points[0].time_from_start.sec": "2", "/t.points[1].time_from_start.sec": "2"},
            "must increase",
        ),
    ],
)
def test_a_value_that_does_not_fit_its_field_is_refused(build, kind, action, constants, words):
    assert words in build(kind, action, constants)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("header.frame_id", "Begin it with one of '/t'"),
        ("/t.twist.linear.x", "the policy sets"),
        ("/t.header.stamp.sec", "the node sets"),
    ],
)
def test_a_constant_that_could_have_no_effect_is_refused(name, words):
    with pytest.raises(ConfigError, match=words):
        check_constants({name: "1"}, list(SPEED))


def test_an_array_may_be_too_short_only_if_the_map_picks_from_it():
    entries = ["/whole.data", "/cut.data[0:2]", "/padded.data[0]"]
    assert arrays_of_unknown_length(entries, {"/padded.data[1]": "0"}) == ["/cut.data"]


def seconds(point):
    return point["time_from_start"]["sec"] + point["time_from_start"]["nanosec"] / 1e9


def test_a_trajectory_starts_on_receipt_and_its_points_are_a_step_apart(build):
    trajectory = build(TRAJECTORY, KNEE | {"/t.points[1].positions.knee": 1.0})
    assert trajectory["header"]["stamp"] == {"sec": 0, "nanosec": 0}
    assert list(map(seconds, trajectory["points"])) == [0.75, 1.5]

    slower = build(TRAJECTORY, KNEE, {"/t.points[0].time_from_start.sec": "2"})
    assert list(map(seconds, slower["points"])) == [2]


def test_a_trajectory_ends_at_rest(build):
    moving, resting = build(TRAJECTORY, KNEE | {"/t.points[0].velocities.knee": 2.0})["points"]
    assert (moving["positions"], moving["velocities"], seconds(moving)) == ([0.5], [2], 0.75)
    assert (resting["positions"], resting["velocities"], seconds(resting)) == ([0.5], [0], 1.5)
