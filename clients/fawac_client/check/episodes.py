"""Runs simulated robots against a server, taking one step of each in turn."""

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
class EpisodeTrace:
    """One episode, with what the server answered at each step.

    Attributes:
        rollout: The episode's observations, actions, rewards and costs.
        decisions: The answer at each step.
        seconds: How long each answer took.
        stored: Whether the server confirmed that it stored the outcome.
    """

    rollout: Rollout
    decisions: list[Decision]
    seconds: list[float]
    stored: bool

    @property
    def policy(self) -> str:
        """The name of the policy that ran the episode."""
        return self.decisions[0].policy

    def column(self, name: str) -> Floats:
        """Return one field of `Decision`, such as "cost_value", for every step: shape [steps]."""
        return np.array([getattr(decision, name) for decision in self.decisions])

    def cost_values(self, cost: str) -> Floats:
        """Return the V_c of the cost with this name, or of the lone one for "": shape [steps]."""
        if not cost:
            return self.column("cost_value")
        return np.array([decision.costs[cost].value for decision in self.decisions])


def run_episodes(
    connect: Callable[[int], Client],
    simulators: Sequence[Simulator],
    seeds: Sequence[int],
    robots: int = 1,
    disturbance: Disturbance | None = None,
) -> Iterator[EpisodeTrace]:
    """Run one episode for each seed, with as many under way at once as there are simulators.

    Args:
        connect: Returns a new client for a robot's number. It is closed after one episode.
        simulators: Each robot always uses the same one, so its episodes never overlap.
        seeds: Each episode's seed.
        robots: The size of the fleet. Episode i is run by robot i % robots.
        disturbance: A fault to apply in every episode, or None.

    Yields:
        Each episode as it ends, which need not be in the order of `seeds`.

    Raises:
        CallError: The server refused a step, or did not answer in time.
    """

    def episodes_on(simulator_index: int) -> Iterator[EpisodeTrace | None]:
        for index, seed in enumerate(seeds):
            robot = index % robots
            if robot % len(simulators) == simulator_index:
                with connect(robot) as client:
                    yield from _run_episode(client, simulators[simulator_index], seed, disturbance)

    queue = deque(episodes_on(index) for index in range(len(simulators)))
    exhausted = object()
    while queue:
        event = next(queue[0], exhausted)
        if event is exhausted:
            queue.popleft()
            continue

        queue.rotate(-1)
        if isinstance(event, EpisodeTrace):
            yield event


def _run_episode(
    client: Client, simulator: Simulator, seed: int, disturbance: Disturbance | None
) -> Iterator[EpisodeTrace | None]:
    """Yield None after each step, so that other robots get their turn, and then the trace."""
    stepper = episode(simulator, seed, disturbance)
    decisions = []
    seconds = []
    step_input = next(stepper)
    while True:
        started = time.perf_counter()
        decision = client.act(*step_input)
        seconds.append(time.perf_counter() - started)
        decisions.append(decision)

        try:
            step_input = stepper.send(decision.action)
        except StopIteration as end:
            rollout: Rollout = end.value
            break
        yield None

    steps = rollout.steps
    named = {name: float(costs[-1]) for name, costs in steps.named_costs.items()}
    stored = client.end_episode(
        reward=float(steps.rewards[-1]),
        cost=named or float(steps.costs[-1]),
        observation=steps.next_observations[-1],
        terminated=bool(steps.terminals[-1]),
    )
    yield EpisodeTrace(rollout, decisions, seconds, stored)
