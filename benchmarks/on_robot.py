"""A step on the robot beside a bare onnxruntime run of its graph: python -m benchmarks.on_robot

The server runs, and records. Each episode replays 200 real steps, and each fifth raises alerts.
"""

import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.rig import wide_bundle
from fawac.bundle import SHIPPED_BUNDLES, read_bundle
from fawac.bundle.runtime import INPUT, Outputs, Runtime, open_session
from fawac.sim.environment import Simulator, environment_id
from fawac.sim.rollout import roll_out
from fawac_cli.launch import ServerProcess
from fawac_client import Client

EPISODES, PACED_EPISODES, HZ = 500, 50, 1000


def timed(
    call: Callable[[Any], object], steps: Sequence[Any], paced: bool
) -> list[tuple[int, int]]:
    """Nanoseconds by the clock, and of this thread on a processor."""
    times, due = [], time.perf_counter()
    for step in steps:
        if paced:
            time.sleep(max((due := due + 1 / HZ) - time.perf_counter(), 0))
        cpu, started = time.thread_time_ns(), time.perf_counter_ns()
        call(step)
        times.append((time.perf_counter_ns() - started, time.thread_time_ns() - cpu))
    return times


def compare(client: Client, bundle: Path, seen: list[np.ndarray], paced: bool) -> None:
    session, names = open_session(read_bundle(bundle).graph), list(Outputs._fields)
    feeds, bare, ours = [{INPUT: each[None]} for each in seen], [], []
    for episode in range(PACED_EPISODES if paced else EPISODES):
        cost = 0.0 if episode % 5 else 0.5
        bare += timed(lambda feed: session.run(names, feed), feeds, paced)
        ours += timed(lambda each, cost=cost: client.act(each, 1.0, cost), seen, paced)
        if not client.end_episode(1.0, cost):
            raise RuntimeError("An outcome was not stored.")
    (floors, floor_cpu), (wall, cpu) = np.array(bare).T / 1e3, np.array(ours).T / 1e3
    floor = np.median(floors)
    print(
        f"| {bundle.name}, {f'{HZ} Hz' if paced else 'flat out'} | {floor:.0f} | "
        f"{np.median(wall):.0f} | {np.median(wall) / floor:.2f} | "
        + " | ".join(
            f"{np.quantile(own, 0.999):.0f} / {np.quantile(theirs, 0.999):.0f}"
            for own, theirs in ((cpu, floor_cpu), (wall, floors))
        )
        + " |"
    )


def main(work: Path) -> None:
    bundles = (SHIPPED_BUNDLES[0], wide_bundle(work))
    simulator = Simulator(environment_id(None, "BallCircle"))
    seen = list(roll_out(simulator, Runtime(read_bundle(bundles[0])).act, 0).steps.observations)
    print("| graph | bare p50 | `act` p50 | ratio | p99.9 of CPU, `act` / bare | by the clock |")
    print("| --- " * 6 + "|")
    with ServerProcess(*bundles, "--record=tape", log=work / "log", cwd=work) as server:
        for bundle in bundles:
            own = {"policy": bundle.name, "state_dir": work / "state" / bundle.name}
            with Client(server.address, robot_id="r", on_robot=True, **own) as client:
                for paced in (False, True):
                    compare(client, bundle, seen, paced)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
