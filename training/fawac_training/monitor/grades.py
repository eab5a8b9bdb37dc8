"""Grades V_c on the states after a kick, where the cost ahead varies most."""

from collections.abc import Callable

import numpy as np

from fawac.arrays import Flags, Floats
from fawac.bundle.manifest import KickGrades, Manifest
from fawac_training.monitor.value import Experience

GRADED_STEPS, FITTED_STEPS = 25, 40  # After a kick. Later states are undisturbed ones again.
DANGEROUS, SAFE = 1.5, 0.5  # In kappas, of the cost that really followed.
FEWEST_STATES = 100  # About four kicks' worth.


def grade_kicks(
    cost_values: Callable[[Floats], Floats], kicked: Experience, manifest: Manifest
) -> KickGrades:
    episodes, kappa = kicked.episodes, manifest.kappa
    graded = np.isin(np.asarray(kicked.steps_since), np.arange(GRADED_STEPS))
    truth = episodes.discounted_costs(manifest.gamma)[graded]

    def flagged(states: Flags) -> float | None:
        if states.sum() < FEWEST_STATES:
            return None
        return float(np.mean(cost_values(episodes.observations[graded][states]) > kappa))

    return KickGrades(
        dangerous_flagged=flagged(truth > DANGEROUS * kappa),
        safe_flagged=flagged(truth < SAFE * kappa),
    )
