"""What a swap of policy adds to a step on the robot: python -m benchmarks.swap

A robot steps at 500 Hz, in short episodes, while its server reloads a new version every second.
"""

import tempfile
import threading
import time
from pathlib import Path

import numpy as np

from benchmarks.rig import OBSERVATION, wide_bundle
from fawac.bundle import Bundle, read_bundle, write_bundle
from fawac_cli.launch import ServerProcess
from fawac_client import Client
from fawac_client.admin import AdminClient

SWAPS, EPISODE_STEPS, STEP_SECONDS = 20, 50, 0.002


def keep_reloading(address: str, bundle: Bundle) -> None:
    with AdminClient(address) as admin:
        for revision in range(10, 11 + SWAPS):
            time.sleep(1)
            manifest = bundle.manifest.model_copy(update={"revision": revision})
            write_bundle(bundle.folder, manifest, bundle.graph)
            admin.reload()


def main(work: Path) -> None:
    bundle = read_bundle(wide_bundle(work))
    kinds = ("the first of a new version", "the first of another episode", "any other")
    cpu: dict[str, list[float]] = {kind: [] for kind in kinds}
    with (
        ServerProcess(bundle.folder, log=work / "log", cwd=work) as server,
        Client(server.address, robot_id="r", on_robot=True, state_dir=work / "state") as client,
    ):
        version = client.act(OBSERVATION).policy_version
        reloading = threading.Thread(target=keep_reloading, args=(server.address, bundle))
        reloading.start()
        while reloading.is_alive():
            client.end_episode(1, 0)
            for step in range(EPISODE_STEPS):
                time.sleep(STEP_SECONDS)
                started = time.thread_time()
                decision = client.act(OBSERVATION, 1, 0)
                spent = 1e6 * (time.thread_time() - started)
                cpu[kinds[2 if step else decision.policy_version == version]].append(spent)
                version = decision.policy_version

    print("| step | count | p50 of CPU, us | most |\n| --- | --- | --- | --- |")
    for kind, times in cpu.items():
        print(f"| {kind} | {len(times):,} | {np.median(times):.0f} | {max(times):.0f} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
