"""Ours: estimates an actor with no model, from the episodes that were run most like it."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fawac.arrays import Flags, Floats, Indices
from fawac_training.networks import StackedMLP, in_chunks
from fawac_training.rate_limits import RateLimits
from fawac_training.search.behavior.policy import LatentBehaviorPolicy
from fawac_training.search.behavior.returns import ExpectedReturns, wide_neighborhood
from fawac_training.search.estimates import Estimate, Outcomes, summarize

PROBES = 24_000  # States on which an actor is compared with the log, over all episodes.
MIN_NEIGHBORS = 8
# An actor is distrusted beyond this many times the usual distance from its neighbors.
MAX_DISTANCE_RATIO = 2.0


class NearestNeighborEstimator:
    """Compares an actor's actions with each episode's mean actions, on that episode's states.

    Args:
        behavior: Gives the data and the mean actions.
        episode_steps: The length of an episode that does not end early.
        returns: Say how many neighbors to take, and how far to shrink their outcomes.
        rate_limits: A candidate's actions are held to these, from the logged action before.

    Attributes:
        logged: Each episode's real outcomes, scaled to that length.
    """

    def __init__(
        self,
        behavior: LatentBehaviorPolicy,
        episode_steps: int,
        returns: ExpectedReturns,
        rate_limits: RateLimits | None = None,
    ) -> None:
        data = behavior.data
        episodes = behavior.data.episodes
        self.returns = returns
        self.count = max(returns.cost.neighbor_count, MIN_NEIGHBORS)
        self.wide_count = max(wide_neighborhood(episodes), self.count)
        self.usable = ~episodes.cut_short

        stretch = episode_steps / episodes.planned_lengths(episode_steps)
        reward = stretch * episodes.episode_rewards
        cost = returns.limits.measure(stretch[:, None] * episodes.cost_totals)
        steps = stretch * episodes.lengths
        early = episodes.terminated & (episodes.lengths < episode_steps)
        self.logged = Outcomes(reward, cost, steps, early.astype(float))

        self.probes_per_episode = int(np.clip(PROBES // episodes.count, 2, 32))
        fractions = (np.arange(self.probes_per_episode) + 0.5) / self.probes_per_episode
        places = fractions * episodes.lengths[:, None]
        rows = torch.as_tensor(episodes.starts[:, None] + places.astype(int)).flatten()
        self.states = data.states[rows]
        self.usual = data.actions[rows] - behavior.noise(rows)
        self._rate_limits = rate_limits
        self._last_actions = data.actions[rows - 1]
        self._is_first = torch.as_tensor(episodes.step_numbers == 0, device=data.device)[rows]

    def _nearest(
        self, actors: StackedMLP, among: Flags, count: int, is_logged: bool = False
    ) -> tuple[Indices, Floats]:
        """Return each actor's nearest episodes, and its mean distance from them.

        An actor that `is_logged` stands for one of the log's controllers, and has no rate limits.
        """

        def squared_errors(states: Tensor, usual: Tensor, last: Tensor, is_first: Tensor) -> Tensor:
            actions = torch.tanh(actors(states))
            if self._rate_limits and not is_logged:
                actions = self._rate_limits(actions, last, is_first)
            return (actions - usual).square().mean(-1)

        probes = (self.states, self.usual, self._last_actions, self._is_first)
        squares = in_chunks(squared_errors, *probes, size=1024)
        distances = (
            squares.view(actors.count, -1, self.probes_per_episode).mean(-1).sqrt().cpu().numpy()
        )
        distances[:, ~among] = np.inf
        nearest = np.argsort(distances, axis=1)[:, : min(count, int(among.sum()))]
        return nearest, np.take_along_axis(distances, nearest, axis=1).mean(axis=1)

    def _outcomes(self, nearest: Indices) -> Outcomes:
        reward, cost, steps, early = (each[nearest] for each in self.logged)
        returns = self.returns
        costs = [each.shrink(cost[..., k]) for k, each in enumerate(returns.costs)]
        return Outcomes(returns.reward.shrink(reward), np.stack(costs, axis=-1), steps, early)

    def similar_episodes(self, actor: StackedMLP) -> Flags:
        """Mark the episodes of the `wide_neighborhood` of one actor."""
        nearest, _ = self._nearest(actor, self.usable, self.wide_count)
        return np.isin(np.arange(len(self.usable)), nearest)

    def without(self, hidden: Flags, actors: StackedMLP) -> tuple[Outcomes, Floats]:
        """Return each actor's mean outcomes and distance, ignoring the `hidden` episodes."""
        nearest, distances = self._nearest(
            actors, self.usable & ~hidden, self.count, is_logged=True
        )
        return Outcomes(*(each.mean(axis=1) for each in self._outcomes(nearest))), distances

    def estimate(
        self, actors: StackedMLP, usual_distance: float, has_hidden_state: bool = False
    ) -> list[list[Estimate]]:
        """Return each actor's estimate for each cost, distrusted if no episode is near it.

        Args:
            actors: The candidates.
            usual_distance: The backtest's: how near logged episodes usually are to their neighbors.
            has_hidden_state: Whether each cost is at least that of a `wide_neighborhood`.
        """
        count = self.wide_count if has_hidden_state else self.count
        wide, _ = self._nearest(actors, self.usable, count)
        narrow, distances = self._nearest(actors, self.usable, self.count)

        estimates = []
        for near, many, distance in zip(narrow, wide, distances, strict=True):
            is_far = distance > MAX_DISTANCE_RATIO * usual_distance
            distrust = "no logged driver acts like it" if is_far else None
            pairs = zip(self._outcomes(near).by_cost(), self._outcomes(many).by_cost(), strict=True)
            estimates.append([_covering(summarize(a, distrust), summarize(b)) for a, b in pairs])
        return estimates


def _covering(estimate: Estimate, wide: Estimate) -> Estimate:
    """Return an estimate whose cost and its interval reach as high as a wider neighborhood's."""
    low, high = estimate.cost_interval
    high = max(high, wide.cost_bound)
    cost = max(estimate.cost, wide.cost)
    return replace(
        estimate, cost=cost, cost_bound=high, cost_interval=(low, high), episodes=wide.episodes
    )
