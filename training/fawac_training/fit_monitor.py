"""Ours: fits a monitor to the logs of any controller, and writes it as a bundle with no actor."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from fawac.arrays import Flags, Floats
from fawac.bundle import Bundle, require_replaceable, write_bundle
from fawac.bundle.manifest import (
    NO_ACTOR,
    NO_LIMIT,
    AlertCalibration,
    DatasetRecord,
    Manifest,
    MonitorRecord,
)
from fawac.bundle.parameters import MonitorParameters
from fawac.bundle.runtime import RISK_STEPS
from fawac.costs.limits import CostLimit, PerCost, describe_limits
from fawac.data.episodes import Episodes
from fawac.data.mapping.file import map_line
from fawac.data.reader import Dataset
from fawac.errors import DataError
from fawac.monitor.alert_rules import ALERT_RULES
from fawac.monitor.scores import can_fire, near_limit_warning
from fawac.monitor.settings import DEFAULT_ALERT_RATE
from fawac_training import stages
from fawac_training.batches import Scaling, Transitions, spread_of
from fawac_training.config import TrainConfig, load_config
from fawac_training.config.networks import FitConfig
from fawac_training.denormals import flushing_denormals
from fawac_training.export import export_policy
from fawac_training.fitting import Fitter, prepare_device
from fawac_training.kappa import served_kappas
from fawac_training.limits import Limits, cost_records
from fawac_training.monitor.linear_fit import FEWEST_ROWS, FOLDS, fit_scaled, rows_needed
from fawac_training.monitor.model import MonitorModel
from fawac_training.monitor.novelty import Novelty, fit_novelty
from fawac_training.monitor.response import ResponseModel, merged_response
from fawac_training.monitor.response_networks import ResponseNetworks, held_out
from fawac_training.monitor.value import (
    MOST_SCORED_EPISODES,
    CostValueLearner,
    Experience,
    alert_scores,
    value_units,
    with_usual,
)
from fawac_training.networks import StackedMLP, mlp

MOST_SIGNALS = 200
MOST_VALUES = 20_000_000  # Rows times signals, which bounds the fit's memory.
ROWS_FOR_NETWORKS = 50_000  # With fewer, the response model is the linear one alone.
NETWORK_STEPS = 8000
FEWEST_EPISODES = 80  # With fewer, thresholds are set on windows.
FEWEST_PARTS = 2 * FOLDS
FEWEST_RUNS = 3  # With fewer, a run is too long to be what a cost limit is meant for.
# A log with few episodes is cut into so many windows that a threshold is this highest peak.
THRESHOLD_RANK = 4
# Novelty alerts only at this many times the log's highest. A log has seen few of the conditions
# that are harmless, and the response model sees the slighter faults.
NOVELTY_MARGIN = 5.0
VALUE_WEIGHTS = (0.5, 0.25, 0.0)  # The choices of `MonitorParameters.excess_value_share`.
DEFAULT_SHARE_WITHIN = 0.9  # With no limit given, it is the cost that this share of episodes keep.


@dataclass(frozen=True)
class _Division:
    """How a log's N steps are shared among the fits and the thresholds.

    Attributes:
        parts: The log, with long episodes cut. Whole parts are dealt into folds, or held out.
        units: The log as the spans that each give one calibration score: episodes, or windows.
        window_steps: The length of those windows; None if they are episodes.
        limited_spans: The log as the spans that a cost limit is for: episodes, or those windows.
    """

    parts: Episodes
    units: Episodes
    window_steps: int | None
    limited_spans: Episodes

    @classmethod
    def of(cls, episodes: Episodes, has_cost: bool) -> "_Division":
        if episodes.count >= FEWEST_EPISODES:
            return cls(episodes, episodes, None, episodes)

        parts = episodes.cut(math.ceil(len(episodes) / FEWEST_PARTS))
        kinds = sum(r.is_calibrated and (has_cost or not r.is_about_a_cost) for r in ALERT_RULES)
        windows = THRESHOLD_RANK * kinds / DEFAULT_ALERT_RATE  # The kinds share the rate.
        units = parts.cut(max(math.ceil(len(episodes) / windows), 10))
        steps = round(len(units) / units.count)
        return cls(
            parts, units, steps, units if has_cost and episodes.count < FEWEST_RUNS else episodes
        )

    @property
    def episode_steps(self) -> int:
        """The length of the span that a cost limit is for."""
        return int(self.limited_spans.lengths.max())

    @property
    def held_out_steps(self) -> Flags:
        """Marks the steps that no network and no mixture is fitted on, [N]."""
        return np.repeat(held_out(self.parts), self.parts.lengths)

    @property
    def held_out_units(self) -> Flags:
        """Marks the units of those steps."""
        return self.held_out_steps[self.units.starts]


@flushing_denormals()
def fit_monitor(
    dataset: Dataset,
    out: Path,
    cost_limit: PerCost | None = None,
    seed: int = 0,
    show_progress: bool = True,
) -> Bundle:
    """Fit a monitor of the controller that drove a log, and write its bundle.

    Args:
        dataset: Healthy runs of that controller, as a `MonitorMap` reads them. With no cost, the
            monitor watches for faults only; with no action, it watches the sensors alone.
        out: The bundle's folder.
        cost_limit: On an episode's total of each cost. By default, the total that 90% keep.
        seed: Decides every random number.
        show_progress: Whether to draw progress bars.

    Raises:
        DataError: The log is too small or too large, or too little of it is within the limit.
        ConfigError: The limits do not match the log's costs.
        TrainingError: A fit diverged, or the export failed its check.
    """
    require_replaceable(out)
    _require_usable(dataset, cost_limit)
    episodes = dataset.episodes.in_float32()
    has_cost = "cost" not in dataset.absent
    division = _Division.of(episodes, has_cost)
    if cost_limit is None:
        cost_limit = _usual_totals(division.limited_spans) if has_cost else NO_LIMIT
    config = load_config(cost_limit=cost_limit, seed=seed)
    manifest = _describe(dataset, config, division)
    is_safe = _safe_units(dataset, division, manifest.limits)

    scaling = Scaling.of(episodes, episodes.actions.min(axis=0), episodes.actions.max(axis=0))
    fitter = Fitter(seed, prepare_device("cpu", threads=1), show_progress=show_progress)

    # 1. The linear response model. It is cross-validated, so every safe unit sets its threshold.
    units = division.units
    folds = division.parts.episode_numbers % FOLDS
    linear, surprises = fit_scaled(episodes, scaling, folds, units, is_safe)

    # 2. The response model's networks, where there is enough data for them.
    response = None
    is_scored = is_safe
    if len(episodes) >= ROWS_FOR_NETWORKS and episodes.action_dim:
        response = _fit_response(fitter, division, scaling, is_safe, manifest.cost_limit)
        is_scored = is_safe & division.held_out_units
        peaks = response.peaks(units, scaling, np.flatnonzero(is_scored)).max(axis=1)
        surprises[is_scored] = np.maximum(surprises[is_scored], peaks)

    # 3. V_c, the risk and the novelty.
    values = _fit_values(fitter, episodes, division, scaling, manifest, config)
    novelty = _fit_novelty(division, scaling, config)
    unit = value_units(manifest) if has_cost else 0.0
    model = MonitorModel(scaling, values, unit, novelty, response, linear, manifest.value_weights)

    # 4. The thresholds, and the files.
    manifest = _calibrated(model, manifest, episodes, division, is_safe, surprises[is_scored])
    return write_bundle(out, manifest, export_policy(model, episodes.observations))


def _require_usable(dataset: Dataset, cost_limit: PerCost | None) -> None:
    episodes = dataset.episodes
    signals = episodes.observation_dim + episodes.action_dim
    usable_rows = len(episodes) - 2 * episodes.count  # A response needs two steps before it.
    needed_rows = rows_needed(signals)
    if signals > MOST_SIGNALS:
        raise DataError(
            f"{dataset.name} has {signals} signals, past a monitor's limit of {MOST_SIGNALS}. Name "
            "fewer in a map."
        )
    if usable_rows < needed_rows:
        raise DataError(
            f"{dataset.name} has {max(usable_rows, 0):,} rows after the first two of each episode, "
            f"and a monitor of {signals} signals needs {needed_rows:,}. Give more logs."
        )
    if len(episodes) * signals > MOST_VALUES:
        raise DataError(
            f"{dataset.name} has {len(episodes):,} rows. A monitor of {signals} signals is fitted "
            f"on at most {MOST_VALUES // signals:,}. Give a part of the logs."
        )
    if "cost" in dataset.absent and (cost_limit is not None or episodes.costs.any()):
        but = "others have" if cost_limit is None else "there is a limit on it"
        raise DataError(
            f"A log has no cost, but {but}. Say what the cost is in a map, as in "
            f"{map_line('cost', 'speed > 1.5')}."
        )


def _usual_totals(episodes: Episodes) -> PerCost:
    totals = np.quantile(episodes.cost_totals, DEFAULT_SHARE_WITHIN, axis=0, method="higher")
    named: dict[str, float] = dict(zip(episodes.cost_names, totals.tolist(), strict=True))
    return named.get("", named)


def _safe_units(dataset: Dataset, division: _Division, limits: tuple[CostLimit, ...]) -> Flags:
    """Return which units lie in an episode that keeps the limits. Raise DataError if too few do."""
    judged = division.limited_spans
    is_safe = np.repeat(judged.within(limits), judged.lengths)[division.units.starts]
    is_held_out = division.held_out_units
    safe_rows = division.units.lengths[is_safe].sum()
    if safe_rows < FEWEST_ROWS / 2 or len(set(is_held_out[is_safe])) < 2:
        raise DataError(
            f"Only {safe_rows:,} rows of {dataset.name} are in episodes within "
            f"{describe_limits(limits)}, too few to learn what is healthy. Raise --cost-limit, or "
            "leave it out."
        )
    return is_safe


def _fit_response(
    fitter: Fitter, division: _Division, scaling: Scaling, is_safe: Flags, cost_limit: float
) -> ResponseModel:
    data = Transitions(division.parts, scaling, fitter.device)
    fit = FitConfig(steps=NETWORK_STEPS)
    networks = fitter.fit(stages.RESPONSE, lambda: ResponseNetworks(data, fit, cost_limit), fit)
    response = merged_response(networks)
    response.widen_to(division.units, scaling, np.flatnonzero(is_safe & ~division.held_out_units))
    return response


def _fit_values(
    fitter: Fitter,
    episodes: Episodes,
    division: _Division,
    scaling: Scaling,
    manifest: Manifest,
    config: TrainConfig,
) -> StackedMLP:
    """Fit V_c and the risk on the cost that followed in the log. With none, the risk is 0."""
    size = episodes.observation_dim
    if not manifest.has_cost:
        constant = StackedMLP(2, [size, 1]).requires_grad_(False)
        ((weight, bias),) = constant.layers()
        weight.zero_()
        bias.fill_(-50)
        return constant

    units = value_units(manifest)
    experience = [Experience(episodes, in_control=~division.held_out_steps)]
    fit = config.monitor.model_copy(
        update={"steps": min(config.monitor.steps, len(episodes) // 10)}
    )

    def learner() -> CostValueLearner:
        net = mlp(len(units) + 1, size, fit.hidden, 1)
        return CostValueLearner(
            net, experience, scaling, config.gamma, units, fit.batch, fitter.device
        )

    return fitter.fit(stages.MONITOR, learner, fit).net


def _fit_novelty(division: _Division, scaling: Scaling, config: TrainConfig) -> Novelty:
    parts = division.parts
    fitted = Transitions(parts.select(~held_out(parts)), scaling, torch.device("cpu"))
    novelty = fit_novelty(fitted, config.seed, config.novelty)
    unseen = parts.observations[division.held_out_steps]
    novelty.widen_to(torch.as_tensor(scaling.states(unseen)))
    return novelty


def _calibrated(
    model: MonitorModel,
    manifest: Manifest,
    episodes: Episodes,
    division: _Division,
    is_safe: Flags,
    surprises: Floats,
) -> Manifest:
    """Return the manifest with its monitor's record, and the scores that its thresholds need."""
    record = MonitorRecord(
        source="episodes",
        method="Regression on the discounted cost that followed in the log. No simulator was used.",
        episodes=episodes.count,
        risk_steps=RISK_STEPS,
        alerts=AlertCalibration(source="episodes", scores={}),
    )
    units = division.units.select(is_safe & division.held_out_units)
    if manifest.has_cost:
        record = with_usual(record, model, episodes, manifest)
    surprises = surprises[:: math.ceil(len(surprises) / MOST_SCORED_EPISODES)]

    # The forecast gives V_c the most weight at which safe units seldom head past the limit.
    for weight in VALUE_WEIGHTS:
        parameters = MonitorParameters(
            most_budget_share=1, least_surprise=1, excess_value_share=weight
        )
        manifest = manifest.model_copy(update={"monitor": record, "monitor_parameters": parameters})
        scores = alert_scores(model, manifest, units, surprises)
        manifest = _with_scores(manifest, record, scores, division.window_steps)
        if near_limit_warning(manifest, DEFAULT_ALERT_RATE) is None:
            break
    return manifest


def _with_scores(
    manifest: Manifest,
    record: MonitorRecord,
    scores: dict[str, list[float]],
    window_steps: int | None,
) -> Manifest:
    """Return the manifest with these alerts' scores, and the least novelty that follows."""
    scores = {kind: own for kind, own in scores.items() if can_fire(manifest, kind)}
    alerts = AlertCalibration(source="episodes", scores=scores, window_steps=window_steps)
    record = record.model_copy(update={"alerts": alerts})

    least_novelty = max(NOVELTY_MARGIN * max(scores["out_of_distribution"]), 1)
    parameters = manifest.parameters.model_copy(update={"least_novelty": least_novelty})
    return manifest.model_copy(update={"monitor": record, "monitor_parameters": parameters})


def _describe(dataset: Dataset, config: TrainConfig, division: _Division) -> Manifest:
    """Return the manifest, as yet without its monitor's record."""
    episodes = dataset.episodes
    limits = Limits(config, episodes)
    kappas = served_kappas(config, limits, division.episode_steps)
    if "cost" in dataset.absent:
        kappas = [0.0]
    costs = cost_records(limits, kappas, episodes)
    nearest = costs[int(np.argmax(episodes.cost_totals.mean(axis=0) / limits.bounds))]
    rewards = division.limited_spans.episode_rewards
    has_rewards = rewards.min() < rewards.max()
    return Manifest(
        format_version=4,
        variant=NO_ACTOR,
        task=dataset.task.name if dataset.task else None,
        observation_dim=episodes.observation_dim,
        action_dim=episodes.action_dim,
        action_low=episodes.actions.min(axis=0).tolist(),
        action_high=episodes.actions.max(axis=0).tolist(),
        observation_spread=spread_of(episodes.observations).tolist(),
        observation_names=list(dataset.names.observation),
        action_names=list(dataset.names.action),
        has_linear_response=True,
        episode_steps=division.episode_steps,
        step_seconds=dataset.step_seconds,
        largest_step_cost=nearest.largest_step_cost,
        ending_cost=dataset.ending_cost,
        kappa=nearest.kappa,
        cost_limit=nearest.limit.total,
        costs=[] if limits.is_plain else costs,
        gamma=config.gamma,
        hyperparameters={"seed": config.seed},
        dataset=DatasetRecord(
            name=dataset.name,
            sha256=episodes.digest(),
            episodes=episodes.count,
            transitions=len(episodes),
            reward_range=(float(rewards.min()), float(rewards.max())) if has_rewards else None,
        ),
    )
