"""How far a robot moves in a step, and so whether one row can have followed another."""

import numpy as np

from fawac.arrays import Flags, Floats, Indices
from fawac.data.signals import BLOCK

SAMPLED_STEPS = 20_000
SMOOTH = 0.5  # A signal says something if its usual move is under this share of its spread.
STIRRED, NEAR, FAR = 1.5, 3.0, 12.0  # In usual moves.
ALONE = 6.0  # A jump is this much larger than the moves around it; a glitch comes back.


class Strides:
    """Learned from the pairs of rows (`before`, `after`) that are taken to follow each other."""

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
    def within(cls, observations: Floats, inner: Flags) -> "Strides":
        """`inner` marks, of all rows but the last, those that the next row follows."""
        every = 1 + len(inner) // SAMPLED_STEPS
        rows = np.flatnonzero(inner[::every]) * every
        return cls(observations, rows, rows + 1)

    def __bool__(self) -> bool:
        return bool(len(self.columns))

    def moves(self, before: Floats, after: Floats) -> Floats:
        """For each pair of rows, how far the smooth signals move, from the least to the most."""
        before, after = before[:, self.columns], after[:, self.columns]
        moves = np.abs(after - before)
        # An angle that wraps, or a quaternion that changes sign, has not moved.
        if len(self.columns) == 1:
            moves[moves > self.span - NEAR * self.usual] = 0
        moves = np.minimum(moves, np.abs(after + before) + self.usual) / self.usual
        return np.sort(np.nan_to_num(moves), axis=1)

    def distance(self, before: Floats, after: Floats, keen: bool = False) -> Floats:
        """The move that half of the smooth signals make.

        With `keen`, two that go far are enough if the rest stir too. A collision also does that.
        """
        moves, count = self.moves(before, after), len(self.columns)
        two, half = moves[:, -min(count, 2)], moves[:, -min(count, max(2, (count + 1) // 2))]
        return np.asarray(np.where((two > FAR) & (half > STIRRED) & keen, two, half))

    def steps(self, observations: Floats) -> Floats:
        """`distance` from each row to the next."""
        return self.distance(observations[:-1], observations[1:])

    def jumps(self, observations: Floats, inner: Flags) -> tuple[Indices, Indices]:
        """The rows after which the robot is suddenly somewhere else: surely, and keenly judged."""
        bounds = np.full(observations.shape[1], np.inf, observations.dtype)
        bounds[self.columns] = FAR * self.usual
        found = [np.zeros(0, int)]
        for start in range(0, len(inner), BLOCK) if self else ():
            far = np.abs(np.diff(observations[start : start + BLOCK + 1], axis=0)) > bounds
            found.append(start + np.unique(np.flatnonzero(far) // len(bounds)))

        rows = np.concatenate(found)
        if not len(rows := rows[inner[rows]]):
            return found[0], found[0]

        def alone(rows: Indices, keen: bool) -> Indices:
            near = (rows + np.arange(-2, 3)[:, None]).ravel()
            at = near.clip(0, len(inner) - 1)
            moves = self.distance(observations[at], observations[at + 1], keen)
            moves = np.where(inner[at] & (at == near), moves, 0).reshape(5, -1)
            around = np.delete(moves, 2, axis=0).max(axis=0)
            return np.asarray(rows[moves[2] > np.maximum(FAR, ALONE * around)])

        # In blocks, since a range finder may move far at nearly every step.
        blocks = np.array_split(rows, 1 + 5 * len(rows) // BLOCK)
        sure, likely = (np.concatenate([alone(x, keen) for x in blocks]) for keen in (False, True))
        return sure, likely
