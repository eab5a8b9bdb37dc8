"""The figures of the warehouse carrier in docs/results/watching.md.

    python -m benchmarks.watching BUNDLE MAP HEALTHY_LOG WORN_LOG...

Each log has other missions than the bundle was fitted on, all of one length.
"""

import sys
import time
from pathlib import Path

import numpy as np
from sklearn.metrics import roc_auc_score

from fawac.bundle import Bundle, read_bundle
from fawac.bundle.runtime import RISK_STEPS, Runtime
from fawac.data.episodes import Episodes
from fawac.data.mapping.file import read_map
from fawac.data.reader import read_dataset
from fawac.monitor.settings import MonitorSettings
from fawac.replay.run import replay
from fawac_serving.watch.drift import PLANT_KINDS, DriftTest

FLEETS = 200  # Each draws its missions from the log, with replacement.
MISSIONS = 2000


def missions_until_drift(bundle: Bundle, messages: list[list[str]], seed: int) -> float:
    test = DriftTest(MonitorSettings.of(bundle.manifest))
    for count, mission in enumerate(
        np.random.default_rng(seed).integers(len(messages), size=MISSIONS), 1
    ):
        test.add("robot", messages[mission])
        if test.has_drifted:
            if seed == 0:
                print(f"  {test.message()}")
            return count
    return np.inf


def print_risk(bundle: Bundle, episodes: Episodes) -> None:
    followed = episodes.cost_within(RISK_STEPS)
    risk = Runtime(bundle)(episodes.observations).risk
    # A signal may warn by being high, low or far from zero. Its best way is taken, in hindsight.
    areas = [
        roc_auc_score(followed, x)
        for x in (*episodes.observations.T, *abs(episodes.observations.T))
    ]
    best_area = max(max(areas), 1 - min(areas))
    error = np.mean((risk - followed) ** 2)
    print(f"  risk: squared error {error:.4f}, and the base rate's {followed.var():.4f}")
    print(f"  risk: AUC {roc_auc_score(followed, risk):.3f}, and the best signal's {best_area:.3f}")


def main(folder: str, map_file: str, *logs: str) -> None:
    bundle = read_bundle(Path(folder))
    user_map = read_map(Path(map_file))
    for log in logs:
        episodes = read_dataset([log], None, user_map).episodes
        started = time.process_time()
        alerts = replay(bundle, [log], user_map).alerts
        print(f"{log}: {len(episodes) / (time.process_time() - started):,.0f} steps a second")

        alerted = np.zeros(episodes.count, bool)
        messages: list[list[str]] = [[] for _ in alerted]
        for alert in alerts:
            mission = alert.first_step // int(episodes.lengths[0])
            alerted[mission] = True
            messages[mission] += [alert.message] * (alert.kind in PLANT_KINDS)
        is_safe = episodes.within(bundle.manifest.limits)
        print(
            f"  alerted: {alerted.sum()} of {episodes.count}; {alerted[is_safe].sum()} of",
            f"{is_safe.sum()} within the limit; about the plant, {sum(map(bool, messages))}",
        )
        counts = [missions_until_drift(bundle, messages, seed) for seed in range(FLEETS)]
        tickets = f"{np.isfinite(counts).sum()} of {FLEETS} fleets"
        print(f"  drift: {tickets}; median {np.median(counts)}, most {max(counts)}")
        if log == logs[0]:
            print_risk(bundle, episodes)


if __name__ == "__main__":
    main(*sys.argv[1:])
