"""How often a continuously watched experiment errs, and how long it takes to find a difference.

python -m benchmarks.verdicts
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fawac.pilot.routing import arm_of
from fawac_serving.experiments.verdict import Report, report_on
from fawac_serving.store.experiment import Experiment
from fawac_serving.store.outcome import Row

LIMIT, LARGEST_COST = 20.0, 200.0


@dataclass(frozen=True)
class World:
    """Robots differ in reward (sd 20) and in how often they meet cost; episodes add noise (sd 20).

    Three episodes in four cost nothing, and the others an exponential amount.
    """

    robots: int = 300
    episodes: int = 600
    unit: str = "robot"
    share: float = 0.5
    costs: tuple[float, float] = (4.0, 4.0)
    gain: float = 0.0

    def looks(self, seed: int, every: int) -> Iterator[tuple[int, Report]]:
        rng, shares = np.random.default_rng(seed), {"a": 1 - self.share, "b": self.share}
        experiment = Experiment(
            name=f"run-{seed}",
            unit=self.unit,
            weights=shares,
            cost_limits=dict.fromkeys(shares, LIMIT),
            largest_cost=LARGEST_COST,
        )
        skill, clumsiness = rng.normal(0, 20, self.robots), rng.beta(1, 3, self.robots)
        rows = []
        for episode, robot in enumerate(rng.integers(self.robots, size=self.episodes), start=1):
            arm = arm_of(experiment.name, str(robot if self.unit == "robot" else episode), shares)
            second = arm == "b"
            reward = 500 + skill[robot] + rng.normal(0, 20) + self.gain * second
            size = min(rng.exponential(4 * self.costs[second]), LARGEST_COST)
            cost = size * (rng.random() < clumsiness[robot])
            rows.append(
                Row(str(robot), arm, "1", 0, shares[arm], "finished", reward, cost, 1, 0, 0)
            )
            if episode % every == 0:
                yield episode, report_on(experiment, rows)


def false_claims(world: World, seed: int, every: int) -> set[str]:
    """What an A/A run ever claimed, wrongly."""
    claims = set()
    for _, report in world.looks(seed, every):
        claims.add(report.status)
        claims.update(arm.safety for arm in report.arms)
        for name in ("reward", "cost"):
            intervals = (getattr(each, name) for each in report.differences)
            if any(each.low is not None and not each.low <= 0 <= each.high for each in intervals):
                claims.add(name)
    return claims & {"winner", "reward", "cost", "over limit", "invalid"}


def episodes_until(world: World, seed: int, every: int) -> float:
    for episodes, report in world.looks(seed, every):
        if report.winner == "b" or report.arms[1].safety == "over limit":
            return episodes
    return np.inf


def main() -> None:
    kinds = ("winner", "reward", "cost", "over limit", "invalid")
    print(f"| A/A | runs | looks a run | {' | '.join(kinds)} |\n{'| --- ' * 8}|")
    for name, world, runs, every in (
        ("by robot", World(), 1000, 10),
        ("by robot, a look after every episode", World(), 100, 1),
        ("by robot, 90/10", World(share=0.1), 200, 10),
        ("by robot, 30 robots", World(robots=30), 200, 10),
        ("by episode, 30 robots", World(robots=30, unit="episode"), 200, 10),
    ):
        claims = [false_claims(world, seed, every) for seed in range(runs)]
        rates = " | ".join(f"{np.mean([kind in each for each in claims]):.1%}" for kind in kinds)
        print(f"| {name} | {runs} | {world.episodes // every} | {rates} |", flush=True)

    print(
        "\n| known difference | unit | median episodes | 90th percentile |\n" + "| --- " * 4 + "|"
    )
    for name, changes in (
        ("reward +30", {"gain": 30}),
        ("reward +10", {"gain": 10}),
        ("mean cost 46, limit 20", {"costs": (4, 150)}),
    ):
        for unit in ("robot", "episode"):
            world = World(episodes=3000, unit=unit, **changes)
            found = [episodes_until(world, seed, 20) for seed in range(40)]
            median, slow = np.quantile(found, [0.5, 0.9], method="higher")
            print(f"| {name} | {unit} | {median:.0f} | {slow:.0f} |", flush=True)


if __name__ == "__main__":
    main()
