"""Fleets whose two arms' true means are known, for testing the verdict."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fawac.arrays import Floats
from fawac.monitor.routing import arm_of
from fawac_serving.experiments.statistics.evidence import Evidence
from fawac_serving.experiments.statistics.summary import Summary, Unit
from fawac_serving.store.experiment import Experiment
from fawac_serving.store.outcome import Row

LIMIT, LARGEST_COST, TRAINED_STEPS, REWARD_RANGE = 20.0, 200.0, 200, (0.0, 700.0)

Draw = Callable[[np.random.Generator, int], Floats]


@dataclass(frozen=True)
class Law:
    mean: float
    draw: Draw


def normal(mean: float, spread: float) -> Law:
    return Law(mean, lambda rng, n: rng.normal(mean, spread, n))


def heavy(mean: float) -> Law:
    """Losses with a Pareto tail and no variance, which reach far outside the range."""
    return Law(mean, lambda rng, n: mean + 20 - 10 * rng.pareto(1.5, n))


def sometimes(chance: float, law: Law) -> Law:
    """And otherwise 0."""
    return Law(chance * law.mean, lambda rng, n: law.draw(rng, n) * (rng.random(n) < chance))


def uniform(low: float, high: float) -> Law:
    return Law((low + high) / 2, lambda rng, n: rng.uniform(low, high, n))


USUAL_REWARD, USUAL_COST = normal(500, 20), sometimes(0.25, uniform(0, 32))


@dataclass(frozen=True)
class World:
    rewards: tuple[Law, Law] = (USUAL_REWARD, USUAL_REWARD)
    costs: tuple[Law, Law] = (USUAL_COST, USUAL_COST)
    unit: str = "episode"
    robots: int = 300
    episodes: int = 3000
    steps: int = TRAINED_STEPS
    skill: float = 0.0  # The standard deviation between robots.
    drift: float = 0.0  # What both arms come to earn more by the end.
    shares: tuple[float, ...] = (0.5,)  # Of the second arm, in equal stretches of the run.
    reward_range: tuple[float, float] = REWARD_RANGE

    def experiment(self, seed: int) -> Experiment:
        return Experiment(
            name=f"run-{seed}",
            unit=self.unit,
            weights={"a": 1, "b": 1},
            cost_limits={"a": LIMIT, "b": LIMIT},
            largest_cost=LARGEST_COST,
            episode_steps=TRAINED_STEPS,
            reward_range=self.reward_range,
        )

    def rows(self, seed: int) -> Iterator[Row]:
        rng, count = np.random.default_rng(seed), self.episodes
        robots = rng.integers(self.robots, size=count)
        common = rng.normal(0, self.skill, self.robots)[robots] + np.linspace(0, self.drift, count)
        rewards = [(law.draw(rng, count) + common).tolist() for law in self.rewards]
        costs = [law.draw(rng, count).tolist() for law in self.costs]
        for at, robot in enumerate(map(str, robots)):
            epoch = at * len(self.shares) // count
            shares = {"a": 1 - self.shares[epoch], "b": self.shares[epoch]}
            arm = arm_of(f"run-{seed}", robot if self.unit == "robot" else str(at), shares)
            outcome = (rewards[arm == "b"][at], costs[arm == "b"][at], self.steps, 0, 0)
            yield Row(robot, arm, "1", epoch, shares[arm], "finished", *outcome)

    def looks(self, seed: int, growth: float) -> Iterator[tuple[list[Row], Evidence]]:
        """From the tenth episode, each time that their number has grown by this factor."""
        experiment, summary, robots = self.experiment(seed), Summary(), dict[str, Unit]()
        rows, due = [], 10.0
        for row in self.rows(seed):
            unit = robots.setdefault(row.robot_id, Unit()) if self.unit == "robot" else Unit()
            summary.add(experiment, row, unit)
            rows.append(row)
            if len(rows) >= min(due, self.episodes):
                due = len(rows) * growth
                yield rows, Evidence(experiment, summary)
