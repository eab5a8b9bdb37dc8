"""Runs the cells that have no result yet, in local processes or on Ray."""

import dataclasses
import hashlib
import logging
import multiprocessing
import os
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing.connection import wait
from pathlib import Path

import fawac
import fawac_training
from fawac.data.reader import Dataset
from fawac.display.progress import track
from fawac.errors import ConfigError
from fawac.files import write_atomically
from fawac.sim.environment import environment_id
from fawac_training.sweep.job import Cell, Job, Result, run_job

# A cell's result also depends on selection and scoring, which have no stage's version. So its key
# covers all the source. Locally, scoring a cell again is cheap: its stages resume from checkpoints.
SOURCE_FOLDERS = [Path(package.__path__[0]) for package in (fawac, fawac_training)]

Finished = Iterator[tuple[int, list[Result]]]


def source_digest(folders: Sequence[Path]) -> str:
    """Return the SHA-256 of the Python files in these folders, wherever they are installed."""
    digest = hashlib.sha256()
    for folder in folders:
        for file in sorted(folder.rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest()


def sweep(
    datasets: Sequence[Dataset],
    cells: Sequence[Cell],
    out: Path,
    episodes: int = 20,
    tempting: bool = False,
    workers: int = 1,
    ray_address: str | None = None,
) -> list[Result]:
    """Train and score every cell on every dataset, skipping those that have a result.

    A result's file is named by all that decides it, so a changed setting or code is never skipped.

    Args:
        datasets: The logs, each of a task that has a simulator.
        cells: From `cells_of`.
        out: The folder for results and checkpoints.
        episodes: Simulated episodes that score each cell.
        tempting: Whether to train on each dataset's tempting subset.
        workers: Local processes.
        ray_address: A Ray cluster to use instead of those.

    Returns:
        The results, by seed, then dataset, then cell.

    Raises:
        ConfigError: The cluster cannot be joined, or a dataset has no simulator.
    """
    files: list[Path] = []
    pending: list[tuple[Job, list[Path]]] = []
    code = source_digest(SOURCE_FOLDERS)
    digests = [dataset.episodes.digest() for dataset in datasets]
    for seed in dict.fromkeys(cell.config.seed for cell in cells):
        for dataset, digest in zip(datasets, digests, strict=True):
            env = environment_id(cells[0].config.env, dataset.task.name if dataset.task else None)
            missing = {}
            for cell in (cell for cell in cells if cell.config.seed == seed):
                key = f"{code} {digest} {env} {tempting} {episodes} {cell!r}".encode()
                files.append(out / "results" / f"{hashlib.sha256(key).hexdigest()[:20]}.json")
                if not files[-1].exists():
                    missing[files[-1]] = cell
            if missing:
                job = Job(dataset, list(missing.values()), episodes, tempting, out / ".checkpoints")
                pending.append((job, list(missing)))

    if jobs := [job for job, _ in pending]:
        finished = _on_ray(jobs, ray_address) if ray_address else _locally(jobs, workers)
        for _, (index, results) in zip(track(jobs, "sweep"), finished, strict=True):
            for file, result in zip(pending[index][1], results, strict=True):
                write_atomically(file, result.model_dump_json())
    return [Result.model_validate_json(file.read_bytes()) for file in files]


def _die_with_parent() -> None:
    def watch() -> None:
        if parent := multiprocessing.parent_process():
            wait([parent.sentinel])
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _locally(jobs: list[Job], workers: int) -> Finished:
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _die_with_parent)
    try:
        futures = {pool.submit(run_job, job): index for index, job in enumerate(jobs)}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _on_ray(jobs: list[Job], address: str) -> Finished:
    import ray

    try:
        ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
    except (ConnectionError, ValueError, RuntimeError, ray.exceptions.RayError) as error:
        raise ConfigError(f"Cannot join the Ray cluster at {address}: {error}") from None
    try:
        # The data travel with the job, so the cluster needs no shared disk.
        remote = ray.remote(run_job)
        running = {
            remote.remote(dataclasses.replace(job, checkpoints=None)): index
            for index, job in enumerate(jobs)
        }
        while running:
            (done,), _ = ray.wait(list(running))
            yield running.pop(done), ray.get(done)
    finally:
        ray.shutdown()
