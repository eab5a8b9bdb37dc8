"""Training and calibration try the shield, and keep only one that helps and does no harm."""

import numpy as np
import pytest
import torch

from fawac.bundle import SHIPPED_BUNDLES, read_bundle, write_bundle
from fawac.bundle.manifest import ShieldTrial, Usual
from fawac.bundle.runtime import Runtime
from fawac.data.episodes import join
from fawac.data.reader import Dataset
from fawac.sim.environment import Simulator, environment_id
from fawac.sim.rollout import roll_out
from fawac_training.calibrate import calibrate
from fawac_training.export import export_policy, import_policy
from fawac_training.monitor.calibration_data import from_dataset, from_simulator
from fawac_training.monitor.policy import Policy
from fawac_training.monitor.shield import ShieldTrials, choose_shield, shield_reserve
from fawac_training.monitor.shield_trial import try_shield
from fawac_training.networks import StackedMLP
from fawac_training.search.context import TrainingContext
from fawac_training.search.training import train_world_model
from tests.support import BALL_AT_REST
from tests.training import cart

SHIPPED = read_bundle(SHIPPED_BUNDLES[0])
CART = SHIPPED.manifest.model_copy(update={"episode_steps": cart.STEPS, "monitor": None})


def constant(value, members=1):
    network = StackedMLP(members, [1, 4, 1]).requires_grad_(False)
    weight, bias = network.layers()[-1]
    weight.zero_(), bias.fill_(value)
    return network


@pytest.fixture(scope="module")
def world():
    log = cart.logged(np.linspace(0, 0.6, 120))
    return train_world_model(TrainingContext(log, cart.settings(), None, show_progress=False))


def cart_policy(world, throttle, recovery, cost_value=-9):
    actors = (constant(np.arctanh(each)) for each in (throttle, recovery))
    monitor = constant(cost_value, members=2)
    return Policy(world.data.scaling, *actors, monitor, 1.0, torch.nn.Identity())


def test_the_learned_dynamics_show_what_a_shield_that_always_acts_would_lose(world):
    always, never = (
        try_shield(world, cart_policy(world, 0.2, 0.1, cost_value), CART) for cost_value in (99, -9)
    )
    assert always.mean_reward == pytest.approx((0.2 * 29, 0.1 * 29), rel=0.15)
    assert never.mean_reward[0] == never.mean_reward[1]


def test_both_runs_of_a_disturbed_trial_meet_the_same_faults_which_raise_the_shield(world):
    policy = cart_policy(world, 0.2, 0.2)
    policy.actor = policy.recovery = StackedMLP(1, [1, 4, 1]).requires_grad_(False)
    alike = try_shield(world, policy, CART, disturbed=True)
    assert alike.mean_reward[0] == alike.mean_reward[1]

    without, shielded = try_shield(
        world, cart_policy(world, 0.2, 0), CART, disturbed=True
    ).mean_reward
    assert 0.5 * without < shielded < 0.95 * without


def throttle_of(policy):
    return policy(torch.zeros(1, 1))[4].item()


@pytest.mark.parametrize(
    ("loss", "overruns_left", "throttle", "reason"),
    [
        (0.04, 10, 0, None),
        (0.08, 12, 0.1, None),
        (0.5, 0, 0.2, "undisturbed episodes here, it took the mean reward from 1"),
        (0.04, 13, 0.2, "20 went over the limit without it and 13 with it"),
    ],
)
def test_a_shield_is_weakened_until_it_keeps_the_reward_and_must_then_halve_overruns(
    world, loss, overruns_left, throttle, reason
):
    def undisturbed(policy):
        reward = 1 - loss * (1 - throttle_of(policy) / 0.2)
        return ShieldTrial(episodes=50, over_limit=(0, 0), mean_reward=(1, reward))

    disturbed = ShieldTrial(episodes=50, over_limit=(20, overruns_left), mean_reward=(1, 1))
    trials = ShieldTrials("here", lambda _: disturbed, undisturbed)
    policy = cart_policy(world, 0.2, 0)
    policy.novelty = torch.nn.Flatten(0)
    policy, record = choose_shield(policy, SHIPPED.manifest.monitor, trials)
    assert throttle_of(policy) == pytest.approx(throttle, abs=0.002)
    assert reason in record.no_shield if reason else record.no_shield is None


@pytest.mark.parametrize(("usual_total", "reserve"), [(5, 0.1), (18, 0.05), (25, 0)])
def test_the_shield_leaves_a_policy_its_usual_cost(usual_total, reserve):
    usual = Usual(cost=usual_total / 200, cost_value=1)
    record = SHIPPED.manifest.monitor.model_copy(update={"usual": usual})
    assert shield_reserve(SHIPPED.manifest, record) == pytest.approx(reserve)


def test_calibration_removes_a_shield_that_stops_the_robot_for_good(tmp_path):
    policy = import_policy(SHIPPED)
    for parameter in policy.recovery.layers()[-1]:
        parameter.zero_()
    policy.recovery.layers()[-1][1].fill_(30)  # So that even its weakest blend is of no use.
    graph = export_policy(policy, np.float32([BALL_AT_REST]))
    manifest = SHIPPED.manifest.model_copy(update={"kappa": 0.01})
    bundle = write_bundle(tmp_path / "stops", manifest, graph)
    simulator = Simulator(environment_id(None, "BallCircle"))

    evidence = from_simulator(bundle, simulator, 10, seed=0, show_progress=False)
    bare = calibrate(bundle, evidence, tmp_path / "bare", seed=0, show_progress=False)
    reason = bare.manifest.monitor.no_shield
    assert "undisturbed episodes in the simulator" in reason
    assert any(reason in warning for warning in bare.manifest.monitor.warnings())

    own = join([roll_out(simulator, Runtime(bare).act, seed).steps for seed in range(4)])
    output = Runtime(bare)(own.observations)
    np.testing.assert_allclose(output.recovery_action, output.action, atol=1e-6)

    evidence = from_dataset(bare, Dataset("recorded", own, None), seed=0)
    again = calibrate(bare, evidence, tmp_path / "again", seed=0, show_progress=False)
    assert again.manifest.monitor.no_shield == reason


@pytest.mark.parametrize(("calm", "disturbed"), [((0, 9), (20, 0)), ((0, 0), (0, 9))])
def test_a_shield_that_causes_overruns_is_dropped(world, calm, disturbed):
    def trial(over_limit):
        return lambda _: ShieldTrial(episodes=50, over_limit=over_limit, mean_reward=(1, 1))

    trials = ShieldTrials("here", trial(disturbed), trial(calm))
    _, record = choose_shield(cart_policy(world, 0.2, 0), SHIPPED.manifest.monitor, trials)
    assert "from 0 to 9" in record.no_shield


def test_a_few_overruns_do_not_show_that_a_shield_is_useless(world):
    trial = ShieldTrial(episodes=96, over_limit=(2, 3), mean_reward=(1, 1))
    trials = ShieldTrials("here", lambda _: trial, None)
    _, record = choose_shield(cart_policy(world, 0.2, 0), SHIPPED.manifest.monitor, trials)
    assert record.no_shield is None
