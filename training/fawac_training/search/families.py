"""Ours: lists the candidates to try. They are the same for every log, relative to the limit."""

from fawac_training.config import TrainConfig, Variant
from fawac_training.search.candidates import CandidateConfig, ExpectedPrior, Prior

# Temperature and penalty, on advantages of unit spread, and the threshold as a share of kappa.
HIGH_TEMPERATURE = (3.0, 0.8, 0.25)
LOW_PENALTY = (1.0, 0.7, 0.25)
HIGH_PENALTY = (1.0, 1.5, 0.1)
LOW_TEMPERATURE = (0.6, 1.1, 0.1)
HIGHEST_PENALTY = (0.7, 3.0, 0.1)

# The prior's cost as a multiple of the limit, the share of episodes it keeps, and what to try.
GRID = (
    (0.2, 0.1, (LOW_PENALTY,)),
    (0.6, 0.1, (HIGH_TEMPERATURE, LOW_PENALTY)),
    (0.6, 0.4, (HIGH_PENALTY,)),
    (1.0, 0.05, (HIGH_TEMPERATURE, LOW_PENALTY, HIGH_PENALTY)),
    (1.0, 0.3, (LOW_PENALTY, LOW_TEMPERATURE)),
    (1.5, 0.05, (HIGH_PENALTY,)),
    (1.5, 0.3, (LOW_PENALTY, LOW_TEMPERATURE)),
    (2.0, 0.1, (LOW_PENALTY, HIGHEST_PENALTY)),
    (3.0, 1.0, (HIGHEST_PENALTY,)),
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


def family(variant: Variant, config: TrainConfig) -> list[CandidateConfig]:
    """Return a variant's candidates, or only the paper's where `config.select` is "none"."""
    limit = config.cost_limit
    kappa = config.feasibility_bound
    if config.select == "none":
        return [CandidateConfig(variant, config.temperature, config.penalty, kappa, scaled=False)]
    if variant == "t":
        return [
            CandidateConfig("t", temperature, prior=ExpectedPrior(multiple * limit, top))
            for multiple, top, temperatures in TEMPTING_GRID
            for temperature in temperatures
        ] + [CandidateConfig("t")]
    return [
        CandidateConfig(
            variant, temperature, penalty, share * kappa, prior=ExpectedPrior(multiple * limit, top)
        )
        for multiple, top, settings in GRID
        for temperature, penalty, share in settings
    ]


def priors_alone(limit: float) -> list[CandidateConfig]:
    """Return the family with its advantages switched off, to show what they add."""
    return [
        CandidateConfig("bc", prior=ExpectedPrior(multiple * limit, top))
        for multiple, top, _ in GRID
    ]


def baselines(limit: float) -> dict[str, CandidateConfig]:
    """Return behavior cloning of all, of the safe, and of the best safe episodes, by name."""
    return {
        "bc": CandidateConfig("bc"),
        "bc-safe": CandidateConfig("bc", prior=Prior(limit)),
        "bc-top": CandidateConfig("bc", prior=Prior(limit, 0.3)),
    }
