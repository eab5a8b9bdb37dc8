"""Ours: ties imagined steps to the nearest logged ones.

A smooth network misses collisions and other jumps, so its robots drive through walls. Adding the
error that it made on the nearest logged step puts those jumps back, with the noise of real steps.
"""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from fawac_training.batches import Transitions
from fawac_training.networks import in_chunks
from fawac_training.search.world.dynamics import Motion

MOST_ANCHORS = 400_000
SEARCH_SLACK = 4.0  # An approximate neighbour is as good, and far quicker in many dimensions.
PULL = 0.1  # Share of the distance beyond the usual gap that is taken back each step.


class Anchors:
    def __init__(self, data: Transitions, motion: Motion) -> None:
        rows = motion.moving_rows
        rows = rows[:: 1 + len(rows) // MOST_ANCHORS]
        self.states = data.states[rows]
        self.errors = data.next_states[rows] - in_chunks(motion, self.states, data.actions[rows])
        # Slow quantities, like position, say more about where a robot is than jittery ones.
        self.metric = motion.unit.clamp(min=motion.unit.max() / 100).rsqrt().cpu().numpy()
        self.tree = KDTree(self.states.cpu().numpy() * self.metric)
        self.usual_gap = self._usual_gap(data, rows.cpu().numpy())

    def _usual_gap(self, data: Transitions, rows: np.ndarray) -> float:
        """How far nine in ten logged states are, at most, from any other episode."""
        episode = np.searchsorted(data.episodes.stops, rows, side="right")
        probes = np.linspace(0, len(rows) - 1, 1000).astype(int)
        ranks = list(range(1, min(32, len(rows)) + 1))
        distances, nearest = self.tree.query(self.tree.data[probes], ranks, eps=SEARCH_SLACK)
        elsewhere = episode[nearest] != episode[probes, None]
        gaps = np.where(elsewhere, distances, distances[:, -1:]).min(axis=1)
        return max(float(np.quantile(gaps, 0.9)), 1e-6)

    def correction(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """For [members, N, size] states: what to add to the step, and the gap in usual gaps."""
        found = self.tree.query(states.cpu().numpy() * self.metric, eps=SEARCH_SLACK)
        distance, nearest = (torch.as_tensor(each, device=states.device) for each in found)
        gap = distance.float() / self.usual_gap
        member = torch.arange(len(states), device=states.device)[:, None]
        pull = PULL * (1 - 1 / gap.clamp(min=1))[..., None] * (self.states[nearest] - states)
        return self.errors[member, nearest] + pull, gap
