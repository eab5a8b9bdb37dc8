"""Ours: runs rounds of the update, and keeps those that a second model finds better.

An actor that is optimized in a model finds that model's flaws. So the rounds train in the world
model, and are judged in the holdout model, through which no gradient ever passes.
"""

import math
from collections.abc import Iterator

import numpy as np

from fawac.arrays import Floats
from fawac.display.progress import track
from fawac_training.config import TrainConfig, Variant
from fawac_training.networks import StackedMLP, stacked, with_blends
from fawac_training.search.estimates import Estimate
from fawac_training.search.evaluator import OffPolicyEvaluator
from fawac_training.search.improvement.slopes import advantage_slopes, draw_starts
from fawac_training.search.improvement.update import FIRST_PENALTY, ActorUpdater

COST_GAIN = 0.3  # The share of the way to the aimed cost that one update tries to go.
# What the step size is multiplied by after a round.
AFTER_GAIN = 1.5
AFTER_SAVING = 0.9
AFTER_FAILURE = 0.5
# A round is not kept if the ensemble's disagreement passes this, or this many times the first
# actor's. The second is needed where erratic episodes inflate the log's usual disagreement.
MAX_KEPT_DISAGREEMENT = 0.65
MAX_DISAGREEMENT_GROWTH = 1.75
# How much the share of episodes that crash may grow. A crash with no price can look like a gain,
# since it ends the episode's cost and any negative reward.
MAX_ADDED_CRASHES = 0.05
# A round that earns more may end this far over the limit, since the next ones can bring it back.
MAX_OVERSHOOT = 1.2
# The share of the log's range of rewards that a round may give up, for each limit's worth of cost
# that it saves.
PRICE_WITHIN_LIMIT = 0.15
PRICE_OVER_LIMIT = 0.5


def improved_actors(
    evaluator: OffPolicyEvaluator,
    config: TrainConfig,
    variant: Variant,
    actor: StackedMLP,
    estimate: Estimate,
    may_crash: bool,
) -> Iterator[tuple[StackedMLP, Estimate]]:
    """Improve an actor, and yield it with its estimate after each round that is kept.

    Args:
        evaluator: Holds both models and the limits.
        config: The run's settings.
        variant: Whose weights to use.
        actor: The one network to begin with.
        estimate: Its estimate, from `evaluator.confirm`.
        may_crash: Whether an early ending may be a crash that has no price.
    """
    settings = config.improvement
    limits = evaluator.limits
    fitter = evaluator.context.fitter
    most_early_share = estimate.early_share + MAX_ADDED_CRASHES if may_crash else math.inf
    most_disagreement = min(MAX_KEPT_DISAGREEMENT, MAX_DISAGREEMENT_GROWTH * estimate.disagreement)
    updater = ActorUpdater(variant, config, actor, evaluator.world, evaluator.limits)
    step_size = settings.step_size
    failures = 0
    first = actor

    def is_doubtful(new: Estimate, old: Estimate) -> bool:
        disagrees = new.disagreement > max(most_disagreement, old.disagreement)
        return bool(new.distrust) or disagrees or new.early_share > most_early_share

    for number in track(range(config.rounds), f"rounds {variant}", fitter.show_progress):
        fitter.reseed(f"round {number} {variant}")
        # The last half of the rounds take ever smaller steps, so that the actor settles.
        step_size = min(step_size, settings.max_step_size * min(1, 2 - 2 * number / config.rounds))
        bounds = [each.cost_bound for each in estimate.each_cost]
        room = (settings.aim * limits.bounds - bounds) * limits.cost_per_unit
        tried = _run_round(evaluator, config, updater, actor, step_size, room)
        judged = evaluator.judge_improved(tried)

        # An actor that meets no cost has no slope of cost to steer by, so even small steps can
        # overshoot. Before giving up with nothing, go half of the way.
        is_last_try = actor is first and failures + 1 == settings.patience
        has_overshot = judged.reward > estimate.reward and not is_doubtful(judged, estimate)
        if is_last_try and has_overshot and not _is_better(evaluator, judged, estimate):
            tried = with_blends(stacked(actor, tried), [(0, 1, 0.5)]).members([2])
            judged = evaluator.judge_improved(tried)
            updater.penalties[:] = FIRST_PENALTY

        if is_doubtful(judged, estimate) or not _is_better(evaluator, judged, estimate):
            step_size *= AFTER_FAILURE
            failures += 1
            if failures == settings.patience:
                return
            continue

        step_size *= AFTER_GAIN if judged.reward > estimate.reward else AFTER_SAVING
        failures = 0
        actor = tried
        estimate = judged
        yield actor, estimate


def _run_round(
    evaluator: OffPolicyEvaluator,
    config: TrainConfig,
    updater: ActorUpdater,
    actor: StackedMLP,
    step_size: float,
    room: Floats,
) -> StackedMLP:
    """Return the actor after a round's updates, which aim to raise each cost by `room` [K]."""
    world = evaluator.world
    settings = config.improvement
    starts = draw_starts(world, settings)  # The same for each update, so that their costs compare.
    aimed_cost = None
    for _ in range(settings.updates):
        slopes = advantage_slopes(world, actor, starts, config.gamma, settings)
        if aimed_cost is None:
            aimed_cost = slopes.episode_cost + room
        cost_change = COST_GAIN * (aimed_cost - slopes.episode_cost)
        actor = updater.update(actor, slopes, step_size, cost_change)
    return actor


def _is_better(evaluator: OffPolicyEvaluator, new: Estimate, old: Estimate) -> bool:
    """Return whether it earns more, or saves enough cost to be worth the reward that it loses."""
    limit = evaluator.limit
    saving = (old.cost_bound - new.cost_bound) / limit
    if new.reward > old.reward:
        return saving > 0 or new.cost_bound < MAX_OVERSHOOT * limit

    price = PRICE_OVER_LIMIT if old.cost_bound > limit else PRICE_WITHIN_LIMIT
    reward_range = float(np.ptp(evaluator.context.data.episodes.episode_rewards))
    return old.reward - new.reward < price * saving * reward_range
