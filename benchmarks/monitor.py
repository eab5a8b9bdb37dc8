"""Grades FAWAC-P's monitor, alerts and shield on one log, for docs/results/monitor.md.

    python -m benchmarks.monitor OUT LOG MODULE:ID LIMIT [MAP]

Each log is trained, calibrated and run once, and kept in OUT, so several runs may share the work.
The tables are of all that OUT holds. No seed here helped to choose or calibrate anything.
"""

import pickle
import sys
from pathlib import Path

import numpy as np

from benchmarks.monitor_tables import FAULT_STEPS, Grades, Trace, print_tables
from fawac.bundle import Bundle, read_bundle
from fawac.bundle.runtime import ModelOutput, Runtime, SingleRowRuntime
from fawac.data.reader import Dataset, read_dataset
from fawac.monitor.runner import EpisodeRunner, StepInput
from fawac.monitor.safety import SafetyMonitor
from fawac.monitor.settings import MonitorSettings
from fawac.sim.disturbances import Disturbance, Kind, resting_action
from fawac.sim.environment import Simulator
from fawac.sim.monitored import ActionOverride, run_monitored_episode
from fawac.sim.rollout import Rollout, roll_out
from fawac_training.calibrate import calibrate
from fawac_training.config import load_config
from fawac_training.monitor.calibration_data import from_simulator
from fawac_training.train import train

FIRST_SEED, CALIBRATION_EPISODES = 800_000, 500
EPISODES = {None: 60, Kind.KICK: 80, Kind.MIXED: 60} | {Kind(kind): 30 for kind in FAULT_STEPS}
UNITS = (100, 57.3, 3.28, 0.01)  # Centimetres, degrees, feet; and a unit that is too large.


def replay(bundle: Bundle, run: SingleRowRuntime, rollout: Rollout) -> Trace:
    """What this bundle's monitor says of an episode. Calibration leaves the actor as it was."""
    runner = EpisodeRunner(MonitorSettings.of(bundle.manifest))
    steps = rollout.steps
    last_costs = [None, *steps.costs[:-1].tolist()]
    values = []
    fired = []
    for step, (seen, cost) in enumerate(zip(steps.observations.tolist(), last_costs, strict=True)):
        answer = runner.step(StepInput(seen, None, cost), run, shield=False)
        events = answer.changes.events if answer.changes else ()
        fired += [(step, event.kind, event.message) for event in events if event.firing]
        values.append(answer.model.cost_value)
    ahead = steps.discounted_costs(bundle.manifest.gamma)
    fault = (rollout.disturbed, rollout.faulty_signals)
    return Trace(steps.costs, ahead, np.array(values), fired, *fault, bundle.manifest.cost_limit)


def shield_trials(
    bundle: Bundle, simulator: Simulator, plan: Disturbance, has_rivals: bool
) -> dict[str, np.ndarray]:
    """Each way's reward and cost in the same episodes, which are disturbed but for `healthy`."""
    run, settings = SingleRowRuntime(Runtime(bundle)), MonitorSettings.of(bundle.manifest)
    rest = resting_action(simulator.action_low, simulator.action_high).tolist()

    def on_the_counter(stop: bool) -> ActionOverride:
        def overrule(monitor: SafetyMonitor, output: ModelOutput) -> list[float] | None:
            is_due = monitor.spent > monitor.cost_limit / 2
            return (rest if stop else output.recovery_action) if is_due else None

        return overrule

    ways: dict[str, tuple[Disturbance | None, bool, ActionOverride | None]] = {}
    if bundle.manifest.has_shield:
        ways |= {"healthy": (None, True, None), "shield": (plan, True, None)}
    if ways and has_rivals:
        ways["switch"] = (plan, False, on_the_counter(stop=False))
    if has_rivals:
        ways["stop"] = (plan, False, on_the_counter(stop=True))
    seeds = range(FIRST_SEED, FIRST_SEED + EPISODES[Kind.MIXED])
    return {
        way: outcomes(
            [run_monitored_episode(simulator, run, settings, seed, *how) for seed in seeds]
        )
        for way, how in ways.items()
    }


def outcomes(rollouts: list[Rollout]) -> np.ndarray:
    return np.array([(each.reward, each.cost) for each in rollouts])


def grade(dataset: Dataset, env: str, limit: float, out: Path) -> Grades:
    if not (out / "fawac-p").exists():
        train(dataset, load_config(variants=["p"], cost_limit=limit), out)
    bundles = {"offline": read_bundle(out / "fawac-p")}
    manifest, new_controller = bundles["offline"].manifest, Runtime(bundles["offline"]).controller
    simulator, spread = Simulator(env), np.array(manifest.observation_spread)

    def run_episodes(kind: Kind | None) -> list[Rollout]:
        seeds = range(FIRST_SEED, FIRST_SEED + EPISODES[kind])
        return [
            roll_out(simulator, new_controller(), seed, kind and Disturbance(kind, spread))
            for seed in seeds
        ]

    rollouts = {"calm": run_episodes(None)}
    grades = Grades(
        limit, manifest.kappa, manifest.episode_steps, {"calm": outcomes(rollouts["calm"])}
    )
    if grades.outcomes["calm"][:, 1].mean() <= limit:
        rollouts |= {kind.value: run_episodes(kind) for kind in EPISODES if kind}
        evidence = from_simulator(bundles["offline"], simulator, CALIBRATION_EPISODES, seed=0)
        bundles["calibrated"] = calibrate(bundles["offline"], evidence, out / "calibrated", seed=0)
        grades.outcomes["none"] = outcomes(rollouts["mixed"])
        mixed = Disturbance(Kind.MIXED, spread)
        for name, bundle in bundles.items():
            grades.shields[name] = shield_trials(bundle, simulator, mixed, name == "calibrated")
    for name, bundle in bundles.items():
        run = SingleRowRuntime(runtime := Runtime(bundle))
        grades.traces[name] = {
            k: [replay(bundle, run, r) for r in own] for k, own in rollouts.items()
        }
        grades.distrusted[name] = bool(bundle.manifest.monitor.distrust)
    seen = np.concatenate([each.steps.observations for each in rollouts["calm"]])[::7]
    grades.strays = {
        unit: float((runtime(seen * np.float32(unit)).novelty > 1).mean()) for unit in UNITS
    }
    return grades


def main(out: str, log: str, env: str, limit: str, map_file: str | None = None) -> None:
    file = Path(out, Path(log).name.partition(".")[0], "grades.pickle")
    if not file.exists():
        dataset = read_dataset([log], None, Path(map_file) if map_file else None)
        file.write_bytes(pickle.dumps(grade(dataset, env, float(limit), file.parent)))
    files = sorted(Path(out).glob("*/grades.pickle"))
    print_tables({file.parent.name: pickle.loads(file.read_bytes()) for file in files})


if __name__ == "__main__":
    main(*sys.argv[1:])
