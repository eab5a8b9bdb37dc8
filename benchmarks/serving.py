"""Many robots on fawac, empty grpcio servers and MLServer, interleaved in one run.

python3.11 -m venv .venv-mlserver && .venv-mlserver/bin/pip install mlserver onnxruntime
python -m benchmarks.serving .venv-mlserver
"""

import contextlib
import queue
import sys
import tempfile
import time
from pathlib import Path

import grpc
import numpy as np

from benchmarks.rig import (
    OBSERVATION,
    STREAM,
    UNARY,
    Load,
    empty_server,
    mlserver,
    step_of,
    wide_bundle,
)
from fawac_cli.launch import ServerProcess
from fawac_serving.inference.open_inference_pb2 import ModelInferRequest

INFER = "/inference.GRPCInferenceService/ModelInfer"
FLOOD = 5000
FLEETS = (25, 50, 75, 100, 125, 150, 200, 250, 300)


def request_for(method: str, robot: int) -> bytes:
    if method != INFER:
        return step_of(robot).SerializeToString()
    request = ModelInferRequest(model_name="wide")
    tensor = request.inputs.add(name="observation", datatype="FP32", shape=[1, 8])
    tensor.contents.fp32_contents.extend(OBSERVATION)
    return request.SerializeToString()


def many_robots(load: Load, targets: dict[str, tuple[str, str]]) -> None:
    runs = {name: [] for name in targets}
    for _ in range(5):
        for name, (address, method) in targets.items():
            runs[name].append(load(address, method, [request_for(method, r) for r in range(32)], 1))
    print("| 32 robots | actions a second | generator's share of a core | errors |")
    print("| --- | --- | --- | --- |")
    for name, results in runs.items():
        rate, cpu = (
            np.median([r[key] for r in results]) for key in ("per_second", "generator_cpu")
        )
        print(f"| {name} | {rate:,.0f} | {cpu:.0%} | {sum(r['errors'] for r in results)} |")


def fixed_rate(load: Load, address: str) -> None:
    print("\n| robots at 60 Hz | p50, ms | p99, ms | generator's share of a core | errors |")
    print("| --- | --- | --- | --- | --- |")
    for fleet in FLEETS:
        result = load(address, STREAM, [request_for(STREAM, r) for r in range(fleet)], 4, hz=60)
        p50, p99, cpu = result["p50_ms"], result["p99_ms"], result["generator_cpu"]
        print(f"| {fleet} | {p50:.1f} | {p99:.1f} | {cpu:.0%} | {result['errors']} |")
        if p99 > 50:
            return


def flood(address: str) -> None:
    with grpc.insecure_channel(address) as channel:
        call, ended = channel.unary_unary(UNARY), queue.SimpleQueue()
        call(request := request_for(UNARY, 0))
        calls = []
        for _ in range(FLOOD):
            started = time.perf_counter()
            calls.append(call.future(request))
            calls[-1].add_done_callback(
                lambda done, since=started: ended.put(
                    (done.code().name, time.perf_counter() - since)
                )
            )
        results = [ended.get() for _ in calls]
    print(f"\n| {FLOOD:,} calls at once | calls | p50, ms | at most |\n| --- | --- | --- | --- |")
    for code in sorted({code for code, _ in results}):
        waits = [1e3 * seconds for each, seconds in results if each == code]
        print(f"| {code} | {len(waits):,} | {np.median(waits):.0f} | {max(waits):.0f} |")


def main(mlserver_venv: Path) -> None:
    with contextlib.ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        bundle, load = wide_bundle(work), Load(work)
        ours = stack.enter_context(ServerProcess(bundle, log=work / "log", cwd=work)).address
        servers = {"fawac": ours}
        for kind in ("sync", "aio"):
            servers[f"empty {kind}"] = stack.enter_context(empty_server(kind))
        targets = {
            f"{name}, {'stream' if method == STREAM else 'unary'}": (address, method)
            for name, address in servers.items()
            for method in (UNARY, STREAM)
        }
        targets["MLServer, unary"] = (
            stack.enter_context(mlserver(mlserver_venv, bundle, work)),
            INFER,
        )
        many_robots(load, targets)
        fixed_rate(load, ours)
        flood(ours)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
