"""From a plan and its arms' bundles to an experiment, with the bounds that its verdict rests on."""

from collections.abc import Mapping
from typing import Any

from fawac.bundle.manifest import Manifest
from fawac_serving.experiments.statistics.summary import range_around
from fawac_serving.plan import Plan
from fawac_serving.store.experiment import Experiment


def design(plan: Plan, arms: Mapping[str, Manifest], declared: bool = False) -> Experiment:
    """Return a new experiment, with what the plan leaves out taken from the arms' bundles.

    Args:
        plan: What its owner stated.
        arms: Each arm's manifest, by name.
        declared: It comes from the server's settings, and not from a command.
    """
    stated = plan.model_dump(include={"reward_range", "largest_cost", "margin"}, exclude_none=True)
    return Experiment(
        name=plan.title,
        unit=plan.unit,
        weights=plan.arms,
        cost_limits={name: manifest.cost_limit for name, manifest in arms.items()},
        declared=plan.arms if declared else None,
        **_defaults_from_bundles(arms) | stated,
    )


def with_missing_bounds(experiment: Experiment, arms: Mapping[str, Manifest]) -> Experiment:
    """Return the experiment with all its bounds. One from an earlier release has only some."""
    if experiment.episode_steps or not arms:
        return experiment
    return experiment.model_copy(
        update=_defaults_from_bundles(arms) | {"largest_cost": experiment.largest_cost}
    )


def _defaults_from_bundles(arms: Mapping[str, Manifest]) -> dict[str, Any]:
    manifests = arms.values()
    ends = [x for m in manifests if m.dataset for x in m.dataset.reward_range or ()]
    is_known = len(ends) == 2 * len(arms) and any(ends)
    chosen = {name: m.evaluation.chosen for name, m in arms.items() if m.evaluation}
    return {
        "largest_cost": max(map(_largest_cost, manifests)),
        "episode_steps": min(manifest.episode_steps for manifest in manifests),
        "reward_range": range_around(min(ends), max(ends)) if is_known else None,
        "expected": {name: (each.reward, each.cost) for name, each in chosen.items()},
    }


def _largest_cost(manifest: Manifest) -> float:
    """What an episode could cost. Data with little or no cost must not make the limit a given."""
    return max(manifest.episode_steps * manifest.largest_step_cost, 2 * manifest.cost_limit)
