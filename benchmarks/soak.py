"""The server's time to ready, and its memory over calls, robots and reloads.

python -m benchmarks.soak
"""

import tempfile
import time
from pathlib import Path

import grpc

from benchmarks.rig import OBSERVATION, STREAM, Load, free_port, step_of, wide_bundle
from fawac.bundle import read_bundle, write_bundle
from fawac.v1.policy_pb2 import GetActionRequest
from fawac.v1.policy_pb2_grpc import PolicyServiceStub
from fawac_cli.launch import ServerProcess
from fawac_client import Client, FixedAction
from fawac_client.admin import AdminClient

PARTS = 4  # Memory is read after each quarter of the work.


def megabytes(server: ServerProcess) -> str:
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return f"{int(status.split('VmRSS:')[1].split()[0]) * 1024 / 1e6:.0f}"


def reconnect_seconds(work: Path) -> float:
    """From a restarted server being ready, to a client that had lost it being answered."""
    port = free_port()
    with Client(f"127.0.0.1:{port}", deadline=0.05, fallback=FixedAction([0, 0])) as client:
        worst = 0.0
        for _ in range(5):
            with ServerProcess(f"--port={port}", log=work / "log", cwd=work) as server:
                ready = time.monotonic()
                while client.act(OBSERVATION).source != "server":
                    time.sleep(0.005)
                worst = max(worst, time.monotonic() - ready)
                server.process.kill()
                server.process.wait()
            client.act(OBSERVATION)
    return worst


def main(work: Path) -> None:
    folder, load = wide_bundle(work), Load(work)
    print(f"reconnected within {reconnect_seconds(work):.2f} s, at worst, of 5 restarts")
    for arguments in ((), ("--split=fawac-p=1", "--split=fawac-m=1", "--database=split.db")):
        started = time.monotonic()
        with ServerProcess(*arguments, log=work / "log", cwd=work) as server:
            ready = time.monotonic() - started
            print(f"serve {' '.join(arguments)}: ready in {ready:.2f} s, {megabytes(server)} MB")

    with ServerProcess(folder, log=work / "log", cwd=work) as server:
        stub = PolicyServiceStub(grpc.insecure_channel(server.address))
        bundle, requests = read_bundle(folder), [step_of(r).SerializeToString() for r in range(32)]

        def calls(_: int) -> None:
            done = 0
            while done < 1_000_000 / PARTS:
                done += 5 * load(server.address, STREAM, requests, 5)["per_second"]

        def robots(part: int) -> None:
            steps = (step_of(f"{part}-{robot}") for robot in range(100_000 // PARTS))
            list(stub.StreamActions(steps))

        def reloads(part: int) -> None:
            with AdminClient(server.address) as admin:
                for number in range(200 // PARTS):
                    revised = bundle.manifest.model_copy(
                        update={"revision": 1 + 100 * part + number}
                    )
                    write_bundle(folder, revised, bundle.graph)
                    admin.reload()
                    stub.GetAction(GetActionRequest(observation=OBSERVATION))

        print(f"256 x 256 networks, at the start: {megabytes(server)} MB")
        for name, run in (
            ("1,000,000 calls", calls),
            ("100,000 robots", robots),
            ("200 reloads", reloads),
        ):
            sizes = []
            for part in range(PARTS):
                run(part)
                sizes.append(megabytes(server))
            print(f"over {name}: {', '.join(sizes)} MB", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
