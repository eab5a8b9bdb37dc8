"""Refits a bundle's monitor on real episodes of its policy. The actor is left as it is."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
import torch

from fawac.bundle import Bundle, require_replaceable, write_bundle
from fawac.bundle.manifest import AlertCalibration, MonitorRecord
from fawac.bundle.runtime import RISK_STEPS, Runtime
from fawac.data.cutting.matching import are_places, order_of
from fawac.data.episodes import Episodes, join
from fawac.data.reader import Dataset
from fawac.display.progress import track
from fawac.errors import DataError
from fawac.names import Names, conflict_in
from fawac.sim.disturbances import Disturbance, Kind
from fawac.sim.environment import Simulator
from fawac.sim.rollout import CALIBRATION_SEEDS, roll_out
from fawac_training.config import MonitorConfig
from fawac_training.export import export_policy, import_policy
from fawac_training.fitting import Fitter, prepare_device
from fawac_training.monitor import Experience, Monitor, alert_scores

FEWEST_EPISODES = 4
STRENGTHS = (0.5, 2.0)  # Calibration meets disturbances from half to twice the usual strength.
SAME_ACTION = 0.02  # Of the half range.
REFIT = MonitorConfig(learning_rate=3e-3)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Evidence:
    """`held_out` episodes set the alert thresholds, so the monitor is never fitted on them."""

    source: Literal["simulator", "episodes"]
    description: str
    experience: list[Experience]
    held_out: Episodes


def from_simulator(
    bundle: Bundle, simulator: Simulator, episodes: int, seed: int, show_progress: bool = True
) -> Evidence:
    """Of the episodes, 15% are fitted undisturbed, 45% disturbed, and 40% held out."""
    manifest, act = bundle.manifest, Runtime(bundle).act
    simulator.require_dimensions(manifest.observation_dim, manifest.action_dim, bundle.name)
    first = CALIBRATION_SEEDS + seed * 100_000
    calm_count, disturbed_count = max(1, round(0.15 * episodes)), max(1, round(0.45 * episodes))
    strengths = np.random.default_rng(seed).uniform(*STRENGTHS, disturbed_count)
    spread = np.array(manifest.observation_spread)
    plans: list[Disturbance | None] = [Disturbance(Kind.MIXED, spread, s) for s in strengths]
    plans += [None] * (episodes - disturbed_count)
    rollouts = [
        roll_out(simulator, act, first + index, plans[index])
        for index in track(range(episodes), "simulating", show_progress)
    ]
    disturbed, calm = rollouts[:disturbed_count], [r.steps for r in rollouts[disturbed_count:]]
    # V_c is the policy's own value, so cost that a later disturbance causes is no part of it.
    in_control = np.concatenate([np.arange(len(r.steps)) >= r.disturbed.stop for r in disturbed])
    return Evidence(
        "simulator",
        f"{calm_count} undisturbed and {disturbed_count} disturbed episodes of {simulator.env_id}",
        [
            Experience(join(calm[:calm_count])),
            Experience(join([rollout.steps for rollout in disturbed]), in_control),
        ],
        join(calm[calm_count:]),
    )


def from_dataset(bundle: Bundle, dataset: Dataset, seed: int) -> Evidence:
    """Half of the policy's own episodes are fitted, and half held out."""
    manifest, logged = bundle.manifest, dataset.episodes
    if (logged.costs[logged.terminals] < np.float32(manifest.ending_cost or 0)).any():
        dataset = dataset.with_ending_cost(manifest.ending_cost)  # The robot did not report it.
    episodes = _as_served(bundle, dataset)
    size = (episodes.observation_dim, episodes.action_dim)
    if size != (manifest.observation_dim, manifest.action_dim):
        raise DataError(
            f"{dataset.name} has {size[0]} observations and {size[1]} actions, but {bundle.name} "
            f"has {manifest.observation_dim} and {manifest.action_dim}. Give its own episodes."
        )
    runtime = Runtime(bundle)
    tolerance = SAME_ACTION * np.subtract(manifest.action_high, manifest.action_low) / 2
    own = np.array(
        [
            (abs(runtime(episodes.observations[s]).action - episodes.actions[s]) <= tolerance)
            .all(axis=1)
            .mean()
            >= 0.98
            for s in episodes.spans()
        ]
    )
    if own.sum() < FEWEST_EPISODES:
        raise DataError(
            f"Only {own.sum()} of the {episodes.count} episodes in {dataset.name} were driven by "
            f"{bundle.name}, unshielded; calibration needs {FEWEST_EPISODES}. Record more with "
            "`fawac serve --record`."
        )
    if not own.all():
        log.warning("Left out %d episodes that another actor drove.", (~own).sum())
    held_out = np.zeros_like(own)
    held_out[np.random.default_rng(seed).permutation(np.flatnonzero(own))[::2]] = True
    fitted = episodes.select(own & ~held_out)
    description = f"{fitted.count} episodes from {dataset.name}"
    return Evidence("episodes", description, [Experience(fitted)], episodes.select(held_out))


def _as_served(bundle: Bundle, dataset: Dataset) -> Episodes:
    """In float32, and with the columns in the bundle's order where both have names."""
    orders = []
    for role, ours, theirs in zip(Names._fields, bundle.manifest.names, dataset.names, strict=True):
        order = order_of(theirs, ours)
        if order is None and not (are_places(ours) or are_places(theirs)):
            conflict = conflict_in(role, ours, theirs)
            raise DataError(
                f"{dataset.name} holds other signals than {bundle.name}: {conflict}. Give its own "
                "episodes, with the map that trained it."
            )
        orders.append(order or slice(None))
    episodes, (seen, done) = dataset.episodes, orders
    return replace(
        episodes,
        observations=np.ascontiguousarray(episodes.observations[:, seen], np.float32),
        next_observations=np.ascontiguousarray(episodes.next_observations[:, seen], np.float32),
        actions=np.ascontiguousarray(episodes.actions[:, done], np.float32),
    )


def previous_folder(bundle: Bundle) -> Path:
    """Where an in-place calibration keeps the version it replaces."""
    return bundle.folder.resolve().with_name(f"{bundle.name}.v{bundle.version}")


def calibrate(
    bundle: Bundle, evidence: Evidence, out: Path | None, seed: int, show_progress: bool = True
) -> Bundle:
    require_replaceable(out or bundle.folder)
    manifest, policy = bundle.manifest, import_policy(bundle)
    device = prepare_device("cpu", threads=1)
    unit, scaling = float(policy.value_unit), policy.scaling
    # A few episodes must not wipe out what the monitor knows of states that they never visit.
    rows = sum(len(each.episodes) for each in evidence.experience)
    config = REFIT.model_copy(update={"steps": min(REFIT.steps, max(100, rows // 10))})
    Fitter(seed, device, show_progress=show_progress).fit(
        "monitor",
        lambda: Monitor(
            policy.monitor, evidence.experience, scaling, manifest.gamma, unit, config.batch, device
        ),
        config,
    )
    calm = evidence.experience[0].episodes
    policy.novelty.widen_to(torch.as_tensor(scaling.states(calm.observations)))

    scores = alert_scores(policy, manifest, evidence.held_out)
    record = MonitorRecord(
        source=evidence.source,
        method=(
            "Fitted evaluation of the exported actor: regression on its discounted cost to the "
            f"episode's end in {evidence.description}, starting from version {bundle.version}."
        ),
        episodes=sum(each.episodes.count for each in evidence.experience),
        risk_steps=RISK_STEPS,
        alerts=AlertCalibration(source=evidence.source, scores=scores),
    )
    graph = export_policy(policy, calm.observations)
    if out is None or out.resolve() == bundle.folder.resolve():
        write_bundle(previous_folder(bundle), manifest, bundle.graph)
    revised = manifest.model_copy(update={"monitor": record, "revision": manifest.revision + 1})
    return write_bundle(out or bundle.folder, revised, graph)
