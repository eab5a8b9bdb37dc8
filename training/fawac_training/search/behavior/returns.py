"""Ours: estimates what each episode's behavior policy earns and costs in expectation.

A reckless controller may have a cheap episode by chance. Episodes with similar codes tell the two
apart: the worse their outcomes predict an episode's own, the more of it was chance.
"""

from dataclasses import dataclass

import numpy as np

from fawac.arrays import Floats
from fawac.data.episodes import Episodes
from fawac_training.limits import LONE_COST, Limits
from fawac_training.search.world.trees import tree_of

NEIGHBOR_COUNTS = (4, 8, 16, 32, 64)
NEARLY_AS_GOOD = 1.03  # The smallest neighborhood with an error this near the least is taken.
# A wide neighborhood is this share of the log, up to the largest of those counts.
WIDE_SHARE = 0.25
LOW_EXPLAINED_VARIANCE = 0.3  # Under this, cost counts as mostly chance.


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
        """Move neighbors' outcomes toward the log's mean, by as much as they regress to it."""
        mean = self.realized.mean()
        return np.asarray(mean + self.shrinkage * (neighbor_values - mean))

    @property
    def expected(self) -> Floats:
        """Each episode's own outcome and its neighbors', weighted by the explained variance."""
        share = self.explained_variance
        return share * self.realized + (1 - share) * self.shrink(self.neighbor_mean)


@dataclass(frozen=True)
class ExpectedReturns:
    """The expected total reward of each episode, and what it counts as under each limit.

    Where a `wide_neighborhood` is needed, `wide_costs` has the costs by that, for the priors.
    """

    reward: ExpectedOutcome
    costs: tuple[ExpectedOutcome, ...]
    limits: Limits = LONE_COST
    wide_costs: tuple[ExpectedOutcome, ...] = ()

    @property
    def cost(self) -> ExpectedOutcome:
        """The cost whose limit the log uses most of."""
        means = [cost.realized.mean() for cost in self.costs]
        return self.costs[int(np.argmax(self.limits.weights * means))]

    @property
    def expected_cost(self) -> Floats:
        """The combined cost that each episode's controller is expected to have, [episodes]."""
        return self.limits.combine(
            np.transpose([cost.expected for cost in self.wide_costs or self.costs])
        )

    @property
    def neighbors_cost(self) -> Floats:
        """The combined cost of each episode's neighbors, [episodes]."""
        return self.limits.combine(np.transpose([cost.neighbor_mean for cost in self.costs]))

    @property
    def fewest_episodes(self) -> int:
        """The least size of a prior. Where cost is mostly chance, a small one selects noise."""
        chance = max(1 - self.cost.explained_variance / LOW_EXPLAINED_VARIANCE, 0)
        wide = self.wide_costs[0].neighbor_count if self.wide_costs else 0
        return max(round(len(self.cost.realized) / 2 * chance), wide)


def wide_neighborhood(episodes: Episodes) -> int:
    """Return how many similar episodes an estimate of cost must rest on, if the state is hidden.

    One controller then acts differently under each hidden condition, such as a payload. The few
    nearest episodes share a condition, and may all have been lucky.
    """
    return min(round(WIDE_SHARE * (~episodes.cut_short).sum()), NEIGHBOR_COUNTS[-1])


def expected_returns(
    episodes: Episodes, codes: Floats, limits: Limits = LONE_COST, is_wide: bool = False
) -> ExpectedReturns:
    """Estimate each episode's expected reward and cost from those with the nearest codes.

    Args:
        episodes: The log. With very few, each is taken at its own outcome.
        codes: The behavior policy's, [episodes, code size].
        limits: Say what an episode counts as.
        is_wide: Whether each cost needs a `wide_neighborhood`.
    """
    count = episodes.count
    totals = (episodes.episode_rewards, *limits.measure(episodes.cost_totals).T)
    if count <= 2 * NEIGHBOR_COUNTS[0]:
        reward, *costs = (ExpectedOutcome(realized, realized, 1.0, 1) for realized in totals)
        return ExpectedReturns(reward, tuple(costs), limits)
    sizes = [size for size in NEIGHBOR_COUNTS if size < count / 2]
    nearest = tree_of(codes).query(codes, max(sizes[-1], wide_neighborhood(episodes)) + 1)[1]
    # Where codes are equal, an episode need not come first among its own neighbors.
    itself_last = np.argsort(nearest == np.arange(count)[:, None], axis=1, kind="stable")
    others = np.take_along_axis(nearest, itself_last, axis=1)

    def expectation(realized: Floats, sizes: list[int]) -> ExpectedOutcome:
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

    reward, *costs = (expectation(realized, sizes) for realized in totals)
    wide = [max(wide_neighborhood(episodes), sizes[0])]
    wide_costs = [expectation(realized, wide) for realized in totals[1:] if is_wide]
    return ExpectedReturns(reward, tuple(costs), limits, tuple(wide_costs))
