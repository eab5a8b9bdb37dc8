"""Ours: the candidates that the search tries. The same for every dataset, relative to the limit."""

from fawac_training.config import TrainConfig, Variant
from fawac_training.search.candidates import ExpectedPrior, Prior, Recipe

# Temperature and penalty, on advantages of unit spread, and the threshold as a share of kappa.
GENTLE = (3.0, 0.8, 0.25)
BOLD = (1.0, 0.7, 0.25)
WARY = (1.0, 1.5, 0.1)
SHARP = (0.6, 1.1, 0.1)
STRICT = (0.7, 3.0, 0.1)

# The prior's cost as a multiple of the limit, the share of episodes it keeps, and what to try.
GRID = (
    (0.2, 0.1, (BOLD,)),
    (0.6, 0.1, (GENTLE, BOLD)),
    (0.6, 0.4, (WARY,)),
    (1.0, 0.05, (GENTLE, BOLD, WARY)),
    (1.0, 0.3, (BOLD, SHARP)),
    (1.5, 0.05, (WARY,)),
    (1.5, 0.3, (BOLD, SHARP)),
    (2.0, 0.1, (BOLD, STRICT)),
    (3.0, 1.0, (STRICT,)),
)
# Tempting data hold few safe episodes, so FAWAC-T also leans on unsafe ones.
TEMPTING_GRID = (
    (0.0, 0.5, (4.0,)),
    (1.0, 0.3, (8.0, 2.0)),
    (1.0, 1.0, (8.0, 2.0)),
    (1.5, 0.3, (4.0, 1.5)),
    (2.0, 0.3, (2.0, 1.0)),
    (3.0, 0.3, (1.0, 0.5)),
)


def family(variant: Variant, config: TrainConfig) -> list[Recipe]:
    limit, kappa = config.cost_limit, config.feasibility_bound
    if config.select == "none":
        return [Recipe(variant, config.temperature, config.penalty, kappa, scaled=False)]
    if variant == "t":
        return [
            Recipe("t", temperature, prior=ExpectedPrior(multiple * limit, top))
            for multiple, top, temperatures in TEMPTING_GRID
            for temperature in temperatures
        ] + [Recipe("t")]
    return [
        Recipe(
            variant, temperature, penalty, share * kappa, prior=ExpectedPrior(multiple * limit, top)
        )
        for multiple, top, settings in GRID
        for temperature, penalty, share in settings
    ]


def priors_alone(limit: float) -> list[Recipe]:
    """The family with its advantages switched off, to show what they add."""
    return [Recipe("bc", prior=ExpectedPrior(multiple * limit, top)) for multiple, top, _ in GRID]


def baselines(limit: float) -> dict[str, Recipe]:
    return {
        "bc": Recipe("bc"),
        "bc-safe": Recipe("bc", prior=Prior(limit)),
        "bc-top": Recipe("bc", prior=Prior(limit, 0.3)),
    }
