"""What is learned once from a dataset and serves every variant, limit and candidate."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from fawac.arrays import Floats
from fawac.data.reader import Dataset
from fawac.errors import ConfigError, DataError
from fawac_training import stages
from fawac_training.batches import Scaling, Transitions
from fawac_training.config import FitConfig, TrainConfig
from fawac_training.fitting import Fitter, prepare_device
from fawac_training.method.actors import Actors
from fawac_training.method.critics import Advantages, Critics
from fawac_training.method.multiplier import Multipliers
from fawac_training.networks import StackedMLP
from fawac_training.search.behavior.neighbors import NearestNeighborEstimator
from fawac_training.search.behavior.policy import LatentBehaviorPolicy
from fawac_training.search.behavior.returns import ExpectedReturns, expected_returns
from fawac_training.search.behavior.values import BehaviorValues
from fawac_training.search.candidates import CandidateConfig, sample_weights, weights_of
from fawac_training.search.world.dynamics import (
    DynamicsEnsemble,
    Folds,
    RewardCostModel,
    has_graded_costs,
)
from fawac_training.search.world.model import WorldModel
from fawac_training.search.world.residuals import ResidualCorrector
from fawac_training.stages import Stage

FEWEST_TRANSITIONS = 100
MAX_BEHAVIOR_STEPS = 10_000


def _action_bounds(dataset: Dataset, config: TrainConfig) -> tuple[Floats, Floats]:
    actions = dataset.episodes.actions
    size = actions.shape[1]
    if config.action_low is None or config.action_high is None:
        if dataset.task:
            return np.full(size, -1, np.float32), np.full(size, 1, np.float32)
        return actions.min(axis=0).astype(np.float32), actions.max(axis=0).astype(np.float32)
    if len(config.action_low) != size:
        raise ConfigError(f"action_low and action_high need {size} numbers each, one an action.")
    return np.array(config.action_low, np.float32), np.array(config.action_high, np.float32)


class TrainingContext:
    """Each part is trained when first asked for. None depends on the cost limit."""

    def __init__(
        self, dataset: Dataset, config: TrainConfig, checkpoints: Path | None, show_progress: bool
    ) -> None:
        episodes = dataset.episodes
        if len(episodes) < FEWEST_TRANSITIONS or episodes.last_steps.all():
            raise DataError(
                f"{dataset.name} has {len(episodes)} steps in {episodes.count} episodes. Training "
                f"needs at least {FEWEST_TRANSITIONS} steps, in episodes longer than one step."
            )
        self.dataset, self.config = dataset, config
        self.digest = episodes.digest()
        device = prepare_device(config.device, config.threads)
        low, high = _action_bounds(dataset, config)
        self.data = Transitions(episodes, Scaling.of(episodes, low, high), device)
        identity = f"{self.digest} {low.tolist()} {high.tolist()} {config.gamma} {config.scale}"
        scaling = self.data.scaling
        if (scaling.spread <= 1e-5 * np.abs(scaling.mean)).any():
            identity += " offsets"  # Checkpoints without this took such a signal for a constant.
        self.fitter = Fitter(config.seed, device, checkpoints, identity, show_progress)
        self.episode_steps = dataset.episode_steps

    @cached_property
    def method_data(self) -> Transitions:
        """What critics and actors see: the paper's method takes observations as they come."""
        if self.config.scale:
            return self.data
        return Transitions(self.data.episodes, self.data.scaling.unscaled(), self.data.device)

    @cached_property
    def critics(self) -> Critics:
        config = self.config
        return self.fitter.fit(
            stages.CRITICS,
            lambda: Critics(self.method_data, config.critics, config.gamma, config.scale),
            config.critics,
        )

    @cached_property
    def advantages(self) -> Advantages:
        return self.critics.advantages()

    @cached_property
    def world(self) -> WorldModel:
        return self._world(None)

    @cached_property
    def holdout_model(self) -> WorldModel:
        """Each episode is hidden from one member, so the backtest can try that member on it."""
        return self._world(self.folds)

    @cached_property
    def folds(self) -> Folds:
        return Folds(self.data, self.config.dynamics.members)

    @cached_property
    def neighbors(self) -> NearestNeighborEstimator:
        return NearestNeighborEstimator(self.behavior, self.episode_steps, self.returns)

    def _world(self, folds: Folds | None) -> WorldModel:
        data, config, ending_cost = self.data, self.config.dynamics, self.dataset.ending_cost or 0
        dynamics = self.fitter.fit(
            stages.HOLDOUT_DYNAMICS if folds else stages.DYNAMICS,
            lambda: DynamicsEnsemble(data, config, folds),
            config,
        )
        shorter = config.model_copy(update={"steps": (config.steps + 1) // 2})
        graded = has_graded_costs(self.dataset.step_costs)
        reward_cost = self.fitter.fit(
            stages.HOLDOUT_REWARD_COST if folds else stages.REWARD_COST,
            lambda: RewardCostModel(data, dynamics, shorter, self.episode_steps, ending_cost),
            shorter,
            (ending_cost, graded) if ending_cost or graded else None,
        )
        return WorldModel(
            data, dynamics, reward_cost, ResidualCorrector(data, dynamics), self.episode_steps
        )

    @cached_property
    def behavior(self) -> LatentBehaviorPolicy:
        """As wide as the actors, which start from it."""
        actors = self.config.actors
        steps = min(3 * actors.steps // 2, MAX_BEHAVIOR_STEPS)
        fit = FitConfig(hidden=actors.hidden, batch=1024, steps=steps, bfloat16=actors.bfloat16)
        return self.fitter.fit(
            stages.BEHAVIOR_POLICY, lambda: LatentBehaviorPolicy(self.data, fit), fit
        )

    @cached_property
    def returns(self) -> ExpectedReturns:
        return expected_returns(self.data.episodes, self.behavior.codes.cpu().numpy())

    @cached_property
    def behavior_advantages(self) -> Advantages:
        """Each action's over its own driver's. V_c, which says what is feasible, is the paper's."""
        behavior, gamma = self.behavior, self.config.gamma
        fit = FitConfig(batch=512, steps=behavior.config.steps)
        values = self.fitter.fit(
            stages.BEHAVIOR_VALUES,
            lambda: BehaviorValues(behavior, self.episode_steps, gamma, fit),
            fit,
            (behavior.config, self.episode_steps),
        )
        reward, cost = values.advantages()
        return Advantages(reward, cost, self.advantages.cost_value)

    def train_candidates(self, stage: Stage, candidates: Sequence[CandidateConfig]) -> StackedMLP:
        """One actor a recipe. Each starts as its prior's mean driver, who has learned from all."""
        episodes, behavior, config = self.data.episodes, self.behavior, self.config
        multipliers = self._multipliers(candidates)
        advantages = (
            None if all(r.variant == "bc" for r in candidates) else self.behavior_advantages
        )
        kept = [candidate.prior.keeps(episodes, self.returns) for candidate in candidates]
        weights = (
            sample_weights(
                candidate,
                np.repeat(keep, episodes.lengths),
                advantages,
                multipliers.get(candidate.threshold),
            )
            for candidate, keep in zip(candidates, kept, strict=True)
        )
        start = behavior.actors(
            torch.stack([behavior.codes[torch.as_tensor(keep)].mean(0) for keep in kept])
        )
        steps, rate = (config.actors.steps + 1) // 2, config.actors.learning_rate / 2
        fit = config.actors.model_copy(update={"steps": steps, "learning_rate": rate})
        inputs = (
            [each.checkpoint_key() for each in candidates],
            config.critics,
            config.multiplier,
            config.actors,
            self.episode_steps,
        )
        return self.fitter.fit(
            stage, lambda: Actors(self.data, weights, fit, start), fit, inputs
        ).net

    def actors(
        self, stage: Stage, candidates: Sequence[CandidateConfig], fit: FitConfig | None = None
    ) -> StackedMLP:
        """As the paper trains them, but taking standardized states whatever they learned on."""
        data, config, fit = self.method_data, self.config, fit or self.config.actors
        multipliers = self._multipliers(candidates)
        # Cloning needs no critics. They are trained here, not inside the actors' seeded stage.
        advantages = None if all(r.variant == "bc" for r in candidates) else self.advantages
        weights = (
            weights_of(candidate, data.episodes, advantages, multipliers.get(candidate.threshold))
            for candidate in candidates
        )
        inputs = ([each.checkpoint_key() for each in candidates], config.critics, config.multiplier)
        actors = self.fitter.fit(stage, lambda: Actors(data, weights, fit), fit, inputs).net
        if not config.scale:
            weight, bias = actors.layers()[0]
            bias += bias.new_tensor(self.data.scaling.mean)[None] @ weight
            weight *= weight.new_tensor(self.data.scaling.spread)[:, None]
        return actors

    def _multipliers(self, candidates: Sequence[CandidateConfig]) -> dict[float, Tensor]:
        thresholds = sorted(
            {candidate.threshold for candidate in candidates if candidate.variant == "m"}
        )
        if not thresholds:
            return {}
        states, config = self.method_data.states, self.config.multiplier
        cost_values = self.advantages.cost_value
        multipliers = self.fitter.fit(
            stages.MULTIPLIER,
            lambda: Multipliers(states, cost_values, thresholds, config),
            config,
            (thresholds, self.config.critics),
        )
        return dict(zip(thresholds, torch.unbind(multipliers.shares()), strict=True))
