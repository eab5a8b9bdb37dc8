"""Ours: runs actors in the learned dynamics, to evaluate them without a simulator."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fawac.arrays import Floats
from fawac.data.episodes import Episodes
from fawac_training.batches import Transitions
from fawac_training.networks import StackedMLP
from fawac_training.search.world.anchors import Anchors
from fawac_training.search.world.dynamics import Consequences, Motion

MAX_IMAGINED_STEPS = 2000


@dataclass(frozen=True)
class Imagined:
    """Each is [steps, members, actors, starts, ...]. `alive` is the chance of getting that far."""

    states: Tensor
    rewards: Tensor
    costs: Tensor
    gaps: Tensor
    alive: Tensor

    def total(self, per_step: Tensor) -> Tensor:
        return (self.alive * per_step).sum(0)


@dataclass(frozen=True)
class World:
    data: Transitions
    motion: Motion
    consequences: Consequences
    anchors: Anchors
    episode_steps: int

    @property
    def members(self) -> int:
        return self.motion.config.members

    @property
    def horizon(self) -> int:
        return min(self.episode_steps, MAX_IMAGINED_STEPS)

    def first_states(self, count: int) -> Tensor:
        """[members, count, size], from the states in which the data's episodes begin."""
        starts = torch.as_tensor(self.data.episodes.starts)
        return self.data.states[starts[torch.randint(len(starts), (self.members, count))]]

    @torch.no_grad()
    def run(self, actors: StackedMLP, starts: Tensor, offset: Tensor | float = 0.0) -> Imagined:
        """Every actor from every start, each start in its own member of the ensemble.

        `offset` is added to the actions throughout, as a miscalibrated motor would.
        """
        members, count, size = starts.shape
        grid = (members, actors.count, count)
        state = starts[:, None].expand(*grid, size)
        alive = starts.new_ones(grid)
        steps = []
        for _ in range(self.horizon):
            by_actor = state.transpose(0, 1).reshape(actors.count, -1, size)
            action = torch.tanh(actors(by_actor)).view(actors.count, members, count, -1)
            action = (action.transpose(0, 1) + offset).clamp(-1, 1).flatten(1, 2)
            correction, gap = self.anchors.correction(state.flatten(1, 2))
            after = self.motion(state.flatten(1, 2), action) + correction
            reward, cost, end = self.consequences(state.flatten(1, 2), action, after)
            steps.append((state, reward.view(grid), cost.view(grid), gap.view(grid), alive))
            state, alive = after.view(*grid, size), alive * (1 - end.view(grid))
        return Imagined(*(torch.stack(each) for each in zip(*steps, strict=True)))

    def episodes(self, actor: StackedMLP, starts: Tensor, elapsed: Tensor | int = 0) -> Episodes:
        """One actor's imagined episodes, from starts that are `elapsed` steps into theirs."""
        imagined = self.run(actor, starts)

        def by_episode(tensor: Tensor) -> Tensor:
            return tensor[:, :, 0].flatten(1, 2).transpose(0, 1).cpu()

        alive = by_episode(imagined.alive)
        left = (self.episode_steps - torch.as_tensor(elapsed).reshape(-1, 1)).clamp(min=1)
        kept = (alive >= torch.rand(len(alive), 1)) & (torch.arange(self.horizon) < left)
        last, ended = np.zeros((2, int(kept.sum())), bool)
        last_rows = kept.sum(1).cumsum(0).numpy() - 1
        last[last_rows] = True
        ended[last_rows] = (kept.sum(1) < left[:, 0].clamp(max=self.horizon)).numpy()

        def rows(tensor: Tensor) -> Floats:
            return by_episode(tensor)[kept].numpy()

        states = rows(imagined.states)
        observations = self.data.scaling.observations(states)
        actions = np.zeros((len(states), 0), np.float32)  # The monitor needs none.
        # Drawn as all or nothing where the data's costs are, so that "any cost" keeps its sense.
        costs = rows(imagined.costs)
        chance = np.minimum(costs / self._least_cost, 1)
        costs = np.maximum(costs, self._least_cost) * (torch.rand(len(costs)).numpy() < chance)
        following, rewards = np.roll(observations, -1, 0), rows(imagined.rewards)
        return Episodes(observations, following, actions, rewards, costs, ended, last & ~ended)

    @property
    def _least_cost(self) -> float:
        costs = self.data.episodes.costs
        return float(np.quantile(costs[costs > 0], 0.1)) if costs.any() else 1.0
