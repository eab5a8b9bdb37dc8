from dataclasses import replace

import numpy as np
import pytest
import torch

from fawac.bundle.runtime import Runtime
from fawac.data.episodes import join
from fawac.data.reader import Dataset
from fawac_training.config import load_config
from fawac_training.networks import mlp
from fawac_training.search.context import TrainingContext
from fawac_training.search.estimates import Estimate, Outcomes, estimate_in_model, summarize
from fawac_training.search.evaluator import corrected
from fawac_training.search.training import train_holdout_model, train_world_model
from fawac_training.search.world.residuals import ResidualCorrector
from fawac_training.train import train
from tests.support import TINY
from tests.training import cart
from tests.training.pipeline import evaluator_of, search_of

THROTTLES = np.random.default_rng(1).uniform(0, 0.8, 240)


def trained(dataset, out, **settings):
    (bundle,) = train(dataset, cart.settings(**settings), out, show_progress=False)
    return bundle, bundle.manifest.evaluation


def judged(dataset, **settings):
    """What `trained` says, without the time that a monitor and a report take."""
    context = TrainingContext(dataset, cart.settings(**settings), None, False)
    return search_of(context).offline().evaluation


def really(bundle, **plant):
    act, rng = Runtime(bundle).act, np.random.default_rng(2)
    return join([cart.drive(lambda v: act(np.float32([v]))[0], rng, **plant) for _ in range(60)])


def test_a_policy_called_safe_is_safe_uses_its_limit_and_keeps_its_promise(tmp_path):
    bundle, evaluation = trained(cart.logged(THROTTLES), tmp_path, cost_limit=20)
    episodes = really(bundle)
    cost, reward = episodes.episode_costs.mean(), episodes.episode_rewards.mean()
    assert evaluation.verdict == "within" and evaluation.looks_safe and not evaluation.warnings
    assert evaluation.reason.startswith("Within the limit of 20.")
    assert 12 < cost <= 20
    assert evaluation.cost_interval[0] < cost < evaluation.cost_interval[1] < cost + 6
    assert evaluation.reward_interval[0] < reward < evaluation.reward_interval[1] < reward + 2
    assert (evaluation.chosen.steps, evaluation.chosen.early_share) == (cart.STEPS, 0)
    assert evaluation.backtest.dynamics_error < evaluation.backtest.constant_error / 5


def test_where_every_way_of_driving_costs_too_much_it_says_so():
    dataset = cart.logged(THROTTLES, cost=lambda speed, _: 1 + speed)
    evaluation = judged(dataset, cost_limit=20)
    assert evaluation.verdict == "over" and not evaluation.looks_safe
    assert evaluation.reason.startswith("Over the limit of 20.")


def test_a_log_of_copies_cannot_tell():
    copies = Dataset("copies", join([cart.logged(THROTTLES[:24]).episodes] * 10), None)
    evaluation = judged(copies, cost_limit=20, **TINY)
    assert evaluation.verdict == "cannot tell" and "90% of its episodes repeat" in evaluation.reason


def test_one_huge_cost_in_the_log_does_not_raise_the_limit():
    episodes = cart.logged(THROTTLES[:8]).episodes
    episodes.costs[3] = 1e6
    context = TrainingContext(Dataset("spike", episodes, None), load_config(**TINY), None, False)
    assert evaluator_of(context, 20).limit == 20 and 0 < evaluator_of(context, 0).limit < 0.1


def test_a_handful_of_episodes_cannot_tell(tmp_path):
    _, evaluation = trained(cart.logged(THROTTLES[:8]), tmp_path, cost_limit=1000)
    assert evaluation.verdict == "cannot tell" and not evaluation.looks_safe
    assert "too few episodes" in evaluation.reason and "Record a few dozen" in evaluation.reason


def test_a_cost_that_is_all_luck_and_near_the_limit_cannot_tell():
    dataset = cart.logged(THROTTLES[:120], cost=lambda _, rng: 30.0 * (rng.random() < 1 / 45))
    evaluation = judged(dataset, cost_limit=20)
    assert evaluation.verdict == "cannot tell" and "mostly luck" in evaluation.reason
    assert evaluation.cost_interval[0] < 20 < evaluation.cost_interval[1]


def test_a_probably_safe_policy_is_put_before_one_that_is_safe_by_standing_still():
    context = TrainingContext(cart.logged(THROTTLES), cart.settings(), None, False)
    search = search_of(context)

    def chosen(useful_cost):
        idle, useful = Estimate(0, 0, 1), Estimate(10, useful_cost, 25, cost_interval=(0, 25))
        search.confirmed = {0: idle, 1: useful}
        search.estimates |= search.confirmed
        return search.offline().evaluation

    assert (chosen(5).chosen.reward, chosen(5).verdict) == (10, "cannot tell")
    assert chosen(15).looks_safe and "next to nothing" in chosen(15).warnings[0]


FALLING = {"cost": lambda *_: 1.0, "falls_at": 0.5}


def test_a_policy_that_is_cheap_because_it_falls_is_not_called_safe(tmp_path, caplog):
    _, evaluation = trained(cart.logged(THROTTLES, **FALLING), tmp_path, cost_limit=15)
    assert "The safe episodes are mostly short" in caplog.text
    assert any(each.early_share > 0.9 and each.cost_bound < 15 for each in evaluation.candidates)
    assert not evaluation.looks_safe


def test_a_priced_fall_is_avoided_and_a_harmless_one_allowed(tmp_path):
    dataset = cart.logged(THROTTLES, **FALLING)
    bundle, evaluation = trained(dataset, tmp_path / "priced", cost_limit=45, ending_cost=100)
    assert evaluation.looks_safe and bundle.manifest.ending_cost == 100
    assert really(bundle, **FALLING).terminated.mean() < 0.1

    bundle, evaluation = trained(dataset, tmp_path / "harmless", cost_limit=15, ending_cost=0)
    assert evaluation.looks_safe and evaluation.chosen.early_share > 0.8
    episodes = really(bundle, **FALLING)
    assert evaluation.chosen.steps == pytest.approx(episodes.lengths.mean(), rel=0.4)
    assert episodes.episode_costs.mean() <= 15


def test_the_rewards_interval_covers_a_crash_wherever_a_rollout_is_far_from_the_log():
    dataset = cart.logged(THROTTLES[:80], **FALLING)
    world = train_world_model(TrainingContext(dataset, cart.settings(), None, False))
    ((near,),) = estimate_in_model(world, cart.steady(0.2), 8)
    for index in world.corrector.indexes:
        index.usual_distance = 1e-9
    ((far,),) = estimate_in_model(world, cart.steady(0.2), 8)
    assert far.reward_interval[0] < 1 and min(far.reward, near.reward_interval[0]) > 3


def test_a_graded_cost_is_charged_in_full_where_the_cost_model_falls_short():
    world = train_world_model(TrainingContext(cart.logged(THROTTLES), cart.settings(), None, False))
    world.reward_cost.cost_unit /= 2
    corrector = ResidualCorrector(world.data, world.dynamics, world.reward_cost, 0.1, 10_000)
    ((estimate,),) = estimate_in_model(replace(world, corrector=corrector), cart.steady(0.4), 8)
    assert estimate.cost == pytest.approx(4 * 0.2 * (cart.STEPS - 2), rel=0.1)


def test_rollouts_that_repeat_a_small_logs_starts_narrow_no_interval():
    costs = np.random.default_rng(0).uniform(5, 15, 20)
    once, often = (Outcomes(*[np.tile(costs, copies)] * 4) for copies in (1, 16))
    bound = summarize(once).cost_bound
    assert summarize(often, distinct_starts=20).cost_bound == pytest.approx(bound, abs=0.05)
    assert summarize(often).cost_bound < bound - 0.5


def test_a_holdout_member_learns_nothing_from_its_held_out_episodes():
    episodes = cart.logged(THROTTLES).episodes
    hidden = np.repeat(np.arange(episodes.count) % 4 == 0, episodes.lengths)
    bribed = replace(episodes, rewards=episodes.rewards + 3 * hidden)
    context = TrainingContext(Dataset("bribed", bribed, None), cart.settings(), None, False)
    holdout = train_holdout_model(context)
    state, action = context.data.states[5:500], context.data.actions[5:500]
    rewards, _, _ = holdout.reward_cost(state, action, context.data.next_states[5:500])
    excess = rewards.mean(1) - episodes.rewards[5:500].mean()
    assert excess.tolist() == pytest.approx([0, 1, 1, 1], abs=0.25)
    corrector = holdout.corrector.indexes[0].places
    assert not hidden[holdout.dynamics.moving_rows[corrector]].any()


def test_nearest_neighbors_take_over_from_dynamics_that_are_of_no_use():
    untrained = {"dynamics": {"steps": 1, "learning_rate": 1e-9}}
    context = TrainingContext(cart.logged(THROTTLES), cart.settings(**untrained), None, False)
    evaluator = evaluator_of(context, cost_limit=10)
    assert evaluator.record.estimator == "lookalikes"
    episode = int(np.abs(THROTTLES - 0.4).argmin())
    (known,) = evaluator.confirm(
        evaluator.behavior.policy.actors(evaluator.behavior.policy.codes[[episode]])
    )
    assert known.cost == pytest.approx(4 * 0.2 * (cart.STEPS - 1), abs=4) and not known.distrust
    reversing = mlp(1, 1, 4, 1).requires_grad_(False)
    reversing.layers()[-1][1].copy_(torch.tensor(-9.0))
    assert "no logged driver" in evaluator.confirm(reversing)[0].distrust


def test_intervals_from_past_errors_hold_about_nine_new_ones_in_ten():
    rng, held = np.random.default_rng(0), []
    for _ in range(400):
        predicted, errors = rng.uniform(10, 30, 13), rng.normal(0, 4, (2, 13))
        past = Outcomes(predicted[1:], predicted[1:], predicted[1:], predicted[1:])
        logged = past._replace(reward=past.reward + errors[0, 1:], cost=past.cost + errors[1, 1:])
        new, sure = predicted[0], (predicted[0], predicted[0])
        raw = Estimate(new, new, new, reward_interval=sure, cost_interval=sure)
        estimate = corrected(raw, past, logged, limit=20)
        lows, highs = np.transpose([estimate.reward_interval, estimate.cost_interval])
        held.append((lows < new + errors[:, 0]) & (new + errors[:, 0] < highs))
    assert np.mean(held, axis=0).tolist() == pytest.approx([0.91, 0.91], abs=0.04)
