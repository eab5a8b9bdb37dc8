"""The first stages of `train`, without the time that a monitor and a report take."""

from fawac_training.search.evaluator import OffPolicyEvaluator
from fawac_training.search.selection import search_variant
from fawac_training.search.training import (
    train_behavior,
    train_behavior_advantages,
    train_critics,
    train_holdout_model,
    train_world_model,
)


def evaluator_of(context, cost_limit):
    models = train_world_model(context), train_holdout_model(context)
    return OffPolicyEvaluator(context, train_behavior(context), *models, cost_limit)


def search_of(context):
    evaluator = evaluator_of(context, context.config.cost_limit)
    advantages = train_critics(context).advantages()
    if context.config.select != "none":
        advantages = train_behavior_advantages(context, evaluator.behavior, advantages)
    return search_variant(evaluator, context.config, "p", advantages)
