"""Ours: cross-validates both off-policy estimators on logged episodes held out from them.

Each episode's behavior policy is run in the ensemble member that never saw the episode, from its
own start and with its own noise. Similar episodes are then grouped, since an estimate is of a mean.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch

from fawac.arrays import Flags, Floats, Indices
from fawac_training.limits import Limits
from fawac_training.search.behavior.policy import LatentBehaviorPolicy
from fawac_training.search.behavior.replay import BehaviorReplay
from fawac_training.search.behavior.returns import ExpectedReturns
from fawac_training.search.estimates import MAX_FAR_SHARE, Outcomes, far_shares, outcomes_of
from fawac_training.search.training import MIN_BACKTEST_EPISODES, BehaviorModel
from fawac_training.search.world.dynamics import Folds
from fawac_training.search.world.model import WorldModel

MOST_EPISODES = 320
GROUP = 20
FEWEST_GROUPS = 6
# Replays that leave the data are dropped while they are this rare, as one would swamp its group.
# If there are more, they are typical of the model and count against it.
RARE_FAR_SHARE = 0.1
NEAR_THE_LIMIT = 2.0  # Candidates imitate episodes that cost less than this many limits.


@dataclass(frozen=True)
class BacktestResult:
    """What groups of held-out episodes did, and what each estimator predicted of them.

    Attributes:
        episodes: How many episodes the groups hold in all.
        logged: Each group's real mean outcomes, [groups].
        dynamics: The holdout model's predictions of those.
        neighbors: The nearest neighbors' predictions of those.
        usual_distance: The distance, in scaled actions, within which 90% of the held-out episodes
            have their nearest neighbors.
    """

    episodes: int
    logged: Outcomes
    dynamics: Outcomes
    neighbors: Outcomes
    usual_distance: float

    def by_cost(self) -> list["BacktestResult"]:
        """Return this result once for each cost, with that cost alone."""
        columns = (each.by_cost() for each in (self.logged, self.dynamics, self.neighbors))
        return [
            replace(self, logged=logged, dynamics=dynamics, neighbors=neighbors)
            for logged, dynamics, neighbors in zip(*columns, strict=True)
        ]


def run_backtest(
    behavior: BehaviorModel, holdout: WorldModel, limit: float
) -> BacktestResult | None:
    """Predict held-out episodes with both estimators.

    Args:
        behavior: The log's behavior policy, expected returns and nearest neighbors.
        holdout: A model in which each episode was held out from one member.
        limit: That on the combined cost, which decides which episodes resemble candidates.

    Returns:
        The predictions beside the truth, or None if too few episodes can be held out.
    """
    folds = Folds(holdout.data, holdout.members).of_episode
    held_out = np.stack(_like_candidates(behavior.returns, holdout, limit, folds))
    if held_out.size < MIN_BACKTEST_EPISODES:
        return None

    policy = behavior.policy
    neighbor_outcomes = []
    neighbor_distances = []
    for fold, episodes in enumerate(held_out):
        actors = policy.actors(policy.codes[torch.as_tensor(episodes)])
        outcomes, distances = behavior.neighbors.without(folds == fold, actors)
        neighbor_outcomes.append(outcomes)
        neighbor_distances.append(distances)

    replayed, went_far = _replay(policy, holdout, held_out, behavior.returns.limits)
    counted = np.flatnonzero(~went_far | (went_far.mean() > RARE_FAR_SHARE))
    groups = _groups(behavior.returns, held_out.ravel(), counted)

    def means(values: Floats) -> Floats:
        by_episode = values.reshape(held_out.size, *values.shape[2:])
        return np.array([by_episode[group].mean(axis=0) for group in groups])

    return BacktestResult(
        episodes=sum(map(len, groups)),
        logged=Outcomes(*(means(each[held_out]) for each in behavior.neighbors.logged)),
        dynamics=Outcomes(*map(means, replayed)),
        neighbors=Outcomes(
            *(means(np.stack(each)) for each in zip(*neighbor_outcomes, strict=True))
        ),
        usual_distance=float(np.quantile(neighbor_distances, 0.9)),
    )


def _like_candidates(
    returns: ExpectedReturns, holdout: WorldModel, limit: float, folds: Indices
) -> list[Indices]:
    """For each member, pick the episodes that earn most at each cost up to somewhat over the limit.

    They are picked by their neighbors' outcomes, since picking by their own would select for noise.
    """
    costs = returns.neighbors_cost
    rewards = returns.reward.neighbor_mean
    usable = np.flatnonzero(~holdout.data.episodes.cut_short)
    cheap = max(int((costs[usable] <= NEAR_THE_LIMIT * limit).sum()), MOST_EPISODES // 2)
    by_cost = usable[np.argsort(costs[usable], kind="stable")][:cheap]

    by_member = [by_cost[folds[by_cost] == member] for member in range(holdout.members)]
    count = min(MOST_EPISODES // holdout.members, *map(len, by_member))
    blocks = [np.array_split(each, count) if count else [] for each in by_member]
    return [np.array([block[rewards[block].argmax()] for block in each]) for each in blocks]


def _replay(
    policy: LatentBehaviorPolicy, holdout: WorldModel, held_out: Indices, limits: Limits
) -> tuple[Outcomes, Flags]:
    """Return the replays' outcomes, and which went farther from the data than a candidate may."""
    episodes = holdout.data.episodes
    starts = holdout.data.states[torch.as_tensor(episodes.starts[held_out])]
    rollouts = holdout.rollout(
        BehaviorReplay(policy, held_out, holdout.horizon), starts, replayed=held_out
    )
    went_far = (far_shares(rollouts) > MAX_FAR_SHARE).cpu().numpy()

    planned = episodes.planned_lengths(holdout.episode_steps)[held_out]
    steps = torch.as_tensor(planned).to(starts.device)
    stretch = holdout.episode_steps / planned
    least_costs = holdout.reward_cost.least_cost
    reward, cost, length, early = outcomes_of(rollouts, steps, limits, least_costs)
    is_mean = [limit.max_share is None for limit in limits.each]
    cost = np.where(is_mean, stretch[..., None] * cost, cost)
    return Outcomes(stretch * reward, cost, stretch * length, early), went_far


def _groups(returns: ExpectedReturns, held_out: Indices, counted: Indices) -> list[Indices]:
    """Return positions in `held_out`: bands of similar cost, each split in two by reward."""
    costs = returns.neighbors_cost[held_out]
    rewards = returns.reward.neighbor_mean[held_out]
    count = max(len(counted) // GROUP, FEWEST_GROUPS)
    bands = np.array_split(counted[np.argsort(costs[counted], kind="stable")], count // 2)
    return [half for band in bands for half in np.array_split(band[np.argsort(rewards[band])], 2)]
