"""Measures how far a robot moves in a step, to tell whether one row can have followed another.

A signal's "usual move" is the upper quartile of its changes from one step to the next. Distances
are multiples of that, so that signals in different units can be compared.
"""

import numpy as np

from fawac.arrays import Flags, Floats, Indices
from fawac.data.signals import BLOCK

SAMPLED_STEPS = 20_000
USUAL_MOVE_QUANTILE = 0.75
FEWEST_MOVES = 4  # A signal that changes less often has no usual move.
SMOOTH_SHARE_OF_STD = 0.5  # A signal is smooth if its usual move is under this share of its std.

# Distances, in usual moves.
SLIGHT_DISTANCE = 1.5  # A little more than an ordinary step.
NEAR_DISTANCE = 3.0  # Under this, one row can have followed the other.
FAR_DISTANCE = 12.0  # Over this, it cannot.

# A jump dwarfs the moves on either side of it. A glitch does not, since it comes back.
JUMP_TO_NEIGHBOR_RATIO = 6.0
NEIGHBORS_EACH_SIDE = 2
WINDOW_STEPS = 2 * NEIGHBORS_EACH_SIDE + 1


class StepSizes:
    """Holds each smooth signal's usual move in one step. It is false if no signal is smooth.

    Args:
        observations: Shape [N, observation_dim].
        before: The numbers of the rows to learn from.
        after: For each of those, the row that is taken to follow it.

    Attributes:
        columns: The indices of the smooth signals.
        usual_moves: The usual move of each, in its own unit.
        ranges: The highest value of each, less its lowest.
    """

    def __init__(self, observations: Floats, before: Indices, after: Indices) -> None:
        every = _sampling_interval(len(before))
        moves = np.abs(observations[after[::every]].astype(float) - observations[before[::every]])
        usual_moves = np.array([_usual_move(column) for column in moves.T])

        sample = observations[:: _sampling_interval(len(observations))].astype(float)
        sample = sample[~np.isnan(sample).any(axis=1)]
        if len(sample):
            self.columns = np.flatnonzero(usual_moves < SMOOTH_SHARE_OF_STD * sample.std(axis=0))
            self.ranges = np.ptp(sample[:, self.columns], axis=0)
        else:
            self.columns = np.zeros(0, int)
            self.ranges = np.zeros(0)
        self.usual_moves = usual_moves[self.columns].astype(observations.dtype)

    @classmethod
    def within(cls, observations: Floats, same_episode: Flags) -> "StepSizes":
        """Learn the usual moves from consecutive rows within episodes.

        Args:
            observations: Shape [N, observation_dim].
            same_episode: Whether the next row is of the same episode, shape [N - 1].
        """
        every = _sampling_interval(len(same_episode))
        rows = np.flatnonzero(same_episode[::every]) * every
        return cls(observations, rows, rows + 1)

    def __bool__(self) -> bool:
        return bool(len(self.columns))

    def sorted_moves(self, before: Floats, after: Floats) -> Floats:
        """Measure how far each smooth signal moves between pairs of observations.

        Args:
            before: Shape [pairs, observation_dim].
            after: The same shape.

        Returns:
            The distances in usual moves, with each row sorted upwards: shape [pairs, smooth
            signals].
        """
        before = before[:, self.columns]
        after = after[:, self.columns]
        moves = np.abs(after - before)

        # An angle that wraps, or a quaternion that changes sign, has not moved.
        if len(self.columns) == 1:
            wraps = moves > self.ranges - NEAR_DISTANCE * self.usual_moves
            moves[wraps] = 0
        moves_if_sign_flipped = np.abs(after + before) + self.usual_moves
        moves = np.minimum(moves, moves_if_sign_flipped) / self.usual_moves

        return np.sort(np.nan_to_num(moves), axis=1)

    def distance(self, before: Floats, after: Floats, sensitive: bool = False) -> Floats:
        """Return the move that half of the smooth signals reach, in usual moves: shape [pairs].

        Args:
            before: Shape [pairs, observation_dim].
            after: The same shape.
            sensitive: Whether two signals that go far are enough, if half move more than slightly.
                This finds more resets, but also collisions.
        """
        moves = self.sorted_moves(before, after)
        count = len(self.columns)
        half_count = max(2, (count + 1) // 2)
        reached_by_half = moves[:, -min(count, half_count)]
        if not sensitive:
            return reached_by_half

        reached_by_two = moves[:, -min(count, 2)]
        two_are_enough = (reached_by_two > FAR_DISTANCE) & (reached_by_half > SLIGHT_DISTANCE)
        return np.asarray(np.where(two_are_enough, reached_by_two, reached_by_half))

    def distances_to_next(self, observations: Floats) -> Floats:
        """Return the `distance` from each of N observations to the next, shape [N - 1]."""
        return self.distance(observations[:-1], observations[1:])

    def find_jumps(self, observations: Floats, same_episode: Flags) -> tuple[Indices, Indices]:
        """Find the rows after which the robot is suddenly somewhere else.

        Args:
            observations: Shape [N, observation_dim].
            same_episode: Whether the next row is taken to be of the same episode, shape [N - 1].

        Returns:
            The row numbers of the sure jumps, and those of the likely ones, which `distance` finds
            when it is `sensitive`.
        """
        rows = self._rows_with_a_far_move(observations)
        rows = rows[same_episode[rows]]
        if not len(rows):
            return rows, rows

        # In blocks, since a range finder may move far at nearly every step.
        blocks = np.array_split(rows, 1 + WINDOW_STEPS * len(rows) // BLOCK)
        sure = []
        likely = []
        for block in blocks:
            sure.append(self._isolated_jumps(observations, same_episode, block, sensitive=False))
            likely.append(self._isolated_jumps(observations, same_episode, block, sensitive=True))
        return np.concatenate(sure), np.concatenate(likely)

    def _rows_with_a_far_move(self, observations: Floats) -> Indices:
        """Return the rows after which any smooth signal moves far. Only those can be jumps."""
        if not self:
            return np.zeros(0, int)

        width = observations.shape[1]
        limits = np.full(width, np.inf, observations.dtype)
        limits[self.columns] = FAR_DISTANCE * self.usual_moves

        found = [np.zeros(0, int)]
        for start in range(0, len(observations) - 1, BLOCK):
            is_far = np.abs(np.diff(observations[start : start + BLOCK + 1], axis=0)) > limits
            found.append(start + np.unique(np.flatnonzero(is_far) // width))
        return np.concatenate(found)

    def _isolated_jumps(
        self, observations: Floats, same_episode: Flags, rows: Indices, sensitive: bool
    ) -> Indices:
        """Return those of `rows` whose move is far, and much larger than the moves around it."""
        offsets = np.arange(-NEIGHBORS_EACH_SIDE, NEIGHBORS_EACH_SIDE + 1)
        window = (rows + offsets[:, None]).ravel()
        clipped = window.clip(0, len(same_episode) - 1)

        moves = self.distance(observations[clipped], observations[clipped + 1], sensitive)
        is_a_step = same_episode[clipped] & (clipped == window)
        moves = np.where(is_a_step, moves, 0).reshape(WINDOW_STEPS, -1)

        own_move = moves[NEIGHBORS_EACH_SIDE]
        largest_neighbor = np.delete(moves, NEIGHBORS_EACH_SIDE, axis=0).max(axis=0)
        threshold = np.maximum(FAR_DISTANCE, JUMP_TO_NEIGHBOR_RATIO * largest_neighbor)
        return np.asarray(rows[own_move > threshold])


def _sampling_interval(rows: int) -> int:
    """Return n such that every nth row makes a sample of at most SAMPLED_STEPS."""
    return 1 + rows // SAMPLED_STEPS


def _usual_move(moves: Floats) -> float:
    """Return the usual size of one signal's moves, or infinity if it hardly ever moves."""
    nonzero = moves[moves > 0]
    if len(nonzero) < FEWEST_MOVES:
        return np.inf
    return float(np.quantile(nonzero, USUAL_MOVE_QUANTILE))
