"""Refits a bundle's monitor on real episodes of its policy. The actor is left as it is."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from fawac.arrays import Floats
from fawac.bundle import Bundle, require_replaceable, write_bundle
from fawac.bundle.manifest import AlertCalibration, KickGrades, Manifest, MonitorRecord, ShieldTrial
from fawac.bundle.parameters import DEFAULT_PARAMETERS
from fawac.bundle.runtime import RISK_STEPS
from fawac.data.episodes import Episodes
from fawac.errors import BundleError, DataError
from fawac.settings import parse
from fawac_training import stages
from fawac_training.batches import Scaling
from fawac_training.config.monitor import CalibrationConfig, ResponseConfig
from fawac_training.denormals import flushing_denormals
from fawac_training.export import export_policy, import_policy
from fawac_training.fitting import Fitter, prepare_device
from fawac_training.monitor.calibration_data import CalibrationData
from fawac_training.monitor.grades import grade_kicks
from fawac_training.monitor.linear import LinearResponse
from fawac_training.monitor.linear_fit import FOLDS, fit_scaled, rows_needed
from fawac_training.monitor.policy import Policy
from fawac_training.monitor.shield import ShieldTrials, choose_shield, with_monitor, without_shield
from fawac_training.monitor.value import CostValueLearner, Experience, scored, with_usual

EPISODES_FOR_A_SCALE = 20  # With fewer, the surprise keeps the margins that training gave it.


def previous_folder(bundle: Bundle) -> Path:
    """Return where an in-place calibration keeps the version that it replaces."""
    return bundle.folder.resolve().with_name(f"{bundle.name}.v{bundle.version}")


@flushing_denormals()
def calibrate(
    bundle: Bundle,
    evidence: CalibrationData,
    out: Path | None,
    seed: int,
    show_progress: bool = True,
    settings: CalibrationConfig = CalibrationConfig(),
    linear_response: bool = False,
) -> Bundle:
    """Refit a bundle's V_c, risk and alert thresholds, and write its next revision.

    Args:
        bundle: What to calibrate.
        evidence: From `from_simulator` or `from_dataset`.
        out: The new bundle's folder. With None it replaces `bundle`, which is kept in
            `previous_folder`.
        seed: Decides the batches.
        show_progress: Whether to draw a progress bar.
        settings: Say how long to fit.
        linear_response: Add the linear response model, as `fit_monitor` has it. That needs bundle
            format 4. A bundle that has the model already has it refitted.

    Returns:
        The new bundle.

    Raises:
        BundleError: The bundle's graph was not written by fawac.
        DataError: There are too few steps for the linear response model.
        TrainingError: The fit diverged, or the export failed its check.
    """
    require_replaceable(out or bundle.folder)
    manifest = bundle.manifest
    policy = import_policy(bundle)
    device = prepare_device("cpu", threads=1)
    unit = policy.value_unit.tolist()
    scaling = policy.sensor_scaling
    undisturbed = evidence.experience[0].episodes
    if linear_response or policy.linear is not None:
        policy.linear = _fit_linear(policy, undisturbed)
        manifest = manifest.model_copy(update={"has_linear_response": True, "format_version": 4})

    def with_history(experience: Experience) -> Experience:
        return replace(experience, episodes=policy.with_history(experience.episodes))

    fitted = list(map(with_history, evidence.experience))

    # A few episodes must not wipe out what the monitor knows of states that they never visit.
    rows = sum(len(each.episodes) for each in evidence.experience)
    config = settings.fit.model_copy(
        update={"steps": min(settings.fit.steps, max(100, rows // 10))}
    )
    Fitter(seed, device, show_progress=show_progress).fit(
        stages.MONITOR,
        lambda: CostValueLearner(
            policy.monitor, fitted, policy.scaling, manifest.gamma, unit, config.batch, device
        ),
        config,
    )
    policy.novelty.widen_to(torch.as_tensor(scaling.states(undisturbed.observations)))

    held_out = evidence.held_out
    surprises = np.zeros(0)
    if policy.response is not None:
        as_trained = parse(ResponseConfig, manifest.hyperparameters.get("response", {}))
        if undisturbed.count >= EPISODES_FOR_A_SCALE:
            policy.response.forget_action_scale(as_trained)
            manifest = _with_usual_least_surprise(manifest)
        policy.response.widen_to(undisturbed, scaling, np.arange(undisturbed.count), as_trained)
        safe = np.flatnonzero(held_out.within(manifest.limits))
        surprises = policy.response.peaks(held_out, scaling, safe, as_trained).max(axis=1)
        if policy.linear is not None:
            peaks = _linear_peaks(policy.linear, held_out, scaling, as_trained.crash_steps)
            surprises = np.maximum(surprises, peaks[safe])

    kicks, distrust = _kick_grades(
        policy, manifest, evidence.kicked and with_history(evidence.kicked)
    )
    record = MonitorRecord(
        source=evidence.source,
        method=(
            "Fitted evaluation of the exported actor: regression on its discounted cost to the "
            f"episode's end in {evidence.description}, starting from version {bundle.version}."
        ),
        episodes=sum(each.episodes.count for each in evidence.experience[:2]),
        risk_steps=RISK_STEPS,
        alerts=AlertCalibration(source=evidence.source, scores={}),
        kicks=kicks,
        distrust=distrust,
    )
    record = with_usual(record, policy, fitted[0].episodes, manifest)
    record = scored(policy, manifest, record, policy.with_history(held_out), surprises)

    def bundle_of(policy: Policy, record: MonitorRecord) -> Bundle:
        revised = with_monitor(manifest, record).model_copy(
            update={"revision": manifest.revision + 1}
        )
        graph = export_policy(policy, undisturbed.observations)
        return replace(bundle, manifest=revised, graph=graph)

    new = bundle_of(*_with_shield(policy, record, evidence, manifest.monitor, bundle_of))
    if out is None or out.resolve() == bundle.folder.resolve():
        write_bundle(previous_folder(bundle), bundle.manifest, bundle.graph)
    return write_bundle(out or bundle.folder, new.manifest, new.graph)


def _fit_linear(policy: Policy, episodes: Episodes) -> LinearResponse:
    if policy.response is None:
        raise BundleError("This bundle is too old to have a response model. Train it again.")
    needed = rows_needed(episodes.observation_dim + episodes.action_dim)
    if len(episodes) < needed:
        raise DataError(
            f"The linear response model needs {needed:,} undisturbed steps to be fitted on, and "
            f"has {len(episodes):,}. Give more episodes."
        )
    episodes = episodes.in_float32()
    folds = episodes.episode_numbers % FOLDS
    every = np.ones(episodes.count, bool)
    return fit_scaled(episodes, policy.sensor_scaling, folds, episodes, every)[0]


def _linear_peaks(
    linear: LinearResponse, episodes: Episodes, scaling: Scaling, crash_steps: int
) -> Floats:
    """Return the linear model's peak surprise in each episode, short of a crash."""
    episodes = episodes.in_float32()
    states = scaling.states(episodes.observations)
    stops = np.maximum(episodes.stops - crash_steps * episodes.terminated, episodes.starts)
    spans = map(slice, episodes.starts, stops)
    return np.array([linear.surprise(states[s], episodes.actions[s]).max(initial=0) for s in spans])


def _with_usual_least_surprise(manifest: Manifest) -> Manifest:
    if manifest.monitor_parameters is None:
        return manifest
    usual = {"least_surprise": DEFAULT_PARAMETERS.least_surprise}
    parameters = manifest.monitor_parameters.model_copy(update=usual)
    return manifest.model_copy(update={"monitor_parameters": parameters})


def _with_shield(
    policy: Policy,
    record: MonitorRecord,
    evidence: CalibrationData,
    earlier: MonitorRecord | None,
    bundle_of: Callable[[Policy, MonitorRecord], Bundle],
) -> tuple[Policy, MonitorRecord]:
    """Choose the shield anew in the simulator, or else keep what was found of it before."""
    if earlier and earlier.no_shield:
        return without_shield(policy, record, earlier.no_shield)
    if evidence.try_shield is None:
        harm = earlier.shield_harm() if earlier else None
        return policy, record.model_copy(update={"harmful_shield": harm})

    def exported(trial: Callable[[Bundle], ShieldTrial]) -> Callable[[Policy], ShieldTrial]:
        return lambda candidate: trial(bundle_of(candidate, record))

    undisturbed = evidence.try_shield_undisturbed
    trials = ShieldTrials(
        "in the simulator",
        exported(evidence.try_shield),
        exported(undisturbed) if undisturbed else None,
    )
    return choose_shield(policy, record, trials)


def _kick_grades(
    policy: Policy, manifest: Manifest, kicked: Experience | None
) -> tuple[KickGrades | None, str | None]:
    """Return V_c's grades and any distrust. With no kicks, an earlier distrust stays."""
    if kicked is None:
        return None, manifest.monitor.distrust if manifest.monitor else None
    grades, shortfall = grade_kicks(
        lambda rows: policy(torch.as_tensor(rows))[1].numpy(), kicked, manifest
    )
    return grades, shortfall and f"after kicks in the simulator, {shortfall}"
