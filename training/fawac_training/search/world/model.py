"""Ours: runs actors in the learned dynamics, to evaluate them with no simulator."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fawac.arrays import Floats, Indices
from fawac.data.episodes import Episodes
from fawac_training.batches import Transitions
from fawac_training.networks import StackedMLP
from fawac_training.rate_limits import RateLimiter, RateLimits
from fawac_training.search.world.dynamics import DynamicsEnsemble, RewardCostModel
from fawac_training.search.world.residuals import ResidualCorrector

# From [members, ..., size] states and the step's number.
BatchPolicy = Callable[[Tensor, int], Tensor]


def survival(ends: Tensor) -> Tensor:
    """Return the chance of reaching each step, from that of ending in each, [steps, ...]."""
    return torch.cat([torch.ones_like(ends[:1]), (1 - ends[:-1]).cumprod(0)])


def draw_costs(
    expected: Tensor, least: Tensor | float, random: torch.Generator | None = None
) -> Tensor:
    """Draw steps' costs with these means. One under the `least` that a step has is that, or 0.

    So they are all or nothing where the data's costs are, and "any cost" keeps its sense.
    """
    drawn = torch.rand(expected.shape, generator=random) < expected / least
    return expected.clamp(min=least) * drawn


@dataclass(frozen=True)
class ModelRollouts:
    """Rollouts of the world model. Each field is [steps, members, ...].

    Attributes:
        states: The standardized states, with one more axis. Empty unless they were asked for.
        actions: The scaled actions, likewise.
        rewards: Each step's expected reward.
        costs: Each step's expected costs, with that of an ending. It has one more axis, for those.
        ends: The chance that the step ends the episode.
        distances: How far the state was from the log, in usual distances.
        disagreements: How much the members disagreed about the step, in usual disagreements.
        alive: The chance that the episode gets as far as this step.
    """

    states: Tensor
    actions: Tensor
    rewards: Tensor
    costs: Tensor
    ends: Tensor
    distances: Tensor
    disagreements: Tensor
    alive: Tensor

    def total(self, per_step: Tensor) -> Tensor:
        """Return the expected sum over each episode of a value [steps, members, ...]."""
        return (self.alive * per_step).sum(0)

    def total_costs(self) -> Tensor:
        """Return each episode's expected total of each cost, [members, ..., K]."""
        return (self.alive[..., None] * self.costs).sum(0)


@dataclass(frozen=True)
class WorldModel:
    """A learned simulator, in as many versions as its ensemble has members.

    Attributes:
        data: The transitions that it learned from.
        dynamics: Predicts the next state.
        reward_cost: Predicts the reward, the cost and an ending.
        corrector: Ties each step to the nearest logged one.
        episode_steps: The length of an episode that does not end early.
        max_steps: The most steps in a rollout.
        max_data_distance: How far from the log a state may get, in usual distances.
        usual_disagreement: Among the members, on logged steps.
        rate_limits: These bound the actors that it runs, but not a `BatchPolicy`.
        residual_share: How much of the corrector's residual is added to each state.
        crash_distance: Where episodes can end early, one ends at a state this far from the log.
    """

    data: Transitions
    dynamics: DynamicsEnsemble
    reward_cost: RewardCostModel
    corrector: ResidualCorrector
    episode_steps: int
    max_steps: int
    max_data_distance: float
    usual_disagreement: float
    rate_limits: RateLimits | None = None
    residual_share: float = 1.0
    crash_distance: float = math.inf

    @property
    def members(self) -> int:
        """The size of the ensemble."""
        return self.dynamics.config.members

    @property
    def horizon(self) -> int:
        """The steps in a rollout."""
        return min(self.episode_steps, self.max_steps)

    def first_states(self, count: int) -> Tensor:
        """Draw states [members, count, obs] from those in which logged episodes begin."""
        starts = torch.as_tensor(self.data.episodes.starts)
        return self.data.states[starts[torch.randint(len(starts), (self.members, count))]]

    def disagreement(self, states: Tensor, actions: Tensor) -> Tensor:
        """Return the members' disagreement about steps [members, N, ...], where 1 is usual."""
        return self.dynamics.disagreement(states, actions) / self.usual_disagreement

    @torch.no_grad()
    def rollout(
        self,
        act: BatchPolicy,
        state: Tensor,
        keep_states: bool = False,
        replayed: Indices | None = None,
    ) -> ModelRollouts:
        """Run a policy for `horizon` steps, each start in its own member of the ensemble.

        Args:
            act: Gives scaled actions, which are clipped to [-1, 1].
            state: The starts, [members, ..., obs].
            keep_states: Whether to return the states and actions too, which takes much memory.
            replayed: For each start, the logged episode whose set points it follows. By default
                the start decides it.
        """
        grid = state.shape[:-1]
        size = state.shape[-1]
        alive = state.new_ones(grid)
        set_points = self.dynamics.set_points
        if set_points and replayed is None:
            replayed = set_points.episodes_for(state.flatten(1, -2))

        steps = []
        for step in range(self.horizon):
            flat, residual, cost_residual, distance = self.corrector.correction(
                state.flatten(1, -2), self.max_data_distance, self.residual_share
            )
            state = flat.view(*grid, size)
            action = act(state, step).clamp(-1, 1).flatten(1, -2)
            next_set_points = None if replayed is None else set_points.after(flat, replayed, step)
            after = self.dynamics(flat, action, next_set_points) + residual
            reward, cost, end = self.reward_cost(flat, action, after)
            if self.reward_cost.can_end:
                end = torch.where(distance > self.crash_distance, 1.0, end)
            cost = (cost + cost_residual).clamp(min=0) + self.reward_cost.ending_cost * end[
                ..., None
            ]

            kept = [state, action.view(*grid, -1)] if keep_states else [state.new_empty(0)] * 2
            others = (each.view(grid) for each in (end, distance, self.disagreement(flat, action)))
            steps.append((*kept, reward.view(grid), cost.view(*grid, -1), *others, alive))
            state = after.view(*grid, size)
            alive = alive * (1 - end.view(grid))
        return ModelRollouts(*(torch.stack(each) for each in zip(*steps, strict=True)))

    def run(
        self,
        actors: StackedMLP,
        starts: Tensor,
        offset: Tensor | float = 0.0,
        keep_states: bool = False,
        is_first: Tensor | bool = True,
    ) -> ModelRollouts:
        """Run every actor from every start.

        Args:
            actors: The actors.
            starts: [members, count, obs].
            offset: Added to the scaled actions throughout, as by a miscalibrated motor.
            keep_states: Whether to return the states and actions too.
            is_first: Whether each start is that of an episode, [members, 1, count].

        Returns:
            Rollouts of [steps, members, actors, count].
        """
        members, count, size = starts.shape
        limited = RateLimiter(self.rate_limits, is_first)

        def act(state: Tensor, _: int) -> Tensor:
            by_actor = state.transpose(0, 1).reshape(actors.count, -1, size)
            action = torch.tanh(actors(by_actor)).view(actors.count, members, count, -1)
            return limited(action.transpose(0, 1)) + offset

        return self.rollout(act, starts[:, None].expand(-1, actors.count, -1, -1), keep_states)

    def episodes(self, actor: StackedMLP, starts: Tensor, elapsed: Tensor | int = 0) -> Episodes:
        """Sample one actor's episodes, from starts that are `elapsed` steps into theirs."""
        is_first = (torch.as_tensor(elapsed) == 0).expand(starts.shape[:2])[:, None]
        rollouts = self.run(actor, starts, keep_states=True, is_first=is_first)
        return self.sample_episodes(rollouts, elapsed)

    def sample_episodes(self, rollouts: ModelRollouts, elapsed: Tensor | int) -> Episodes:
        """Turn rollouts into episodes, drawing each ending and each cost by its chance.

        Args:
            rollouts: With their states kept.
            elapsed: How many steps of its episode had passed at each start.

        Returns:
            Episodes of raw observations, with no actions or next observations.
        """
        horizon = len(rollouts.alive)
        last_axis = rollouts.alive.dim() - 1

        def by_episode(tensor: Tensor) -> Tensor:
            return tensor.flatten(1, last_axis).transpose(0, 1).cpu()

        alive = by_episode(rollouts.alive)
        left = (self.episode_steps - torch.as_tensor(elapsed).reshape(-1, 1)).clamp(min=1)
        kept = (alive >= torch.rand(len(alive), 1)) & (torch.arange(horizon) < left)
        last, ended = np.zeros((2, int(kept.sum())), bool)
        last_rows = kept.sum(1).cumsum(0).numpy() - 1
        last[last_rows] = True
        ended[last_rows] = (kept.sum(1) < left[:, 0].clamp(max=horizon)).numpy()

        def rows(tensor: Tensor) -> Floats:
            return by_episode(tensor)[kept].numpy()

        observations = rows(rollouts.states)
        observations *= self.data.scaling.spread
        observations += self.data.scaling.mean
        unused = np.zeros((len(observations), 0), np.float32)  # Actions, and what followed.

        ending_cost = self.reward_cost.ending_cost
        expected = rows(rollouts.costs - ending_cost * rollouts.ends[..., None])
        least = self.reward_cost.least_cost.astype(np.float32)
        costs = draw_costs(torch.as_tensor(expected), torch.as_tensor(least)).numpy()
        costs += np.float32(ending_cost) * ended[:, None]
        rewards = rows(rollouts.rewards)
        episodes = Episodes(
            observations, unused, unused, rewards, costs[:, 0], ended, last & ~ended
        )
        return episodes.with_costs(self.data.episodes.cost_names, costs)
