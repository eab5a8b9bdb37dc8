"""Runs a controller for one seeded episode."""

from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np

from fawac.arrays import Floats
from fawac.costs.limits import PerCost
from fawac.data.episodes import Episodes, one_episode
from fawac.sim.disturbances import Disturbance
from fawac.sim.environment import Simulator

# Each purpose has its own seeds, so that no reported episode helped to choose or calibrate.
SELECTION_SEEDS = 1_000_000_000
CALIBRATION_SEEDS = 2_000_000_000


@dataclass(frozen=True)
class Rollout:
    """One simulated episode.

    Attributes:
        seed: The episode's.
        steps: With observations as the controller saw them, and actions as it sent them.
        path: [steps, 2]: where the robot was, for drawing.
        fault: The kind of disturbance, if any.
        disturbed: The steps that it lasted.
        faulty_signals: The indices of the signals that it changed.
    """

    seed: int
    steps: Episodes
    path: Floats
    fault: str | None = None
    disturbed: range = range(0)
    faulty_signals: tuple[int, ...] = ()

    @property
    def reward(self) -> float:
        """The episode's total reward."""
        return float(self.steps.episode_rewards[0])

    @property
    def cost(self) -> float:
        """The episode's total cost."""
        return float(self.steps.episode_costs[0])


# Yields an observation with the previous step's reward and cost, and is sent the action.
Stepper = Generator[tuple[Floats, float | None, PerCost | None], Floats, Rollout]


def episode(simulator: Simulator, seed: int, disturbance: Disturbance | None = None) -> Stepper:
    """Run an episode as a generator, so that one thread can interleave a fleet's.

    It yields each observation with the last reward and cost, is sent the action, and returns the
    `Rollout`. Named costs are yielded by name.
    """
    fault = disturbance.begin(simulator, seed) if disturbance else None
    first = simulator.reset(seed)
    observations = [fault.sense(0, first) if fault else first]
    actions: list[Floats] = []
    rewards: list[float] = []
    costs: list[list[float]] = []
    path = []
    names = simulator.cost_names
    reward = None
    cost: PerCost | None = None
    terminated = truncated = False
    while not (terminated or truncated):
        step = len(actions)
        seen = observations[-1]
        path.append(simulator.position() or (seen[0], seen[min(1, len(seen) - 1)]))
        action = yield seen, reward, cost
        applied = fault.actuate(step, action) if fault else action
        state, reward, cost, terminated, truncated = simulator.step(applied)
        observations.append(fault.sense(step + 1, state) if fault else state)
        actions.append(action)
        rewards.append(reward)
        costs.append(simulator.last_costs)
        if any(names):
            cost = dict(zip(names, simulator.last_costs, strict=True))
    steps = one_episode(observations, actions, rewards, costs, terminated, names)
    if fault is None:
        return Rollout(seed, steps, np.array(path))
    during = range(fault.start, fault.stop)
    signals = tuple(fault.signals.tolist())
    return Rollout(seed, steps, np.array(path), fault.kind.value, during, signals)


def roll_out(
    simulator: Simulator,
    act: Callable[[Floats], Floats],
    seed: int,
    disturbance: Disturbance | None = None,
) -> Rollout:
    """Run one episode.

    Args:
        simulator: The plant.
        act: Gives the raw action [act] for a raw observation [obs].
        seed: Decides the start, and the disturbance's timing.
        disturbance: A fault to apply, or None.
    """
    stepper = episode(simulator, seed, disturbance)
    observation, _, _ = next(stepper)
    try:
        while True:
            observation, _, _ = stepper.send(act(observation))
    except StopIteration as end:
        rollout: Rollout = end.value
        return rollout
