"""An episode under a pilot, with no server: shielded as one would shield it."""

from collections.abc import Callable

import numpy as np

from fawac.bundle.runtime import OneRow, Reading
from fawac.monitor.safety import Pilot
from fawac.monitor.settings import Rules
from fawac.sim.disturbances import Disturbance
from fawac.sim.environment import Simulator
from fawac.sim.rollout import Rollout, episode

# An action in place of the answer, or None.
Overrule = Callable[[Pilot, Reading], list[float] | None]


def fly(
    simulator: Simulator,
    run: OneRow,
    rules: Rules,
    seed: int,
    disturbance: Disturbance | None = None,
    shield: bool = False,
    overrule: Overrule | None = None,
) -> Rollout:
    stepper, pilot = episode(simulator, seed, disturbance), Pilot(rules)
    applied = None
    observation, reward, cost = next(stepper)
    while True:
        reading = run(observation.tolist(), pilot.recall(pilot.tally.steps, applied or ()))
        pilot.tally.hear(reward, cost)
        ruling = pilot.step(reading, shield)
        applied = overrule(pilot, reading) if overrule else None
        action = applied or (reading.recovery_action if ruling.shielded else reading.action)
        try:
            observation, reward, cost = stepper.send(np.array(action, np.float32))
        except StopIteration as end:
            rollout: Rollout = end.value
            return rollout
