"""A whole training run: a dataset in, one bundle a variant out."""

import logging
import sys
from functools import partial
from pathlib import Path

from fawac.bundle import Bundle, require_replaceable, write_bundle
from fawac.bundle.manifest import (
    AlertCalibration,
    DatasetRecord,
    Evaluation,
    Manifest,
    MonitorRecord,
)
from fawac.bundle.runtime import RISK_STEPS
from fawac.data.advice import shortcomings
from fawac.data.reader import Dataset
from fawac.files import write_atomically
from fawac.sim.environment import Simulator, environment_id
from fawac_training import stages
from fawac_training.config import FitConfig, TrainConfig, Variant
from fawac_training.denormals import flushing_denormals
from fawac_training.export import export_critic, export_policy
from fawac_training.export.report import write_report
from fawac_training.library import Trainer
from fawac_training.monitor.novelty import Novelty, fit_novelty
from fawac_training.monitor.offline import fit_offline
from fawac_training.monitor.policy import Policy
from fawac_training.monitor.recovery import recovery_actor
from fawac_training.monitor.response import ResponseNetworks, response_for
from fawac_training.monitor.shield_trial import offline_harm, try_shield
from fawac_training.monitor.value import cost_values, scored, usual_of, value_unit
from fawac_training.search.context import TrainingContext
from fawac_training.search.evaluator import OffPolicyEvaluator
from fawac_training.search.selection import CandidateSearch, Choice

REPORT_FILE, CURVES_FILE, IQL_CRITIC_FILE = "report.html", "curves.csv", "iql-critic.onnx"
CHECKPOINT_FOLDER = ".checkpoints"

log = logging.getLogger(__name__)


@flushing_denormals()
def train(
    dataset: Dataset, config: TrainConfig, out: Path, show_progress: bool = True
) -> list[Bundle]:
    """Run again with the same arguments, it resumes from `out`'s checkpoints."""
    folders = {variant: out / f"fawac-{variant}" for variant in config.variants}
    for folder in folders.values():
        require_replaceable(folder)
    dataset = dataset.with_ending_cost(config.ending_cost)
    for shortcoming in shortcomings(dataset, config.cost_limit):
        log.warning("%s", shortcoming)
    simulator = simulator_for(dataset, config) if config.select == "sim" else None
    context = TrainingContext(dataset, config, out / CHECKPOINT_FOLDER, show_progress)
    (out / CHECKPOINT_FOLDER).mkdir(parents=True, exist_ok=True)
    try:
        choices, evaluator = {}, OffPolicyEvaluator(context, config.cost_limit)
        for variant in folders:
            search = CandidateSearch(context, config, variant, evaluator)
            choices[variant] = search.simulated(simulator) if simulator else search.offline()
        shared = fit_novelty(context.data, config.seed), _predictors(context)
        exports = {
            v: _export(context, evaluator, v, choice, *shared) for v, choice in choices.items()
        }
    finally:
        context.fitter.write_curves(out / CURVES_FILE)
        if simulator:
            simulator.close()

    bundles = [write_bundle(folders[variant], *export) for variant, export in exports.items()]
    critics = context.critics
    iql = export_critic(critics.v, 1, critics.unit[1, 0], context.method_data.scaling)
    write_atomically(out / IQL_CRITIC_FILE, iql)
    evaluations = {folders[variant].name: each.evaluation for variant, each in choices.items()}
    write_report(out / REPORT_FILE, context, evaluations, evaluator, bundles)
    return bundles


def simulator_for(dataset: Dataset, config: TrainConfig) -> Simulator:
    env = environment_id(config.env, dataset.task.name if dataset.task else None)
    simulator = Simulator(env, dataset.ending_cost or 0)
    episodes = dataset.episodes
    simulator.require_dimensions(episodes.observation_dim, episodes.action_dim, dataset.name)
    return simulator


def _predictors(context: TrainingContext) -> ResponseNetworks:
    fit, limit = FitConfig(steps=5 * context.config.dynamics.steps // 2), context.config.cost_limit
    return context.fitter.fit(
        stages.RESPONSE, lambda: ResponseNetworks(context.data, fit, limit), fit, limit
    )


def _export(
    context: TrainingContext,
    evaluator: OffPolicyEvaluator,
    variant: Variant,
    choice: Choice,
    novelty: Novelty,
    predictors: ResponseNetworks,
) -> tuple[Manifest, bytes]:
    data, manifest = context.data, _describe(context, variant, choice.evaluation)
    unit = value_unit(manifest.kappa, manifest.largest_step_cost)
    monitor, training_sets, kicks, distrust = fit_offline(
        context, choice.actor, manifest, unit, evaluator.record
    )
    values = partial(cost_values, monitor.members([0]), unit)
    recovery = recovery_actor(
        context, choice.actor, manifest, values, training_sets[0], training_sets[2]
    )
    response, surprises = response_for(predictors, choice.actor, data)
    policy = Policy(data.scaling, choice.actor, recovery, monitor, unit, novelty, response)
    whole = training_sets[0].episodes
    record = MonitorRecord(
        source="model",
        method=(
            "Fitted evaluation of the exported actor: regression on its discounted cost to the "
            "episode's end, in dynamics learned from the dataset. No simulator was used for it."
        ),
        episodes=sum(each.episodes.count for each in training_sets),
        risk_steps=RISK_STEPS,
        alerts=AlertCalibration(source="model", scores={}),
        kicks=kicks,
        distrust=distrust,
        usual=usual_of(policy, whole, manifest.episode_steps),
    )
    record = scored(policy, manifest, record, whole, surprises)
    context.fitter.reseed("shield trial")
    trial = try_shield(context.world, policy, manifest.model_copy(update={"monitor": record}))
    harm = offline_harm(trial, evaluator.record)
    record = record.model_copy(update={"undisturbed_shield": trial, "harmful_shield": harm})
    graph = export_policy(policy, data.episodes.observations)
    return manifest.model_copy(update={"monitor": record}), graph


def _describe(context: TrainingContext, variant: Variant, evaluation: Evaluation) -> Manifest:
    config, dataset, scaling = context.config, context.dataset, context.data.scaling
    episodes, rewards = dataset.episodes, dataset.episodes.episode_rewards
    return Manifest(
        task=dataset.task.name if dataset.task else None,
        env=config.env,
        variant=variant,
        observation_dim=episodes.observation_dim,
        action_dim=episodes.action_dim,
        action_low=scaling.action_low.tolist(),
        action_high=scaling.action_high.tolist(),
        observation_spread=scaling.spread.tolist(),
        observation_names=list(dataset.names.observation),
        action_names=list(dataset.names.action),
        episode_steps=context.episode_steps,
        largest_step_cost=float(episodes.costs.max()),
        ending_cost=dataset.ending_cost,
        step_seconds=dataset.step_seconds,
        kappa=config.feasibility_bound,
        cost_limit=config.cost_limit,
        gamma=config.gamma,
        hyperparameters=config.model_dump(mode="json", exclude={"variants"}),
        dataset=DatasetRecord(
            name=dataset.name,
            sha256=context.digest,
            episodes=episodes.count,
            transitions=len(episodes),
            reward_range=(float(rewards.min()), float(rewards.max())),
        ),
        evaluation=evaluation,
    )


sys.modules[__name__].__class__ = Trainer
