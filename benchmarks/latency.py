"""One robot's GetAction and stream, beside empty servers: python -m benchmarks.latency

All servers are called in turn, in one run. A ratio is the median of those of the rounds.
"""

import contextlib
import queue
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import grpc
import numpy as np

from benchmarks.rig import STREAM, UNARY, empty_server, step_of, wide_bundle
from fawac.bundle import SHIPPED_BUNDLES
from fawac_cli.launch import ServerProcess

ROUNDS, CALLS_IN_A_ROUND = 30, 150
KINDS = ("sync", "aio")


def caller(address: str, method: str) -> Callable[[], object]:
    channel, request = grpc.insecure_channel(address), step_of(method).SerializeToString()
    if method == UNARY:
        call = channel.unary_unary(method)
        return lambda: call(request)
    requests = queue.SimpleQueue()
    responses = channel.stream_stream(method)(iter(requests.get, None))
    return lambda: (requests.put(request), next(responses), channel)


def timed(call: Callable[[], object]) -> float:
    started = time.perf_counter()
    call()
    return 1e6 * (time.perf_counter() - started)


def compare(servers: dict[str, str]) -> None:
    cells = {name: [] for name in servers}
    for method in (UNARY, STREAM):
        callers = [caller(address, method) for address in servers.values()]
        rounds = [
            [[timed(call) for _ in range(CALLS_IN_A_ROUND)] for call in callers]
            for _ in range(1 + ROUNDS)
        ]
        times = np.array(rounds[1:])  # [round, server, call]
        medians = np.median(times, axis=2)
        floor = medians[:, np.median(medians[:, : len(KINDS)], axis=0).argmin()]
        for at, name in enumerate(servers):
            p50, p99 = np.quantile(times[:, at], [0.5, 0.99])
            cells[name] += [f"{p50:.0f} / {p99:.0f}", f"{np.median(medians[:, at] / floor):.2f}"]

    print("| server | unary, p50 / p99 in us | ratio | stream | ratio |\n" + "| --- " * 5 + "|")
    for name, row in cells.items():
        print(f"| {name} | {' | '.join(row)} |")


def main(work: Path) -> None:
    with contextlib.ExitStack() as stack:
        servers = {f"empty, {kind}": stack.enter_context(empty_server(kind)) for kind in KINDS}
        for name, bundle in {"shipped": SHIPPED_BUNDLES[0], "256 x 256": wide_bundle(work)}.items():
            servers[f"graph alone, {name}"] = stack.enter_context(empty_server("aio", bundle))
            for flags in ([], ["--compile"]):
                label = f"{' '.join(['fawac', *flags])}, {name}"
                ours = ServerProcess(
                    bundle, *flags, f"--database={label}.db", log=work / label, cwd=work
                )
                servers[label] = stack.enter_context(ours).address
        compare(servers)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
