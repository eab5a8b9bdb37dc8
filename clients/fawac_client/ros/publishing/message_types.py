"""The fields of standard ROS messages in which 0 is known to command no motion.

A field's name cannot tell: a `speed` may be a limit, and `data[0]` a position.
"""

import re

from fawac_client.ros.publishing.commands import topic_of

_TWIST = r"(linear|angular)\.[xyz]"
_WRENCH = r"(force|torque)\.[xyz]"
VELOCITIES_AND_EFFORTS = {
    "geometry_msgs/Twist": _TWIST,
    "geometry_msgs/TwistStamped": rf"twist\.{_TWIST}",
    "geometry_msgs/Wrench": _WRENCH,
    "geometry_msgs/WrenchStamped": rf"wrench\.{_WRENCH}",
    "sensor_msgs/JointState": r"(velocity|effort)\..+",
    "trajectory_msgs/JointTrajectory": r"points\[\d+\]\.(velocities|effort)\..+",
    "ackermann_msgs/AckermannDrive": "speed",
    "ackermann_msgs/AckermannDriveStamped": r"drive\.speed",
}
# Limits, which the message's definition turns off with 0.
_ACKERMANN_LIMITS = "(steering_angle_velocity|acceleration|jerk)"
OPTIONAL_LIMITS = {
    "ackermann_msgs/AckermannDrive": _ACKERMANN_LIMITS,
    "ackermann_msgs/AckermannDriveStamped": rf"drive\.{_ACKERMANN_LIMITS}",
}


def is_velocity_or_effort(name: str, kind: str) -> bool:
    """Return whether `/topic.field` is a velocity or an effort in the type `package/Type`."""
    return _is_listed(VELOCITIES_AND_EFFORTS, name, kind)


def may_stay_zero(name: str, kind: str) -> bool:
    """Return whether `/topic.field` needs no value in the type `package/Type`."""
    return is_velocity_or_effort(name, kind) or _is_listed(OPTIONAL_LIMITS, name, kind)


def _is_listed(patterns: dict[str, str], name: str, kind: str) -> bool:
    pattern = patterns.get(kind.replace("/msg/", "/"))
    field = name.removeprefix(f"{topic_of(name)}.")
    return bool(pattern and re.fullmatch(pattern, field))
