"""The method on a problem small enough to solve by hand.

From the start, either action leads to the edge or to the plain, by chance, and earns nothing.
There the action +1 earns 1, and -1 earns nothing; on the edge, +1 also costs 1. The log takes
both actions equally often. With expectile 0.7, V = 0.7 in both places and V_c = 0.3 on the edge.
With kappa = 0.1 the best safe policy takes +1 on the plain and -1 on the edge.
"""

import itertools
import math

import numpy as np
import pytest
import torch

from fawac.data.episodes import join, one_episode
from fawac.data.reader import Dataset
from fawac.errors import TrainingError
from fawac_training import stages
from fawac_training.config import load_config
from fawac_training.config.networks import FitConfig
from fawac_training.fitting import Fitter
from fawac_training.method.critics import Advantages
from fawac_training.method.multiplier import Multipliers
from fawac_training.monitor import CostValueLearner, Experience
from fawac_training.networks import mlp
from fawac_training.search.candidates import CandidateConfig, Prior, weights_of
from fawac_training.search.context import TrainingContext
from fawac_training.search.families import family
from fawac_training.search.training import train_actors, train_critics

START, EDGE, PLAIN = np.eye(3)
GAMMA, CPU = 0.9, torch.device("cpu")


def logged(reward_shift=0.0):
    choices = itertools.product((EDGE, PLAIN), (-1, 1), (-1, 1))
    episodes = [
        one_episode(
            [START, place, START],
            [[first], [second]],
            [0, (second > 0) + reward_shift],
            [0, second > 0 and place is EDGE],
            terminated=True,
        )
        for place, first, second in choices
    ]
    return Dataset("tiny", join(episodes * 10), None)


def context_of(dataset, preset="default", **critics):
    small = {"hidden": 32, "steps": 600, "batch": 256, "learning_rate": 0.01}
    small |= {"anneal": True, "bfloat16": False}
    stages = {"critics": small | {"polyak": 0.1} | critics, "actors": small, "multiplier": small}
    config = load_config(preset=preset, select="none", gamma=GAMMA, kappa=0.1, **stages)
    return TrainingContext(dataset, config, None, show_progress=False)


def places(context):
    return torch.as_tensor(context.method_data.scaling.states(np.eye(3, dtype="f")))


@pytest.fixture(scope="module", params=["default", "paper"])
def context(request):
    return context_of(logged(), request.param)


@pytest.fixture(scope="module")
def critics(context):
    return train_critics(context)


def test_the_critics_find_the_expectiles(context, critics):
    value, cost_value = critics.values(places(context)).tolist()
    assert value == pytest.approx([GAMMA * 0.7, 0.7, 0.7], abs=0.03)
    assert cost_value == pytest.approx([GAMMA * 0.3 / 2, 0.3, 0], abs=0.03)


def test_negative_values_are_not_clamped():
    context = context_of(logged(reward_shift=-5))
    assert train_critics(context).values(places(context))[0, 1:].tolist() == pytest.approx(
        [-4.3] * 2, abs=0.1
    )


@pytest.mark.parametrize(
    ("variant", "on_the_edge", "on_the_plain"),
    # The weighted mean of -1 and +1 is tanh of half the gap in advantage over lambda = 2.
    [
        ("p", math.tanh((1 - 20) / 4), math.tanh(1 / 4)),
        ("m", math.tanh((1 - 20) / 4), math.tanh(1 / 4)),
        ("t", math.tanh(-1 / 4), 0),
    ],
)
def test_each_variant_reaches_its_closed_form(context, critics, variant, on_the_edge, on_the_plain):
    actor = train_actors(
        context, stages.ACTORS.named(variant), family(variant, context.config), critics.advantages()
    )
    states = torch.as_tensor(context.data.scaling.states(np.eye(3, dtype="f")))
    actions = torch.tanh(actor(states))[0, 1:, 0].tolist()
    assert actions == pytest.approx([on_the_edge, on_the_plain], abs=0.05)


def test_a_cold_temperature_gives_the_best_safe_policy(context, critics):
    actor = train_actors(
        context,
        stages.ACTORS.named("cold"),
        [CandidateConfig("p", 0.05, 3.0, 0.1, scaled=False)],
        critics.advantages(),
    )
    states = torch.as_tensor(context.data.scaling.states(np.eye(3, dtype="f")))
    assert torch.tanh(actor(states))[0, 1:, 0].tolist() == pytest.approx([-1, 1], abs=0.05)


def test_the_multiplier_is_per_state_even_where_few_states_are_infeasible():
    states = torch.linspace(-2, 2, 1000)[:, None]
    cost_values, config = 10.0 * (states[:, 0] > 1.8), FitConfig(steps=600)
    shares = (
        Fitter(0, CPU, show_progress=False)
        .fit(stages.MULTIPLIER, lambda: Multipliers(states, cost_values, [5.0], config), config)
        .shares()[0]
    )
    assert shares[:900].max() < 0.1
    assert shares[975:].min() > 0.9


def test_weights_are_the_papers_formulas_row_by_row():
    episodes = logged().episodes.select(np.arange(80) < 2)
    reward, cost = torch.tensor([1.0, -1, 0, 40]), torch.tensor([0.1, 0.1, -0.2, 0])
    advantages = Advantages(reward, cost, cost_value=torch.tensor([8.0, 7, 8, 0]))
    multiplier = torch.tensor([0.5, 0, 1, 0])
    for variant, exponents in {
        "p": [(1 - 2) / 2, -1 / 2, 4 / 2, math.log(200)],
        "m": [(1 - 1) / 2, -1 / 2, 4 / 2, math.log(200)],
        "t": [-0.05, -0.05, 0.1, 0],
    }.items():
        candidate = CandidateConfig(variant, 2.0, 20.0, 7.32, scaled=False)
        weights = weights_of(candidate, episodes, advantages, multiplier)
        assert (weights / weights[0]).tolist() == pytest.approx(
            np.exp(np.subtract(exponents, exponents[0])), rel=1e-5
        )


def test_the_prior_keeps_the_best_episodes_within_its_cost():
    episodes = logged().episodes
    kept = episodes.select(Prior(cost=0, top=0.3).keeps(episodes))
    assert kept.count == 20
    assert (kept.episode_costs == 0).all() and (kept.episode_rewards == 1).all()


def test_fitted_evaluation_finds_the_actors_own_cost_value(context):
    episodes, scaling, config = context.data.episodes, context.data.scaling, FitConfig(steps=800)
    always_bold = episodes.select(episodes.episode_rewards == 1)
    monitor = Fitter(0, CPU, show_progress=False).fit(
        stages.MONITOR,
        lambda: CostValueLearner(
            mlp(2, 3, 32, 1), [Experience(always_bold)], scaling, GAMMA, 1, 256, CPU
        ),
        config,
    )
    value, risk = monitor.net(torch.as_tensor(scaling.states(np.eye(3, dtype="f"))))[..., 0]
    assert torch.nn.functional.softplus(value).tolist() == pytest.approx(
        [GAMMA / 2, 1, 0], abs=0.03
    )
    assert risk.sigmoid().tolist() == pytest.approx([0.5, 1, 0], abs=0.03)


def test_training_goes_on_where_compilation_fails(monkeypatch, caplog):
    monkeypatch.setattr("fawac_training.fitting.STEPS_WORTH_COMPILING", 1)
    monkeypatch.setattr("torch._inductor.config.cpp.cxx", (None, "no-such-compiler"))
    monkeypatch.setattr("torch._inductor.config.force_disable_caches", True)
    context = context_of(logged())
    actor = train_actors(
        context,
        stages.ACTORS.named("clone"),
        [CandidateConfig("bc", prior=Prior(cost=0, top=0.3))],
        None,
    )
    assert torch.tanh(actor(places(context)))[0, 2, 0] > 0.9
    assert "without compilation" in caplog.text


@pytest.mark.parametrize("learning_rate", [300.0, 1e30])
def test_a_diverging_critic_is_caught(learning_rate):
    context = context_of(logged(), "paper", learning_rate=learning_rate, anneal=False, steps=5)
    with pytest.raises(TrainingError, match="diverged"):
        train_critics(context).advantages()
