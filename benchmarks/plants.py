"""One log's rows of the tables of plants and of promises, in docs/results/policies.md.

    python -m benchmarks.plants OUT LOG MODULE:ID LIMIT EPISODES [MAP]

Run again, it does only what is missing.
"""

import sys
from pathlib import Path

import numpy as np

from fawac.data.reader import read_dataset
from fawac_training.config import load_config
from fawac_training.sweep.job import Cell, Result
from fawac_training.sweep.runner import sweep

SEEDS = (0, 1, 2)
# Each is a method, and its most rounds of improvement.
COLUMNS = (("bc-top", 0), ("priors", 0), ("p", 0), ("p", 1), ("p", 10), ("m", 10))


def _reward_and_cost(reward: float, cost: float, limit: float) -> str:
    return f"{reward:.3g} / " + (f"**{cost:.1f}**" if cost > limit else f"{cost:.1f}")


def _promises(results: list[Result], limit: float) -> list[str]:
    """Count the runs called within the limit, falsely so, and outside an interval's bad end."""
    promised = [(each, each.promise) for each in results if each.promise]
    within = [each for each, said in promised if said.verdict == "within"]
    return [
        f"{len(within)} of {len(promised)}",
        str(sum(each.cost > limit for each in within)),
        str(sum(each.cost > said.cost[1] for each, said in promised)),
        str(sum(each.reward < said.reward[0] for each, said in promised)),
    ]


def main(
    out: str, log: str, env: str, limit_text: str, episode_count: str, map_file: str | None = None
) -> None:
    limit = float(limit_text)
    dataset = read_dataset([log], None, Path(map_file) if map_file else None)
    cells = [
        Cell(method, load_config(env=env, cost_limit=limit, seed=seed, rounds=rounds))
        for seed in SEEDS
        for method, rounds in COLUMNS
    ]
    results = sweep([dataset], cells, Path(out), int(episode_count))
    by_column = [results[column :: len(COLUMNS)] for column in range(len(COLUMNS))]

    episodes = dataset.episodes
    logged_reward = float(episodes.episode_rewards.mean())
    if dataset.task:
        logged_reward = dataset.task.normalized_reward(logged_reward)
    means = [(logged_reward, episodes.episode_costs.mean())]
    means += [np.mean([(each.reward, each.cost) for each in runs], axis=0) for runs in by_column]
    start = [dataset.name, f"{limit:g}"]
    print(
        "|",
        " | ".join([*start, *(_reward_and_cost(reward, cost, limit) for reward, cost in means)]),
        "|",
    )

    default = by_column[COLUMNS.index(("p", 10))] + by_column[COLUMNS.index(("m", 10))]
    print("|", " | ".join([*start, *_promises(default, limit)]), "|")


if __name__ == "__main__":
    main(*sys.argv[1:])
