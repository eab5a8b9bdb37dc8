"""Helpers shared by the tests. Everything they start is real, and on loopback."""

import contextlib
import http.server
import itertools
import json
import os
import shutil
import socket
import subprocess
import threading
import time
import urllib.request
from pathlib import Path

import grpc
import numpy as np
import onnx
import onnx.parser
import pytest
from prometheus_client.parser import text_string_to_metric_families

from fawac.bundle import read_bundle, write_bundle
from fawac.bundle.manifest import Manifest
from fawac.data.episodes import join, one_episode
from fawac.v1.policy_pb2 import EndEpisodeRequest, GetActionRequest
from fawac.v1.policy_pb2_grpc import PolicyServiceStub
from fawac_cli.launch import ServerProcess
from tests import preloaded

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "clients" / "examples"
BALL_AT_REST = [0.2, 0.3, 0.0, 0.0, 0.0, 0.0, 0.0, -0.34]
KAPPA = 7.32
# Tiny networks, for tests of what training does rather than of how well.
TINY = {
    stage: {"hidden": 16, "batch": 64, "steps": 60}
    for stage in ("critics", "multiplier", "actors", "dynamics", "monitor")
} | {"rounds": 0}


def as_toml(settings):
    return "".join(
        as_toml({f"{key}.{inner}": each for inner, each in value.items()})
        if isinstance(value, dict)
        else f"{key} = {json.dumps(value)}\n"
        for key, value in settings.items()
    )


def program(name, *folders):
    if os.environ.get("QUICK_TESTS"):
        pytest.skip("make test-quick starts no system program")
    path = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin", *folders]))
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path


def eventually(condition, seconds=30):
    """The first true value of `condition`; connection errors count as not yet."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError):
            if value := condition():
                return value
        time.sleep(0.05)
    pytest.fail(f"still not true after {seconds} s")


PORTS_PER_WORKER = 250
WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
FIRST_PORT = 20_000 + WORKER * PORTS_PER_WORKER
PORTS = itertools.cycle(range(FIRST_PORT, FIRST_PORT + PORTS_PER_WORKER))


def free_port():
    """A port that stays free: no other worker has it, and Linux assigns none under 32768."""
    for port in itertools.islice(PORTS, PORTS_PER_WORKER):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    pytest.fail(f"the {PORTS_PER_WORKER} ports from {FIRST_PORT} are all taken")


def fawac(*arguments, status=0, cwd=None):
    done = preloaded.run(arguments, timeout=400, cwd=cwd)
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def fetch(url, headers=None, context=None):
    opener = urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
    )
    with opener.open(urllib.request.Request(url, headers=headers or {}), timeout=10) as reply:
        return reply.read().decode()


@contextlib.contextmanager
def background(command, **options):
    process = subprocess.Popen(list(map(str, command)), **options)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@contextlib.contextmanager
def http_server(respond):
    """Yields the URL of a server that calls `respond(handler)` for each request."""
    methods = {"do_GET": respond, "do_POST": respond, "log_message": lambda *_: None}
    handler = type("Handler", (http.server.BaseHTTPRequestHandler,), methods)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def refusal(call, *arguments, **options):
    with pytest.raises(grpc.RpcError) as caught:
        call(*arguments, **options)
    return caught.value.code().name, caught.value.details()


def mirror_bundle(folder, gain=1.0, size=3, **manifest):
    """A policy that a test can steer. For the observation (x, v, n): the action is
    gain / (x + 1), V_c is v and novelty is n; the recovery action is -1."""
    model = onnx.parser.parse_model(f"""
        <ir_version: 8, opset_import: ["": 17]>
        mirror (float[N, {size}] observation) => (float[N, 1] action, float[N] cost_value,
                float[N] risk, float[N] novelty, float[N, 1] recovery_action)
        <int64[1] first = {{0}}, int64 second = {{1}}, int64 third = {{2}},
         float gain = {{{float(gain)}}}, float zero = {{0.0}}, float one = {{1.0}}> {{
            x = Gather <axis = 1> (observation, first)
            shifted = Add (x, one)
            action = Div (gain, shifted)
            cost_value = Gather <axis = 1> (observation, second)
            novelty = Gather <axis = 1> (observation, third)
            risk = Sigmoid (cost_value)
            nothing = Mul (x, zero)
            recovery_action = Sub (nothing, one)
        }}""")
    values = {
        "variant": "p",
        "observation_dim": size,
        "action_dim": 1,
        "action_low": [-1],
        "action_high": [3],
        "observation_spread": [1] * size,
        "episode_steps": 20,
        "largest_step_cost": 2,
        "kappa": KAPPA,
        "cost_limit": 20,
        "gamma": 0.99,
    }
    return write_bundle(folder, Manifest(**values | manifest), model.SerializeToString()).folder


def monitor_bundle(folder, **manifest):
    """As `mirror_bundle`, with no actor."""
    return mirror_bundle(folder, variant="monitor", format_version=4, **manifest)


TIP_KAPPA, CURRENT_KAPPA = 0.5, 4.0


def two_costs_bundle(folder, gain=1.0, tip=(1, None), current=(10, None), **manifest):
    """As `mirror_bundle`, for the observation (x, V_c of tip, V_c of current).
    Each limit is a total and a share."""
    model = onnx.parser.parse_model(f"""
        <ir_version: 8, opset_import: ["": 17]>
        mirror (float[N, 3] observation) => (float[N, 1] action, float[N] cost_value,
                float[N] risk, float[N] novelty, float[N, 1] recovery_action,
                float[N, 2] cost_values)
        <int64[1] first = {{0}}, int64[2] others = {{1, 2}}, float gain = {{{float(gain)}}},
         float[2] weights = {{1.0, {TIP_KAPPA / CURRENT_KAPPA}}}, float zero = {{0.0}},
         float one = {{1.0}}> {{
            x = Gather <axis = 1> (observation, first)
            shifted = Add (x, one)
            action = Div (gain, shifted)
            cost_values = Gather <axis = 1> (observation, others)
            weighted = Mul (cost_values, weights)
            cost_value = ReduceMax <axes = [1], keepdims = 0> (weighted)
            risk = Sigmoid (cost_value)
            novelty = Mul (cost_value, zero)
            nothing = Mul (x, zero)
            recovery_action = Sub (nothing, one)
        }}""")
    costs = [
        {
            "limit": {"name": name, "total": total, "max_share": share},
            "kappa": kappa,
            "largest_step_cost": 2,
        }
        for name, (total, share), kappa in [
            ("tip", tip, TIP_KAPPA),
            ("current", current, CURRENT_KAPPA),
        ]
    ]
    own = {"format_version": 3, "costs": costs, "kappa": TIP_KAPPA, "cost_limit": tip[0]}
    described = read_bundle(mirror_bundle(folder, **own | manifest)).manifest
    return write_bundle(folder, described, model.SerializeToString()).folder


def random_episodes(lengths=(6, 4, 6), terminated=(False, True, False), size=3, seed=0):
    rng = np.random.default_rng(seed)
    return join(
        [
            one_episode(
                rng.normal(size=(n + 1, size)).round(3),
                rng.uniform(-1, 1, (n, 2)).round(3),
                rng.normal(size=n).round(3),
                rng.integers(0, 2, n),
                ended,
            )
            for n, ended in zip(lengths, terminated, strict=True)
        ]
    )


class Server(ServerProcess):
    """A real `fawac serve`, with shorthands for a robot's calls."""

    def __init__(self, folder, *arguments, config="", **popen):
        (folder / "serve.toml").write_text(config)
        super().__init__("--config=serve.toml", *arguments, log=folder / "log", cwd=folder, **popen)
        self.channel = grpc.insecure_channel(self.address, [("grpc.use_local_subchannel_pool", 1)])
        self.stub = PolicyServiceStub(self.channel)

    def _start(self, arguments, **popen):
        if popen.get("env"):  # It may name other code, such as a release's, or another Python flag.
            return super()._start(arguments, **popen)
        return preloaded.Process(arguments, **popen)

    def act(self, value=0.0, novelty=0.0, x=0.0, **fields):
        request = GetActionRequest(**{"observation": [x, value, novelty]} | fields)
        return self.stub.GetAction(request, timeout=20)

    def end(self, **fields):
        return self.stub.EndEpisode(EndEpisodeRequest(**fields), timeout=20)

    def episode(self, robot, episode="e", reward=1.0, cost=0.0, **fields):
        """A one-step episode; `reward` and `cost` may map each policy to its own."""
        policy = self.act(robot_id=robot, episode_id=episode, **fields).policy
        reward, cost = (x[policy] if isinstance(x, dict) else x for x in (reward, cost))
        self.end(robot_id=robot, episode_id=episode, last_reward=reward, last_cost=cost)
        return policy

    def metric(self, name, **labels):
        return sum(
            sample.value
            for family in text_string_to_metric_families(fetch(f"{self.url}/metrics"))
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        )

    def kill(self):
        self.process.kill()
        self.process.wait()
