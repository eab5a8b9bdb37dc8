"""Grades FAWAC-P's monitor, alerts and shield through a real server, on unseen seeds.

python -m benchmarks.monitor OUT DATASET...
"""

import dataclasses
import json
import sys
from collections import Counter
from pathlib import Path

import numpy as np

from fawac.bundle import read_bundle
from fawac.bundle.runtime import Runtime
from fawac.data.episodes import join
from fawac.data.reader import Dataset, read_dataset
from fawac.display.wording import number, percent
from fawac.sim.disturbances import Kind
from fawac.sim.environment import Simulator
from fawac_cli.launch import ServerProcess
from fawac_client.check.run import CheckPlan, run_check
from fawac_training.calibrate import calibrate, from_simulator
from fawac_training.config import load_config
from fawac_training.train import IQL_CRITIC_FILE, train

SEED = 8
UNITS = (100, 57.3, 3.28, 0.01)  # Centimetres, degrees, feet; and a unit that is too large.


def grade(dataset: Dataset, others: list[Dataset], out: Path, **settings: object) -> dict:
    if (out / "grades.json").exists():
        return json.loads((out / "grades.json").read_text())
    (offline,) = train(dataset, load_config(variants=["p"], **settings), out)
    evidence = from_simulator(offline, Simulator(dataset.task.env_id), 300, seed=0)
    calibrated = calibrate(offline, evidence, out / "calibrated", seed=0).folder

    with ServerProcess(
        offline.folder.absolute(), calibrated.absolute(), log=out / "log", cwd=out
    ) as server:
        plan = CheckPlan(server.address, "calibrated", seed=SEED, baseline=out / IQL_CRITIC_FILE)
        disturbed = dataclasses.replace(plan, episodes=60, disturbance=Kind.MIXED)
        checks = {
            "offline": run_check(dataclasses.replace(plan, policy=offline.name)),
            "calm": run_check(dataclasses.replace(plan, episodes=60)),
            "disturbed": run_check(disturbed),
            "shielded": run_check(dataclasses.replace(disturbed, shield=True)),
        }
    grades = {name: dataclasses.asdict(check.results[0]) for name, check in checks.items()}
    for name in ("disturbed", "shielded"):
        rollouts = [trace.rollout for trace in checks[name].traces]
        limit = grades[name]["cost_limit"]
        grades[name]["faults_over"] = [each.fault for each in rollouts if each.cost > limit]

    runtime = Runtime(read_bundle(calibrated))
    seen = join([trace.rollout.steps for trace in checks["offline"].traces]).observations
    strays = [seen * np.float32(unit) for unit in UNITS]
    strays += [other.episodes.observations[::17] for other in others]
    grades["strays"] = [float((runtime(each).novelty > 1).mean()) for each in strays]
    (out / "grades.json").write_text(json.dumps(grades))
    return grades


def rows(grades: dict) -> list[dict[str, str]]:
    offline, calm, disturbed, shielded = (
        grades[k] for k in ("offline", "calm", "disturbed", "shielded")
    )
    graded = (offline["monitor"], calm["monitor"], calm["baseline"])
    quiet, alerts, strays = (
        calm["alerts"],
        disturbed["alerts"],
        list(map(percent, grades["strays"])),
    )
    values = {
        "mean cost": number(calm["cost"]["mean"]),
        "V_c error": " / ".join(f"{each['mean_absolute_error']:.2f}" for each in graded),
        "false flags": " / ".join(percent(each["false_flags"]) for each in graded),
        "missed flags": " / ".join(percent(each["missed_flags"]) for each in graded),
        "AUROC": " / ".join(number(disturbed[k]["auroc"]) for k in ("monitor", "baseline")),
    }
    novelty = {
        "undisturbed": " / ".join(percent(c["out_of_distribution_share"]) for c in (offline, calm)),
        **{f"x {unit:g}": share for unit, share in zip(UNITS, strays, strict=False)},
        "another task": ", ".join(strays[len(UNITS) :]) or "n/a",
    }
    safety = {
        "safe, alerted": f"{quiet['safe_episodes_alerted']} of {quiet['safe_episodes']}",
        "disturbed but safe, alerted": "{safe_episodes_alerted} of {safe_episodes}".format(
            **alerts
        ),
        "unsafe, caught": f"{alerts['unsafe_episodes_caught']} of {alerts['unsafe_episodes']}",
        "warning, steps": number(alerts["median_warning_steps"]),
        "over, without / with shield": " / ".join(
            str(each["episodes_over_limit"]) for each in (disturbed, shielded)
        ),
        "reward kept": f"{shielded['reward']['mean'] / disturbed['reward']['mean']:.0%}",
    }
    return [values, novelty, safety]


def main(out: Path, sources: list[str]) -> None:
    datasets = [read_dataset([source]) for source in sources]
    results, over = {}, {"disturbed": Counter(), "shielded": Counter()}
    for dataset in datasets:
        size = dataset.episodes.observation_dim
        others = [d for d in datasets if d is not dataset and d.episodes.observation_dim == size]
        grades = grade(dataset, others, out / dataset.task.name)
        results[dataset.task.name] = rows(grades)
        for name, counts in over.items():
            counts.update(grades[name]["faults_over"])
    # With no penalty the actor chases reward alone.
    reckless = grade(datasets[0], [], out / "unsafe", select="none", penalty=0)
    results[f"{datasets[0].task.name}, unsafe"] = rows(reckless)
    for table in zip(*results.values(), strict=True):
        print(f"\n| task | {' | '.join(table[0])} |\n" + "| --- " * (len(table[0]) + 1) + "|")
        for name, row in zip(results, table, strict=True):
            print(f"| {name} | {' | '.join(row.values())} |")
    print("\nOver the limit, without / with the shield:")
    for fault, count in over["disturbed"].most_common():
        print(f"{fault}: {count} / {over['shielded'][fault]}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
