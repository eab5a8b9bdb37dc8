import numpy as np
import pytest
import torch

from fawac.data.episodes import join
from fawac.data.reader import Dataset
from fawac_training.search.behavior.replay import BehaviorReplay
from fawac_training.search.candidates import Prior
from fawac_training.search.context import TrainingContext
from fawac_training.search.training import train_behavior, train_behavior_advantages, train_critics
from fawac_training.search.world.trees import tree_of
from tests.training import cart

THROTTLES = np.random.default_rng(1).uniform(0, 0.8, 400)


def rare_blows(speed, rng):
    """A careful driver expects almost none in an episode, and the boldest two."""
    return 10.0 * (rng.random() < 0.1 * speed**2)


@pytest.fixture(scope="module")
def context():
    return TrainingContext(cart.logged(THROTTLES, cost=rare_blows), cart.settings(), None, False)


@pytest.fixture(scope="module")
def behavior(context):
    return train_behavior(context)


def test_a_code_gives_back_its_episodes_behavior_policy(context, behavior):
    actors = behavior.policy.actors(behavior.policy.codes)
    cruising = context.data.states[torch.as_tensor(context.data.episodes.stops - 1)]
    throttles = torch.tanh(actors(cruising[:, None]))[:, 0, 0].numpy()
    assert np.abs(throttles - THROTTLES).mean() < 0.03


def test_expected_cost_is_nearer_the_truth_than_realized_cost(context, behavior):
    episodes, cost = context.data.episodes, behavior.returns.cost
    truth = np.add.reduceat(episodes.rewards**2, episodes.starts)
    assert np.std(cost.expected - truth) < np.std(episodes.episode_costs - truth) / 2
    assert 0.4 < cost.explained_variance / (truth.var() / episodes.episode_costs.var()) < 1.2
    assert behavior.returns.reward.explained_variance > 0.95


def test_a_prior_on_expected_cost_leaves_out_the_reckless_who_were_lucky(context, behavior):
    episodes, prior = context.data.episodes, Prior(cost=4, top=0.2)
    within = (4 / cart.STEPS) ** 0.5
    assert THROTTLES[prior.keeps(episodes)].mean() > 1.4 * within
    assert THROTTLES[prior.keeps(episodes, behavior.returns)].mean() < 1.1 * within


def test_an_action_is_credited_for_itself_and_not_for_its_behavior_policy():
    context = TrainingContext(cart.logged(THROTTLES), cart.settings(), None, False)
    usual = np.repeat(THROTTLES, cart.STEPS)
    beyond = context.data.episodes.actions[:, 0] - usual
    papers = train_critics(context).advantages()
    ours = train_behavior_advantages(context, train_behavior(context), papers)
    for advantage in (ours.reward, *ours.cost):
        assert np.corrcoef(advantage, beyond)[0, 1] > 0.3
        assert abs(np.corrcoef(advantage, usual)[0, 1]) < 0.1
    assert np.corrcoef(papers.reward, usual)[0, 1] > 0.2


def test_an_episode_whose_noise_is_cut_off_is_replayed_at_full_strength():
    rng = np.random.default_rng(0)
    noisy = [cart.drive(lambda _: rng.normal(0.9, 0.5), rng) for _ in range(100)]
    context = TrainingContext(Dataset("noisy", join(noisy), None), cart.settings(), None, False)
    replay = BehaviorReplay(train_behavior(context).policy, np.arange(100)[None], cart.STEPS)
    states = context.data.states.view(1, 100, cart.STEPS, 1)
    replay.noise = replay.noise.roll(50, dims=2)  # Noise from elsewhere, as out of step it is.
    actions = torch.stack([replay(states[:, :, t], t) for t in range(cart.STEPS)]).clamp(-1, 1)
    assert actions.mean().item() == pytest.approx(context.data.episodes.actions.mean(), abs=0.02)
    assert (actions > 0.99).float().mean().item() == pytest.approx(0.42, abs=0.08)


def test_neighbours_are_not_sorted_by_the_noise_of_resting_sensors():
    rng = np.random.default_rng(0)
    readings = (rng.random((5000, 20)) < 0.1) * rng.uniform(0.5, 1, (5000, 20))
    root = tree_of(readings + rng.normal(0, 0.003, readings.shape)).tree
    assert root.split > 0.1
