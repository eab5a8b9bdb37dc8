"""Runs the stages of training in order, from a dataset to one bundle for each variant."""

import logging
import sys
from functools import partial
from pathlib import Path

from fawac.arrays import Floats
from fawac.bundle import Bundle, require_replaceable, write_bundle
from fawac.bundle.manifest import (
    AlertCalibration,
    DatasetRecord,
    Manifest,
    MonitorRecord,
    ShieldTrial,
)
from fawac.bundle.parameters import DEFAULT_PARAMETERS, MonitorParameters
from fawac.bundle.runtime import RISK_STEPS
from fawac.data.advice import shortcomings
from fawac.data.reader import Dataset
from fawac.files import write_atomically
from fawac.sim.environment import Simulator, environment_id
from fawac_training.config import TrainConfig, Variant
from fawac_training.denormals import flushing_denormals
from fawac_training.export import export_critic, export_policy
from fawac_training.export.report import write_report
from fawac_training.kappa import served_kappas
from fawac_training.library import Trainer
from fawac_training.limits import cost_records
from fawac_training.monitor.novelty import Novelty, fit_novelty
from fawac_training.monitor.offline import OfflineMonitor, fit_offline
from fawac_training.monitor.policy import Policy
from fawac_training.monitor.recovery import recovery_actor
from fawac_training.monitor.response import modeled_episodes, response_for
from fawac_training.monitor.response_networks import ResponseNetworks, train_response
from fawac_training.monitor.shield import (
    MODELED_MAX_REWARD_LOSS,
    ShieldTrials,
    choose_shield,
    with_monitor,
    without_shield,
)
from fawac_training.monitor.shield_trial import try_shield
from fawac_training.monitor.value import combined_value, scored, value_units, with_usual
from fawac_training.networks import StackedMLP
from fawac_training.search.context import TrainingContext
from fawac_training.search.evaluator import OffPolicyEvaluator
from fawac_training.search.selection import Choice, search_variant
from fawac_training.search.training import (
    train_behavior,
    train_behavior_advantages,
    train_critics,
    train_holdout_model,
    train_world_model,
)

REPORT_FILE = "report.html"
CURVES_FILE = "curves.csv"
IQL_CRITIC_FILE = "iql-critic.onnx"
CHECKPOINT_FOLDER = ".checkpoints"
# The least threshold of the surprise, until calibration, where the log has no exploration. The
# response model has then seen only what the logged controllers do.
UNEXPLORED_SURPRISE = 1.6

log = logging.getLogger(__name__)


@flushing_denormals()
def train(
    dataset: Dataset, config: TrainConfig, out: Path, show_progress: bool = True
) -> list[Bundle]:
    """Train a policy for each of `config.variants`, and write its bundle.

    Run again with the same arguments, it resumes from the checkpoints in `out`.

    Args:
        dataset: The logged episodes.
        config: The run's settings.
        out: The folder for the bundles, the report, the learning curves and the checkpoints.
        show_progress: Whether to draw progress bars.

    Returns:
        The bundles, in the order of `config.variants`.

    Raises:
        DataError: The dataset is too small.
        ConfigError: A setting does not fit the dataset or this machine.
        TrainingError: A stage diverged, a checkpoint is damaged, or an export failed its check.
    """
    folders = {variant: out / f"fawac-{variant}" for variant in config.variants}
    for folder in folders.values():
        require_replaceable(folder)
    dataset = dataset.with_ending_cost(config.ending_cost)
    limits = config.limits_for(dataset.episodes.cost_names)
    for shortcoming in shortcomings(dataset, limits):
        log.warning("%s", shortcoming)
    simulator = simulator_for(dataset, config) if config.select == "sim" else None
    context = TrainingContext(dataset, config, out / CHECKPOINT_FOLDER, show_progress)
    (out / CHECKPOINT_FOLDER).mkdir(parents=True, exist_ok=True)

    try:
        # 1. How much better or worse each logged action was than usual.
        critics = train_critics(context)
        advantages = critics.advantages()
        behavior = train_behavior(context)
        if config.select != "none":
            advantages = train_behavior_advantages(context, behavior, advantages)

        # 2. A way to evaluate an actor with no simulator.
        world = train_world_model(context)
        holdout = train_holdout_model(context)
        evaluator = OffPolicyEvaluator(context, behavior, world, holdout)

        # 3. Each variant's candidate actors, and the best of them.
        choices = {}
        for variant in folders:
            search = search_variant(evaluator, config, variant, advantages)
            choices[variant] = search.simulated(simulator) if simulator else search.offline()

        # 4. What is served beside each chosen actor, and the ONNX graph of it all.
        novelty = fit_novelty(context.sensor_data, config.seed, config.novelty)
        response = train_response(context)
        exports = {}
        for variant, choice in choices.items():
            manifest = _describe(context, variant, choice)
            policy, manifest = _train_monitor(evaluator, choice.actor, manifest, novelty, response)
            graph = export_policy(policy, dataset.episodes.observations)
            exports[variant] = (manifest, graph)
    finally:
        context.fitter.write_curves(out / CURVES_FILE)
        if simulator:
            simulator.close()

    # 5. The files. No bundle is written until every variant has passed its checks.
    bundles = [write_bundle(folders[variant], *export) for variant, export in exports.items()]
    # `fawac check --baseline` has only observations to give it, and grades one cost.
    if context.history is None and len(limits) == 1:
        iql = export_critic(critics.v, 1, critics.unit[1, 0], context.method_data.scaling)
        write_atomically(out / IQL_CRITIC_FILE, iql)
    evaluations = {folders[variant].name: each.evaluation for variant, each in choices.items()}
    actors = {folders[variant].name: each.actor for variant, each in choices.items()}
    write_report(out / REPORT_FILE, context, evaluations, evaluator, bundles, actors)
    return bundles


def simulator_for(dataset: Dataset, config: TrainConfig) -> Simulator:
    """Open the simulator that `config.env` or the dataset's task names, and check that it fits."""
    env = environment_id(config.env, dataset.task.name if dataset.task else None)
    simulator = Simulator(env, dataset.ending_cost or 0, dataset.episodes.cost_names)
    episodes = dataset.episodes
    simulator.require_dimensions(episodes.observation_dim, episodes.action_dim, dataset.name)
    return simulator


def _train_monitor(
    evaluator: OffPolicyEvaluator,
    actor: StackedMLP,
    manifest: Manifest,
    novelty: Novelty,
    response_networks: ResponseNetworks,
) -> tuple[Policy, Manifest]:
    """Train an actor's V_c and recovery actor, set its alerts' scores, and choose its shield."""
    context = evaluator.context
    data = context.data

    monitor = fit_offline(evaluator, actor, manifest)
    recovery = actor
    obstacle = _obstacle_to_a_shield(evaluator)
    if not obstacle:
        values = combined_value(monitor.net, manifest)
        recovery = recovery_actor(
            context, evaluator.world, actor, manifest, values, monitor.undisturbed, monitor.kicked
        )
    modeled = modeled_episodes(context, evaluator.world, actor)
    response, surprises = response_for(response_networks, actor, data, modeled)
    policy = Policy(
        data.scaling,
        actor,
        recovery,
        monitor.net,
        value_units(manifest),
        novelty,
        response,
        context.history,
        context.rate_limits,
        manifest.value_weights,
    )

    record = _monitor_record(policy, manifest, monitor, surprises)
    manifest = with_monitor(manifest, record)

    def trial(candidate: Policy, disturbed: bool = True) -> ShieldTrial:
        context.fitter.reseed("shield trial")
        settings = context.config.monitor_data
        return try_shield(evaluator.world, candidate, manifest, settings, disturbed)

    if obstacle:
        policy, record = without_shield(policy, record, obstacle)
    else:
        trials = ShieldTrials(
            "in the learned dynamics",
            trial,
            partial(trial, disturbed=False),
            MODELED_MAX_REWARD_LOSS,
        )
        policy, record = choose_shield(policy, record, trials)
    return policy, manifest.model_copy(update={"monitor": record})


def _obstacle_to_a_shield(evaluator: OffPolicyEvaluator) -> str | None:
    """Say why the learned dynamics can neither teach a shield nor try one, or return None."""
    if evaluator.dynamics_failed:
        return "the dynamics in which one would be learned failed the backtest"
    if not evaluator.context.explores:
        return "the log has no exploration, and so does not show what other actions would do"
    return None


def _monitor_record(
    policy: Policy, manifest: Manifest, monitor: OfflineMonitor, surprises: Floats
) -> MonitorRecord:
    episodes = monitor.undisturbed.episodes
    record = MonitorRecord(
        source="model",
        method=(
            "Fitted evaluation of the exported actor: regression on its discounted cost to the "
            "episode's end, in dynamics learned from the dataset. No simulator was used for it."
        ),
        episodes=monitor.episodes,
        risk_steps=RISK_STEPS,
        alerts=AlertCalibration(source="model", scores={}),
        kicks=monitor.grades,
        distrust=monitor.distrust,
    )
    record = with_usual(record, policy, episodes, manifest)
    return scored(policy, manifest, record, episodes, surprises)


def _describe(context: TrainingContext, variant: Variant, choice: Choice) -> Manifest:
    """Return a variant's manifest, as yet without its monitor's record."""
    config = context.config
    dataset = context.dataset
    scaling = context.sensor_data.scaling
    history = context.history
    episodes = dataset.episodes
    rewards = episodes.episode_rewards
    kappas = served_kappas(config, context.limits, context.episode_steps)
    costs = cost_records(context.limits, kappas, episodes)
    nearest = costs[choice.nearest_cost]
    needs_version_3 = context.max_changes or not context.limits.is_plain
    least_surprise = DEFAULT_PARAMETERS.least_surprise if context.explores else UNEXPLORED_SURPRISE
    return Manifest(
        format_version=3 if needs_version_3 else 2 if history else 1,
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
        history_size=history.size if history else None,
        rate_limits=context.max_changes,
        episode_steps=context.episode_steps,
        largest_step_cost=nearest.largest_step_cost,
        ending_cost=dataset.ending_cost,
        step_seconds=dataset.step_seconds,
        kappa=nearest.kappa,
        cost_limit=nearest.limit.total,
        costs=[] if context.limits.is_plain else costs,
        gamma=config.gamma,
        hyperparameters=config.model_dump(mode="json", exclude={"variants"}),
        dataset=DatasetRecord(
            name=dataset.name,
            sha256=context.digest,
            episodes=episodes.count,
            transitions=len(episodes),
            reward_range=(float(rewards.min()), float(rewards.max())),
        ),
        evaluation=choice.evaluation,
        monitor_parameters=MonitorParameters(most_budget_share=1, least_surprise=least_surprise),
    )


sys.modules[__name__].__class__ = Trainer
