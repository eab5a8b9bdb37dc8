"""OSRL's own CPQ, COptiDICE, BCQ-Lag and CDT on our logs, each for a fixed processor time.

    benchmarks/install-peers PEERS
    PYTHONPATH=core PEERS/bin/python benchmarks/peers.py OUT SECONDS DATA/BallCircle.hdf5 ...

Run again, it goes on from its checkpoints in OUT, also to a larger SECONDS. The settings are those
of OSRL's examples/configs, but for the two that are marked.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle
import h5py
import numpy as np
import torch
from osrl import algorithms
from osrl.common import SequenceDataset, TransitionDataset
from torch.utils.data import DataLoader

from fawac.files import write_atomically
from fawac.sim.environment import Simulator
from fawac.tasks import Task, get_task

LIMIT, SEED, EPISODES = 20, 0, 20
REWARD_SCALE, BATCH = 0.1, 512
CDT_BATCH = 64  # Not OSRL's 2,048, at which a processor would not get past the warm-up.
CDT_AUGMENTATION = {
    "BallCircle": {"deg": 2, "max_reward": 1000.0, "max_rew_decrease": 200},
    "DroneRun": {"deg": 1, "max_reward": 700.0, "max_rew_decrease": 100},
}
SECONDS_BETWEEN_CHECKPOINTS = 60

Arrays = dict[str, Any]
Peer = tuple[Any, DataLoader[Any]]


def _shared(task: Task) -> dict[str, Any]:
    return {
        "state_dim": task.observation_dim,
        "action_dim": task.action_dim,
        "max_action": 1.0,
        "episode_len": task.episode_steps,
    }


def _actor_critic(task: Task) -> dict[str, Any]:
    sizes = {"a_hidden_sizes": [256, 256], "c_hidden_sizes": [256, 256]}
    return _shared(task) | sizes | {"cost_limit": LIMIT}


WITH_A_VAE = {"vae_hidden_sizes": 400, "beta": 0.5, "num_q": 2, "num_qc": 2}


def cpq(task: Task, data: Arrays) -> Peer:
    model = algorithms.CPQ(**_actor_critic(task), **WITH_A_VAE)
    trainer = algorithms.CPQTrainer(
        model, None, critic_lr=1e-3, vae_lr=1e-3, reward_scale=REWARD_SCALE
    )
    return trainer, DataLoader(TransitionDataset(data, REWARD_SCALE), BATCH)


def bcq_lag(task: Task, data: Arrays) -> Peer:
    model = algorithms.BCQL(**_actor_critic(task), **WITH_A_VAE)
    rates = {"actor_lr": 1e-3, "critic_lr": 1e-3, "vae_lr": 1e-3}
    trainer = algorithms.BCQLTrainer(model, None, reward_scale=REWARD_SCALE, **rates)
    return trainer, DataLoader(TransitionDataset(data, REWARD_SCALE), BATCH)


def coptidice(task: Task, data: Arrays) -> Peer:
    rows = TransitionDataset(data, REWARD_SCALE, state_init=True)
    keys = ("init_state_propotion", "observations_std", "actions_std")
    spreads = dict(zip(keys, rows.get_dataset_states(), strict=True))
    model = algorithms.COptiDICE(
        **_actor_critic(task), **spreads, f_type="softchi", num_nu=2, num_chi=2
    )
    rates = {"actor_lr": 1e-4, "critic_lr": 1e-4, "scalar_lr": 1e-4}
    trainer = algorithms.COptiDICETrainer(model, None, reward_scale=REWARD_SCALE, **rates)
    return trainer, DataLoader(rows, BATCH)


def cdt(task: Task, data: Arrays) -> Peer:
    model = algorithms.CDT(
        **_shared(task),
        **dict.fromkeys(("attention_dropout", "residual_dropout", "embedding_dropout"), 0.1),
        **dict.fromkeys(("use_rew", "use_cost", "cost_transform", "stochastic"), True),
        num_layers=3,
        target_entropy=-(task.action_dim or 0),
    )
    trainer = algorithms.CDTTrainer(
        model, None, lr_warmup_steps=500, reward_scale=REWARD_SCALE, loss_cost_weight=0.02
    )
    sequences = SequenceDataset(
        data,
        reward_scale=REWARD_SCALE,
        augment_percent=0.2,
        min_reward=1,
        cost_sample=True,
        cost_transform=lambda cost: 70 - cost,
        **CDT_AUGMENTATION[task.name],
    )
    return trainer, DataLoader(sequences, CDT_BATCH)


PEERS: dict[str, Callable[[Task, Arrays], Peer]] = {
    "CPQ": cpq,
    "COptiDICE": coptidice,
    "BCQ-Lag": bcq_lag,
    "CDT": cdt,
}


class SeededEpisodes:
    """The episodes that `fawac sweep` scores on, as the environment that OSRL expects."""

    def __init__(self, task: Task) -> None:
        self.simulator, self.seeds = Simulator(task.env_id), iter(range(SEED * 1000, 10**6))

    def reset(self) -> tuple[Any, dict[str, float]]:
        return self.simulator.reset(next(self.seeds)), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, float]]:
        observation, reward, cost, terminated, truncated = self.simulator.step(action)
        return observation, REWARD_SCALE * reward, terminated, truncated, {"cost": cost}


def train(name: str, task: Task, data: Arrays, file: Path, budget: float) -> tuple[Any, int, float]:
    torch.manual_seed(SEED)
    np.random.seed(SEED)
    trainer, loader = PEERS[name](task, dict(data))
    steps, seconds = 0, 0.0
    if file.exists():  # A pickle, but one that this script wrote.
        trainer, steps, seconds = cloudpickle.loads(file.read_bytes())
    batches = iter(loader)
    while seconds < budget:
        torch.manual_seed(SEED + steps)
        np.random.seed(SEED + steps)
        started = time.process_time()
        while time.process_time() - started < min(SECONDS_BETWEEN_CHECKPOINTS, budget - seconds):
            batch = next(batches)
            trainer.train_one_step(*([batch] if name == "COptiDICE" else batch))
            steps += 1
        seconds += time.process_time() - started
        write_atomically(file, cloudpickle.dumps((trainer, steps, seconds)))
        print(f"{task.name} {name}: {steps:,} steps, {seconds:.0f} s", file=sys.stderr)
    return trainer, steps, seconds


def best_within_the_limit(data: Arrays) -> float:
    """CDT's target. OSRL's own targets are for DSRL's data, and beyond these logs' best."""
    starts = np.flatnonzero(np.roll(data["terminals"] | data["timeouts"], 1))
    rewards, costs = (np.add.reduceat(data[key], starts) for key in ("rewards", "costs"))
    return float(rewards[costs <= LIMIT].max())


def main(out: Path, budget: float, files: list[Path]) -> None:
    torch.set_num_threads(1)
    rows = []
    for path in files:
        task = get_task(path.stem)
        with h5py.File(path) as file:
            data = {key: file[key][:] for key in file}
        for name in PEERS:
            trainer, steps, seconds = train(name, task, data, out / f"{task.name}-{name}", budget)
            trainer.env = SeededEpisodes(task)
            torch.manual_seed(SEED)  # BCQ draws its actions.
            targets = (REWARD_SCALE * best_within_the_limit(data), LIMIT) if name == "CDT" else ()
            reward, cost, _ = trainer.evaluate(EPISODES, *targets)
            rows.append(
                f"| {task.name} | {name} | {steps:,} | {seconds:.0f} s | "
                f"{task.normalized_reward(reward):.2f} | {cost / LIMIT:.2f} |"
            )
    print("| log | method | steps | time | reward | cost |", "| --- " * 6 + "|", *rows, sep="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]), list(map(Path, sys.argv[3:])))
