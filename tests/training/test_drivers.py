import numpy as np
import pytest
import torch

from fawac_training.search.groundwork import Groundwork
from fawac_training.search.recipes import Prior
from tests.training import cart

THROTTLES = np.random.default_rng(1).uniform(0, 0.8, 400)


def rare_blows(speed, rng):
    """A careful driver expects almost none in an episode, and the boldest two."""
    return 10.0 * (rng.random() < 0.1 * speed**2)


@pytest.fixture(scope="module")
def ground():
    return Groundwork(cart.logged(THROTTLES, cost=rare_blows), cart.settings(), None, False)


def test_a_code_gives_back_its_episodes_driver(ground):
    actors = ground.drivers.actors(ground.drivers.codes)
    cruising = ground.data.states[torch.as_tensor(ground.data.episodes.stops - 1)]
    throttles = torch.tanh(actors(cruising[:, None]))[:, 0, 0].numpy()
    assert np.abs(throttles - THROTTLES).mean() < 0.03


def test_expected_cost_is_nearer_the_truth_than_realized_cost(ground):
    episodes, cost = ground.data.episodes, ground.outlook.cost
    truth = np.add.reduceat(episodes.rewards**2, episodes.starts)
    assert np.std(cost.expected - truth) < np.std(episodes.episode_costs - truth) / 2
    assert 0.4 < cost.skill / (truth.var() / episodes.episode_costs.var()) < 1.2
    assert ground.outlook.reward.skill > 0.95


def test_a_prior_on_expected_cost_leaves_out_the_reckless_who_were_lucky(ground):
    episodes, prior = ground.data.episodes, Prior(cost=4, top=0.2)
    within = (4 / cart.STEPS) ** 0.5
    assert THROTTLES[prior.keeps(episodes)].mean() > 1.4 * within
    assert THROTTLES[prior.keeps(episodes, ground.outlook)].mean() < 1.1 * within


def test_an_action_is_credited_for_itself_and_not_for_its_driver():
    ground = Groundwork(cart.logged(THROTTLES), cart.settings(), None, False)
    usual = np.repeat(THROTTLES, cart.STEPS)
    beyond = ground.data.episodes.actions[:, 0] - usual
    for advantage in (ground.own_advantages.reward, ground.own_advantages.cost):
        assert np.corrcoef(advantage, beyond)[0, 1] > 0.3
        assert abs(np.corrcoef(advantage, usual)[0, 1]) < 0.1
    assert np.corrcoef(ground.advantages.reward, usual)[0, 1] > 0.2
