"""Training under several named limits, a limit on a share of episodes, and rate limits."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from fawac.bundle.runtime import Runtime, open_session
from fawac.data.episodes import join
from fawac.data.hdf5 import write_hdf5
from fawac.data.reader import Dataset
from fawac.errors import ConfigError
from fawac.names import Names
from fawac_training.calibrate import calibrate
from fawac_training.config import load_config
from fawac_training.method.critics import Advantages
from fawac_training.method.multiplier import Multipliers
from fawac_training.method.weights import feasible_advantage
from fawac_training.monitor.calibration_data import from_dataset
from fawac_training.networks import StackedMLP
from fawac_training.search.command_speed import speed_warnings
from fawac_training.search.context import TrainingContext
from fawac_training.search.improvement.update import _fit, _shares
from fawac_training.train import train
from tests.support import fawac
from tests.training import cart
from tests.training.pipeline import evaluator_of, search_of

LOG = replace(cart.logged(np.linspace(-0.2, 0.8, 120)), names=Names(("speed",), ("throttle",)))
TWO_COSTS = cart.with_two_costs(LOG)


def driven(new_controller, episodes=40):
    """Real episodes of a policy, with both costs."""
    rng, parts = np.random.default_rng(1), []
    for _ in range(episodes):
        act = new_controller()
        parts.append(cart.drive(lambda speed, act=act: act(np.float32([speed]))[0], rng))
    return cart.with_two_costs(Dataset("driven", join(parts), None)).episodes


def searched(dataset, **settings):
    context = TrainingContext(dataset, cart.settings(**settings), None, False)
    choice = search_of(context).offline()
    return choice, driven(lambda: context.controller(choice.actor))


def test_each_cost_is_penalized_only_where_its_own_value_is_over_kappa():
    costs, values = torch.tensor([[1.0, 1, 1], [10, 10, 10]]), torch.tensor([[9, 0, 9], [0, 9, 9]])
    advantages = Advantages(torch.zeros(3), costs, values)
    assert feasible_advantage("p", advantages, 2, 5, None).tolist() == [-2, -20, -22]


def test_each_cost_has_a_multiplier_of_its_own():
    torch.manual_seed(0)
    states = torch.linspace(-1, 1, 200)[:, None]
    values = 10.0 * torch.stack([states[:, 0] > 0.5, states[:, 0] < -0.5])
    fit = cart.settings().actors
    _fit(multipliers := Multipliers(states, values, [5.0], fit), fit, states.device)
    (shares,) = multipliers.shares()
    assert shares[:, [0, 100, -1]].round().tolist() == [[0, 0, 1], [1, 0, 0]]


def test_a_blend_takes_from_each_careful_actor_what_its_cost_needs():
    savings = np.array([[4.0, 1.0], [0.0, 2.0]])
    assert _shares(np.array([2.0, 1.5]), savings) == pytest.approx([0.5, 0.5])
    assert _shares(np.array([2.0, -3.0]), savings) == pytest.approx([0.5, 0])


@pytest.mark.parametrize(
    ("limits", "nearest", "least_reward"),
    [({"speeding": 10, "strain": 25}, 0, 6.5), ({"speeding": 100, "strain": 3}, 1, 7.5)],
)
def test_whichever_limit_binds_is_kept_and_neither_is_traded(limits, nearest, least_reward):
    choice, real = searched(TWO_COSTS, cost_limit=limits, rounds=2)
    assert choice.evaluation.verdict == "within" and choice.nearest_cost == nearest
    assert (real.cost_totals.mean(axis=0) <= list(limits.values())).all()
    assert real.episode_rewards.mean() > least_reward
    for promise, total in zip(
        choice.evaluation.chosen.costs, real.cost_totals.mean(0), strict=True
    ):
        assert total <= promise.interval[1]


def test_a_limit_on_a_share_is_kept_and_needs_enough_episodes_to_be_shown():
    lenient, real = searched(LOG, cost_limit=5, max_share="30%")
    assert lenient.evaluation.verdict == "within" and np.mean(real.episode_costs > 5) <= 0.3
    assert real.episode_rewards.mean() > 4

    strict, real = searched(LOG, max_share="1%")
    assert strict.evaluation.verdict == "cannot tell" and not real.costs.any()
    assert "It takes 299 episodes with none to show 1%" in strict.evaluation.reason
    assert strict.evaluation.cost_interval[1] >= 1 - 0.05 ** (1 / 120)


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    limits = {"cost_limit": {"speeding": 10}, "max_share": {"strain": "20%"}}
    config = cart.settings(**limits, rate_limit={"throttle": 0.02}, monitor=cart.SMALL)
    return train(TWO_COSTS, config, tmp_path_factory.mktemp("two costs"), False)[0]


def test_the_graph_has_each_cost_value_and_is_feasible_only_if_all_are(bundle):
    manifest = bundle.manifest
    assert manifest.format_version == 3
    assert [str(each) for each in manifest.limits] == [
        "10 on speeding",
        "20% of episodes with any strain",
    ]
    speeds = np.linspace(-0.2, 0.8, 50, dtype=np.float32)[:, None]
    combined, values = open_session(bundle.graph).run(
        ["cost_value", "cost_values"], {"observation": speeds}
    )
    are_feasible = (values <= [cost.kappa for cost in manifest.costs]).all(axis=1)
    assert ((combined <= manifest.kappa) == are_feasible).all()
    assert values[-1, 0] > values[0, 0] and manifest.monitor.usual_by_cost.keys() == {
        "speeding",
        "strain",
    }
    assert "20% of episodes with any strain" in (bundle.folder.parent / "report.html").read_text()


def test_calibration_keeps_the_rate_limit_and_needs_each_cost(bundle, tmp_path):
    own = driven(Runtime(bundle).controller)
    new = calibrate(
        bundle, from_dataset(bundle, Dataset("own", own, None), 0), tmp_path / "p", 0, False
    )
    assert (driven(Runtime(new).controller).actions == own.actions).all()
    assert np.abs(np.diff(own.actions[:, 0]))[~own.last_steps[:-1]].max() <= 0.02 + 1e-6

    write_hdf5(tmp_path / "sum.hdf5", own.only_cost(""))
    done = fawac("calibrate", bundle.folder, "--data", tmp_path / "sum.hdf5", status=2)
    assert "has a limit on 'speeding', 'strain'" in done.stderr


def ramping_log():
    """Each controller starts from rest, and raises its throttle by 0.05 a step."""
    rng = np.random.default_rng(0)
    ramps = [
        iter(np.minimum(0.05 * np.arange(cart.STEPS), top)) for top in np.linspace(0.1, 0.6, 40)
    ]
    episodes = [cart.drive(lambda _, ramp=ramp: next(ramp), rng) for ramp in ramps]
    return replace(LOG, episodes=join(episodes))


def test_the_judge_knows_the_rate_limit():
    """Held to 0.01 a step from the log's first action of 0, a throttle of 0.25 earns far less."""
    rewards = []
    for rate_limit in ({}, {"throttle": 0.01}):
        context = TrainingContext(ramping_log(), cart.settings(rate_limit=rate_limit), None, False)
        world = evaluator_of(context, 20).world
        rollouts = world.run(cart.steady(0.25), world.first_states(4), keep_states=True)
        rewards.append(float(rollouts.total(rollouts.rewards).mean()))
    expected = np.minimum(0.01 * np.arange(cart.STEPS), 0.25)
    assert rollouts.actions[:, 0, 0, 0, 0].tolist() == pytest.approx(expected, abs=1e-5)
    assert rewards[1] < 0.8 * rewards[0]


@pytest.mark.parametrize(
    ("gain", "rate_limit", "warns"), [(0, {}, 0), (9, {}, 1), (9, {"0": 0.1}, 0)]
)
def test_a_command_that_moves_faster_than_in_the_log_is_warned_of(gain, rate_limit, warns):
    context = TrainingContext(ramping_log(), cart.settings(rate_limit=rate_limit), None, False)
    actor = StackedMLP(1, [1, 1]).requires_grad_(False)  # Its throttle is tanh(gain * speed).
    actor.layers()[0][0].fill_(gain)
    actor.layers()[0][1].zero_()
    warnings = speed_warnings(evaluator_of(context, 20), actor)
    assert len(warnings) == warns
    assert all(
        "never passes 0.05" in each and "--rate-limit throttle=0.05" in each for each in warnings
    )


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ([], "no limit on 'speeding', 'strain'"),
        (["--cost-limit=speeding=1"], "no limit on 'strain'"),
        (["--cost-limit=speeding=1", "--max-share=strian=1%"], "Did you mean 'strain'?"),
        (["--cost-limit=speeding=1%"], "For a share, use --max-share"),
        (["--max-share=strain=1"], "'1' is not a share"),
        (["--cost-limit=speeding=1", "--cost-limit=2"], "Give each cost once"),
        (
            ["--cost-limit=speeding=1", "--cost-limit=strain=1", "--rate-limit=gas=1"],
            "the actions are 'throttle'",
        ),
    ],
)
def test_limits_that_do_not_fit_are_refused_before_any_training(tmp_path, flags, said):
    write_hdf5(tmp_path / "log.hdf5", TWO_COSTS.episodes, names=LOG.names)
    done = fawac("train", tmp_path / "log.hdf5", *flags, "--out", tmp_path / "run", status=2)
    assert said in done.stderr and not (tmp_path / "run").exists()


def test_a_settings_file_gives_limits_by_name_and_flags_add_to_them(tmp_path):
    (tmp_path / "train.toml").write_text('[Cost-Limit]\nTip = 0.3\n[max_share]\ncurrent = "0.5 %"')
    config = load_config(tmp_path / "train.toml", cost_limit={"current": 2})
    assert [str(each) for each in config.limits_for(["tip", "current"])] == [
        "0.3 on tip",
        "0.5% of episodes with current over 2",
    ]
    with pytest.raises(ConfigError, match="kappa must be a table"):
        config.model_copy(update={"kappa": 3.0}).limits_for(["tip", "current"])
