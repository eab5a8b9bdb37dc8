"""False alerts and warnings on runs that never end: python -m benchmarks.endless

The shipped policies drive Bullet's BallCircle with its time limit lifted. The runs are cut into
windows of the trained episode's length. No reported seed helped to choose or calibrate anything.
"""

import tempfile
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.monitor import FIRST_SEED, replay
from fawac.bundle import SHIPPED_BUNDLES, Bundle, read_bundle
from fawac.bundle.runtime import Runtime, SingleRowRuntime
from fawac.data.episodes import join
from fawac.data.reader import Dataset
from fawac.monitor.scores import UNEXPECTED, Scores
from fawac.sim.environment import Simulator, environment_id
from fawac.sim.rollout import CALIBRATION_SEEDS, Rollout, roll_out
from fawac_training.calibrate import calibrate
from fawac_training.monitor.calibration_data import from_dataset

KINDS = (*Scores._fields, UNEXPECTED)
WARNING = "budget_at_risk"
WINDOWS = 1000
WINDOWS_IN_A_RUN = 20
RECORDINGS = 4  # The rate holds on average over calibrations, so one says little.


def drive(bundle: Bundle, windows_in_a_run: int, first_seed: int = FIRST_SEED) -> list[Rollout]:
    simulator = Simulator(environment_id(None, bundle.manifest.task))
    simulator.episode_steps = windows_in_a_run * bundle.manifest.episode_steps
    act = Runtime(bundle).act
    seeds = range(first_seed, first_seed + WINDOWS // windows_in_a_run)
    return [roll_out(simulator, act, seed) for seed in seeds]


def calibrated_on_windows(bundle: Bundle, recording: int, out: Path) -> Bundle:
    """As `fawac calibrate --data` would, on a recording of other runs that never end."""
    length = bundle.manifest.episode_steps
    first_seed = CALIBRATION_SEEDS + recording * WINDOWS
    steps = join([run.steps for run in drive(bundle, WINDOWS_IN_A_RUN, first_seed)])
    windows = replace(steps, timeouts=steps.step_numbers % length == length - 1)
    evidence = from_dataset(bundle, Dataset("recording", windows, None), seed=0)
    return calibrate(bundle, evidence, out, seed=0, show_progress=False)


def false_alerts(bundle: Bundle, runs: list[Rollout]) -> list[str]:
    """Count the windows within the limit, and the share in which each kind of alert fired.

    The last cell is the share of the other windows in which `budget_at_risk` warned in time.
    """
    length = bundle.manifest.episode_steps
    graph = SingleRowRuntime(Runtime(bundle))
    safe_windows = 0
    alerted: Counter[str] = Counter()
    warned = []
    for run in runs:
        fired = replay(bundle, graph, run).fired
        for window, costs in enumerate(run.steps.costs.reshape(-1, length)):
            own = [(step % length, kind) for step, kind, _ in fired if step // length == window]
            is_over = costs.cumsum() > bundle.manifest.cost_limit
            if is_over.any():
                crossing = np.argmax(is_over)
                warned.append(any(kind == WARNING and step <= crossing for step, kind in own))
                continue
            kinds = {kind for _, kind in own if kind in KINDS}
            safe_windows += 1
            alerted.update(kinds)
            alerted["any"] += bool(kinds)
    shares = [f"{alerted[kind] / safe_windows:.1%}" for kind in (*KINDS, "any")]
    return [str(safe_windows), *shares, f"{sum(warned)} of {len(warned)}"]


def _print_row(bundle: Bundle, name: str, runs: list[Rollout]) -> None:
    print(f"| {bundle.name} | {name} | {' | '.join(false_alerts(bundle, runs))} |", flush=True)


def main(work: Path) -> None:
    print(f"| policy | run | safe | {' | '.join(KINDS)} | any | over the limit, warned |")
    print("| --- " * (len(KINDS) + 5) + "|")
    for bundle in map(read_bundle, SHIPPED_BUNDLES):
        runs = drive(bundle, WINDOWS_IN_A_RUN)
        _print_row(bundle, "episodes", drive(bundle, windows_in_a_run=1))
        _print_row(bundle, "windows", runs)
        for recording in range(RECORDINGS):
            recalibrated = calibrated_on_windows(bundle, recording, work / bundle.name)
            _print_row(recalibrated, f"windows, calibrated on recording {recording + 1}", runs)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
