import numpy as np
import torch

from fawac_training.monitor.disturbances import for_disturbances
from fawac_training.monitor.offline import _kicked
from fawac_training.networks import StackedMLP
from fawac_training.search.context import TrainingContext
from fawac_training.search.training import train_world_model
from tests.training.cart import logged, settings


def test_a_kick_is_imagined_farther_from_the_log_than_a_policy_is_but_not_without_end():
    context = TrainingContext(
        logged(np.linspace(0, 0.3, 20)), settings(), None, show_progress=False
    )
    world, actor = train_world_model(context), StackedMLP(1, [1, 4, 1]).requires_grad_(False)
    starts = world.first_states(20)
    flat_out = world.rollout(lambda state, _: torch.ones_like(state), starts, keep_states=True)
    held_back = world.sample_episodes(flat_out, 0).observations.max()
    kicked = _kicked(world, actor, world.episodes(actor, starts), context.config)
    assert held_back + 0.005 < kicked.episodes.observations.max() < held_back + 0.05


def test_a_kick_that_leaves_the_log_ends_the_episode_only_where_episodes_can_end():
    def ended_share(**plant):
        log = logged([*np.linspace(0, 0.3, 40), 0.6], **plant)
        context = TrainingContext(log, settings(), None, show_progress=False)
        world = for_disturbances(train_world_model(context), context.config.monitor_data)
        reversing = world.rollout(lambda state, _: -torch.ones_like(state), world.first_states(9))
        return 1 - reversing.alive[-1].mean()

    assert ended_share() == 0 and ended_share(falls_at=0.55) > 0.9
