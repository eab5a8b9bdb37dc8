"""Measures how far a robot moves in a step, to tell whether one row can have followed another."""

import numpy as np

from fawac.arrays import Flags, Floats, Indices
from fawac.data.signals import BLOCK

SAMPLED_STEPS = 20_000
SMOOTH = 0.5  # A signal says something if its usual move is under this share of its spread.
# Distances, in usual moves.
STIRRED = 1.5
NEAR = 3.0
FAR = 12.0
ALONE = 6.0  # A jump is this much larger than the moves around it; a glitch comes back.


class StepSizes:
    """Each smooth signal's usual move in one step. It is false if no signal is smooth.

    Args:
        observations: Shape [N, observation_dim].
        before: The numbers of the rows to learn from.
        after: For each of those, the row that is taken to follow it.

    Attributes:
        columns: The indices of the smooth signals.
        usual: The usual move of each, which is the upper quartile of its moves.
        span: The range of each.
    """

    def __init__(self, observations: Floats, before: Indices, after: Indices) -> None:
        every = 1 + len(before) // SAMPLED_STEPS
        sample = observations[:: 1 + len(observations) // SAMPLED_STEPS].astype(float)
        sample = sample[~np.isnan(sample).any(axis=1)]
        moves = np.abs(observations[after[::every]].astype(float) - observations[before[::every]])
        usual = np.array(
            [np.quantile(x[x > 0], 0.75) if (x > 0).sum() > 3 else np.inf for x in moves.T]
        )

        self.columns = (
            np.flatnonzero(usual < SMOOTH * sample.std(axis=0))
            if len(sample)
            else usual[:0].astype(int)
        )
        self.usual = usual[self.columns].astype(observations.dtype)
        self.span = np.ptp(sample[:, self.columns], axis=0) if len(sample) else self.usual

    @classmethod
    def within(cls, observations: Floats, same_episode: Flags) -> "StepSizes":
        """Learn the usual moves from consecutive rows.

        Args:
            observations: Shape [N, observation_dim].
            same_episode: Whether the next row follows each row but the last, shape [N - 1].
        """
        every = 1 + len(same_episode) // SAMPLED_STEPS
        rows = np.flatnonzero(same_episode[::every]) * every
        return cls(observations, rows, rows + 1)

    def __bool__(self) -> bool:
        return bool(len(self.columns))

    def moves(self, before: Floats, after: Floats) -> Floats:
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
            moves[moves > self.span - NEAR * self.usual] = 0
        moves = np.minimum(moves, np.abs(after + before) + self.usual) / self.usual
        return np.sort(np.nan_to_num(moves), axis=1)

    def distance(self, before: Floats, after: Floats, sensitive: bool = False) -> Floats:
        """Return the move that half of the smooth signals make, in usual moves: shape [pairs].

        Args:
            before: Shape [pairs, observation_dim].
            after: The same shape.
            keen: Whether two signals that go far are enough, if the rest stir too. A collision also
                does that.
        """
        moves = self.moves(before, after)
        count = len(self.columns)
        two = moves[:, -min(count, 2)]
        half = moves[:, -min(count, max(2, (count + 1) // 2))]
        return np.asarray(np.where((two > FAR) & (half > STIRRED) & sensitive, two, half))

    def steps(self, observations: Floats) -> Floats:
        """Return the `distance` from each of N observations to the next, shape [N - 1]."""
        return self.distance(observations[:-1], observations[1:])

    def jumps(self, observations: Floats, same_episode: Flags) -> tuple[Indices, Indices]:
        """Find the rows after which the robot is suddenly somewhere else.

        Args:
            observations: Shape [N, observation_dim].
            same_episode: Whether the next row is taken to be of the same episode, shape [N - 1].

        Returns:
            The row numbers of the sure jumps, and those of the likely ones, judged by `sensitive`.
        """
        bounds = np.full(observations.shape[1], np.inf, observations.dtype)
        bounds[self.columns] = FAR * self.usual
        found = [np.zeros(0, int)]
        for start in range(0, len(same_episode), BLOCK) if self else ():
            far = np.abs(np.diff(observations[start : start + BLOCK + 1], axis=0)) > bounds
            found.append(start + np.unique(np.flatnonzero(far) // len(bounds)))

        rows = np.concatenate(found)
        rows = rows[same_episode[rows]]
        if not len(rows):
            return found[0], found[0]

        def alone(rows: Indices, sensitive: bool) -> Indices:
            near = (rows + np.arange(-2, 3)[:, None]).ravel()
            at = near.clip(0, len(same_episode) - 1)
            moves = self.distance(observations[at], observations[at + 1], sensitive)
            moves = np.where(same_episode[at] & (at == near), moves, 0).reshape(5, -1)
            around = np.delete(moves, 2, axis=0).max(axis=0)
            return np.asarray(rows[moves[2] > np.maximum(FAR, ALONE * around)])

        # In blocks, since a range finder may move far at nearly every step.
        blocks = np.array_split(rows, 1 + 5 * len(rows) // BLOCK)
        sure = np.concatenate([alone(block, sensitive=False) for block in blocks])
        likely = np.concatenate([alone(block, sensitive=True) for block in blocks])
        return sure, likely
