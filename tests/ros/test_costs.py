"""The node works out named costs, and `previous`, just as the reader does for a log."""

import numpy as np
import pytest

from fawac.data.mapping.file import Map
from fawac.data.reader import read_arrays
from fawac.data.signals import SECOND
from fawac.errors import ConfigError
from fawac.names import Names
from fawac.v1.policy_pb2 import Policy
from fawac_client.decision import Decision
from fawac_client.ros.controller import Controller
from fawac_client.ros.signal_map import SignalMap
from tests.ros.test_hold import Reading

SPEED, COMMAND = "/speed.data", "/command.data"
NAMES = Names((SPEED, "last_command"), (COMMAND,))
MAP = Map(
    observation=NAMES.observation,
    action=NAMES.action,
    computed={
        "last_command": f"previous(`{COMMAND}`)",
        "change": f"`{SPEED}` - previous(`{SPEED}`)",
    },
    reward="change",
    cost={
        "jerk": "abs(change - previous(change))",
        "swerve": f"abs(`{COMMAND}` - previous(`{COMMAND}`))",
    },
    timeout="/done.data",
)


class Robot:
    """A client that gives the logged commands, and keeps what it is told."""

    def __init__(self, commands):
        self.commands, self.observations, self.outcomes = iter(commands), [], []

    def act(self, observation, reward, cost, applied_action):
        self.observations.append(observation)
        if cost is not None:
            self.outcomes.append([reward, cost["jerk"], cost["swerve"]])
        return Decision(np.float32([next(self.commands)]), "server", action_names=NAMES.action)

    def end_episode(self, reward, cost, **_):
        self.outcomes.append([reward, cost["jerk"], cost["swerve"]])


def test_each_step_earns_and_costs_what_its_row_does():
    speeds, commands = np.random.default_rng(0).uniform(0, 1, (2, 12)).round(2)
    done = np.arange(12) % 6 == 5
    logged = read_arrays({SPEED: speeds, COMMAND: commands, "/done.data": done}, None, MAP).episodes

    robot = Robot(commands)
    signal_map = SignalMap(MAP, NAMES, "p", cost_names=["jerk", "swerve"])
    controller = Controller(robot, Policy(action_names=[COMMAND]), signal_map, {COMMAND: 0}, SECOND)
    controller.cache.record("/command", Reading(0.0), 0)
    for step in range(12):
        now = step * SECOND
        controller.cache.record("/speed", Reading(speeds[step]), now)
        controller.cache.record("/done", Reading(float(done[step])), now)
        controller.step(
            now,
            lambda sent, now=now: controller.cache.record("/command", Reading(sent[COMMAND]), now),
        )

    expected = np.column_stack([logged.rewards, logged.cost_columns])
    np.testing.assert_allclose(robot.outcomes, expected, atol=1e-6)
    seen = np.array([each["last_command"] for each in robot.observations])
    later = logged.step_numbers > 0  # A log's first row has its own command, which is yet to come.
    np.testing.assert_allclose(seen[later], logged.observations[later, 1], atol=1e-6)


def test_a_map_without_one_of_the_policys_costs_is_refused():
    with pytest.raises(ConfigError, match="has a limit on 'tip', and the map has no such cost"):
        SignalMap(MAP, NAMES, "p", cost_names=["jerk", "tip"])
