"""What an actor earns and costs in an episode, with the uncertainty of that."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from fawac.arrays import Floats
from fawac.sim.rollout import Rollout
from fawac_training.networks import StackedMLP
from fawac_training.search.world.imagination import World

ACTION_OFFSET = 0.01  # Of the half range: an actor that only just avoids cost is not safe.
MODEL_MARGIN = 1.3  # Imagined costs ran up to this factor under real ones, beyond sampling error.
STRAY_GAPS = 2.0
MOST_STRAY_STEPS = 0.2


@dataclass(frozen=True)
class Estimate:
    reward: float
    cost: float
    cost_bound: float
    simulated: bool = False
    distrust: str | None = None


def _standard_error(values: Floats) -> float:
    return float(values.std(ddof=1) / np.sqrt(values.size))


def imagine(world: World, actors: StackedMLP, starts_per_member: int) -> list[Estimate]:
    """Off-policy estimates from the learned dynamics. All actors meet the same starts."""
    starts = world.first_states(starts_per_member)
    shape = (world.members, 1, starts_per_member, world.data.actions.shape[1])
    imagined = world.run(actors, starts, ACTION_OFFSET * torch.randn(shape).to(starts.device))
    stretch = world.episode_steps / world.horizon
    stray = imagined.total((imagined.gaps > STRAY_GAPS).float()) / imagined.alive.sum(0)
    by_actor = (
        each.transpose(0, 1).double().cpu().numpy()
        for each in (imagined.total(imagined.rewards), imagined.total(imagined.costs), stray)
    )
    estimates = []
    for rewards, costs, strays in zip(*by_actor, strict=True):
        # Members' means differ by more than sampling explains where the data leave doubt.
        error = max(_standard_error(costs), _standard_error(costs.mean(axis=1)))
        share = strays.mean()
        distrust = f"{share:.0%} of its steps are far from the data"
        estimates.append(
            Estimate(
                reward=stretch * float(rewards.mean()),
                cost=stretch * float(costs.mean()),
                cost_bound=stretch * (MODEL_MARGIN * float(costs.mean()) + 2 * error),
                distrust=distrust if share > MOST_STRAY_STEPS else None,
            )
        )
    return estimates


def measure(rollouts: Sequence[Rollout]) -> Estimate:
    rewards = np.array([rollout.reward for rollout in rollouts])
    costs = np.array([rollout.cost for rollout in rollouts])
    # Three errors, not two: costs are skewed, and the best of several is picked.
    bound = float(costs.mean()) + 3 * _standard_error(costs)
    return Estimate(float(rewards.mean()), float(costs.mean()), bound, simulated=True)
