"""Gathers the real episodes that a bundle is calibrated on, from a simulator or a recording."""

import itertools
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from fawac.bundle import Bundle
from fawac.bundle.manifest import ShieldTrial
from fawac.bundle.runtime import Runtime, SingleRowRuntime
from fawac.data.cutting.matching import are_positional, order_of
from fawac.data.episodes import Episodes, join
from fawac.data.reader import Dataset
from fawac.display.progress import track
from fawac.errors import DataError
from fawac.monitor.settings import MonitorSettings
from fawac.names import Names, conflict_in, listed
from fawac.sim.disturbances import Disturbance, Kind
from fawac.sim.environment import Simulator
from fawac.sim.monitored import run_monitored_episode
from fawac.sim.rollout import CALIBRATION_SEEDS, Rollout, roll_out
from fawac_training.config.monitor import CalibrationConfig
from fawac_training.monitor.value import Experience

FEWEST_EPISODES = 4
# A recorded episode is the policy's own if this share of its actions are this near the policy's.
SAME_ACTION_SHARE = 0.98
SAME_ACTION_TOLERANCE = 0.02  # Of the half range.

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CalibrationData:
    """Real episodes of a bundle's policy, split by their use.

    Attributes:
        source: Where they came from.
        description: Says so in words, for the manifest.
        experience: What the monitor is fitted on. The first set is undisturbed.
        held_out: These set the alert thresholds, so the monitor is never fitted on them.
        kicked: These grade the monitor, which is not fitted on them either. Only a simulator has
            them, or can try the shield.
        try_shield: Runs a bundle's disturbed episodes with and without the shield.
        try_shield_undisturbed: Does so with undisturbed episodes.
    """

    source: Literal["simulator", "episodes"]
    description: str
    experience: list[Experience]
    held_out: Episodes
    kicked: Experience | None = None
    try_shield: Callable[[Bundle], ShieldTrial] | None = None
    try_shield_undisturbed: Callable[[Bundle], ShieldTrial] | None = None


def _after(rollouts: list[Rollout], fitted_steps: float = np.inf) -> Experience:
    since = np.concatenate([np.arange(len(r.steps)) - r.disturbed.stop for r in rollouts])
    return Experience.after(join([rollout.steps for rollout in rollouts]), since, fitted_steps)


def from_simulator(
    bundle: Bundle,
    simulator: Simulator,
    episodes: int,
    seed: int,
    show_progress: bool = True,
    settings: CalibrationConfig = CalibrationConfig(),
) -> CalibrationData:
    """Run a bundle's policy in a simulator, with and without disturbances.

    Args:
        bundle: The policy.
        simulator: Its plant.
        episodes: About how many to run.
        seed: Decides their starts and disturbances.
        show_progress: Whether to draw progress bars.
        settings: Divide the episodes by use.
    """
    manifest = bundle.manifest
    runtime = Runtime(bundle)
    simulator.require_dimensions(manifest.observation_dim, manifest.action_dim, bundle.name)
    seeds = itertools.count(CALIBRATION_SEEDS + seed * 100_000)
    uses = ("undisturbed", "mixed", "kicked", "graded", "shield")
    counts = {use: max(1, round(getattr(settings, use) * episodes)) for use in uses}
    held_out_count = max(episodes - sum(counts.values()), 1)
    spread = np.array(manifest.observation_spread)
    rng = np.random.default_rng(seed)

    def run(label: str, count: int, kind: Kind | None) -> list[Rollout]:
        strengths = (
            rng.uniform(*settings.strengths, count) if kind is Kind.MIXED else np.ones(count)
        )
        plans = [Disturbance(kind, spread, strength) if kind else None for strength in strengths]
        return [
            roll_out(simulator, runtime.controller(), next(seeds), plans[index])
            for index in track(range(count), f"simulating, {label}", show_progress)
        ]

    undisturbed = run("undisturbed", held_out_count + counts["undisturbed"], None)
    mixed = run("disturbed", counts["mixed"], Kind.MIXED)
    kicked = run("kicked", counts["kicked"] + counts["graded"], Kind.KICK)
    fitted = kicked[: counts["kicked"]]
    graded = kicked[counts["kicked"] :]
    trial_seeds = list(itertools.islice(seeds, counts["shield"]))
    return CalibrationData(
        "simulator",
        f"{counts['undisturbed']} undisturbed and {len(mixed) + len(fitted)} disturbed episodes of "
        f"{simulator.env_id}",
        [
            Experience(join([rollout.steps for rollout in undisturbed[: counts["undisturbed"]]])),
            _after(mixed + fitted),
            _after(fitted, settings.fitted_steps),
        ],
        join([rollout.steps for rollout in undisturbed[counts["undisturbed"] :]]),
        _after(graded),
        partial(
            _try_shield, simulator, trial_seeds, show_progress, Disturbance(Kind.MIXED, spread)
        ),
        partial(_try_shield, simulator, trial_seeds, show_progress, None),
    )


def _try_shield(
    simulator: Simulator,
    seeds: list[int],
    show_progress: bool,
    disturbance: Disturbance | None,
    bundle: Bundle,
) -> ShieldTrial:
    manifest = bundle.manifest
    run = SingleRowRuntime(Runtime(bundle))
    settings = MonitorSettings.of(bundle.manifest)
    label = f"trying the shield, {'disturbed' if disturbance else 'undisturbed'}"
    pairs = [
        [
            run_monitored_episode(simulator, run, settings, seed, disturbance, shield)
            for shield in (False, True)
        ]
        for seed in track(seeds, label, show_progress)
    ]
    over = np.sum(
        [~join([each.steps for each in pair]).within(manifest.limits) for pair in pairs], axis=0
    )
    rewards = np.mean([[each.reward for each in pair] for pair in pairs], axis=0)
    return ShieldTrial(episodes=len(pairs), over_limit=over.tolist(), mean_reward=rewards.tolist())


def from_dataset(bundle: Bundle, dataset: Dataset, seed: int) -> CalibrationData:
    """Find a policy's own episodes in a recording. Half are to be fitted, half held out.

    Args:
        bundle: The policy.
        dataset: The recording. Episodes of another actor, or of the shield, are left out.
        seed: Decides the halves.

    Raises:
        DataError: It has other signals than the bundle, or too few of the policy's episodes.
    """
    manifest = bundle.manifest
    dataset = replace(dataset, episodes=_with_served_costs(bundle, dataset))
    logged = dataset.episodes
    if (logged.cost_columns[logged.terminals] < np.float32(manifest.ending_cost or 0)).any():
        dataset = dataset.with_ending_cost(manifest.ending_cost)  # The robot did not report it.
    episodes = _as_served(bundle, dataset)
    size = (episodes.observation_dim, episodes.action_dim)
    if size != (manifest.observation_dim, manifest.action_dim):
        raise DataError(
            f"{dataset.name} has {size[0]} observations and {size[1]} actions, but {bundle.name} "
            f"has {manifest.observation_dim} and {manifest.action_dim}. Give its own episodes."
        )

    runtime = Runtime(bundle)
    tolerance = SAME_ACTION_TOLERANCE * np.subtract(manifest.action_high, manifest.action_low) / 2

    def is_own(span: slice) -> bool:
        actions = episodes.actions[span]
        errors = abs(runtime.replay(episodes.observations[span], actions).action - actions)
        return bool((errors <= tolerance).all(axis=1).mean() >= SAME_ACTION_SHARE)

    own = np.array([is_own(span) for span in episodes.spans()])
    if own.sum() < FEWEST_EPISODES:
        hint = ""
        if manifest.needs_memory:
            hint = " For a policy with a memory, the later windows of a long run do not count."
        raise DataError(
            f"Only {own.sum()} of the {episodes.count} episodes in {dataset.name} were driven by "
            f"{bundle.name}, unshielded; calibration needs {FEWEST_EPISODES}. Record more with "
            f"`fawac serve --record`.{hint}"
        )
    if not own.all():
        log.warning("Left out %d episodes that another actor drove.", (~own).sum())

    held_out = np.zeros_like(own)
    held_out[np.random.default_rng(seed).permutation(np.flatnonzero(own))[::2]] = True
    fitted = episodes.select(own & ~held_out)
    description = f"{fitted.count} episodes from {dataset.name}"
    return CalibrationData("episodes", description, [Experience(fitted)], episodes.select(held_out))


def _with_served_costs(bundle: Bundle, dataset: Dataset) -> Episodes:
    """Return the episodes with the bundle's costs alone. One with no name is the sum of all."""
    episodes = dataset.episodes
    names = bundle.manifest.cost_names
    if missing := [name for name in names if name and name not in episodes.named_costs]:
        raise DataError(
            f"{bundle.name} has a limit on {listed(missing)}, and {dataset.name} has no such cost. "
            "Give its own episodes, with the map that trained it."
        )
    columns = np.column_stack([episodes.only_cost(name).costs for name in names])
    return episodes.with_costs(names, columns)


def _as_served(bundle: Bundle, dataset: Dataset) -> Episodes:
    """Return the episodes in float32, in the bundle's column order if both have names."""
    orders = []
    for role, ours, theirs in zip(Names._fields, bundle.manifest.names, dataset.names, strict=True):
        order = order_of(theirs, ours)
        if order is None and not (are_positional(ours) or are_positional(theirs)):
            conflict = conflict_in(role, ours, theirs)
            raise DataError(
                f"{dataset.name} holds other signals than {bundle.name}: {conflict}. Give its own "
                "episodes, with the map that trained it."
            )
        orders.append(order or slice(None))
    episodes = dataset.episodes
    observation_order, action_order = orders
    return replace(
        episodes,
        observations=np.ascontiguousarray(episodes.observations[:, observation_order], np.float32),
        next_observations=np.ascontiguousarray(
            episodes.next_observations[:, observation_order], np.float32
        ),
        actions=np.ascontiguousarray(episodes.actions[:, action_order], np.float32),
    )
