"""An episode under a pilot, with no server: the flags, alerts and shield that one would give."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fawac.bundle.runtime import OneRow, Reading
from fawac.pilot.pilot import Pilot
from fawac.pilot.rules import Event, Rules
from fawac.pilot.scores import Scores
from fawac.sim.disturbances import Disturbance
from fawac.sim.environment import Simulator
from fawac.sim.rollout import Rollout, episode

# An action in place of the answer, or None.
Overrule = Callable[[Pilot, Reading], list[float] | None]


@dataclass(frozen=True)
class Flight:
    rollout: Rollout
    scores: list[Scores]
    fired: list[tuple[int, Event]]  # With its step.


def fly(
    simulator: Simulator,
    run: OneRow,
    rules: Rules,
    seed: int,
    disturbance: Disturbance | None = None,
    shield: bool = False,
    overrule: Overrule | None = None,
) -> Flight:
    stepper, pilot = episode(simulator, seed, disturbance), Pilot(rules)
    scores, fired, applied = [], [], None
    observation, reward, cost = next(stepper)
    while True:
        step = pilot.tally.steps
        reading = run(observation.tolist(), pilot.recall(step, applied or ()))
        pilot.tally.hear(reward, cost)
        ruling = pilot.step(reading, shield)
        scores.append(pilot.scores)
        fired += [(step, event) for event in ruling.events if event.firing]
        applied = overrule(pilot, reading) if overrule else None
        action = applied or (reading.recovery_action if ruling.shielded else reading.action)
        try:
            observation, reward, cost = stepper.send(np.array(action, np.float32))
        except StopIteration as end:
            return Flight(end.value, scores, fired)
