"""One row of the table of limits in docs/results/policies.md: FAWAC-P under a file of settings.

    python -m benchmarks.limits OUT LOG MODULE:ID EPISODES SETTINGS [MAP]

Each seed's exported bundle is run, so the rate limits are those in its graph.
"""

import sys
from pathlib import Path

import numpy as np

from fawac.bundle import read_bundle
from fawac.bundle.runtime import Runtime
from fawac.data.episodes import join
from fawac.data.reader import read_dataset
from fawac.sim.environment import Simulator
from fawac.sim.rollout import roll_out
from fawac_training.config import load_config
from fawac_training.train import train

SEEDS = (0, 1, 2)


def main(
    out: str, log: str, env: str, episode_count: str, settings: str, map_file: str | None = None
) -> None:
    dataset = read_dataset([log], None, Path(map_file) if map_file else None)
    simulator = Simulator(env, cost_names=dataset.episodes.cost_names)
    for seed in SEEDS:
        folder = Path(out, str(seed))
        if not (folder / "fawac-p").exists():
            train(dataset, load_config(Path(settings), variants=["p"], seed=seed), folder, False)
        bundle = read_bundle(folder / "fawac-p")
        runtime = Runtime(bundle)
        seeds = range(1000 * seed, 1000 * seed + int(episode_count))
        episodes = join([roll_out(simulator, runtime.controller(), each).steps for each in seeds])

        costs = []
        for limit, totals in zip(bundle.manifest.limits, episodes.cost_totals.T, strict=True):
            costs.append(f"{limit.quantity} {limit.format(limit.measure(totals).mean())}")
        changes = np.abs(np.diff(episodes.actions, axis=0))[~episodes.last_steps[:-1]].max(axis=0)
        rewards = episodes.episode_rewards
        assert bundle.manifest.evaluation
        print(
            f"seed {seed}: reward {rewards.mean():.4g}, at least {rewards.min():.3g};",
            f"{', '.join(costs)}; largest changes {changes.round(3)};",
            bundle.manifest.evaluation.verdict,
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
