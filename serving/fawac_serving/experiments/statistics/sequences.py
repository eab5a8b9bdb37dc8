"""Confidence sequences: intervals that hold at every sample size at once, however often one looks.

They come from testing by betting. A bettor stakes its wealth on each outcome being over some mean
m. If the true mean is at most m, the game does not favour the bettor, so great wealth refutes m.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from fawac.arrays import Floats

# The best stake is not known beforehand, so several bettors play side by side.
BETTORS = 12
STAKES = 0.95 * 0.6 ** np.arange(BETTORS)  # The share of its wealth that each one stakes.
_HARMONIC = 1 / np.arange(1, BETTORS + 1)
STAKE_WEIGHTS = _HARMONIC / _HARMONIC.sum()  # Each one's starting wealth. They sum to 1.

MIN_DIVISOR = 1e-200  # Stands in for a largest loss of 0.
BISECTIONS = 18  # A bound is found to within 2 ** -18 of the range that is searched.

# For `difference_interval`:
MIN_UNITS = 10
TIGHTEST_AT_UNITS = 200


class Bets(NamedTuple):
    """A sample, in the form needed to bet that its mean is over some value m.

    After all the units, the bettor with stake s has multiplied its wealth by

        product over units of  1 + s * (gain - weight * m) / (max_loss + max(m, 0)).

    While the weighted mean of the units' expected gains is at most m, that is bounded by a
    martingale, even if they drift. So by Ville's inequality, the bettors' total wealth ever reaches
    1 / alpha with a chance of at most alpha.

    Attributes:
        gains: The values that the units took, shape [values].
        counts: How many units took each, shape [values].
        weights: Each value's weight in the mean, over 0 and at most 1.
        max_loss: No gain can be under minus this.
    """

    gains: Floats
    counts: Floats
    weights: Floats | float = 1.0
    max_loss: float = 0.0

    def _log_wealth(self, mean: float) -> Floats:
        """Return the logarithm of the product above for each bettor, shape [BETTORS]."""
        worst_loss = max(self.max_loss + max(mean, 0), MIN_DIVISOR)
        payoffs = (self.gains - self.weights * mean) / worst_loss
        log_wealth: Floats = np.log1p(STAKES[:, None] * payoffs) @ self.counts
        return log_wealth

    def shows_mean_over(self, mean: float, alpha: float) -> bool:
        """Return whether the true mean is shown to be over `mean`, at the error rate `alpha`."""
        log_total_wealth = np.logaddexp.reduce(self._log_wealth(mean) + np.log(STAKE_WEIGHTS))
        return bool(log_total_wealth >= -math.log(alpha))

    def lower_bound(self, alpha: float) -> float:
        """Return the highest value that the true mean is shown to be over, at the rate `alpha`.

        It is found by bisection, between the lowest possible mean and the sample's own.
        """
        # A gain is up to twice a difference, so no mean is under half of the largest loss.
        low = -self.max_loss / 2
        total_weight = float((self.weights * self.counts).sum())
        if not total_weight:
            return low

        high = float(self.gains @ self.counts) / total_weight
        if high > low:
            for _ in range(BISECTIONS):
                middle = (low + high) / 2
                if self.shows_mean_over(middle, alpha):
                    low = middle
                else:
                    high = middle
        return low

    def sample_factor_needed(self, mean: float, alpha: float) -> float:
        """Return how many times as large a sample like this one would show a mean over `mean`.

        Log wealth grows in proportion to the sample, so the factor is the least, over the bettors
        who are winning, of -log(alpha * starting wealth) / log wealth. With none, it is infinite.
        """
        log_wealth = self._log_wealth(mean)
        is_winning = log_wealth > 0
        factors = -np.log(alpha * STAKE_WEIGHTS[is_winning]) / log_wealth[is_winning]
        return float(factors.min(initial=np.inf))

    def mirrored(self, top: float = 0.0) -> "Bets":
        """Return the bets on `top` minus each gain.

        `top` minus their lower bound is an upper bound on this sample's mean.
        """
        return self._replace(gains=top - self.gains)


def mean_interval(values: Floats, largest: float, alpha: float) -> tuple[float, float]:
    """Return a confidence sequence (low, high) for a mean, whatever the values' distribution.

    Args:
        values: Shape [units], each from 0 to `largest`.
        largest: The bound on a value. It is raised to the largest value seen.
        alpha: The chance that the interval ever misses the mean.
    """
    distinct, counts = np.unique(values, return_counts=True)
    largest = max(largest, float(distinct[-1]))
    bets = Bets(distinct, counts.astype(float))

    low = bets.lower_bound(alpha / 2)
    high = largest - bets.mirrored(largest).lower_bound(alpha / 2)
    return low, high


def difference_interval(first: Floats, second: Floats, alpha: float) -> tuple[float, float] | None:
    """Return an asymptotic confidence sequence (low, high) for mean(second) - mean(first).

    It is Robbins' normal mixture, with the variance v of the difference estimated. Its radius is

        sqrt(v * 2 * (1 + 1 / r) * log(sqrt(r + 1) / alpha)),

    where r grows in proportion to the smaller sample. Rare failures fool it, so no verdict rests
    on it; the benchmarks use it for comparison.

    Args:
        first: One arm's outcomes, shape [units].
        second: The other's, shape [units]. The sizes may differ.
        alpha: The chance that the interval ever misses the difference.

    Returns:
        None while either sample has fewer than `MIN_UNITS`.
    """
    sizes = np.array([len(first), len(second)])
    if sizes.min() < MIN_UNITS:
        return None

    # The larger of Welch's estimate and the pooled one.
    variances = np.array([first.var(ddof=1), second.var(ddof=1)])
    pooled = np.average(variances, weights=sizes - 1)
    variance = max((variances / sizes).sum(), (pooled / sizes).sum())

    tuning = -2 * math.log(alpha) + math.log(1 - 2 * math.log(alpha))
    information = tuning * 2 * sizes.min() / TIGHTEST_AT_UNITS  # r above.
    inflation = 2 * (1 + 1 / information) * math.log(math.sqrt(information + 1) / alpha)

    centre = float(second.mean() - first.mean())
    radius = math.sqrt(variance * inflation)
    return centre - radius, centre + radius


AssignmentKey = tuple[int, str, float]  # An epoch, an arm, and that arm's share in that epoch.


def sample_ratio_p_value(
    assignments: Iterable[AssignmentKey] | Mapping[AssignmentKey, int], arms: int
) -> float:
    """Return an anytime-valid p-value for "units landed in the arms at the stated shares".

    It is 1 over a likelihood ratio, and at most 1. The alternative draws each epoch's shares from
    a uniform Dirichlet. With k arms and n units, n_a of them in arm a, an epoch's ratio is

        (k - 1)! / (n + k - 1)! * product over arms of  n_a! / share_a ** n_a.

    Args:
        assignments: A key for each unit, or the number of units for each key.
        arms: How many the experiment has.
    """
    by_arm: Counter[tuple[int, str]] = Counter()
    by_epoch: Counter[int] = Counter()
    log_ratio = 0.0
    for (epoch, arm, share), count in Counter(assignments).items():
        if share < 1:  # With one arm, nothing was left to chance.
            log_ratio -= count * math.log(share)
            by_arm[epoch, arm] += count
            by_epoch[epoch] += count

    log_ratio += sum(math.lgamma(count + 1) for count in by_arm.values())
    log_ratio += sum(math.lgamma(arms) - math.lgamma(arms + count) for count in by_epoch.values())
    return math.exp(-max(log_ratio, 0.0))
