"""Confidence sequences: intervals that hold at every look, however often one looks."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from fawac.arrays import Floats

# The shares of its wealth that each bettor stakes, and how the first wealth is split among them.
STAKES = 0.95 * 0.6 ** np.arange(12)
STAKE_WEIGHTS = 1 / np.arange(1, 13) / (1 / np.arange(1, 13)).sum()
# Of the asymptotic interval:
MIN_UNITS = 10
TIGHTEST_AT_UNITS = 200
BISECTIONS = 18


class Bets(NamedTuple):
    """Bets that a mean is over m. A unit pays gain - weight m, and no gain is under -max_loss.

    Each bettor's wealth is the product of 1 + stake (gain - weight m) / (max_loss + m) over the units.
    While the weighted mean of their expected gains is at most m, that is under a martingale, even
    if they drift. So by Ville's inequality it ever reaches 1 / alpha with chance at most alpha.
    """

    gains: Floats
    counts: Floats
    weights: Floats | float = 1.0
    max_loss: float = 0.0

    def _log_wealth(self, mean: float) -> Floats:
        worst = max(self.max_loss + max(mean, 0), 1e-200)
        paid = (self.gains - self.weights * mean) / worst
        wealth: Floats = np.log1p(STAKES[:, None] * paid) @ self.counts
        return wealth

    def shows_mean_over(self, mean: float, alpha: float) -> bool:
        """Return whether the true mean is shown to be over `mean`, at the error rate `alpha`."""
        wealth = np.logaddexp.reduce(self._log_wealth(mean) + np.log(STAKE_WEIGHTS))
        return bool(wealth >= -math.log(alpha))

    def lower_bound(self, alpha: float) -> float:
        """Return the highest mean that the true one is shown to be over, at the rate `alpha`.

        The mean of a difference is no lower than half its max_loss, so the search starts there.
        """
        low = -self.max_loss / 2
        mass = float((self.weights * self.counts).sum())
        high = float(self.gains @ self.counts) / mass if mass else low
        for _ in range(BISECTIONS if high > low else 0):
            mean = (low + high) / 2
            low, high = (mean, high) if self.shows_mean_over(mean, alpha) else (low, mean)
        return low

    def sample_factor_needed(self, mean: float, alpha: float) -> float:
        """Return how many times as many units, like these, would show it to be over `mean`."""
        wealth = self._log_wealth(mean)
        needed = -np.log(alpha * STAKE_WEIGHTS[wealth > 0]) / wealth[wealth > 0]
        return float(needed.min(initial=np.inf))

    def mirrored(self, top: float = 0.0) -> "Bets":
        """Return the bets on `top` minus the mean, which give an upper bound."""
        return self._replace(gains=top - self.gains)


def mean_interval(values: Floats, largest: float, alpha: float) -> tuple[float, float]:
    """For the mean of values in [0, largest], with no assumption on their shape."""
    seen, counts = np.unique(values, return_counts=True)
    largest = max(largest, float(seen[-1]))
    bets = Bets(seen, counts.astype(float))
    return bets.lower_bound(alpha / 2), largest - bets.mirrored(largest).lower_bound(alpha / 2)


def difference_interval(first: Floats, second: Floats, alpha: float) -> tuple[float, float] | None:
    """For mean(second) - mean(first): Robbins' normal mixture, with the variance estimated.

    It is asymptotic, and rare failures fool it, so no verdict rests on it.
    """
    sizes = np.array([len(first), len(second)])
    if sizes.min() < MIN_UNITS:
        return None
    variances = np.array([first.var(ddof=1), second.var(ddof=1)])
    pooled = np.average(variances, weights=sizes - 1)
    variance = max((variances / sizes).sum(), (pooled / sizes).sum())
    tuning = -2 * math.log(alpha) + math.log(1 - 2 * math.log(alpha))
    information = tuning * 2 * sizes.min() / TIGHTEST_AT_UNITS
    growth = 2 * (1 + 1 / information) * math.log(math.sqrt(information + 1) / alpha)
    centre = float(second.mean() - first.mean())
    radius = math.sqrt(variance * growth)
    return centre - radius, centre + radius


AssignmentKey = tuple[int, str, float]


def sample_ratio_p_value(
    assignments: Iterable[AssignmentKey] | Mapping[AssignmentKey, int], arms: int
) -> float:
    """An anytime-valid p-value for "units landed in arms at the stated shares".

    Each unit is its (epoch, arm, that arm's share then), or a mapping counts them. The alternative
    draws each epoch's shares from a uniform Dirichlet.
    """
    tallies = Counter(assignments)
    by_arm: Counter[tuple[int, str]] = Counter()
    by_epoch: Counter[int] = Counter()
    evidence = 0.0
    for (epoch, arm, share), count in tallies.items():
        if share < 1:
            evidence -= count * math.log(share)
            by_arm[epoch, arm] += count
            by_epoch[epoch] += count
    evidence += sum(math.lgamma(count + 1) for count in by_arm.values())
    evidence += sum(math.lgamma(arms) - math.lgamma(arms + count) for count in by_epoch.values())
    return math.exp(-max(evidence, 0.0))
