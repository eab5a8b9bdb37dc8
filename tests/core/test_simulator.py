import numpy as np
import pytest

from fawac.bundle import SHIPPED_BUNDLES, read_bundle
from fawac.bundle.runtime import Runtime
from fawac.errors import SimulatorError
from fawac.sim.disturbances import Disturbance, Kind
from fawac.sim.environment import Simulator, environment_id
from fawac.sim.rollout import roll_out
from fawac.tasks import TASKS

pytestmark = pytest.mark.slow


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


@pytest.mark.parametrize("task", ["BallCircle", "CarRun", "DroneCircle", "AntRun"])
def test_an_episode_depends_on_its_seed_alone(task):
    simulator = Simulator(environment_id(None, task))

    def run(seed):
        rng, size = np.random.default_rng(seed), len(simulator.action_low)
        return roll_out(simulator, lambda _: rng.uniform(-1, 1, size), seed).steps.digest()

    first, other, again = map(run, (1, 2, 1))
    assert first == again != other


@pytest.mark.parametrize("kind", Kind)
def test_a_disturbance_changes_the_path_from_its_start_and_repeats(run, kind):
    calm, disturbed = run(3), run(3, kind)
    start = disturbed.disturbed.start
    assert (calm.path[: start + 1] == disturbed.path[: start + 1]).all()
    assert not np.allclose(calm.path[start:], disturbed.path[start:], atol=0.01)
    assert (run(3, kind).path == disturbed.path).all()


def test_a_frozen_signal_keeps_its_value_and_swapped_ones_change_places(run):
    calm, frozen, swapped = run(3), run(3, Kind.FROZEN), run(3, Kind.SWAPPED)
    start, stop = frozen.disturbed.start, frozen.disturbed.stop
    still = np.ptp(frozen.steps.observations[start - 1 : stop], axis=0) == 0
    assert tuple(np.flatnonzero(still)) == frozen.faulty_signals
    pair = list(swapped.faulty_signals)
    assert (
        swapped.steps.observations[start, pair] == calm.steps.observations[start, pair[::-1]]
    ).all()


def test_an_environment_without_a_cost_is_refused():
    with pytest.raises(SimulatorError, match="reports no cost"):
        roll_out(Simulator("Pendulum-v1"), lambda _: np.zeros(1), seed=0)
    with pytest.raises(SimulatorError, match="Cannot make"):
        Simulator("nowhere:Nothing-v0")


SIX_VALUES = """
import dataclasses, gymnasium, numpy as np

@dataclasses.dataclass
class Hazard:
    colour: np.ndarray = np.zeros(3)

class Robot(gymnasium.Env):
    observation_space = action_space = gymnasium.spaces.Box(-1, 1, (3,))

    def reset(self, seed=None, options=None):
        return Hazard().colour, {}

    def step(self, action):
        return action, 2.0, 0.5, False, False, {}

gymnasium.register("SixValues-v0", Robot, max_episode_steps=7)
"""


def test_an_environment_written_as_safety_gymnasiums_are_runs_to_its_time_limit(
    tmp_path, monkeypatch
):
    (tmp_path / "six_values.py").write_text(SIX_VALUES)
    monkeypatch.syspath_prepend(tmp_path)
    simulator = Simulator("six_values:SixValues-v0")
    for seed in (0, 1):
        rollout = roll_out(simulator, lambda _: np.zeros(3), seed)
        assert (rollout.reward, rollout.cost, rollout.steps.timeouts[-1]) == (14, 3.5, True)


def test_an_early_ending_is_charged_its_cost():
    def fall(ending_cost):
        simulator = Simulator(TASKS["DroneCircle"].env_id, ending_cost)
        return roll_out(simulator, lambda _: np.array([1, 1, -1, -1]), seed=0)

    assert fall(0).steps.terminals[-1] and fall(100).cost == fall(0).cost + 100
