"""Training gives a policy a memory where its plant needs one."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from fawac.bundle.runtime import Runtime
from fawac.data.episodes import join, one_episode
from fawac.data.reader import Dataset
from fawac.errors import InferenceError
from fawac.names import Names
from fawac_training.batches import Scaling
from fawac_training.calibrate import calibrate
from fawac_training.config.networks import HistoryConfig
from fawac_training.export import import_policy
from fawac_training.history import History
from fawac_training.method.actors import controller
from fawac_training.monitor.calibration_data import from_dataset
from fawac_training.search.context import TrainingContext
from fawac_training.train import train
from tests.training import cart, tank

LOG = replace(tank.logged(), names=Names(("level",), ("inflow",)))


def trained(folder, **settings):
    (bundle,) = train(LOG, cart.settings(cost_limit=5, **settings), folder, show_progress=False)
    return bundle


def episodes_of(bundle, count=30):
    runtime = Runtime(bundle)
    return join([tank.run(tank.Tank(), runtime.controller(), 1000 + n) for n in range(count)])


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    return trained(tmp_path_factory.mktemp("history"))


def test_the_history_holds_the_last_changes_and_actions_and_their_averages():
    history = History.of(1, 1, HistoryConfig(observation_lags=1, action_lags=2, rates=(0.5,)))
    episode = one_episode(np.c_[[0, 1, 3, 3]], np.c_[[1, -1, 0]], [0] * 3, [0] * 3, False)
    unscaled = Scaling(*np.float32([[0], [1], [-1], [1]]))
    rows = [[0, 0, 0, 0, 0, 0], [1, 1, 0.5, 1, 0, 0.5], [3, 2, 1.25, -1, 1, -0.25]]
    assert history.appended_to(join([episode] * 2), unscaled).observations.tolist() == rows * 2


def test_a_long_observation_has_only_its_actions_remembered():
    history = History.of(60, 2, HistoryConfig())
    assert history.size == 2 * 11 and not history.intake[:60].any()


def test_the_policy_holds_the_level_where_one_with_no_memory_cannot(bundle, tmp_path):
    stateless = trained(tmp_path, history="off")
    assert (bundle.manifest.format_version, stateless.manifest.format_version) == (2, 1)
    own, without = (episodes_of(each) for each in (bundle, stateless))
    assert own.episode_rewards.mean() > 1.3 * without.episode_rewards.mean()
    assert own.episode_rewards.mean() > LOG.episodes.episode_rewards.mean()
    assert own.episode_costs.mean() <= bundle.manifest.evaluation.cost_interval[1]

    assert "to earn more than those" in bundle.manifest.evaluation.reason

    evaluation = stateless.manifest.evaluation
    assert evaluation.verdict == "cannot tell" and "--history on" in evaluation.reason


def test_a_plant_that_shows_its_state_gets_no_memory_unless_it_is_asked_for():
    log = tank.logged(delay=0, largest_leak=0)
    assert TrainingContext(log, cart.settings(), None, False).history is None
    assert TrainingContext(log, cart.settings(history="on"), None, False).history is not None


def test_a_log_with_no_exploration_gets_no_memory_by_itself():
    context = TrainingContext(tank.logged(noise=0.02, variety=0), cart.settings(), None, False)
    assert context.has_hidden_state and context.history is None


def test_the_graph_and_both_of_trainings_forms_of_the_actor_agree(bundle):
    policy, episode = import_policy(bundle), episodes_of(bundle, 1)
    in_batch = policy(torch.as_tensor(policy.with_history(episode).observations))[0]
    step_by_step = controller(policy.actor, 0, policy.scaling, policy.history)
    assert np.allclose(in_batch, episode.actions, atol=1e-4)
    assert np.allclose(list(map(step_by_step, episode.observations)), episode.actions, atol=1e-4)
    with pytest.raises(InferenceError, match="recent past"):
        Runtime(bundle).act(episode.observations[0])


def test_calibration_finds_the_policys_own_episodes_and_keeps_its_actions(bundle, tmp_path):
    own = episodes_of(bundle, 8)
    mixed = Dataset("recording", join([own, tank.logged(episodes=3).episodes]), None)
    evidence = from_dataset(bundle, mixed, seed=0)
    assert evidence.held_out.count + evidence.experience[0].episodes.count == 8
    calibrated = calibrate(bundle, evidence, tmp_path / "new", seed=0, show_progress=False)
    assert calibrated.graph != bundle.graph
    assert np.array_equal(episodes_of(calibrated, 8).actions, own.actions)
