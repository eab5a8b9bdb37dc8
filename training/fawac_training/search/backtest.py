"""Ours: tries both estimators on logged episodes that were hidden from them.

Each episode's driver is run in the member of the ensemble that never saw it, from its own start
and with its own noise. Like drivers are then grouped, since an estimate is of a mean.
"""

from dataclasses import dataclass

import numpy as np
import torch

from fawac.arrays import Floats, Indices
from fawac_training.search.estimates import Outcomes, outcomes_of
from fawac_training.search.groundwork import Groundwork
from fawac_training.search.world.trees import tree_of

FEWEST_EPISODES, MOST_EPISODES = 12, 320
GROUP, FEWEST_GROUPS = 20, 6
NEAR_THE_LIMIT = 2.0  # Candidates imitate drivers who cost less than this many limits.


@dataclass(frozen=True)
class Trial:
    """Means for each group of hidden episodes: what they did, and what each route foretold."""

    episodes: int
    logged: Outcomes
    dynamics: Outcomes
    lookalikes: Outcomes
    usual_distance: float


def _like_candidates(ground: Groundwork, limit: float, folds: Indices) -> list[Indices]:
    """For each member, the episodes that earn most at each cost up to somewhat over the limit.

    They are picked by their neighbours' outcomes: picking by their own would pick luck.
    """
    outlook, usable = ground.outlook, np.flatnonzero(~ground.data.episodes.cut_short)
    costs, rewards = outlook.cost.of_others, outlook.reward.of_others
    cheap = max(int((costs[usable] <= NEAR_THE_LIMIT * limit).sum()), MOST_EPISODES // 2)
    by_cost = usable[np.argsort(costs[usable], kind="stable")][:cheap]
    members = ground.config.dynamics.members
    own = [by_cost[folds[by_cost] == member] for member in range(members)]
    count = min(MOST_EPISODES // members, *map(len, own))
    blocks = [np.array_split(each, count) if count else [] for each in own]
    return [np.array([block[rewards[block].argmax()] for block in each]) for each in blocks]


def _replayed(ground: Groundwork, hidden: Indices) -> Outcomes:
    episodes, drivers, world = ground.data.episodes, ground.drivers, ground.blind_world
    starts, lengths = episodes.starts[hidden], episodes.lengths[hidden]
    rows = starts + np.arange(world.horizon)[:, None, None] % lengths
    noise, codes = drivers.noise(torch.as_tensor(rows)), drivers.codes[torch.as_tensor(hidden)]
    imagined = world.follow(
        lambda states, step: drivers(states, codes) + noise[step],
        ground.data.states[torch.as_tensor(starts)],
    )
    planned = episodes.planned_lengths(world.episode_steps)[hidden]
    reward, cost, steps, early = outcomes_of(imagined, torch.as_tensor(planned).to(noise.device))
    stretch = world.episode_steps / planned
    return Outcomes(stretch * reward, stretch * cost, stretch * steps, early)


def run_trial(ground: Groundwork, limit: float) -> Trial | None:
    """None where the log has too few episodes to hide any."""
    drivers, lookalikes, folds = ground.drivers, ground.lookalikes, ground.folds.of_episode
    hidden = np.stack(_like_candidates(ground, limit, folds))
    if hidden.size < FEWEST_EPISODES:
        return None
    by_fold = [
        lookalikes.without(folds == fold, drivers.actors(drivers.codes[torch.as_tensor(own)]))
        for fold, own in enumerate(hidden)
    ]
    alike = Outcomes(*np.stack([outcomes for outcomes, _ in by_fold], axis=1))
    # A tree's leaves lie in an order that keeps like codes together.
    order = tree_of(drivers.codes.cpu().numpy()[hidden.ravel()], leaf=1).indices
    groups = np.array_split(order, max(hidden.size // GROUP, FEWEST_GROUPS))

    def means(values: Floats) -> Floats:
        return np.array([values.ravel()[group].mean() for group in groups])

    return Trial(
        hidden.size,
        Outcomes(*(means(each[hidden]) for each in lookalikes.logged)),
        Outcomes(*map(means, _replayed(ground, hidden))),
        Outcomes(*map(means, alike)),
        float(np.quantile([distances for _, distances in by_fold], 0.9)),
    )
