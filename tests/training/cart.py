"""A plant with known answers: a cart whose speed follows the throttle, and earns that speed."""

from dataclasses import replace

import numpy as np

from fawac.data.episodes import join, one_episode
from fawac.data.reader import Dataset
from fawac_training.config import load_config
from fawac_training.networks import mlp

STEPS = 30
SMALL = {"hidden": 24, "batch": 128, "steps": 400}


def settings(**more):
    stages = dict.fromkeys(("critics", "actors", "dynamics"), SMALL)
    stages |= dict.fromkeys(("multiplier", "monitor"), SMALL | {"steps": 50})
    return load_config(
        **{"variants": ["p"], "action_low": [-1], "action_high": [1], "rounds": 0} | stages | more
    )


def steady(throttle):
    """An actor that holds one throttle."""
    actor = mlp(1, 1, 8, 1).requires_grad_(False)
    weight, bias = actor.layers()[-1]
    weight.zero_()
    bias.fill_(np.arctanh(throttle))
    return actor


def speeding(speed, rng):
    return 4 * max(speed - 0.2, 0)


def drive(throttle, rng, cost=speeding, falls_at=np.inf):
    speeds, actions, costs = [rng.uniform(-0.1, 0.1)], [], []
    while len(actions) < STEPS and speeds[-1] < falls_at:
        actions.append(np.clip(throttle(speeds[-1]), -1, 1))
        speeds.append((speeds[-1] + actions[-1]) / 2 + rng.normal(0, 0.01))
        costs.append(cost(speeds[-1], rng))
    states, actions = np.c_[speeds], np.c_[actions]
    return one_episode(states, actions, speeds[1:], costs, terminated=speeds[-1] >= falls_at)


def with_two_costs(dataset):
    """`speeding` grows past a speed of 0.2, and `strain` is 1 at a throttle over 0.4."""
    episodes = dataset.episodes
    columns = np.column_stack([episodes.costs, episodes.actions[:, 0] > 0.4]).astype(np.float32)
    return replace(dataset, episodes=episodes.with_costs(["speeding", "strain"], columns))


def logged(throttles, **plant):
    """One episode a throttle, held with some noise."""
    rng = np.random.default_rng(0)
    episodes = [drive(lambda _, t=t: t + rng.normal(0, 0.1), rng, **plant) for t in throttles]
    return Dataset("cart", join(episodes), None)
