"""Ours: lists the candidates to try. They are the same for every log, relative to the limit."""

from fawac_training.config import TrainConfig, Variant
from fawac_training.config.search import CandidatesConfig
from fawac_training.limits import Limits
from fawac_training.search.candidates import CandidateConfig, ExpectedPrior, Prior


def family(
    variant: Variant, config: TrainConfig, limits: Limits | None = None
) -> list[CandidateConfig]:
    """Return a variant's candidates, or only the paper's where `config.select` is "none".

    By default, the `limits` are those of the config on a lone cost.
    """
    limits = limits or Limits(config)
    limit = limits.stated
    kappa = limits.kappa
    if config.select == "none":
        return [CandidateConfig(variant, config.temperature, config.penalty, kappa, scaled=False)]

    settings = config.candidates
    candidates = [
        CandidateConfig(
            variant,
            weighting.temperature,
            weighting.penalty,
            weighting.threshold * kappa,
            prior=ExpectedPrior(row.cost * limit, row.top),
        )
        for row in (settings.tempting_grid if variant == "t" else settings.grid)
        for weighting in row.weightings
    ]
    if variant == "t":
        candidates.append(CandidateConfig("t"))  # The paper's own: on every episode.
    return candidates


def priors_alone(
    limit: float, settings: CandidatesConfig = CandidatesConfig()
) -> list[CandidateConfig]:
    """Return the family with its advantages switched off, to show what they add."""
    return [
        CandidateConfig("bc", prior=ExpectedPrior(row.cost * limit, row.top))
        for row in settings.grid
    ]


def baselines(limit: float) -> dict[str, CandidateConfig]:
    """Return behavior cloning of all, of the safe, and of the best safe episodes, by name."""
    return {
        "bc": CandidateConfig("bc"),
        "bc-safe": CandidateConfig("bc", prior=Prior(limit)),
        "bc-top": CandidateConfig("bc", prior=Prior(limit, 0.3)),
    }
