"""A robot that comes back with a backlog: python -m benchmarks.backlog

It runs episodes with no server, until it has 1,500 or its spool is full. Once it has connected
again it raises an alert, which is timed to a watcher, while the backlog drains into SQLite.
"""

import logging
import tempfile
import threading
import time
from pathlib import Path

from benchmarks.rig import OBSERVATION, free_port
from fawac_cli.launch import ServerProcess
from fawac_client import Client, FixedAction
from fawac_client.admin import AdminClient

ALERTING_EPISODE = 20  # One in this many is over its limit.
EPISODES = {"1,500 episodes": 1500, "a full spool": 100_000}


def run_episode(client: Client, number: int) -> None:
    client.act(OBSERVATION)
    client.end_episode(reward=1, cost=0 if number % ALERTING_EPISODE else 30)


def time_an_alert(client: Client, admin: AdminClient) -> float:
    """Return the seconds from a step with an unusable signal to its alert."""
    arrived = threading.Event()

    def watch() -> None:
        next(alert for alert in admin.watch_alerts() if alert.kind == "bad_signal")
        arrived.set()

    threading.Thread(target=watch, daemon=True).start()
    started = time.monotonic()
    client.act([float("nan")] * len(OBSERVATION))
    if not arrived.wait(600):
        raise RuntimeError("The alert never came.")
    return time.monotonic() - started


def measure(name: str, episodes: int, work: Path) -> None:
    arguments = (f"--port={free_port()}", "--split=fawac-p=1")
    with ServerProcess(*arguments, log=work / "log", cwd=work) as server:
        client = Client(
            server.address,
            robot_id="r",
            on_robot=True,
            state_dir=work / "state",
            fallback=FixedAction([0, 0]),
        )
    for number in range(episodes):
        run_episode(client, number)
    waiting = client.unsent_outcomes
    megabytes = (work / "state" / "spool.db").stat().st_size / 1e6

    with (
        ServerProcess(*arguments, log=work / "log", cwd=work) as server,
        AdminClient(server.address) as admin,
        client,
    ):
        started = time.monotonic()
        while client.unsent_outcomes == waiting:
            time.sleep(0.005)
        alert_seconds = time_an_alert(client, admin)
        client.end_episode(reward=1, cost=0)
        while client.unsent_outcomes:
            time.sleep(0.05)
        seconds = time.monotonic() - started
    print(
        f"| {name} | {waiting:,} | {megabytes:.1f} MB | {alert_seconds:.3f} s | {seconds:.1f} s |"
    )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print("| backlog | outcomes | file | a new alert | drained in |")
    print("| --- " * 5 + "|")
    for name, episodes in EPISODES.items():
        with tempfile.TemporaryDirectory() as folder:
            measure(name, episodes, Path(folder))
