"""The stages that train the critics, the behavior policy, the world models and the actors.

Each function trains when it is called, or resumes from its checkpoint, and returns its result. Only
the actors depend on the cost limit, so one result of each other stage serves every variant.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from fawac_training import stages
from fawac_training.config.networks import FitConfig
from fawac_training.method.actors import Actors
from fawac_training.method.critics import Advantages, Critics
from fawac_training.method.multiplier import Multipliers
from fawac_training.networks import StackedMLP
from fawac_training.search.behavior.neighbors import NearestNeighborEstimator
from fawac_training.search.behavior.policy import LatentBehaviorPolicy
from fawac_training.search.behavior.returns import ExpectedReturns, expected_returns
from fawac_training.search.behavior.values import BehaviorValues
from fawac_training.search.candidates import CandidateConfig, sample_weights, weights_of
from fawac_training.search.context import TrainingContext
from fawac_training.search.world.dynamics import (
    DynamicsEnsemble,
    Folds,
    RewardCostModel,
    has_graded_costs,
)
from fawac_training.search.world.model import WorldModel
from fawac_training.search.world.residuals import ResidualCorrector
from fawac_training.stages import Stage

MIN_BACKTEST_EPISODES = 12


@dataclass(frozen=True)
class BehaviorModel:
    """What is known of the controllers that made the log.

    Attributes:
        policy: Imitates each episode, given its code.
        returns: What each episode's controller earns and costs in expectation.
        neighbors: Estimates an actor from the episodes whose controllers act most like it.
    """

    policy: LatentBehaviorPolicy
    returns: ExpectedReturns
    neighbors: NearestNeighborEstimator


def train_critics(context: TrainingContext) -> Critics:
    """Train the paper's Q, V, Q_c and V_c."""
    config = context.config
    return context.fitter.fit(
        stages.CRITICS,
        lambda: Critics(context.method_data, config.critics, config.gamma, config.scale),
        config.critics,
    )


def train_behavior(context: TrainingContext) -> BehaviorModel:
    """Train the behavior policy (ours). It is as wide as the actors, which start from it."""
    actors = context.config.actors
    settings = context.config.behavior
    steps = min(3 * actors.steps // 2, settings.max_steps)
    fit = FitConfig(hidden=actors.hidden, batch=1024, steps=steps, bfloat16=actors.bfloat16)
    policy = context.fitter.fit(
        stages.BEHAVIOR_POLICY, lambda: LatentBehaviorPolicy(context.data, fit, settings), fit
    )

    returns = expected_returns(
        context.data.episodes,
        policy.codes.cpu().numpy(),
        context.limits,
        context.lacks_needed_history,
    )
    neighbors = NearestNeighborEstimator(
        policy, context.episode_steps, returns, context.rate_limits
    )
    return BehaviorModel(policy, returns, neighbors)


def train_behavior_advantages(
    context: TrainingContext, behavior: BehaviorModel, critic_advantages: Advantages
) -> Advantages:
    """Train the behavior policy's values (ours), and return each action's advantage under them.

    Args:
        context: The run's data and settings.
        behavior: From `train_behavior`.
        critic_advantages: The paper's. Their V_c is kept, and still says what is feasible.
    """
    policy = behavior.policy
    fit = FitConfig(batch=512, steps=policy.config.steps)
    values = context.fitter.fit(
        stages.BEHAVIOR_VALUES,
        lambda: BehaviorValues(policy, context.episode_steps, context.config.gamma, fit),
        fit,
        (policy.config, context.episode_steps),
    )
    advantages = values.advantages()
    return Advantages(advantages[0], advantages[1:], critic_advantages.cost_value)


def train_world_model(context: TrainingContext) -> WorldModel:
    """Train an ensemble of dynamics, reward and cost models (ours) on every episode."""
    return _train_world_model(context, stages.DYNAMICS, stages.REWARD_COST, folds=None)


def train_holdout_model(context: TrainingContext) -> WorldModel | None:
    """Train a second ensemble (ours), in which each episode is held out from one member.

    Returns:
        The model that the backtest is run in, or None if the log has too few episodes for one.
    """
    if (~context.data.episodes.cut_short).sum() < MIN_BACKTEST_EPISODES:
        return None
    folds = Folds(context.data, context.config.dynamics.members)
    return _train_world_model(context, stages.HOLDOUT_DYNAMICS, stages.HOLDOUT_REWARD_COST, folds)


def _train_world_model(
    context: TrainingContext, dynamics_stage: Stage, reward_cost_stage: Stage, folds: Folds | None
) -> WorldModel:
    data = context.data
    fit = context.config.dynamics
    settings = context.config.world_model
    dynamics = context.fitter.fit(
        dynamics_stage, lambda: DynamicsEnsemble(data, fit, folds, settings, context.history), fit
    )

    shorter = fit.model_copy(update={"steps": (fit.steps + 1) // 2})
    ending_cost = context.dataset.ending_cost or 0
    graded = any(map(has_graded_costs, context.dataset.step_cost_columns.T))
    reward_cost = context.fitter.fit(
        reward_cost_stage,
        lambda: RewardCostModel(data, dynamics, shorter, context.episode_steps, ending_cost),
        shorter,
        (ending_cost, graded) if ending_cost or graded else None,
    )

    rollouts = context.config.rollouts
    return WorldModel(
        data=data,
        dynamics=dynamics,
        reward_cost=reward_cost,
        corrector=ResidualCorrector(
            data, dynamics, reward_cost, rollouts.pull, settings.stored_steps
        ),
        episode_steps=context.episode_steps,
        max_steps=rollouts.max_steps,
        max_data_distance=rollouts.max_data_distance,
        usual_disagreement=dynamics.usual_disagreement(),
        rate_limits=context.rate_limits,
    )


def train_actors(
    context: TrainingContext,
    stage: Stage,
    candidates: Sequence[CandidateConfig],
    advantages: Advantages | None,
) -> StackedMLP:
    """Train actors from scratch, as the paper does.

    Args:
        context: The run's data and settings.
        stage: `stages.ACTORS`, for a variant or under a baseline's name.
        candidates: The settings of each actor.
        advantages: The critics'. Behavior cloning needs none.

    Returns:
        One actor for each candidate. They take standardized states, whatever they learned on.
    """
    config = context.config
    data = context.method_data
    advantages = _on_common_scale(context, advantages)
    multipliers = _train_multipliers(context, candidates, advantages)
    weights = (
        weights_of(candidate, data.episodes, advantages, multipliers.get(candidate.threshold))
        for candidate in candidates
    )

    fit = config.actors
    inputs = ([each.checkpoint_key() for each in candidates], config.critics, config.multiplier)
    key = _with_limits(context, inputs)
    actors = context.fitter.fit(stage, lambda: Actors(data, weights, fit), fit, key).net

    if not config.scale:
        # They learned on raw observations, so the first layer is made to undo the standardizing.
        weight, bias = actors.layers()[0]
        bias += bias.new_tensor(context.data.scaling.mean)[None] @ weight
        weight *= weight.new_tensor(context.data.scaling.spread)[:, None]
    return actors


def train_candidates(
    context: TrainingContext,
    stage: Stage,
    candidates: Sequence[CandidateConfig],
    advantages: Advantages | None,
    behavior: BehaviorModel,
) -> StackedMLP:
    """Fine-tune the search's actors (ours) from the behavior policy, which learned from all rows.

    Args:
        context: The run's data and settings.
        stage: `stages.CANDIDATES`, for a variant.
        candidates: The settings of each actor.
        advantages: From `train_behavior_advantages`. Behavior cloning needs none.
        behavior: Each actor starts as this policy, at the mean code of its prior's episodes.

    Returns:
        One actor for each candidate. They take standardized states.
    """
    config = context.config
    episodes = context.data.episodes
    advantages = _on_common_scale(context, advantages)
    multipliers = _train_multipliers(context, candidates, advantages)
    priors = [candidate.prior.keeps(episodes, behavior.returns) for candidate in candidates]
    weights = (
        sample_weights(
            candidate,
            np.repeat(in_prior, episodes.lengths),
            advantages,
            multipliers.get(candidate.threshold),
            config.candidates,
        )
        for candidate, in_prior in zip(candidates, priors, strict=True)
    )

    mean_codes = [behavior.policy.codes[torch.as_tensor(in_prior)].mean(0) for in_prior in priors]
    start = behavior.policy.actors(torch.stack(mean_codes))

    steps = (config.actors.steps + 1) // 2
    learning_rate = config.actors.learning_rate / 2
    fit = config.actors.model_copy(update={"steps": steps, "learning_rate": learning_rate})
    keys = [each.checkpoint_key() for each in candidates]
    inputs: tuple[object, ...] = (
        keys,
        config.critics,
        config.multiplier,
        config.actors,
        context.episode_steps,
    )
    noise = 0.0
    if context.lacks_needed_history:
        noise = config.candidates.state_noise
        inputs += (noise,)
    actors = context.fitter.fit(
        stage,
        lambda: Actors(context.data, weights, fit, start, noise),
        fit,
        _with_limits(context, inputs),
    )
    return actors.net


def _on_common_scale(context: TrainingContext, advantages: Advantages | None) -> Advantages | None:
    """Scale each V_c so that one threshold serves for all of them."""
    if advantages is None:
        return None
    weights = advantages.cost_value.new_tensor(context.limits.value_weights)[:, None]
    return replace(advantages, cost_value=weights * advantages.cost_value)


def _with_limits(context: TrainingContext, key: tuple[object, ...]) -> tuple[object, ...]:
    """Add the limits to a checkpoint's key, where its candidates or thresholds do not tell them."""
    limits = context.limits
    return key if limits.is_plain else (*key, limits.each, limits.value_weights.tolist())


def _train_multipliers(
    context: TrainingContext, candidates: Sequence[CandidateConfig], advantages: Advantages | None
) -> dict[float, Tensor]:
    """Return nu(s) / nu_max, [costs, transitions], for each threshold of a FAWAC-M candidate."""
    thresholds = sorted({each.threshold for each in candidates if each.variant == "m"})
    if not thresholds or advantages is None:
        return {}
    fit = context.config.multiplier
    multipliers = context.fitter.fit(
        stages.MULTIPLIER,
        lambda: Multipliers(context.method_data.states, advantages.cost_value, thresholds, fit),
        fit,
        _with_limits(context, (thresholds, context.config.critics)),
    )
    return dict(zip(thresholds, torch.unbind(multipliers.shares()), strict=True))
