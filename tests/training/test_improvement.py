"""Rounds of improvement, on the cart, whose best safe throttle is known: 0.2, plus limit / 120."""

import logging
from dataclasses import replace

import numpy as np
import pytest
import torch

from fawac.data.episodes import join, one_episode
from fawac_training.batches import Scaling, Transitions
from fawac_training.method.actors import controller
from fawac_training.search.context import TrainingContext
from fawac_training.search.evaluator import OffPolicyEvaluator
from fawac_training.search.improvement.update import PolicyImprover
from fawac_training.search.selection import search_variant
from fawac_training.search.training import (
    train_behavior,
    train_behavior_advantages,
    train_critics,
    train_holdout_model,
    train_world_model,
)
from fawac_training.search.world.set_points import SetPoints
from tests.training import cart

# The only candidate imitates every episode, and so crawls.
CLONE = {"grid": [[100, 1, [[100, 0, 0]]]]}
SMALL = {"states": 300, "steps": 80, "horizon": 8}
LIMIT = 6


@pytest.fixture(scope="module")
def stages():
    config = cart.settings(cost_limit=LIMIT, candidates=CLONE, improvement=SMALL, rounds=10)
    context = TrainingContext(cart.logged(np.linspace(-0.5, 0.5, 80)), config, None, False)
    behavior = train_behavior(context)
    advantages = train_behavior_advantages(context, behavior, train_critics(context).advantages())
    models = train_world_model(context), train_holdout_model(context)
    return OffPolicyEvaluator(context, behavior, *models, LIMIT), config, advantages


def driven(actor, evaluator):
    act, rng = controller(actor, 0, evaluator.context.data.scaling), np.random.default_rng(1)
    runs = join([cart.drive(lambda speed: act(np.float32([speed]))[0], rng) for _ in range(20)])
    return runs.episode_rewards.mean(), runs.episode_costs.mean()


@pytest.mark.parametrize("variant", ["p", "m"])
def test_rounds_raise_a_crawling_policy_toward_the_best_safe_one(stages, variant):
    evaluator, config, advantages = stages
    search = search_variant(evaluator, config, variant, advantages)
    choice = search.offline()
    reward, cost = driven(choice.actor, evaluator)
    assert driven(search.actors, evaluator)[0] < 2 and reward > 5 and cost <= LIMIT
    evaluation = choice.evaluation
    assert "improved for" in evaluation.chosen.description
    assert LIMIT / 2 < evaluation.cost_interval[1] <= LIMIT
    assert evaluation.verdict == "cannot tell" and "rounds of improvement" in evaluation.reason


def test_a_round_that_the_judge_finds_worse_is_not_kept(stages, monkeypatch):
    evaluator, config, advantages = stages
    tries = []

    def full_throttle(_, actor, spread, penalty):
        tries.append((spread, penalty))
        reckless = actor.members([0])
        reckless.layers()[-1][1].add_(1)
        return reckless

    monkeypatch.setattr(PolicyImprover, "improve", full_throttle)
    search = search_variant(evaluator, config, "p", advantages)
    spreads, penalties = zip(*tries, strict=True)
    assert not search.rounds_had and len(tries) == config.improvement.patience
    assert spreads[-1] < spreads[0] and penalties[-1] > penalties[0]


def test_with_no_exploration_there_are_no_rounds(stages, monkeypatch, caplog):
    evaluator, config, advantages = stages
    monkeypatch.setattr(evaluator.context, "explores", False)
    with caplog.at_level(logging.WARNING):
        assert not search_variant(evaluator, config, "p", advantages).rounds_had
    assert "since the log has no exploration" in caplog.text


def test_dynamics_that_rank_no_better_than_a_constant_are_warned_of(stages, monkeypatch):
    evaluator, config, advantages = stages
    verdicts = search_variant(evaluator, config.model_copy(update={"rounds": 0}), "p", advantages)

    def warns():
        return any("than a constant" in each for each in verdicts.offline().evaluation.warnings)

    assert not warns()
    backtest = evaluator.backtest
    backwards = backtest.dynamics._replace(cost=backtest.logged.cost[::-1])
    monkeypatch.setattr(evaluator, "backtest", replace(backtest, dynamics=backwards))
    assert warns()


def test_a_goal_is_a_set_point_and_is_replayed_but_sensors_and_switches_are_not():
    rng, steps = np.random.default_rng(0), np.arange(101)

    def episode():
        goal = np.where(steps < 50, *rng.normal(size=2))
        coarse_sensor = rng.integers(20) + steps // 30
        switch = steps > rng.integers(100)
        range_finder = rng.random(101) * (abs(steps - 20) < 2)
        signals = np.c_[rng.normal(size=101), goal, coarse_sensor, switch, range_finder]
        return one_episode(signals, np.zeros((100, 1)), np.zeros(100), np.zeros(100), False)

    episodes = join([episode() for _ in range(12)])
    data = Transitions(episodes, Scaling.of(episodes, *np.float32([[-1], [1]])), "cpu")
    set_points = SetPoints(data, observation_dim=5)
    assert set_points.columns == [1]

    state, followed = torch.full((1, 1, 5), 7.0), np.array([[3]])
    assert set_points.after(state, followed, step=48).item() == 7
    assert set_points.after(state, followed, step=49).item() == data.states[350, 1]
