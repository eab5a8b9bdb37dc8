"""A plant that needs a memory: a tank whose inflow arrives late, and whose leak is not measured."""

import gymnasium
import numpy as np

from fawac.data.episodes import join, one_episode
from fawac.data.reader import Dataset

STEPS = 50
ENV = "tests.training.tank:Tank-v0"


class Tank(gymnasium.Env):
    """It earns for holding the level at 0, and a step costs 1 above 0.5."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float32)
    action_space = gymnasium.spaces.Box(-1.0, 1.0, (1,), np.float32)

    def __init__(self, delay=3, largest_leak=0.6):
        self.delay, self.largest_leak = delay, largest_leak

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.leak = self.np_random.uniform(-1, 1) * self.largest_leak
        self.level = self.np_random.uniform(-0.3, 0.3)
        self.pipe = [0.0] * self.delay
        return np.float32([self.level]), {}

    def step(self, action):
        self.pipe.append(float(action[0]))
        self.level += 0.2 * (self.pipe.pop(0) - self.leak - self.level)
        self.level += self.np_random.normal(0, 0.002)
        reward = float(np.exp(-8 * abs(self.level)))
        return np.float32([self.level]), reward, False, False, {"cost": float(self.level > 0.5)}


gymnasium.register("Tank-v0", Tank, max_episode_steps=STEPS)


def run(tank, controller, seed):
    observations, actions, rewards, costs = [tank.reset(seed=seed)[0]], [], [], []
    for _ in range(STEPS):
        actions.append(controller(observations[-1]))
        observation, reward, _, _, info = tank.step(actions[-1])
        observations.append(observation)
        rewards.append(reward)
        costs.append(info["cost"])
    return one_episode(observations, actions, rewards, costs, terminated=False)


def pi_controller(rng, noise, variety):
    gain, integral_gain = np.array([0.6, 0.12]) * (1 + variety * rng.uniform(-1, 1, 2))
    integral = 0.0

    def act(observation):
        nonlocal integral
        integral -= integral_gain * observation[0]
        return np.clip([integral - gain * observation[0] + rng.normal(0, noise)], -1, 1)

    return act


def logged(episodes=120, noise=0.08, variety=0.4, **plant):
    rng, tank = np.random.default_rng(0), Tank(**plant)
    runs = [run(tank, pi_controller(rng, noise, variety), seed) for seed in range(episodes)]
    return Dataset("tank", join(runs), None)
