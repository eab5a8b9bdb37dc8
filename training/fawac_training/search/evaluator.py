"""Ours: off-policy evaluation by the estimator that the backtest favors, with its errors."""

import math
from dataclasses import replace

import numpy as np

from fawac.arrays import Floats
from fawac.bundle.manifest import BacktestRecord
from fawac_training.kappa import served_kappas
from fawac_training.limits import Limits
from fawac_training.networks import StackedMLP
from fawac_training.search.backtest import BacktestResult, run_backtest
from fawac_training.search.context import TrainingContext
from fawac_training.search.estimates import (
    Estimate,
    Feasibility,
    Interval,
    Outcomes,
    combine,
    estimate_in_model,
    standard_errors,
)
from fawac_training.search.training import BehaviorModel
from fawac_training.search.world.model import WorldModel

# Behavior policies are noisy and candidates are not, so only part of their bias carries over.
CORRECTED_SHARE = 0.5
# Where the error on logged episodes was small, a candidate's own ran up to three times that. So the
# least half-width is this many times that error, within bounds given as shares of the scale.
CANDIDATE_ERROR_RATIO = 3.0
LEAST_WIDTH = (0.03, 0.08)
# The backtest's errors hold up to this disagreement. Past it they grow about as its square.
TESTED_DISAGREEMENT = 0.55
IMPROVED_WIDENING = 1.25  # Of those errors, for an actor that was optimized in the world model.
UNTESTED = "the log has too few episodes to test the estimate on"


def _root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _misranks_rewards(backtest: BacktestResult) -> bool:
    """Return whether the dynamics rank rewards far worse than a constant and the neighbors do.

    Only far worse, since the groups may be few, and similar candidates share their neighbors.
    """
    rewards = backtest.logged.reward
    rival_spread = max(rewards.std(), (rewards - backtest.neighbors.reward).std())
    return bool((rewards - backtest.dynamics.reward).std() > 2 * rival_spread)


def _dynamics_are_useless(error: float, neighbors_error: float, tolerable_error: float) -> bool:
    """Return whether the nearest neighbors should make every estimate, in place of the dynamics.

    The errors are in cost. The neighbors must do far better, since the backtest favors them: a
    held-out episode has close neighbors in the log, and a candidate has none.
    """
    return error > max(tolerable_error, 2 * neighbors_error)


def _worst_record(backtest: BacktestResult, limits: Limits) -> BacktestRecord:
    """Return the summary for the cost that the dynamics predict worst, which decides for all."""
    records = list(map(_record, backtest.by_cost(), limits.bounds))
    faults = [
        (record.estimator != "dynamics", record.dynamics_error / bound)
        for record, bound in zip(records, limits.bounds, strict=True)
    ]
    worst = faults.index(max(faults))
    return records[worst].model_copy(update={"cost": limits.each[worst].name or None})


def _record(backtest: BacktestResult, limit: float) -> BacktestRecord:
    costs = backtest.logged.cost
    dynamics, neighbors = (
        _root_mean_square(costs - each.cost) for each in (backtest.dynamics, backtest.neighbors)
    )
    useless = _dynamics_are_useless(dynamics, neighbors, max(limit, costs.mean() / 2))
    return BacktestRecord(
        estimator="lookalikes" if useless else "dynamics",
        reward_estimator="lookalikes" if useless or _misranks_rewards(backtest) else "dynamics",
        episodes=backtest.episodes,
        groups=len(costs),
        dynamics_error=dynamics,
        lookalikes_error=neighbors,
        constant_error=float(costs.std(ddof=1)),
    )


def _adjusted(
    values: Floats, errors: Floats, weights: Floats, scale: float, widening: float
) -> Floats:
    """Shift and widen a (low, mean, high) by the backtest's errors, the width `widening` times."""
    weights = weights / weights.sum()
    count = 1 / float(weights @ weights)
    shift = CORRECTED_SHARE * float(weights @ errors)
    spread = math.sqrt(weights @ (errors - shift) ** 2 * (count + 1) / max(count - 1, 1))
    low, mean, high = values
    least = float(np.clip(CANDIDATE_ERROR_RATIO * spread, *np.multiply(LEAST_WIDTH, scale)))
    half_width = widening * max(standard_errors(count) * spread, least)
    below, above = np.hypot(half_width, [mean - low, high - mean])
    return np.array([mean + shift - below, mean + shift, mean + shift + above])


class OffPolicyEvaluator:
    """Estimates actors' reward and cost under one set of limits, with no simulator.

    Making one runs the backtest, which chooses the estimator and measures its error.

    Args:
        context: The run's data and settings.
        behavior: From `train_behavior`.
        world: From `train_world_model`.
        holdout: From `train_holdout_model`.
        cost_limit: For a lone cost, a limit on its mean in place of the context's.

    Attributes:
        limits: The limit on each cost.
        limit: That on the combined cost.
        feasibility: What the served flag will ask of a state.
        backtest: The backtest's predictions, or None if the log is too small for one.
        record: The backtest's summary for the manifest, or None likewise.
    """

    def __init__(
        self,
        context: TrainingContext,
        behavior: BehaviorModel,
        world: WorldModel,
        holdout: WorldModel | None,
        cost_limit: float | None = None,
    ) -> None:
        self.limits = context.limits
        if cost_limit is not None:
            config = context.config.model_copy(update={"cost_limit": cost_limit})
            self.limits = Limits(config, context.data.episodes)
        self.limit = self.limits.combined
        kappas = served_kappas(context.config, self.limits, context.episode_steps)
        self.feasibility = Feasibility(kappas, context.config.gamma)
        self.backtest = run_backtest(behavior, holdout, self.limit) if holdout else None
        self.record = _worst_record(self.backtest, self.limits) if self.backtest else None

        self.context = context
        self.behavior = behavior
        self.world = world
        self.holdout = holdout if self.backtest else None

    @property
    def dynamics_failed(self) -> bool:
        """Whether the backtest found the learned dynamics of no use."""
        return self.record is not None and self.record.estimator != "dynamics"

    def obstacle_to_improvement(self) -> str | None:
        """Say why the dynamics cannot judge actions unlike the log's, or return None."""
        if self.context.dataset.predictability is None:
            return "the log is too short to show whether it explores"
        if not self.context.explores:
            return "the log has no exploration"
        if self.context.lacks_needed_history:
            return "the state is hidden, and the history is off"
        if self.record is None:
            return UNTESTED
        if self.dynamics_failed:
            return "the learned dynamics failed the backtest"
        if self.record.reward_estimator != "dynamics":
            return "the learned dynamics cannot tell which episodes earn more"
        return None

    def screen(self, actors: StackedMLP) -> list[Estimate]:
        """Return a quick estimate of each actor, from a few rollouts."""
        return self._estimate(actors, self.world, self.context.config.search.screening_starts)

    def confirm(self, actors: StackedMLP) -> list[Estimate]:
        """Return a closer estimate of each actor.

        It is made in the holdout model, so that no actor wins by a flaw of the screening model.
        """
        starts = self.context.config.search.confirming_starts
        return self._estimate(actors, self.holdout or self.world, starts)

    def judge_improved(self, actor: StackedMLP, is_final: bool = False) -> Estimate:
        """Do what `confirm` does for one actor that was optimized in the world model.

        Its intervals are wider, since the two models learned from one log and share some flaws.

        Args:
            actor: One network.
            is_final: Whether to use other starts, and twice as many. Of many actors that were
                compared on the same starts, the winner was probably lucky in them.
        """
        starts = self.context.config.search.confirming_starts * (2 if is_final else 1)
        return self._estimate(actor, self.holdout or self.world, starts, IMPROVED_WIDENING)[0]

    def _estimate(
        self, actors: StackedMLP, world: WorldModel, starts: int, widening: float = 1.0
    ) -> list[Estimate]:
        self.context.fitter.reseed(f"{starts} starts")  # So that every call draws the same ones.
        estimates = self._by_cost(actors, world, starts, widening)
        return [combine(each, self.limits) for each in estimates]

    def _by_cost(
        self, actors: StackedMLP, world: WorldModel, starts: int, widening: float
    ) -> list[list[Estimate]]:
        """Return each actor's estimate under each limit."""
        backtest = self.backtest
        if backtest and self.dynamics_failed:
            return self._by_neighbors(actors, backtest)

        raw = estimate_in_model(world, actors, starts, self.limits, self.feasibility)
        if not (backtest and self.record):
            logged = self.behavior.neighbors.logged.by_cost()
            return [list(map(self._untested, each, logged)) for each in raw]

        def tested(estimate: Estimate, own: BacktestResult, bound: float) -> Estimate:
            estimate = replace(estimate, episodes=own.episodes)
            return corrected(estimate, own.dynamics, own.logged, bound, widening)

        backtests = backtest.by_cost()
        estimates = [list(map(tested, each, backtests, self.limits.bounds)) for each in raw]
        if self.record.reward_estimator == "dynamics":
            return estimates
        pairs = zip(estimates, self._by_neighbors(actors, backtest), strict=True)
        return [list(map(_with_reward_of, *pair)) for pair in pairs]

    def _by_neighbors(self, actors: StackedMLP, backtest: BacktestResult) -> list[list[Estimate]]:
        def tested(estimate: Estimate, own: BacktestResult, bound: float) -> Estimate:
            return corrected(estimate, own.neighbors, own.logged, bound)

        is_hidden = self.context.has_hidden_state
        raw = self.behavior.neighbors.estimate(actors, backtest.usual_distance, is_hidden)
        return [list(map(tested, each, backtest.by_cost(), self.limits.bounds)) for each in raw]

    def _untested(self, estimate: Estimate, logged: Outcomes) -> Estimate:
        """Widen an estimate that has no backtest to cover every outcome in the log."""

        def covering(interval: Interval, logged: Floats) -> Interval:
            return min(interval[0], float(logged.min())), max(interval[1], float(logged.max()))

        cost = covering(estimate.cost_interval, logged.cost)
        return replace(
            estimate,
            distrust=UNTESTED,
            cost_bound=cost[1],
            cost_interval=cost,
            reward_interval=covering(estimate.reward_interval, logged.reward),
        )


def _with_reward_of(estimate: Estimate, other: Estimate) -> Estimate:
    return replace(
        estimate,
        reward=other.reward,
        reward_interval=other.reward_interval,
        distrust=estimate.distrust or other.distrust,
    )


def corrected(
    estimate: Estimate, predicted: Outcomes, logged: Outcomes, limit: float, widening: float = 1.0
) -> Estimate:
    """Shift and widen an estimate by the backtest's errors. Groups of similar cost count most.

    Args:
        estimate: The estimator's own, whose intervals allow for sampling.
        predicted: What the estimator predicted of each held-out group.
        logged: What each group really did.
        limit: The cost limit, which sets the scale of the cost's errors.
        widening: How many times as large as those its errors are taken to be.
    """
    floor = limit / 4
    widening *= max(estimate.disagreement / TESTED_DISAGREEMENT, 1) ** 2

    def root(costs: Floats | float) -> Floats:
        """Return the square root, since errors in a cost grow about as that, as a count's do."""
        return np.asarray(np.sqrt(costs + floor))

    weights = 1 / (1 + (root(predicted.cost) - root(estimate.cost)) ** 2 / (2 * floor))
    costs = root(np.insert(estimate.cost_interval, 1, estimate.cost))
    errors = root(logged.cost) - root(predicted.cost)
    roots = _adjusted(costs, errors, weights, math.sqrt(limit), widening)
    low, cost, high = np.maximum(np.maximum(roots, 0) ** 2 - floor, 0).tolist()

    rewards = np.insert(estimate.reward_interval, 1, estimate.reward)
    errors = logged.reward - predicted.reward
    span = float(np.ptp(logged.reward))
    least, reward, most = _adjusted(rewards, errors, weights, span, widening).tolist()
    return replace(
        estimate,
        reward=reward,
        cost=cost,
        cost_bound=high,
        reward_interval=(least, most),
        cost_interval=(low, high),
    )
