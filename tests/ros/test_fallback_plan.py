"""Which fallback the flags give, and when the node will not guess one."""

import pytest

from fawac.errors import ConfigError
from fawac.v1.policy_pb2 import Policy
from fawac_client.ros.publishing.fallback_plan import Hold, parse_fallback, plan_fallback

SPEED, TURN = "/cmd_vel.linear.x", "/cmd_vel.angular.z"
SLOT, OTHER_SLOT = "/arm.data[0]", "/arm.data[1]"
KNEE, KNEE_SPEED = "/leg.points[0].positions.knee", "/leg.points[0].velocities.knee"
MEASURED = "/left/joint_states.position.knee"


def plan(actions, *flags, low=-1, observed=(MEASURED,), constants=None):
    policy = Policy(
        observation_names=observed,
        action_names=actions,
        action_low=[low] * len(actions),
        action_high=[1] * len(actions),
    )
    return plan_fallback(policy, parse_fallback(flags), constants or {})


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        (SPEED, "geometry_msgs/msg/Twist"),
        ("/pose_follower/cmd.twist.angular.z", "geometry_msgs/msg/TwistStamped"),
        ("/push.wrench.force.z", "geometry_msgs/msg/WrenchStamped"),
        ("/command.effort.position", "sensor_msgs/msg/JointState"),
        (KNEE_SPEED, "trajectory_msgs/msg/JointTrajectory"),
        ("/drive.drive.speed", "ackermann_msgs/msg/AckermannDriveStamped"),
    ],
)
def test_the_default_is_zero_for_a_velocity_or_an_effort_of_a_known_type(name, kind):
    default = plan([name])
    topic = name.split(".")[0]
    default.check_type(topic, kind)
    assert default.values == {name: 0}
    with pytest.raises(ConfigError, match=r"In a my_msgs/msg/Command, 0 may not be rest.*nothing"):
        default.check_type(topic, "my_msgs/msg/Command")


@pytest.mark.parametrize(
    "name",
    [SLOT, "/velocity_controller/commands.data[0]", "/effort.data", KNEE, "/a.steering_angle"],
)
def test_any_other_field_has_no_default(name):
    with pytest.raises(ConfigError, match=r"NAME=NUMBER.*NAME=hold:SIGNAL.*NAME=nothing") as caught:
        plan([SPEED, name])
    assert name in str(caught.value) and SPEED not in str(caught.value)


def test_a_velocity_whose_range_lacks_zero_has_no_default():
    with pytest.raises(ConfigError, match="does not hold 0"):
        plan([SPEED], low=0.2)
    assert plan([SPEED], f"{SPEED}=0", low=0.2).values == {SPEED: 0}


@pytest.mark.parametrize(
    ("actions", "flags", "values"),
    [
        ([SLOT, OTHER_SLOT], [f"{OTHER_SLOT} = 2", f"{SLOT}=-1"], {SLOT: -1, OTHER_SLOT: 2}),
        ([SLOT, OTHER_SLOT], [f"{OTHER_SLOT}=2", "0"], {SLOT: 0, OTHER_SLOT: 2}),
        ([SLOT, SPEED], [f"{SLOT}=hold:/angle.data"], {SLOT: Hold("/angle.data"), SPEED: 0}),
        ([KNEE, KNEE_SPEED], ["hold"], {KNEE: Hold(MEASURED), KNEE_SPEED: 0}),
        ([SLOT, SPEED], [f"{SLOT}=nothing"], {SPEED: 0}),
        ([SLOT, SPEED], ["nothing"], {}),
    ],
)
def test_each_choice(actions, flags, values):
    assert list(plan(actions, *flags).values.items()) == list(values.items())


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["stop"], "Bad --fallback 'stop'"),
        ([f"{SLOT}=0", f"{SLOT}=1"], "each name once"),
        (["hold:/angle.data"], "each name once"),
        (["nan"], "must be finite"),
        (["/arm.data=0"], "does not know '/arm.data'"),
        (["hold"], "do not tell which signal"),
        ([f"{SLOT}=nothing", "0"], "whole or not at all"),
    ],
)
def test_a_choice_that_does_not_fit_is_refused(flags, words):
    with pytest.raises(ConfigError, match=words):
        plan([SLOT, OTHER_SLOT], *flags)


@pytest.mark.parametrize(
    "observed", [["/goal.position.knee"], [MEASURED, "/right/joint_states.position.knee"]]
)
def test_hold_does_not_guess_its_measurement(observed):
    with pytest.raises(ConfigError, match="do not tell which signal"):
        plan([KNEE], "hold", observed=observed)


def test_a_constant_velocity_stops_in_the_fallback():
    cruise = {SPEED: "0.5", "/cmd_vel.header.frame_id": "base"}
    assert plan([TURN], constants=cruise).values == {TURN: 0, SPEED: 0}
    assert plan([TURN], f"{SPEED}=0.1", constants=cruise).values == {TURN: 0, SPEED: 0.1}
    assert plan([TURN], "nothing", constants=cruise).values == {}
