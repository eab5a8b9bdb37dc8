import numpy as np
import torch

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
