"""Kappa fits the episode, and the search and V_c keep a healthy policy's steps feasible."""

import numpy as np
import pytest
import torch

from fawac.bundle import SHIPPED_BUNDLES, read_bundle
from fawac_training.config import load_config
from fawac_training.kappa import served_kappas
from fawac_training.limits import Limits
from fawac_training.monitor.offline import fit_offline
from fawac_training.monitor.value import combined_value
from fawac_training.search.context import TrainingContext
from fawac_training.search.estimates import Feasibility, infeasible_shares
from fawac_training.search.world.model import ModelRollouts
from tests.training import cart
from tests.training.pipeline import evaluator_of, search_of

PAPER = 20 * 0.99**100


def kappa(steps, **settings):
    config = load_config(**settings)
    return served_kappas(config, Limits(config), steps)[0]


@pytest.mark.parametrize("gamma", [0.9, 0.99, 0.999])
@pytest.mark.parametrize("steps", [2, 30, 200, 1000])
def test_spending_the_limit_evenly_is_feasible_and_spending_it_at_once_is_not(steps, gamma):
    evenly = 20 / steps * (gamma ** np.arange(steps)).sum()
    assert evenly < kappa(steps, gamma=gamma) <= 20.000001


def test_the_papers_kappa_is_kept_in_its_preset_and_in_long_episodes_and_a_given_one_always():
    assert kappa(200) == pytest.approx(0.2 * (0.99 ** np.arange(100)).sum())
    assert kappa(200, preset="paper") == kappa(1000) == pytest.approx(PAPER)
    assert kappa(200, kappa=3) == 3


def test_a_cost_that_is_sure_to_come_counts_as_flagged_sooner_than_a_lucky_one():
    costs = torch.zeros(10, 1, 2, 4, 1)  # Two actors, with four rollouts each.
    costs[5, 0, 0] = 3
    costs[5, 0, 1, 0] = 3
    zeros = torch.zeros(10, 1, 2, 4)
    rollouts = ModelRollouts(*[zeros] * 3, costs, *[zeros] * 3, alive=zeros + 1)
    shares = infeasible_shares(rollouts, Feasibility([2], gamma=0.9))
    assert shares.tolist() == pytest.approx([0.4, 0])  # 3 * 0.9 ** 3 is over 2.


@pytest.fixture(scope="module")
def log():
    return cart.logged(np.linspace(0, 0.8, 120))


def test_the_search_gives_up_reward_to_stay_feasible(log):
    def chosen(kappa):
        config = cart.settings(cost_limit=20, kappa=kappa)
        search = search_of(TrainingContext(log, config, None, show_progress=False))
        return search.estimates[search.offline().index]

    free, bound = chosen(kappa=50), chosen(kappa=6)
    assert free.cost > 10 > bound.cost and free.reward > bound.reward
    assert bound.infeasible_share <= 0.1


def test_where_the_dynamics_failed_the_log_says_what_calm_states_cost(log):
    config = cart.settings(monitor=cart.SMALL, cost_limit=5)
    evaluator = evaluator_of(TrainingContext(log, config, None, show_progress=False), 5)
    for world in (evaluator.world, evaluator.holdout):
        world.corrector.cost_residuals += 1  # Now every step costs, in the model alone.
    manifest = read_bundle(SHIPPED_BUNDLES[0]).manifest.model_copy(update={"kappa": 4})
    calm = torch.as_tensor(evaluator.context.data.scaling.states(np.float32([[0.05]])))

    def value():
        return combined_value(fit_offline(evaluator, cart.steady(0.05), manifest).net, manifest)(
            calm
        )

    assert value() > 10
    evaluator.record = evaluator.record.model_copy(update={"estimator": "lookalikes"})
    assert value() < 2
