"""Grades V_c on the states after a kick, where the cost ahead varies most."""

import math
from collections.abc import Callable

import numpy as np

from fawac.arrays import Flags, Floats
from fawac.bundle.manifest import KickGrades, Manifest
from fawac_training.monitor.value import Experience

# These define what "V_c can be trusted" means, so they are not settings.
GRADED_STEPS = 25  # After a kick. Later states are undisturbed ones again.
# A state is dangerous or safe by the discounted cost that really followed it, in kappas.
DANGEROUS = 1.5
SAFE = 0.5
# The shares of each that must and may be flagged, for V_c to be trusted.
FEWEST_DANGEROUS = 0.7
MOST_SAFE = 0.1
FEWEST_STATES = 100  # About four kicks' worth.


def grade_kicks(
    cost_values: Callable[[Floats], Floats],
    kicked: Experience,
    manifest: Manifest,
    tolerance: float = 1,
) -> tuple[KickGrades, str | None]:
    """Measure how often V_c flags the dangerous and the safe states after kicks.

    Args:
        cost_values: Maps raw observations [N, obs] to V_c [N], as the graph's `cost_value`.
        kicked: Episodes with a kick in each.
        manifest: Gives kappa and gamma.
        tolerance: The standard errors by which a share may miss its goal, as the kicks are few.

    Returns:
        The two shares, and a phrase that says how they fall short, or None.
    """
    episodes = kicked.episodes
    kappa = manifest.kappa
    graded = np.isin(np.asarray(kicked.steps_since), np.arange(GRADED_STEPS))
    by_cost = episodes.discounted(episodes.cost_columns, manifest.gamma)
    truth = (by_cost * manifest.value_weights).max(axis=1)

    def flagged(states: Flags, wanted: float) -> tuple[float | None, float]:
        """Return the share flagged, and how many standard errors it is over the wanted one."""
        if states.sum() < FEWEST_STATES:
            return None, 0.0
        share = float(np.mean(cost_values(episodes.observations[states]) > kappa))
        kicks = len(np.unique(episodes.episode_numbers[states]))
        return share, (share - wanted) / math.sqrt(wanted * (1 - wanted) / kicks)

    dangerous, spare = flagged(graded & (truth > DANGEROUS * kappa), FEWEST_DANGEROUS)
    safe, excess = flagged(graded & (truth < SAFE * kappa), MOST_SAFE)
    grades = KickGrades(dangerous_flagged=dangerous, safe_flagged=safe)
    if spare < -tolerance:
        return grades, f"it flagged only {dangerous:.0%} of the dangerous states"
    return grades, f"it flagged {safe:.0%} of the safe states" if excess > tolerance else None
