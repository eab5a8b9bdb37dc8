"""Exact bounds on the share of episodes in which something happens (Clopper and Pearson's)."""

import math

import numpy as np

ERROR_RATE = 0.05  # Of one bound. The two together are a 90% interval.
BISECTIONS = 40


def _chance_of_at_most(count: int, episodes: int, share: float) -> float:
    """Return the binomial chance of `count` or fewer. `share` is at least count / episodes."""
    log_chance = math.lgamma(episodes + 1) - math.lgamma(count + 1)
    log_chance -= math.lgamma(episodes - count + 1)
    log_chance += count * math.log(share) + (episodes - count) * math.log1p(-share)

    # Each smaller count's chance, as a multiple of that one. Far smaller counts add nothing.
    counts = np.arange(count, max(count - 10 * math.isqrt(count) - 20, 0), -1)
    ratios = np.cumprod(counts / (episodes - counts + 1) * (1 - share) / share)
    return math.exp(log_chance) * (1 + float(ratios.sum()))


def upper_bound(count: int, episodes: int) -> float:
    """Return the share that the true one is under, with 95% confidence.

    Args:
        count: In how many episodes it happened.
        episodes: How many independent episodes there were.
    """
    if count >= episodes:
        return 1.0
    low = count / episodes
    high = 1.0
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        if _chance_of_at_most(count, episodes, middle) > ERROR_RATE:
            low = middle
        else:
            high = middle
    return high


def lower_bound(count: int, episodes: int) -> float:
    """Return the share that the true one is over, with 95% confidence."""
    return 1 - upper_bound(episodes - count, episodes)


def episodes_to_show(share: float, count: int = 0) -> int:
    """Return the fewest episodes, `count` of them bad, that show a share to be at most `share`."""
    too_few = math.floor(count / share)
    enough = too_few + 1
    while _chance_of_at_most(count, enough, share) > ERROR_RATE:
        too_few = enough
        enough *= 2

    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if _chance_of_at_most(count, middle, share) > ERROR_RATE:
            too_few = middle
        else:
            enough = middle
    return enough
