"""Ours: finds the observed signals that are set from outside, and replays them in rollouts.

No network can predict when an operator moves a goal, or where to. Left to the learned dynamics, a
goal drifts and never jumps, so a rollout misses the very moves that cost the most.
"""

import numpy as np
import torch
from torch import Tensor

from fawac.arrays import Indices
from fawac_training.batches import Transitions

MAX_CHANGING_SHARE = 0.05  # Of the steps.
MAX_REPEATED_SHARE = 0.2  # Of its changes, that may come straight after another.
LEAST_JUMP = 0.3  # In standard deviations. A coarse sensor also seldom changes, but by little.
FEWEST_LEVELS = 8  # A switch or a mode also jumps, but may well follow from the plant's own state.


class SetPoints:
    """The signals that hold still, but for any rare jumps, and that take many values.

    One that is constant in each episode, such as a payload, counts too. It is falsy with none.

    Args:
        data: The transitions.
        observed: How many of a state's first values are observed signals.

    Attributes:
        columns: Their places in a state.
    """

    def __init__(self, data: Transitions, observation_dim: int) -> None:
        self._episodes = data.episodes
        self.columns = [column for column in range(observation_dim) if _is_set_point(data, column)]
        self._before = data.states[:, self.columns]
        self._after = data.next_states[:, self.columns]

    def __bool__(self) -> bool:
        return bool(self.columns)

    def episodes_for(self, starts: Tensor) -> Indices:
        """Pick a logged episode to replay for each start [members, N, obs], as [members, N].

        It is a hash of the start, so that rollouts which share their starts can be compared.
        """
        words = np.ascontiguousarray(starts.cpu().numpy()).view(np.uint32)
        return np.asarray(words.sum(axis=-1, dtype=np.int64) % self._episodes.count)

    def after(self, states: Tensor, episodes: Indices, step: int) -> Tensor:
        """Return the set points after a step: as they were, unless the replayed episode's jumped.

        Args:
            states: [members, N, obs].
            episodes: The logged episode that each follows, [members, N].
            step: Its number. An episode that is shorter begins again.
        """
        offsets = step % self._episodes.lengths[episodes]
        rows = torch.as_tensor(self._episodes.starts[episodes] + offsets)
        logged = self._after[rows]
        return torch.where(logged != self._before[rows], logged, states[..., self.columns])


def _is_set_point(data: Transitions, column: int) -> bool:
    values = data.states[:, column].cpu().numpy()
    moves = np.abs(data.next_states[:, column].cpu().numpy() - values)
    jumps = moves[moves > 0]
    if len(jumps) > MAX_CHANGING_SHARE * len(moves):
        return False
    # A range finder also rests for long, but then changes at step after step.
    if np.count_nonzero((moves[1:] > 0) & (moves[:-1] > 0)) > MAX_REPEATED_SHARE * len(jumps):
        return False
    are_jumps_large = not len(jumps) or np.median(jumps) > LEAST_JUMP
    return bool(are_jumps_large and len(np.unique(values)) >= FEWEST_LEVELS)
