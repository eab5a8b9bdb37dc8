"""Confidence sequences: intervals that hold at every look, however often one looks."""

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from fawac.arrays import Floats

# The shares of its wealth that each bettor stakes, and how the first wealth is split among them.
STAKES = 0.95 * 0.6 ** np.arange(12)
STAKE_WEIGHTS = 1 / np.arange(1, 13) / (1 / np.arange(1, 13)).sum()
FEWEST_UNITS = 10  # In each arm, before a difference gets an interval.
TIGHTEST_AT_UNITS = 200


def _lower_bound(values: Floats, alpha: float) -> float:
    """The largest mean that betting on non-negative values rejects.

    If the mean is at most m, wealth prod(1 + stake (x / m - 1)) is a supermartingale, so by
    Ville's inequality it ever reaches 1 / alpha with probability at most alpha.
    """
    distinct, counts = np.unique(values, return_counts=True)
    low, high = 0.0, float(values.mean())
    for _ in range(18 if high > 0 else 0):
        mean = (low + high) / 2
        wealth = np.log1p(STAKES[:, None] * (distinct / mean - 1)) @ counts
        if np.logaddexp.reduce(wealth + np.log(STAKE_WEIGHTS)) >= -math.log(alpha):
            low = mean
        else:
            high = mean
    return low


def mean_interval(values: Floats, largest: float, alpha: float) -> tuple[float, float]:
    """For the mean of values in [0, largest], with no assumption on their shape."""
    largest = max(largest, float(values.max()))
    return _lower_bound(values, alpha / 2), largest - _lower_bound(largest - values, alpha / 2)


def difference_interval(first: Floats, second: Floats, alpha: float) -> tuple[float, float] | None:
    """For mean(second) - mean(first): Robbins' normal mixture, with the variance estimated.

    Asymptotic, since rewards have no known bounds. The larger of the pooled and the separate
    variances is used: with skewed values a small arm often shows none of its own.
    """
    sizes = np.array([len(first), len(second)])
    if sizes.min() < FEWEST_UNITS:
        return None
    variances = np.array([first.var(ddof=1), second.var(ddof=1)])
    pooled = np.average(variances, weights=sizes - 1)
    variance = max((variances / sizes).sum(), (pooled / sizes).sum())
    tuning = -2 * math.log(alpha) + math.log(1 - 2 * math.log(alpha))
    information = tuning * 2 * sizes.min() / TIGHTEST_AT_UNITS
    growth = 2 * (1 + 1 / information) * math.log(math.sqrt(information + 1) / alpha)
    centre, radius = float(second.mean() - first.mean()), math.sqrt(variance * growth)
    return centre - radius, centre + radius


def sample_ratio_p_value(assignments: Iterable[tuple[int, str, float]], arms: int) -> float:
    """An anytime-valid p-value for "units landed in arms at the stated shares".

    Each unit is its (epoch, arm, that arm's share then). The alternative draws each epoch's
    shares from a uniform Dirichlet.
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
