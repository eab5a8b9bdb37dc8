"""Rounds of improvement, on the cart, whose best safe throttle is known: 0.2, plus limit / 120."""

import logging
from dataclasses import replace

import numpy as np
import pytest
import torch

from fawac.bundle.runtime import Runtime
from fawac.data.episodes import join, one_episode
from fawac_training.batches import Scaling, Transitions
from fawac_training.method.actors import controller
from fawac_training.networks import mlp, stacked
from fawac_training.search.context import TrainingContext
from fawac_training.search.estimates import Estimate
from fawac_training.search.evaluator import OffPolicyEvaluator, corrected
from fawac_training.search.families import family
from fawac_training.search.improvement.rounds import improved_actors
from fawac_training.search.improvement.slopes import advantage_slopes, draw_starts
from fawac_training.search.improvement.update import ActorUpdater
from fawac_training.search.selection import CandidateSearch, search_variant
from fawac_training.search.training import (
    train_behavior,
    train_behavior_advantages,
    train_critics,
    train_holdout_model,
    train_world_model,
)
from fawac_training.search.world.set_points import SetPoints
from fawac_training.train import train
from tests.training import cart

# The only candidate imitates every episode, and so crawls.
CLONE = {"grid": [[100, 1, [[100, 0, 0]]]]}
SMALL = {"rollouts": 8, "updates": 2, "regression_steps": 60}
LIMIT = 6
LOG = cart.logged(np.linspace(-0.5, 0.5, 80))


@pytest.fixture(scope="module")
def stages():
    config = cart.settings(cost_limit=LIMIT, candidates=CLONE, improvement=SMALL, rounds=10)
    context = TrainingContext(LOG, config, None, False)
    behavior = train_behavior(context)
    advantages = train_behavior_advantages(context, behavior, train_critics(context).advantages())
    models = train_world_model(context), train_holdout_model(context)
    return OffPolicyEvaluator(context, behavior, *models, LIMIT), config, advantages


def driven(actor, evaluator):
    act, rng = controller(actor, 0, evaluator.context.data.scaling), np.random.default_rng(1)
    runs = join([cart.drive(lambda speed: act(np.float32([speed]))[0], rng) for _ in range(20)])
    return runs.episode_rewards.mean(), runs.episode_costs.mean()


def slopes_of(actor, evaluator, config):
    torch.manual_seed(0)
    settings = config.improvement.model_copy(update={"logged_share": 0})
    starts = draw_starts(evaluator.world, settings)
    return advantage_slopes(evaluator.world, actor, starts, config.gamma, settings)


def test_the_slopes_are_those_of_the_cart(stages):
    """A unit of throttle adds 1/2 + 1/4 + ... to the speeds, and 4 times that to a high cost."""
    evaluator, config, _ = stages
    fast, slow = (slopes_of(cart.steady(each), evaluator, config) for each in (0.35, -0.2))
    assert fast.reward.median() == pytest.approx(1, abs=0.15)
    assert fast.cost.sum() == pytest.approx(4 * (cart.STEPS - 2), rel=0.25)
    assert fast.episode_cost == pytest.approx(4 * 0.15 * (cart.STEPS - 2), rel=0.2)
    assert abs(slow.cost.sum()) < 2 and slow.episode_cost < 0.2


@pytest.mark.parametrize("cost_change", [-2.0, 2.0])
def test_an_update_changes_the_cost_by_what_was_asked(stages, cost_change):
    evaluator, config, _ = stages
    actor = cart.steady(0.35)
    before = slopes_of(actor, evaluator, config)
    updated = ActorUpdater("p", config, actor, evaluator.world).update(
        actor, before, 0.05, cost_change
    )
    real_change = driven(updated, evaluator)[1] - driven(actor, evaluator)[1]
    assert real_change == pytest.approx(cost_change, abs=0.5)


def test_where_the_members_disagree_an_action_goes_back_to_the_first_actors(stages):
    evaluator, config, _ = stages
    first, strayed = cart.steady(-0.3), cart.steady(-0.1)
    slopes = slopes_of(strayed, evaluator, config)

    def move(disagreement):
        doubted = replace(slopes, disagreements=torch.full_like(slopes.alive, disagreement))
        updated = ActorUpdater("p", config, first, evaluator.world).update(
            strayed, doubted, 0.05, 0
        )
        return (torch.tanh(updated(slopes.states)) - slopes.actions).mean()

    assert move(0.0) == pytest.approx(0.05, abs=0.015) and move(3.0) < -0.03


def test_where_a_crash_is_possible_an_episodes_first_steps_are_left_alone(stages, monkeypatch):
    evaluator, config, _ = stages
    torch.manual_seed(0)
    actor = mlp(1, 1, 32, 1).requires_grad_(False)
    actor.layers()[-1][0].zero_()
    actor.layers()[-1][1].fill_(-0.4)  # It reverses, so only its first speeds are near 0.
    settings = config.improvement.model_copy(update={"regression_steps": 400})
    config = config.model_copy(update={"improvement": settings})
    slopes = slopes_of(actor, evaluator, config)

    def moves(can_end):
        monkeypatch.setattr(evaluator.world.reward_cost, "can_end", can_end)
        updated = ActorUpdater("p", config, actor, evaluator.world).update(actor, slopes, 0.1, 0)
        moved = (torch.tanh(updated(slopes.states)) - slopes.actions).flatten()
        return moved[slopes.step_numbers == 0].mean(), moved[slopes.step_numbers > 9].mean()

    assert min(moves(can_end=False)) > 0.07
    first, later = moves(can_end=True)
    assert first < 0.02 and later > 0.06


@pytest.mark.parametrize("variant", ["p", "m"])
def test_rounds_raise_a_crawling_policy_toward_the_best_safe_one(stages, variant):
    evaluator, config, advantages = stages
    search = search_variant(evaluator, config, variant, advantages)
    choice = search.offline()
    reward, cost = driven(choice.actor, evaluator)
    assert driven(search.actors, evaluator)[0] < 2 and reward > 6
    evaluation = choice.evaluation
    assert "improved for" in evaluation.chosen.description and evaluation.verdict == "within"
    assert LIMIT / 3 < cost < evaluation.cost_interval[1] <= LIMIT
    # Its figures are not the ones that it was chosen by.
    assert evaluation.chosen.cost != evaluator.judge_improved(choice.actor).cost


def test_a_run_with_rounds_exports_the_improved_actor_and_resumes_to_the_same_one(stages, tmp_path):
    _, config, _ = stages
    config = config.model_copy(update={"rounds": 2, "cost_limit": 2.0 * LIMIT})  # Room for both.
    (first,), (again,) = (train(LOG, config, tmp_path, show_progress=False) for _ in range(2))
    assert first.manifest == again.manifest
    chosen = again.manifest.evaluation.chosen
    act, rng = Runtime(again).act, np.random.default_rng(1)
    episode = cart.drive(lambda speed: act(np.float32([speed]))[0], rng)
    assert chosen.settings["rounds"] == 2 and episode.rewards.sum() > 3
    assert episode.rewards.sum() == pytest.approx(chosen.reward, abs=1)
    assert "each policy from the same start" in (tmp_path / "report.html").read_text()


def test_a_round_that_the_judge_finds_worse_is_not_kept(stages, monkeypatch):
    evaluator, config, advantages = stages
    step_sizes = []

    def full_throttle(_, actor, slopes, step_size, cost_change):
        step_sizes.append(step_size)
        reckless = actor.members([0])
        reckless.layers()[-1][1].add_(0.25)
        return reckless

    monkeypatch.setattr(ActorUpdater, "update", full_throttle)
    search = search_variant(evaluator, config, "p", advantages)
    assert not search.rounds_had and step_sizes[-1] < step_sizes[0]
    assert len(step_sizes) == config.improvement.patience * config.improvement.updates


def test_an_actor_unlike_any_logged_one_gets_a_wider_interval_and_no_trust(stages):
    evaluator, _, _ = stages
    (usual,), (unlike,) = (evaluator.confirm(cart.steady(each)) for each in (0.1, -0.999))
    assert usual.disagreement < 1 < unlike.disagreement and unlike.distrust and not usual.distrust

    def bound(disagreement):
        raw = Estimate(5, 3, 3, cost_interval=(3, 3), disagreement=disagreement)
        (backtest,) = evaluator.backtest.by_cost()
        return corrected(raw, backtest.dynamics, backtest.logged, LIMIT).cost_bound

    assert bound(0.1) == bound(0.5) < bound(0.9)


@pytest.mark.parametrize(
    ("first_disagreement", "judged", "is_kept"),
    [
        (0.1, {"disagreement": 0.15, "early_share": 0.01}, True),
        (0.1, {"early_share": 0.15}, False),
        (0.1, {"disagreement": 0.2}, False),
        (0.5, {"disagreement": 0.7}, False),
        (0.1, {"distrust": "far from the data"}, False),
    ],
)
def test_a_round_that_earns_more_is_not_kept_if_it_crashes_or_is_in_doubt(
    stages, monkeypatch, first_disagreement, judged, is_kept
):
    evaluator, config, _ = stages
    config = config.model_copy(update={"rounds": 1})
    monkeypatch.setattr(evaluator, "judge_improved", lambda _: Estimate(5, 1, 2, **judged))
    first = Estimate(1, 1, 2, disagreement=first_disagreement)
    kept = improved_actors(evaluator, config, "p", cart.steady(0), first, may_crash=True)
    assert len(list(kept)) == is_kept


def test_a_log_too_short_to_show_exploration_gets_no_rounds(stages, monkeypatch):
    evaluator, _, _ = stages
    assert evaluator.obstacle_to_improvement() is None
    monkeypatch.setattr(evaluator.context, "dataset", cart.logged(np.linspace(0, 0.5, 20)))
    assert "too short" in evaluator.obstacle_to_improvement()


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


def test_where_the_dynamics_cannot_foretell_reward_the_logged_outcomes_rank(stages, monkeypatch):
    sound, config, advantages = stages
    for model in (sound.world, sound.holdout):  # Slow now seems to earn, and cost is still right.
        monkeypatch.setattr(model.reward_cost, "reward_unit", -2 * model.reward_cost.reward_unit)
    evaluator = OffPolicyEvaluator(sound.context, sound.behavior, sound.world, sound.holdout, LIMIT)
    record = evaluator.record
    assert (record.estimator, record.reward_estimator) == ("dynamics", "lookalikes")
    assert sound.record.reward_estimator == "dynamics"
    assert "which episodes earn more" in evaluator.obstacle_to_improvement()
    assert not search_variant(evaluator, config, "p", advantages).rounds_had

    # Steady, since a clone of many throttles follows its speed, and so resembles every episode.
    actors = stacked(cart.steady(-0.2), cart.steady(0.15))
    choice = CandidateSearch(evaluator, config, family("p", config) * 2, actors).offline()
    reward, _ = driven(choice.actor, evaluator)
    low, high = choice.evaluation.reward_interval
    assert choice.index == 1 and low < reward < high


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
