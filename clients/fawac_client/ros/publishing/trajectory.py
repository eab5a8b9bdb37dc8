"""Completes a JointTrajectory so that joint_trajectory_controller accepts it.

That controller drops a trajectory that ends in the past, whose times do not increase, or, by
default, whose last point has a velocity.
"""

import copy
from collections.abc import Collection
from typing import Any

from fawac.data.signals import SECOND

JOINT_TRAJECTORY = "trajectory_msgs/JointTrajectory"


def complete_trajectory(message: Any, timed_points: Collection[int], step_seconds: float) -> None:
    """Give each point a time, and make the trajectory end at rest.

    The stamp is left at zero, which means "start on receipt", whatever the delay or the clocks.

    Args:
        message: The JointTrajectory, which is changed in place.
        timed_points: The indices of the points that have their `time_from_start` already.
        step_seconds: How long after the one before it each other point is due.
    """
    step = round(step_seconds * SECOND)
    previous = 0
    for index, point in enumerate(message.points):
        if index not in timed_points:
            _set_time(point, previous + step)
        previous = time_from_start(point)

    if any(message.points[-1].velocities):
        # The next step's message replaces this point before it is due.
        rest = copy.deepcopy(message.points[-1])
        rest.velocities = [0.0] * len(rest.velocities)
        rest.accelerations = [0.0] * len(rest.accelerations)
        _set_time(rest, previous + step)
        message.points.append(rest)


def time_from_start(point: Any) -> int:
    """Return the time of a JointTrajectoryPoint, in nanoseconds."""
    return int(point.time_from_start.sec * SECOND + point.time_from_start.nanosec)


def _set_time(point: Any, nanoseconds: int) -> None:
    point.time_from_start.sec, point.time_from_start.nanosec = divmod(nanoseconds, SECOND)
