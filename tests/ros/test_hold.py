"""Holding a measured position, on a clock that the test turns."""

import math
from dataclasses import dataclass

import numpy as np
import pytest

from fawac.data.mapping.file import Map
from fawac.data.signals import SECOND
from fawac.errors import ConfigError
from fawac.names import Names
from fawac.v1.policy_pb2 import Policy
from fawac_client.decision import Decision
from fawac_client.ros.controller import ERROR, OK, Controller, Status
from fawac_client.ros.publishing.fallback_plan import Hold, held_signals
from fawac_client.ros.signal_map import SignalMap

ARM, SPEED = ACTIONS = ("/arm.data[0]", "/cmd_vel.linear.x")
POLICYS_ACTION = {ARM: 9, SPEED: 9}


@dataclass
class Reading:
    data: float


class Robot:
    """A controller that holds twice `/angle`, with its client. A step takes a second."""

    def __init__(self, held="doubled"):
        fallback = {ARM: Hold(held), SPEED: 0.0}
        given = Map(reward="0", cost="0", computed={"doubled": "2 * `/angle.data`"})
        signal_map = SignalMap(given, Names(("/heat.data",), ACTIONS), "p", held_signals(fallback))
        self.controller = Controller(
            self, Policy(action_names=ACTIONS), signal_map, fallback, SECOND
        )
        self.now = 0
        self.source = "server"

    def act(self, observation, reward, cost, applied_action):
        self.applied = applied_action
        return Decision(np.full(2, 9.0), self.source, feasible=True, action_names=ACTIONS)

    def send(self, values):
        self.sent = values

    def step(self, seconds=1, **readings):
        self.now += seconds * SECOND
        for topic, value in readings.items():
            self.controller.cache.record(f"/{topic}", Reading(value), self.now)
        self.status = self.controller.step(self.now, self.send)
        return self.sent


def test_a_position_is_measured_once_each_time_that_the_fallback_begins():
    robot = Robot()
    assert robot.step(angle=1) == {ARM: 2, SPEED: 0}
    assert robot.step(angle=0.9) == {ARM: 2, SPEED: 0}
    assert robot.step(angle=3, heat=0) == POLICYS_ACTION
    assert robot.status.level == OK

    robot.source = "fixed"  # The server gave no answer.
    assert robot.step(angle=4, heat=0) == {ARM: 8, SPEED: 0}
    assert robot.applied is None
    assert robot.step(angle=3.9, heat=0) == {ARM: 8, SPEED: 0}
    assert robot.applied == {ARM: 8, SPEED: 0}


@pytest.mark.parametrize(
    ("before", "readings", "words"),
    [
        ({}, {}, "Waiting for '/angle.data'"),
        ({"angle": 1, "heat": 0}, {}, "'/angle.data' is stale"),
        ({"angle": 1, "heat": 0}, {"angle": math.nan}, "'/angle.data' is not a number"),
    ],
)
def test_without_a_sound_measurement_nothing_is_published_there(before, readings, words):
    robot = Robot()
    robot.step(**before)
    assert robot.step(seconds=60, heat=0, **readings) == {SPEED: 0}
    assert robot.status.level == ERROR
    assert f"Nothing is published on '/arm', which cannot be held: {words}" in robot.status.message
    assert robot.step(angle=5, heat=math.nan) == {ARM: 10, SPEED: 0}


def test_nothing_is_latched_without_a_clock_or_a_subscriber():
    robot = Robot()
    robot.step(angle=1, heat=0)
    robot.controller.fall_back(None, robot.send, Status(ERROR, ""))
    assert robot.sent == {SPEED: 0}

    robot.controller.fall_back(robot.now, robot.send, Status(ERROR, ""), undelivered=["/arm"])
    assert robot.step(angle=3, heat=math.nan) == {ARM: 6, SPEED: 0}


def test_a_command_is_no_measurement():
    with pytest.raises(ConfigError, match="not a measurement"):
        Robot(held="arm.data[0]")
