"""What the serving benchmarks share: the model, the servers, and the load generator."""

import contextlib
import json
import os
import shutil
import socket
import struct
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import grpc
import numpy as np
import torch

from fawac.bundle import SHIPPED_BUNDLES, read_bundle, write_bundle
from fawac.v1.policy_pb2 import GetActionRequest
from fawac_training.export import export_policy, import_policy
from fawac_training.networks import mlp

HERE = Path(__file__).parent
OBSERVATION = [0.2, 0.3, 0.0, 0.0, 0.0, 0.0, 0.0, -0.34]  # A ball at rest, as episodes begin.
UNARY, STREAM = "/fawac.v1.PolicyService/GetAction", "/fawac.v1.PolicyService/StreamActions"


def wide_bundle(folder: Path) -> Path:
    """A shipped bundle with its actor, V_c and risk networks at 256 x 256, and random."""
    shipped = read_bundle(SHIPPED_BUNDLES[0])
    policy = import_policy(shipped)
    torch.manual_seed(0)
    policy.actor, policy.monitor = mlp(1, 8, 256, 2), mlp(2, 8, 256, 1)
    policy.response.gain *= 0  # The same work, without the alert that a repeated step would raise.
    graph = export_policy(policy.requires_grad_(False), np.array([OBSERVATION], np.float32))
    return write_bundle(folder / "wide", shipped.manifest, graph).folder


def step_of(robot: object) -> GetActionRequest:
    """With everything that makes the monitor work: identity, reward and cost."""
    return GetActionRequest(
        observation=OBSERVATION, robot_id=f"r{robot}", episode_id="e", last_reward=1, last_cost=0
    )


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextlib.contextmanager
def running(command: Sequence[object], port: int, **popen: object) -> Iterator[str]:
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(list(map(str, command)), **quiet, **popen) as process:
        try:
            with grpc.insecure_channel(f"127.0.0.1:{port}") as channel:
                grpc.channel_ready_future(channel).result(timeout=90)
            yield f"127.0.0.1:{port}"
        finally:
            process.kill()


def empty_server(kind: str, *bundle: Path) -> contextlib.AbstractContextManager[str]:
    port = free_port()
    return running([sys.executable, "-m", "benchmarks.empty_server", kind, port, *bundle], port)


def mlserver(venv: Path, bundle: Path, work: Path) -> contextlib.AbstractContextManager[str]:
    """In one process, which is its quickest setting for a model this small, and not logging."""
    folder, port = work / "mlserver", free_port()
    folder.mkdir()
    shutil.copy(HERE / "mlserver_model.py", folder)
    model = {"name": "wide", "implementation": "mlserver_model.Policy"}
    model["parameters"] = {"uri": str(bundle / "policy.onnx")}
    (folder / "model-settings.json").write_text(json.dumps(model))
    settings = {"host": "127.0.0.1", "grpc_port": port, "parallel_workers": 0, "debug": False}
    settings |= {"http_port": free_port(), "metrics_port": free_port()}
    (folder / "settings.json").write_text(json.dumps(settings))
    return running([venv.absolute() / "bin/mlserver", "start", folder], port, cwd=folder)


class Load:
    def __init__(self, work: Path) -> None:
        self._program, self._requests = work / "load", work / "requests"
        flags = subprocess.check_output(["pkg-config", "--cflags", "--libs", "grpc++"], text=True)
        compiler = [os.environ.get("CXX", "g++"), "-std=c++17", "-O2", HERE / "load.cc"]
        subprocess.run([*compiler, *flags.split(), "-o", self._program], check=True)

    def __call__(
        self, address: str, method: str, requests: Sequence[bytes], seconds: float, hz: float = 0
    ) -> dict[str, float]:
        self._requests.write_bytes(b"".join(struct.pack("<I", len(r)) + r for r in requests))
        mode = "stream" if method == STREAM else "unary"
        arguments = [self._program, address, method, mode, self._requests, seconds, hz]
        return json.loads(subprocess.check_output(list(map(str, arguments))))
