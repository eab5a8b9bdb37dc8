"""Ours: what an episode's way of driving earns and costs in expectation.

An episode that happened to be cheap may have had a reckless driver. Episodes with like codes tell
the two apart: the less their outcomes foretell an episode's own, the more of it was luck.
"""

from dataclasses import dataclass

import numpy as np

from fawac.arrays import Floats
from fawac.data.episodes import Episodes
from fawac_training.search.world.trees import tree_of

NEIGHBOR_COUNTS = (4, 8, 16, 32, 64)
NEARLY_AS_GOOD = 1.03  # The smallest neighbourhood with an error this near the least is taken.
LOW_EXPLAINED_VARIANCE = 0.3  # Where driving explains less than this of the variance in cost.


@dataclass(frozen=True)
class ExpectedOutcome:
    """The expected reward or cost of each episode's behavior policy.

    Attributes:
        realized: What each episode really earned or cost, [episodes].
        neighbor_mean: The mean over the other episodes with the nearest codes, [episodes].
        explained_variance: The share of the variance that the behavior policy explains.
        neighbor_count: How many episodes that mean is over.
        shrinkage: The share of a neighborhood's difference from the log's mean that holds for a
            new episode.
    """

    realized: Floats
    neighbor_mean: Floats
    explained_variance: float
    neighbor_count: int
    shrinkage: float = 1.0

    def shrink(self, neighbor_values: Floats) -> Floats:
        return np.asarray(
            self.realized.mean() + self.shrinkage * (neighbor_values - self.realized.mean())
        )

    @property
    def expected(self) -> Floats:
        return self.explained_variance * self.realized + (
            1 - self.explained_variance
        ) * self.shrink(self.neighbor_mean)


@dataclass(frozen=True)
class ExpectedReturns:
    reward: ExpectedOutcome
    cost: ExpectedOutcome

    @property
    def fewest_episodes(self) -> int:
        """For a prior: where cost is mostly luck, a narrow one would keep the lucky."""
        return round(
            len(self.cost.realized)
            / 2
            * max(1 - self.cost.explained_variance / LOW_EXPLAINED_VARIANCE, 0)
        )


def expected_returns(episodes: Episodes, codes: Floats) -> ExpectedReturns:
    count = episodes.count
    totals = (episodes.episode_rewards, episodes.episode_costs)
    if count <= 2 * NEIGHBOR_COUNTS[0]:
        return ExpectedReturns(
            *(ExpectedOutcome(realized, realized, 1.0, 1) for realized in totals)
        )
    sizes = [size for size in NEIGHBOR_COUNTS if size < count / 2]
    nearest = tree_of(codes).query(codes, sizes[-1] + 1)[1]
    # Where codes are equal, an episode need not come first among its own neighbours.
    itself_last = np.argsort(nearest == np.arange(count)[:, None], axis=1, kind="stable")
    others = np.take_along_axis(nearest, itself_last, axis=1)

    def expectation(realized: Floats) -> ExpectedOutcome:
        means = [realized[others[:, :size]].mean(axis=1) for size in sizes]
        errors = np.array([np.mean((mean - realized) ** 2) for mean in means])
        best = int(np.argmax(errors <= NEARLY_AS_GOOD * errors.min()))
        if not np.ptp(means[best]):
            return ExpectedOutcome(realized, means[best], 1.0, sizes[best])
        slope = np.cov(realized, means[best])[0, 1] / means[best].var(ddof=1)
        explained_variance, shrinkage = np.clip(
            [1 - errors[best] / realized.var(), slope], 0, 1
        ).tolist()
        return ExpectedOutcome(realized, means[best], explained_variance, sizes[best], shrinkage)

    return ExpectedReturns(*map(expectation, totals))
