"""Ours: corrects each step of the world model by its residual on the nearest logged step.

A smooth network misses collisions and other jumps, so its robots drive through walls. Adding the
error that it made on the nearest logged step puts those jumps back, with the noise of real steps.
A network also rounds off the threshold at which a graded cost begins, and so undercharges a policy
that stays just past it. Such a cost gets its residual too.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fawac.arrays import Floats, Indices
from fawac_training.batches import Transitions
from fawac_training.networks import in_chunks
from fawac_training.search.world.dynamics import DynamicsEnsemble, RewardCostModel
from fawac_training.search.world.trees import tree_of

MAX_STORED_VALUES = 7_000_000  # Bounds the memory, where observations are long.
SEARCH_SLACK = 4.0  # An approximate neighbor is as good, and far quicker in many dimensions.


class Correction(NamedTuple):
    """What the nearest logged steps say of states [members, N, obs].

    Attributes:
        states: The states to step from, moved to within reach of the log.
        residual: To add to the state after the step.
        cost_residual: To add to the step's costs, [members, N, K].
        distance: Each given state's distance from the log, [members, N].
    """

    states: Tensor
    residual: Tensor
    cost_residual: Tensor
    distance: Tensor


class _NeighborIndex:
    def __init__(self, points: Floats, places: Indices, episodes: Indices) -> None:
        self.tree = tree_of(points[places])
        self.places = places
        self.usual_distance = self._usual_distance(episodes[places])

    def _usual_distance(self, episode: Indices) -> float:
        """Return the distance within which 90% of states have one from another episode."""
        probes = np.linspace(0, len(episode) - 1, 1000).astype(int)
        ranks = list(range(1, min(32, len(episode)) + 1))
        distances, nearest = self.tree.query(self.tree.data[probes], ranks, eps=SEARCH_SLACK)
        elsewhere = episode[nearest] != episode[probes, None]
        distances = np.where(elsewhere, distances, distances[:, -1:]).min(axis=1)
        return max(float(np.quantile(distances, 0.9)), 1e-6)

    def nearest(self, points: Floats) -> tuple[Indices, Floats]:
        distance, nearest = self.tree.query(points, eps=SEARCH_SLACK)
        return self.places[nearest], (distance / self.usual_distance).astype(np.float32)


class ResidualCorrector:
    """Holds logged states, and each ensemble member's error on the step from them.

    Args:
        data: The transitions. A member of a holdout model is not shown its held-out ones.
        dynamics: The trained ensemble.
        reward_cost: The trained model of a step's cost.
        pull: The share of the distance beyond the usual one that is taken back in each step.
        stored_steps: The most logged steps to hold.
    """

    def __init__(
        self,
        data: Transitions,
        dynamics: DynamicsEnsemble,
        reward_cost: RewardCostModel,
        pull: float,
        stored_steps: int,
    ) -> None:
        self.pull = pull
        rows = dynamics.moving_rows
        stored_steps = min(stored_steps, MAX_STORED_VALUES // data.states.shape[1])
        rows = rows[:: 1 + len(rows) // stored_steps]
        self.states = data.states[rows]
        after = data.next_states[rows]
        self._set_points = dynamics.set_points.columns
        predicted = in_chunks(dynamics, self.states, data.actions[rows], after[:, self._set_points])
        self.residuals = after - predicted
        self.cost_residuals = after.new_zeros(len(predicted), *data.costs[rows].shape)
        if reward_cost.graded.any():  # The residual of an all-or-nothing cost is mostly noise.
            step = (self.states, data.actions[rows], after)
            costs = in_chunks(lambda *each: reward_cost(*each)[1], *step)
            self.cost_residuals = (data.costs[rows] - costs) * reward_cost.graded
        # Slow quantities, like position, say more about where a robot is than jittery ones.
        self.metric = dynamics.unit.clamp(min=dynamics.unit.max() / 100).rsqrt().cpu().numpy()
        self.observation_dim = dynamics.observation_dim
        points = self._points(self.states)
        episodes = data.episodes.episode_numbers[rows.cpu().numpy()]
        if dynamics.folds is None:
            shared = _NeighborIndex(points, np.arange(len(rows)), episodes)
            self.indexes = [shared] * dynamics.config.members
        else:
            visible = dynamics.folds.visible(rows).cpu().numpy()
            self.indexes = [_NeighborIndex(points, np.flatnonzero(v), episodes) for v in visible]

    def _points(self, states: Tensor) -> Floats:
        """Return where states lie for the search. A history is left out: it has too many values."""
        return np.asarray(states[..., : self.observation_dim].cpu().numpy() * self.metric)

    def correction(
        self, states: Tensor, max_data_distance: float, residual_share: float = 1.0
    ) -> Correction:
        """Tie states [members, N, obs] to their nearest logged steps.

        Distances are in usual distances: that within which 90% of logged states have a neighbor
        from another episode. No state is left farther than `max_data_distance`. Only
        `residual_share` of the state's residual is given.
        """
        found = map(_NeighborIndex.nearest, self.indexes, self._points(states))
        nearest, distance = (
            torch.as_tensor(np.stack(each), device=states.device)
            for each in zip(*found, strict=True)
        )
        member = torch.arange(len(states), device=states.device)[:, None]
        targets = self.states[nearest]
        # Neither a history nor a set point is the plant's to move.
        targets[..., self.observation_dim :] = states[..., self.observation_dim :]
        targets[..., self._set_points] = states[..., self._set_points]
        toward = targets - states
        excess = 1 - max_data_distance / distance.clamp(min=max_data_distance)
        held = states + excess[..., None] * toward

        beyond_usual = 1 - 1 / distance.clamp(1, max_data_distance)
        pull = self.pull * beyond_usual[..., None] * (targets - held)
        residual = residual_share * self.residuals[member, nearest] + pull
        return Correction(held, residual, self.cost_residuals[member, nearest], distance)
