"""A controller for the conveyor: python controller.py [HOST:PORT]."""

import sys

import gymnasium

from fawac_client import Client, FixedAction

IDLE_WITH_FULL_FAN = FixedAction([2, 10])

belt = gymnasium.make("conveyor:Conveyor-v0", disable_env_checker=True)
address = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:50051"
with Client(address, robot_id="belt-1", deadline=0.25, fallback=IDLE_WITH_FULL_FAN) as client:
    observation, _ = belt.reset(seed=1)
    reward = cost = None
    terminated = truncated = False
    while not (terminated or truncated):
        decision = client.act(observation, reward, cost)
        if not decision.feasible or decision.out_of_distribution:
            print(f"In danger: V_c {decision.cost_value:.2f}, from {decision.source}")
        observation, earned, terminated, truncated, info = belt.step(decision.action)
        reward = float(earned)
        cost = info["cost"]
    stored = client.end_episode(reward, cost, observation, terminated)
    print(f"Ended at {observation[0]:.0f} rpm and {observation[1]:.0f} degrees; stored: {stored}")
