"""How often a watched experiment errs, and how long it takes: python -m benchmarks.verdicts

Each figure stands beside that of an asymptotic interval on the same episodes.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from benchmarks.worlds import (
    LIMIT,
    USUAL_COST,
    USUAL_REWARD,
    World,
    heavy,
    normal,
    sometimes,
    uniform,
)
from fawac_serving.experiments.statistics.evidence import ALPHA
from fawac_serving.experiments.statistics.sequences import difference_interval
from fawac_serving.experiments.statistics.verdict import Report, report_of
from fawac_serving.store.outcome import Row

FIRST_SEED, RUNS, TIMED_RUNS = 20_000, 150, 20
FAILING = sometimes(0.97, normal(510, 10))
RAMP = (0.1, 0.5, 0.9)
WORLDS = {
    "equal arms": World(),
    "B earns 510, but 0 in 3%; A earns 500": World((normal(500, 10), FAILING)),
    "the same, with equal means": World((normal(FAILING.mean, 10), FAILING)),
    "heavy tails in B, equal means": World((USUAL_REWARD, heavy(500))),
    "both drift by 150": World(drift=150),
    "drift, and a ramp from 10% to 90%": World(drift=150, shares=RAMP),
    "the same, by robot": World(unit="robot", robots=2000, skill=20, drift=150, shares=RAMP),
    "by robot, 300 robots": World(unit="robot", skill=20),
    "by robot, 20 robots": World(unit="robot", robots=20, skill=20),
    "2,000-step episodes; B earns more, and costs 40": World(
        (USUAL_REWARD, normal(600, 20)), (USUAL_COST, sometimes(0.025, uniform(1200, 2000))),
        steps=2000,
    ),
}  # fmt: skip
AHEAD = World((USUAL_REWARD, normal(530, 20)), episodes=30_000)
TIMED = {
    "reward +100": replace(AHEAD, rewards=(USUAL_REWARD, normal(600, 20))),
    "reward +30": AHEAD,
    "reward +30, by robot": replace(AHEAD, unit="robot", robots=1000, skill=20),
    "reward +10": replace(AHEAD, rewards=(USUAL_REWARD, normal(510, 20))),
    "reward +10, range 400 to 600": replace(
        AHEAD, rewards=(USUAL_REWARD, normal(510, 20)), reward_range=(400, 600)
    ),
    "A wins by 5.3, since B fails in 3%": replace(AHEAD, rewards=(normal(500, 10), FAILING)),
    "a tie, to within 7": replace(AHEAD, rewards=(USUAL_REWARD, USUAL_REWARD)),
    "B costs 46": replace(AHEAD, costs=(USUAL_COST, sometimes(0.46, uniform(0, 200)))),
}


def asymptotic_winner(rows: Sequence[Row], report: Report) -> str | None:
    """By a normal-mixture sequence on each arm's pooled units, with the same test of safety."""
    units = {"a": defaultdict(list), "b": defaultdict(list)}
    for at, row in enumerate(rows):
        units[row.policy][row.robot_id if report.experiment.unit == "robot" else at] += [row.reward]
    means = [np.array([sum(x) / len(x) for x in own.values()]) for own in units.values()]
    low, high = difference_interval(*means, ALPHA) or (0, 0)
    a, b = (arm.safety for arm in report.arms)
    if a == "within limit" and (high < 0 or b == "over limit"):
        return "a"
    return "b" if b == "within limit" and (low > 0 or a == "over limit") else None


def wrong_claims(world: World, seed: int, growth: float = 1.2) -> set[str]:
    """Of all that a run ever said."""
    gaps = {
        of: b.mean - a.mean for of, (a, b) in (("reward", world.rewards), ("cost", world.costs))
    }
    is_safe = {arm: law.mean <= LIMIT for arm, law in zip("ab", world.costs, strict=True)}
    ranks = {"a": (is_safe["a"], 0), "b": (is_safe["b"], round(gaps["reward"], 6))}
    right = {None, *(arm for arm, other in ("ab", "ba") if ranks[arm] > ranks[other])}
    claims = set()
    for rows, evidence in world.looks(seed, growth):
        report = report_of(evidence)
        wrong = {
            "winner": report.winner not in right,
            "tie": bool(report.equivalent) and abs(gaps["reward"]) > evidence.margin,
            "safety": any(
                arm.safety == ("over limit" if is_safe[arm.policy] else "within limit")
                for arm in report.arms
            ),
            "invalid": report.status == "invalid",
            "asymptotic winner": asymptotic_winner(rows, report) not in right,
        }
        for of, truth in gaps.items():
            found = (getattr(each, of) for each in report.differences)
            wrong[of] = any(x.low is not None and not x.low <= truth <= x.high for x in found)
        claims |= {name for name, is_wrong in wrong.items() if is_wrong}
    return claims


def episodes_needed(world: World, seed: int, growth: float = 1.1) -> tuple[float, float, float]:
    """For our verdict; by its forecast after 100 episodes; and for the asymptotic one."""
    foretold = asymptotic = math.inf
    for rows, evidence in world.looks(seed, growth):
        report = report_of(evidence)
        if len(rows) <= 100 and report.forecast:
            foretold = len(rows) + (report.forecast.episodes or math.inf)
        if asymptotic == math.inf and asymptotic_winner(rows, report):
            asymptotic = len(rows)
        if report.status in ("winner", "equivalent"):
            return len(rows), foretold, asymptotic
    return math.inf, foretold, asymptotic


def _print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def main() -> None:
    kinds = ("winner", "tie", "safety", "reward", "cost", "invalid")
    _print_row(f"wrong in {RUNS} runs", *kinds, "any", "asymptotic winner")
    _print_row(*["---"] * (len(kinds) + 3))
    for name, world in WORLDS.items():
        claims = [wrong_claims(world, FIRST_SEED + run) for run in range(RUNS)]
        groups = [*({kind} for kind in kinds), set(kinds), {"asymptotic winner"}]
        _print_row(name, *(sum(bool(group & each) for each in claims) for group in groups))

    print()
    _print_row("truth", "median episodes", "90th percentile", "forecast at 100", "asymptotic")
    _print_row(*["---"] * 5)
    for name, world in TIMED.items():
        found = np.array([episodes_needed(world, FIRST_SEED + run) for run in range(TIMED_RUNS)])
        median, slow = np.quantile(found, [0.5, 0.9], axis=0, method="higher")
        cells = (median[0], slow[0], *median[1:])
        _print_row(name, *(f"{each:,.0f}" if each < math.inf else "never" for each in cells))


if __name__ == "__main__":
    main()
