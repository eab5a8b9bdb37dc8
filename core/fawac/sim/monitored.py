"""Runs a simulated episode under the monitor and the shield, with no server."""

from collections.abc import Callable, Mapping

import numpy as np

from fawac.bundle.runtime import ModelOutput, SingleRowRuntime
from fawac.monitor.runner import EpisodeRunner, StepInput
from fawac.monitor.safety import SafetyMonitor
from fawac.monitor.settings import MonitorSettings
from fawac.sim.disturbances import Disturbance
from fawac.sim.environment import Simulator
from fawac.sim.rollout import Rollout, episode

# Returns an action to apply in place of the answer, or None.
ActionOverride = Callable[[SafetyMonitor, ModelOutput], list[float] | None]


def run_monitored_episode(
    simulator: Simulator,
    run: SingleRowRuntime,
    settings: MonitorSettings,
    seed: int,
    disturbance: Disturbance | None = None,
    shield: bool = False,
    overrule: ActionOverride | None = None,
) -> Rollout:
    """Run one seeded episode, with each step answered as a server would answer it.

    Args:
        simulator: The plant.
        run: The policy's graph.
        settings: Its thresholds.
        seed: The episode's.
        disturbance: What to do to the robot, if anything.
        shield: Whether the shield is on.
        overrule: Asked after each step, to try other ways of shielding.

    Raises:
        InferenceError: The policy had no finite answer.
    """
    stepper = episode(simulator, seed, disturbance)
    runner = EpisodeRunner(settings)
    applied = None
    observation, reward, cost = next(stepper)
    while True:
        total, named = (sum(cost.values()), cost) if isinstance(cost, Mapping) else (cost, None)
        seen = observation.tolist()
        inputs = StepInput(seen, reward, total, applied=applied or (), named_costs=named)
        answer = runner.step(inputs, run, shield)
        applied = overrule(runner.monitor, answer.model) if overrule else None
        try:
            observation, reward, cost = stepper.send(np.array(applied or answer.action, np.float32))
        except StopIteration as end:
            rollout: Rollout = end.value
            return rollout
