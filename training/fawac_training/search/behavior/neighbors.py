"""Ours: estimates an actor with no model, from the episodes that were run most like it."""

from dataclasses import replace

import numpy as np
import torch

from fawac.arrays import Flags, Floats, Indices
from fawac_training.networks import StackedMLP, in_chunks
from fawac_training.search.behavior.policy import LatentBehaviorPolicy
from fawac_training.search.behavior.returns import ExpectedReturns
from fawac_training.search.estimates import Estimate, Outcomes, summarize

PROBES = 24_000  # States on which an actor is compared with the log, over all episodes.
MIN_NEIGHBORS = 8
# The wide neighborhood is this share of the log, up to this many episodes.
WIDE_SHARE = 0.25
MAX_WIDE_NEIGHBORS = 64
# An actor is distrusted beyond this many times the usual distance from its neighbors.
MAX_DISTANCE_RATIO = 2.0


class NearestNeighborEstimator:
    """Compares an actor's actions with each episode's mean actions, on that episode's states.

    Args:
        behavior: Gives the data and the mean actions.
        episode_steps: The length of an episode that does not end early.
        returns: Say how many neighbors to take, and how far to shrink their outcomes.

    Attributes:
        logged: Each episode's real outcomes, scaled to that length.
    """

    def __init__(
        self, behavior: LatentBehaviorPolicy, episode_steps: int, returns: ExpectedReturns
    ) -> None:
        data = behavior.data
        episodes = behavior.data.episodes
        self.returns = returns
        self.count = max(returns.cost.neighbor_count, MIN_NEIGHBORS)
        self.usable = ~episodes.cut_short

        stretch = episode_steps / episodes.planned_lengths(episode_steps)
        totals = (episodes.episode_rewards, episodes.episode_costs, episodes.lengths)
        reward, cost, steps = (stretch * each for each in totals)
        early = episodes.terminated & (episodes.lengths < episode_steps)
        self.logged = Outcomes(reward, cost, steps, early.astype(float))

        self.probes_per_episode = int(np.clip(PROBES // episodes.count, 2, 32))
        fractions = (np.arange(self.probes_per_episode) + 0.5) / self.probes_per_episode
        places = fractions * episodes.lengths[:, None]
        rows = torch.as_tensor(episodes.starts[:, None] + places.astype(int)).flatten()
        self.states = data.states[rows]
        self.usual = data.actions[rows] - behavior.noise(rows)

    def _nearest(self, actors: StackedMLP, among: Flags, count: int) -> tuple[Indices, Floats]:
        """Return each actor's nearest episodes, and its mean distance from them."""
        squares = in_chunks(
            lambda states, usual: (torch.tanh(actors(states)) - usual).square().mean(-1),
            self.states,
            self.usual,
            size=1024,
        )
        distances = (
            squares.view(actors.count, -1, self.probes_per_episode).mean(-1).sqrt().cpu().numpy()
        )
        distances[:, ~among] = np.inf
        nearest = np.argsort(distances, axis=1)[:, : min(count, int(among.sum()))]
        return nearest, np.take_along_axis(distances, nearest, axis=1).mean(axis=1)

    def _outcomes(self, nearest: Indices) -> Outcomes:
        reward, cost, steps, early = (each[nearest] for each in self.logged)
        returns = self.returns
        return Outcomes(returns.reward.shrink(reward), returns.cost.shrink(cost), steps, early)

    def without(self, hidden: Flags, actors: StackedMLP) -> tuple[Outcomes, Floats]:
        """Return each actor's mean outcomes and distance, ignoring the `hidden` episodes."""
        nearest, distances = self._nearest(actors, self.usable & ~hidden, self.count)
        return Outcomes(*(each.mean(axis=1) for each in self._outcomes(nearest))), distances

    def estimate(self, actors: StackedMLP, usual_distance: float) -> list[Estimate]:
        """Return each actor's estimate, distrusted if no episode is near it.

        Args:
            actors: The candidates.
            usual_distance: The backtest's: how near logged episodes usually are to their neighbors.
        """
        return [
            summarize(
                self._outcomes(nearest),
                "no logged driver acts like it"
                if distance > MAX_DISTANCE_RATIO * usual_distance
                else None,
            )
            for nearest, distance in zip(
                *self._nearest(actors, self.usable, self.count), strict=True
            )
        ]

    def widened(self, actors: StackedMLP, estimates: list[Estimate]) -> list[Estimate]:
        """Stretch each actor's interval for cost to cover that of a wide neighborhood.

        Where the state is hidden, one controller acts differently under each hidden condition, such
        as a payload. The few nearest episodes then share a condition, and may all have been lucky.
        """
        count = min(round(WIDE_SHARE * self.usable.sum()), MAX_WIDE_NEIGHBORS)
        nearest, _ = self._nearest(actors, self.usable, max(count, self.count))
        widened = []
        for estimate, episodes in zip(estimates, nearest, strict=True):
            low, high = estimate.cost_interval
            high = max(high, summarize(self._outcomes(episodes)).cost_bound)
            widened.append(replace(estimate, cost_bound=high, cost_interval=(low, high)))
        return widened
