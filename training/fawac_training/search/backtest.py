"""Ours: tries both estimators on logged episodes that were hidden from them.

Each episode's driver is run in the member of the ensemble that never saw it, from its own start
and with its own noise. Like drivers are then grouped, since an estimate is of a mean.
"""

from dataclasses import dataclass

import numpy as np
import torch

from fawac.arrays import Flags, Floats, Indices
from fawac_training.search.behavior.replay import BehaviorReplay
from fawac_training.search.behavior.returns import ExpectedReturns
from fawac_training.search.context import TrainingContext
from fawac_training.search.estimates import MAX_FAR_SHARE, Outcomes, far_shares, outcomes_of

FEWEST_EPISODES, MOST_EPISODES = 12, 320
GROUP, FEWEST_GROUPS = 20, 6
RARE_FAR_SHARE = (
    0.1  # So few are left out, as one would swamp its group. More are the dynamics' way.
)
NEAR_THE_LIMIT = 2.0  # Candidates imitate drivers who cost less than this many limits.


@dataclass(frozen=True)
class BacktestResult:
    """Means for each group of hidden episodes: what they did, and what each route foretold."""

    episodes: int
    logged: Outcomes
    dynamics: Outcomes
    neighbors: Outcomes
    usual_distance: float


def _like_candidates(context: TrainingContext, limit: float, folds: Indices) -> list[Indices]:
    """For each member, the episodes that earn most at each cost up to somewhat over the limit.

    They are picked by their neighbours' outcomes: picking by their own would pick luck.
    """
    returns, usable = context.returns, np.flatnonzero(~context.data.episodes.cut_short)
    costs, rewards = returns.cost.neighbor_mean, returns.reward.neighbor_mean
    cheap = max(int((costs[usable] <= NEAR_THE_LIMIT * limit).sum()), MOST_EPISODES // 2)
    by_cost = usable[np.argsort(costs[usable], kind="stable")][:cheap]
    members = context.config.dynamics.members
    own = [by_cost[folds[by_cost] == member] for member in range(members)]
    count = min(MOST_EPISODES // members, *map(len, own))
    blocks = [np.array_split(each, count) if count else [] for each in own]
    return [np.array([block[rewards[block].argmax()] for block in each]) for each in blocks]


def _replayed(context: TrainingContext, hidden: Indices) -> tuple[Outcomes, Flags]:
    """Also which strayed, as a candidate may not."""
    episodes, world = context.data.episodes, context.holdout_model
    starts = context.data.states[torch.as_tensor(episodes.starts[hidden])]
    rollouts = world.rollout(BehaviorReplay(context.behavior, hidden, world.horizon), starts)
    planned = episodes.planned_lengths(world.episode_steps)[hidden]
    reward, cost, steps, early = outcomes_of(rollouts, torch.as_tensor(planned).to(starts.device))
    stretch = world.episode_steps / planned
    went_far = (far_shares(rollouts) > MAX_FAR_SHARE).cpu().numpy()
    return Outcomes(stretch * reward, stretch * cost, stretch * steps, early), went_far


def _groups(returns: ExpectedReturns, hidden: Indices, counted: Indices) -> list[Indices]:
    """Places in `hidden`: bands of like cost, each parted into those that earn less and more."""
    costs, rewards = returns.cost.neighbor_mean[hidden], returns.reward.neighbor_mean[hidden]
    count = max(len(counted) // GROUP, FEWEST_GROUPS)
    bands = np.array_split(counted[np.argsort(costs[counted], kind="stable")], count // 2)
    return [half for band in bands for half in np.array_split(band[np.argsort(rewards[band])], 2)]


def run_backtest(context: TrainingContext, limit: float) -> BacktestResult | None:
    """None where the log has too few episodes to hide any."""
    behavior, neighbors, folds = context.behavior, context.neighbors, context.folds.of_episode
    hidden = np.stack(_like_candidates(context, limit, folds))
    if hidden.size < FEWEST_EPISODES:
        return None
    by_fold = [
        neighbors.without(folds == fold, behavior.actors(behavior.codes[torch.as_tensor(own)]))
        for fold, own in enumerate(hidden)
    ]
    alike = Outcomes(*np.stack([outcomes for outcomes, _ in by_fold], axis=1))
    replayed, went_far = _replayed(context, hidden)
    counted = np.flatnonzero(~went_far | (went_far.mean() > RARE_FAR_SHARE))
    groups = _groups(context.returns, hidden.ravel(), counted)

    def means(values: Floats) -> Floats:
        return np.array([values.ravel()[group].mean() for group in groups])

    return BacktestResult(
        sum(map(len, groups)),
        Outcomes(*(means(each[hidden]) for each in neighbors.logged)),
        Outcomes(*map(means, replayed)),
        Outcomes(*map(means, alike)),
        float(np.quantile([distances for _, distances in by_fold], 0.9)),
    )
