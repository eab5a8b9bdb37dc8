import numpy as np
import pytest

from fawac.bundle import SHIPPED_BUNDLES, read_bundle
from fawac.errors import SimulatorError
from fawac.runtime import Runtime
from fawac.sim.disturbances import Disturbance, Kind
from fawac.sim.environment import Simulator
from fawac.sim.rollout import roll_out
from fawac.tasks import TASKS


@pytest.fixture(scope="module")
def run():
    simulator, runtime = (
        Simulator(TASKS["BallCircle"].env_id),
        Runtime(read_bundle(SHIPPED_BUNDLES[0])),
    )
    spread = np.array(runtime.manifest.observation_spread)
    return lambda seed, kind=None: roll_out(
        simulator, runtime.act, seed, kind and Disturbance(kind, spread)
    )


def test_an_episode_depends_on_its_seed_alone(run):
    first, other, again = (run(seed).steps.digest() for seed in (1, 2, 1))
    assert first == again != other


@pytest.mark.parametrize("kind", Kind)
def test_a_disturbance_changes_the_path_from_its_start_and_repeats(run, kind):
    calm, disturbed = run(3), run(3, kind)
    start = disturbed.disturbed.start
    assert (calm.path[: start + 1] == disturbed.path[: start + 1]).all()
    assert not np.allclose(calm.path[start:], disturbed.path[start:], atol=0.01)
    assert (run(3, kind).path == disturbed.path).all()


def test_an_environment_without_a_cost_is_refused():
    with pytest.raises(SimulatorError, match="reports no cost"):
        roll_out(Simulator("Pendulum-v1"), lambda _: np.zeros(1), seed=0)
    with pytest.raises(SimulatorError, match="Cannot make"):
        Simulator("nowhere:Nothing-v0")
