"""Ours: what an episode's way of driving earns and costs in expectation.

An episode that happened to be cheap may have had a reckless driver. Episodes with like codes tell
the two apart: the less their outcomes foretell an episode's own, the more of it was luck.
"""

from dataclasses import dataclass

import numpy as np

from fawac.arrays import Floats
from fawac.data.episodes import Episodes
from fawac_training.search.world.trees import tree_of

NEIGHBOURHOODS = (4, 8, 16, 32, 64)
NEARLY_AS_GOOD = 1.03  # The smallest neighbourhood with an error this near the least is taken.
MOSTLY_LUCK = 0.3  # Where driving explains less than this of the variance in cost.


@dataclass(frozen=True)
class Expectation:
    """One outcome, for each episode. `skill` is the share of its variance that driving explains.

    `trust` is how much of a neighbourhood's difference from the log's mean holds for a newcomer.
    """

    own: Floats
    of_others: Floats
    skill: float
    neighbours: int
    trust: float = 1.0

    def believed(self, of_neighbours: Floats) -> Floats:
        return np.asarray(self.own.mean() + self.trust * (of_neighbours - self.own.mean()))

    @property
    def expected(self) -> Floats:
        return self.skill * self.own + (1 - self.skill) * self.believed(self.of_others)


@dataclass(frozen=True)
class Outlook:
    reward: Expectation
    cost: Expectation

    @property
    def fewest_episodes(self) -> int:
        """For a prior: where cost is mostly luck, a narrow one would keep the lucky."""
        return round(len(self.cost.own) / 2 * max(1 - self.cost.skill / MOSTLY_LUCK, 0))


def outlook_of(episodes: Episodes, codes: Floats) -> Outlook:
    count, totals = episodes.count, (episodes.episode_rewards, episodes.episode_costs)
    if count <= 2 * NEIGHBOURHOODS[0]:
        return Outlook(*(Expectation(own, own, 1.0, 1) for own in totals))
    sizes = [size for size in NEIGHBOURHOODS if size < count / 2]
    nearest = tree_of(codes).query(codes, sizes[-1] + 1)[1]
    # Where codes are equal, an episode need not come first among its own neighbours.
    itself_last = np.argsort(nearest == np.arange(count)[:, None], axis=1, kind="stable")
    others = np.take_along_axis(nearest, itself_last, axis=1)

    def expectation(own: Floats) -> Expectation:
        means = [own[others[:, :size]].mean(axis=1) for size in sizes]
        errors = np.array([np.mean((mean - own) ** 2) for mean in means])
        best = int(np.argmax(errors <= NEARLY_AS_GOOD * errors.min()))
        if not np.ptp(means[best]):
            return Expectation(own, means[best], 1.0, sizes[best])
        slope = np.cov(own, means[best])[0, 1] / means[best].var(ddof=1)
        skill, trust = np.clip([1 - errors[best] / own.var(), slope], 0, 1).tolist()
        return Expectation(own, means[best], skill, sizes[best], trust)

    return Outlook(*map(expectation, totals))
