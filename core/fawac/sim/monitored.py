"""An episode under a monitor, with no server: shielded as one would shield it."""

from collections.abc import Callable

import numpy as np

from fawac.bundle.runtime import ModelOutput, SingleRowRuntime
from fawac.monitor.safety import SafetyMonitor
from fawac.monitor.settings import MonitorSettings
from fawac.sim.disturbances import Disturbance
from fawac.sim.environment import Simulator
from fawac.sim.rollout import Rollout, episode

# An action in place of the answer, or None.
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
    stepper, monitor = episode(simulator, seed, disturbance), SafetyMonitor(settings)
    applied = None
    observation, reward, cost = next(stepper)
    while True:
        output = run(observation.tolist(), monitor.memory_for(monitor.totals.steps, applied or ()))
        monitor.totals.record(reward, cost)
        result = monitor.step(output, shield)
        applied = overrule(monitor, output) if overrule else None
        action = applied or (output.recovery_action if result.shielded else output.action)
        try:
            observation, reward, cost = stepper.send(np.array(action, np.float32))
        except StopIteration as end:
            rollout: Rollout = end.value
            return rollout
