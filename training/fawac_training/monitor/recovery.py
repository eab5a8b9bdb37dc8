"""Ours: the actor that the shield hands over to, chosen for the least cost from risky states."""

import torch

from fawac.bundle.runtime import RISK_STEPS
from fawac_training.config import ActorConfig
from fawac_training.networks import StackedMLP
from fawac_training.search.groundwork import Groundwork
from fawac_training.search.recipes import Prior, Recipe

STARTS_PER_MEMBER = 24
# Standing still is often the cheapest of all, but the shield may be in charge for long.
REWARD_WORTH_THE_LIMIT = 0.5  # As a share of the range of rewards in the data.


def recovery_actor(ground: Groundwork) -> StackedMLP:
    limit, world = ground.config.cost_limit, ground.world
    recipes = [
        Recipe("t", temperature, prior=Prior(multiple * limit, top))
        for multiple, top in ((0.0, 0.3), (0.5, 0.3), (2.0, 0.3))
        for temperature in (2.0, 0.7)
    ]
    # It runs on every call, so it stays small even where the actor is large.
    usual, given = ActorConfig(), ground.config.actors
    fit = usual if given.hidden > usual.hidden else given
    actors = ground.actors("recovery actors", recipes, fit)

    ground.fitter.reseed("recovery")
    episodes = ground.data.episodes
    risky = torch.as_tensor(episodes.cost_within(RISK_STEPS)).nonzero()[:, 0]
    starts = world.first_states(STARTS_PER_MEMBER)
    if len(risky):
        rows = risky[torch.randint(len(risky), starts.shape[:2])]
        starts = torch.cat([starts, ground.data.states[rows]], dim=1)
    imagined = world.run(actors, starts)
    cost, reward = (
        imagined.total(each).mean((0, 2)) for each in (imagined.costs, imagined.rewards)
    )
    span = max(float(episodes.episode_rewards.max() - episodes.episode_rewards.min()), 1e-12)
    harm = cost / max(limit, 1e-12) - reward / span / REWARD_WORTH_THE_LIMIT
    return actors.members([int(harm.argmin())])
