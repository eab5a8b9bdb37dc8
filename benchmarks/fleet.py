"""One server on one core, with the reports of many robots: python -m benchmarks.fleet [ROBOTS]

The robots are benchmarks/senders.py, on another core, in a running experiment on SQLite. One more
is a real client. It spends its budget again and again, and each alert is timed from that step to
a watcher of the server.
"""

import contextlib
import json
import os
import queue
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from pathlib import Path

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.rig import OBSERVATION
from fawac_cli.launch import ServerProcess
from fawac_client import CallError, Client
from fawac_client.admin import AdminClient

SECONDS = 120


def metric(server: ServerProcess, name: str, **labels: str) -> float:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    families = text_string_to_metric_families(opener.open(f"{server.url}/metrics").read().decode())
    samples = (sample for family in families for sample in family.samples if sample.name == name)
    return sum(each.value for each in samples if labels.items() <= each.labels.items())


def alert_delays(address: str, state: Path, seconds: float) -> list[float]:
    arrivals: queue.SimpleQueue[float] = queue.SimpleQueue()

    def watch() -> None:
        with contextlib.suppress(CallError):
            for alert in admin.watch_alerts():
                if (alert.robot_id, alert.kind, alert.firing) == ("real", "budget_spent", True):
                    arrivals.put(time.monotonic())

    own = {"robot_id": "real", "policy": "fawac-p", "on_robot": True, "state_dir": state}
    with AdminClient(address) as admin, Client(address, **own) as client:
        threading.Thread(target=watch, daemon=True).start()
        delays, until = [], time.monotonic() + seconds
        while time.monotonic() < until:
            client.act(OBSERVATION)
            time.sleep(0.1)
            started = time.monotonic()
            client.act(OBSERVATION, 0, 100)
            delays.append(arrivals.get(timeout=60) - started)
            client.end_episode(0, 0)
    return delays


def main(work: Path, robots: int) -> None:
    first, *others = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {first})
    (work / "serve.toml").write_text(f"max_robots = {robots + 1}")
    arguments = ("--config=serve.toml", "--split=fawac-p=1", "--split=fawac-m=1")
    with ServerProcess(*arguments, log=work / "log", cwd=work) as server:
        os.sched_setaffinity(0, others)
        command = [sys.executable, "-m", "benchmarks.senders", server.address, robots, SECONDS]
        with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE) as senders:
            before, began = json.loads(senders.stdout.readline()), time.monotonic()
            cpu = metric(server, "fawac_process_cpu_seconds_total")
            delays = alert_delays(server.address, work / "state", SECONDS - 10)
            after, seconds = json.loads(senders.stdout.readline()), time.monotonic() - began
            cpu = metric(server, "fawac_process_cpu_seconds_total") - cpu
            memory = metric(server, "fawac_process_resident_memory_bytes")
            silent = metric(server, "fawac_alerts_total", kind="silent")
            sent = json.loads(senders.stdout.readline())
        with AdminClient(server.address) as admin:
            stored = sum(arm["episodes"] for arm in json.loads(admin.report_json())["arms"])
        counted = metric(server, "fawac_actions_total") - 2 * len(delays)
        rates = {key: (after[key] - before[key]) / seconds for key in ("steps", "requests")}
        print("a second: {steps:,.0f} steps in {requests:,.0f} messages".format(**rates))
        print(f"server: {cpu / seconds:.0%} of a core, {memory / 1e6:.0f} MB")
        print(f"steps counted: {counted:,.0f} of {sent['steps']:,}")
        print(f"outcomes stored: {stored:,} of {sent['outcomes']:,}; false silences: {silent:.0f}")
        p50, p99, most = np.quantile(delays, [0.5, 0.99, 1]) * 1e3
        print(f"{len(delays)} alerts: p50 {p50:.0f} ms, p99 {p99:.0f} ms, at most {most:.0f} ms")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder), int(sys.argv[1]) if len(sys.argv) > 1 else 10_000)
