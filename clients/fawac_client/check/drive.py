"""Drives a fleet of simulated robots through the server, step by step in turn."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fawac.arrays import Floats
from fawac.sim.disturbances import Disturbance
from fawac.sim.environment import Simulator
from fawac.sim.rollout import Rollout, episode
from fawac_client.client import Client
from fawac_client.decision import Decision

MOST_AT_ONCE = 8  # Each robot in motion needs a simulator of its own.


@dataclass(frozen=True)
class Trace:
    """An episode, with what the server said at each step."""

    rollout: Rollout
    decisions: list[Decision]
    seconds: list[float]
    stored: bool

    @property
    def policy(self) -> str:
        return self.decisions[0].policy

    def column(self, name: str) -> Floats:
        return np.array([getattr(decision, name) for decision in self.decisions])


def drive(
    connect: Callable[[int], Client],
    simulators: Sequence[Simulator],
    seeds: Sequence[int],
    robots: int = 1,
    disturbance: Disturbance | None = None,
) -> Iterator[Trace]:
    """Episode i is run by robot i % robots. Yields each episode as it ends."""

    def lane(number: int) -> Iterator[Trace | None]:
        for index, seed in enumerate(seeds):
            if index % robots % len(simulators) == number:
                with connect(index % robots) as client:
                    yield from _one_episode(client, simulators[number], seed, disturbance)

    lanes, finished = deque(map(lane, range(len(simulators)))), object()
    while lanes:
        event = next(lanes[0], finished)
        if event is finished:
            lanes.popleft()
            continue
        lanes.rotate(-1)
        if isinstance(event, Trace):
            yield event


def _one_episode(
    client: Client, simulator: Simulator, seed: int, disturbance: Disturbance | None
) -> Iterator[Trace | None]:
    stepper = episode(simulator, seed, disturbance)
    decisions, seconds = [], []
    sensed = next(stepper)
    while True:
        started = time.perf_counter()
        decisions.append(client.act(*sensed))
        seconds.append(time.perf_counter() - started)
        try:
            sensed = stepper.send(decisions[-1].action)
        except StopIteration as end:
            rollout: Rollout = end.value
            break
        yield None
    steps = rollout.steps
    last = (float(steps.rewards[-1]), float(steps.costs[-1]), steps.next_observations[-1])
    yield Trace(rollout, decisions, seconds, client.end_episode(*last, bool(steps.terminals[-1])))
