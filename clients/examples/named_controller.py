"""Drives the conveyor in the names of its bags: python named_controller.py [HOST:PORT]."""

import sys

from conveyor import STEPS, Conveyor

from fawac.arrays import Floats
from fawac_client import Client, FixedAction

MOTOR = "/command.effort.motor"
FAN = "/command.effort.fan"
IDLE_WITH_FULL_FAN = FixedAction({MOTOR: 2, FAN: 10})
EPISODES = 5


def sensed(state: Floats) -> dict[str, float]:
    return {"/joints.velocity.belt": state[0], "/motor.temperature": state[1]}


belt = Conveyor()
address = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:50051"
with Client(address, robot_id="belt-1", deadline=0.25, fallback=IDLE_WITH_FULL_FAN) as client:
    for episode in range(EPISODES):
        state, _ = belt.reset(seed=1000 + episode)
        reward = cost = None
        spent = {"heat": 0.0, "noise": 0.0}
        in_danger = 0
        for _ in range(STEPS):
            decision = client.act(sensed(state), reward, cost)
            in_danger += not decision.feasible or decision.out_of_distribution
            action = decision.action_by_name
            state, reward, _, _, info = belt.step([action[MOTOR], action[FAN]])
            cost = info["costs"]
            spent = {name: total + cost[name] for name, total in spent.items()}
        client.end_episode(reward, cost, sensed(state))
        print(
            f"Heat {spent['heat']:.2f}, noise {spent['noise']:.0f}; {state[0]:.0f} rpm at the end; "
            f"{in_danger} steps flagged."
        )
