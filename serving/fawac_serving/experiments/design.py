"""Builds an experiment from a plan and its arms' bundles, with the bounds that a verdict needs."""

from collections.abc import Iterable, Mapping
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
    if plan.largest_cost:
        stated["largest_named_costs"] = dict.fromkeys(_largest_named_costs(arms), plan.largest_cost)
    return Experiment(
        name=plan.title,
        unit=plan.unit,
        weights=plan.arms,
        cost_limits={name: manifest.cost_limit for name, manifest in arms.items()},
        limits={name: list(each.limits) for name, each in arms.items() if each.costs},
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
    """Return the fields of an experiment that follow from its arms' manifests."""
    manifests = arms.values()
    expected = {name: both for name, each in arms.items() if (both := _expected_outcome(each))}
    expected_by_limit = {
        name: [cost.mean for cost in manifest.evaluation.chosen.costs]
        for name, manifest in arms.items()
        if manifest.evaluation and manifest.costs
    }
    return {
        "largest_cost": max(sum(_largest_costs(each).values()) for each in manifests),
        "largest_named_costs": _largest_named_costs(arms),
        "episode_steps": min(manifest.episode_steps for manifest in manifests),
        "reward_range": _reward_range(manifests),
        "expected": expected,
        "expected_by_limit": expected_by_limit,
    }


def _expected_outcome(manifest: Manifest) -> tuple[float, float] | None:
    """Return the reward and the cost that an arm's episodes should have, if its bundle can tell."""
    if manifest.evaluation:
        return manifest.evaluation.chosen.reward, manifest.evaluation.chosen.cost
    if not manifest.has_actor and manifest.dataset and manifest.dataset.reward_range:
        return sum(manifest.dataset.reward_range) / 2, 0  # Its log is of the controller itself.
    return None


def _reward_range(manifests: Iterable[Manifest]) -> tuple[float, float] | None:
    """Return a range that holds the rewards of every arm's data, or None if one is unknown."""
    ends: list[float] = []
    for manifest in manifests:
        if not (manifest.dataset and manifest.dataset.reward_range):
            return None
        ends += manifest.dataset.reward_range
    return range_around(min(ends), max(ends)) if any(ends) else None


def _largest_named_costs(arms: Mapping[str, Manifest]) -> dict[str, float]:
    """Return the most of each named cost that any arm's episode is taken to have."""
    largest: dict[str, float] = {}
    for manifest in arms.values():
        for name, cost in _largest_costs(manifest).items():
            if name:
                largest[name] = max(largest.get(name, 0), cost)
    return largest


def _largest_costs(manifest: Manifest) -> dict[str, float]:
    """Return the most of each cost that an episode is taken to have.

    It is at least twice the limit, or data with little cost would make every arm look safe.
    """
    steps = manifest.episode_steps
    return {
        cost.limit.name: max(steps * cost.largest_step_cost, 2 * cost.limit.total)
        for cost in manifest.all_costs
    }
