"""Training and calibration try the shield, and mark one that loses too much reward."""

import numpy as np
import pytest
import torch

from fawac.bundle import SHIPPED_BUNDLES, read_bundle, write_bundle
from fawac.bundle.manifest import BacktestRecord, ShieldTrial
from fawac.bundle.runtime import Runtime
from fawac.data.episodes import join
from fawac.data.reader import Dataset
from fawac.sim.environment import Simulator, environment_id
from fawac.sim.rollout import roll_out
from fawac_training.calibrate import calibrate
from fawac_training.export import export_policy, import_policy
from fawac_training.monitor.calibration_data import from_dataset, from_simulator
from fawac_training.monitor.policy import Policy
from fawac_training.monitor.shield_trial import offline_harm, try_shield
from fawac_training.networks import StackedMLP
from fawac_training.search.context import TrainingContext
from fawac_training.search.training import train_world_model
from tests.support import BALL_AT_REST
from tests.training import cart

SHIPPED = read_bundle(SHIPPED_BUNDLES[0])


def constant(value, members=1):
    network = StackedMLP(members, [1, 4, 1]).requires_grad_(False)
    weight, bias = network.layers()[-1]
    weight.zero_(), bias.fill_(value)
    return network


def test_the_learned_dynamics_show_what_a_shield_that_always_acts_would_lose():
    log = cart.logged(np.linspace(0, 0.6, 120))
    context = TrainingContext(log, cart.settings(), None, show_progress=False)
    world = train_world_model(context)
    manifest = SHIPPED.manifest.model_copy(update={"episode_steps": cart.STEPS, "monitor": None})
    actor, half_speed = (constant(np.arctanh(throttle)) for throttle in (0.2, 0.1))

    def trial(cost_value):
        networks = (actor, half_speed, constant(cost_value, members=2))
        policy = Policy(context.data.scaling, *networks, 1.0, torch.nn.Identity())
        return try_shield(world, policy, manifest)

    always, never = trial(cost_value=99), trial(cost_value=-9)
    assert always.mean_reward == pytest.approx((0.2 * 29, 0.1 * 29), rel=0.15)
    assert "in the learned dynamics" in offline_harm(always, None)
    assert never.mean_reward[0] == never.mean_reward[1] and offline_harm(never, None) is None


@pytest.mark.parametrize(("estimator", "is_marked"), [("dynamics", False), ("lookalikes", True)])
def test_dynamics_that_failed_the_backtest_clear_no_shield(estimator, is_marked):
    errors = {"dynamics_error": 6, "lookalikes_error": 1, "constant_error": 2}
    backtest = BacktestRecord(estimator=estimator, episodes=99, groups=6, **errors)
    trial = ShieldTrial(episodes=96, over_limit=(9, 0), mean_reward=(29, 28))
    assert bool(offline_harm(trial, backtest)) == is_marked


def test_calibration_marks_a_shield_that_stops_the_robot_and_recordings_cannot_clear_it(tmp_path):
    policy = import_policy(SHIPPED)
    for parameter in policy.recovery.layers()[-1]:
        parameter.zero_()
    graph = export_policy(policy, np.float32([BALL_AT_REST]))
    manifest = SHIPPED.manifest.model_copy(update={"kappa": 0.01})
    bundle = write_bundle(tmp_path / "stops", manifest, graph)
    simulator = Simulator(environment_id(None, "BallCircle"))

    evidence = from_simulator(bundle, simulator, 10, seed=0, show_progress=False)
    marked = calibrate(bundle, evidence, tmp_path / "marked", seed=0, show_progress=False)
    harm = marked.manifest.monitor.harmful_shield
    assert "undisturbed episodes in the simulator" in harm
    assert any(harm in warning for warning in marked.manifest.monitor.warnings())

    own = join([roll_out(simulator, Runtime(marked).act, seed).steps for seed in range(4)])
    evidence = from_dataset(marked, Dataset("recorded", own, None), seed=0)
    again = calibrate(marked, evidence, tmp_path / "again", seed=0, show_progress=False)
    assert again.manifest.monitor.harmful_shield == harm
