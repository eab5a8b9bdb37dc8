"""Runs the conveyor under its thermostat, with fawac beside it.

    python own_controller.py [HOST:PORT] [EPISODES]

The loop is the same whether fawac only watches, or gives some episodes to a policy.
"""

import sys
from collections import Counter

import numpy as np
from conveyor import STEPS, Conveyor, thermostat

from fawac.arrays import Floats
from fawac_client import Client, OwnAction

MOTOR = "/command.effort.motor"
FAN = "/command.effort.fan"


def sensed(state: Floats) -> dict[str, float]:
    return {"/joints.velocity.belt": state[0], "/motor.temperature": state[1]}


belt = Conveyor()
rng = np.random.default_rng()
address = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:50051"
episodes = int(sys.argv[2]) if len(sys.argv) > 2 else 20
drivers: Counter[str] = Counter()
with Client(address, robot_id="belt-1", deadline=0.25, fallback=OwnAction()) as client:
    for _ in range(episodes):
        state, _ = belt.reset()
        reward = cost = None
        for _ in range(STEPS):
            volts, watts = thermostat(state, rng)
            decision = client.act(
                sensed(state), reward, cost, own_action={MOTOR: volts, FAN: watts}
            )
            action = decision.action_by_name
            state, reward, _, _, info = belt.step([action[MOTOR], action[FAN]])
            cost = info["costs"]
        client.end_episode(reward, cost, sensed(state))
        driver = "the thermostat" if decision.is_own_action else decision.policy
        drivers[f"the fallback: {decision.error}" if decision.error else driver] += 1
for driver, count in drivers.items():
    print(f"{count} episodes were driven by {driver}.")
