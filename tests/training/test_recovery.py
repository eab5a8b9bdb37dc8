import numpy as np
import pytest
import torch

from fawac.bundle import SHIPPED_BUNDLES, read_bundle
from fawac_training.monitor.recovery import recovery_actor
from fawac_training.monitor.value import Experience
from fawac_training.networks import StackedMLP
from fawac_training.search.context import TrainingContext
from fawac_training.search.training import train_world_model
from tests.training.cart import SMALL, logged, settings


@pytest.fixture(scope="module")
def context():
    config = settings(dynamics=SMALL | {"steps": 800})
    return TrainingContext(logged(np.linspace(0, 0.6, 120)), config, None, show_progress=False)


@pytest.fixture(scope="module")
def world(context):
    return train_world_model(context)


@pytest.mark.parametrize(("throttle", "least", "most"), [(0.35, 0.28, 0.34), (0.05, 0.045, 0.1)])
def test_it_slows_a_speeding_cart_a_little_and_a_slow_one_not_at_all(
    context, world, throttle, least, most
):
    actor = StackedMLP(1, [1, 16, 1]).requires_grad_(False)
    weight, bias = actor.layers()[-1]
    weight.zero_(), bias.fill_(np.arctanh(throttle))
    own = world.episodes(actor, world.first_states(20))
    seen = Experience(own, steps_since=own.step_numbers)
    manifest = read_bundle(SHIPPED_BUNDLES[0]).manifest
    recovery = recovery_actor(context, world, actor, manifest, torch.zeros_like, seen, seen)
    state = torch.as_tensor(context.data.scaling.states(np.float32([[throttle]])))
    assert least < torch.tanh(recovery(state)).item() < most
