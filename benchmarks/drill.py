"""Breaks a running fleet in each way that it should survive: python -m benchmarks.drill

Robots that stream, that call and that act by themselves go through the shipped HAProxy to three
replicas, which share a PostgreSQL. It exits with 1 if a promise was broken.
"""

import contextlib
import json
import logging
import math
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from fawac_client import Client, FixedAction
from fawac_client.admin import AdminClient
from tests.cable import Cable
from tests.stack import Postgres, balanced
from tests.support import Server, eventually, mirror_bundle

KINDS = {"stream": {}, "calls": {"stream": False}, "own": {"on_robot": True}}
STEPS, PERIOD_SECONDS, DEADLINE_SECONDS = 15, 0.05, 0.5
EPISODES_A_LIFE = 7  # Then its program starts again, with whatever is in its spool.

Fault = Callable[[], contextlib.AbstractContextManager[object]]


@dataclass
class Robot:
    """An episode's reward is its number, and a step's V_c is unlike those of the steps near it."""

    name: str
    options: dict[str, object]
    counts: Counter[str] = field(default_factory=Counter)
    outcomes: list[int] = field(default_factory=list)  # Of episodes in which a policy acted.
    longest_ending: float = 0.0

    def client(self) -> Client:
        options = {"deadline": DEADLINE_SECONDS, "fallback": FixedAction([0])} | self.options
        return Client(robot_id=self.name, **options)

    def live(self, stop: threading.Event) -> None:
        while not stop.is_set():
            with self.client() as client:
                for _ in range(EPISODES_A_LIFE):
                    if not stop.is_set():
                        self._episode(client)
        with self.client() as client:
            eventually(client.flush, seconds=60)

    def _episode(self, client: Client) -> None:
        self.counts["episodes"] += 1
        was_answered = False
        for step in range(STEPS):
            value = step / 4 + self.counts["episodes"] % 4 / 16
            decision = client.act([0, value, 0], 0, 0)
            is_answer = decision.error is None and math.isclose(decision.cost_value, value)
            was_answered |= is_answer
            self.counts.update(steps=1, unanswered=int(not is_answer))
            self.counts["falsely feasible"] += decision.feasible and not is_answer
            time.sleep(PERIOD_SECONDS)
        started = time.monotonic()
        self.counts["spooled"] += not client.end_episode(self.counts["episodes"], 0)
        self.longest_ending = max(self.longest_ending, time.monotonic() - started)
        self.outcomes += [self.counts["episodes"]] * was_answered


class Site:
    def __init__(self, folder: Path, stack: contextlib.ExitStack, sticky: bool) -> None:
        self._folder, self._stack = folder, stack
        self.postgres = stack.enter_context(Postgres())
        self.to_database = Cable(self.postgres.port)
        url = self.postgres.url.replace(f"127.0.0.1:{self.postgres.port}", self.to_database.address)
        arms = [mirror_bundle(folder / name) for name in "ab"]
        self._arguments = (*arms, "--split=a=1", "--split=b=1", f"--database={url}")
        self.replicas = [self._start() for _ in range(3)]
        front = stack.enter_context(balanced(self.replicas, folder, sticky))
        self.to_proxy = Cable(int(front.split(":")[1]))
        self._abandoned = 0.0

    def _start(self, *ports: str) -> Server:
        return self._stack.enter_context(Server(self._folder, *self._arguments, *ports))

    @contextlib.contextmanager
    def without(self, number: int, end: Callable[[Server], None]) -> Iterator[None]:
        old = self.replicas[number]
        self._abandoned += old.metric("fawac_episodes_total", ending="abandoned")
        end(old)
        yield
        port, web = (each.rsplit(":", 1)[1] for each in (old.address, old.url))
        self.replicas[number] = self._start(f"--port={port}", f"--metrics-port={web}")

    def abandoned(self) -> int:
        now = sum(each.metric("fawac_episodes_total", ending="abandoned") for each in self.replicas)
        return int(self._abandoned + now)

    def restarts(self) -> dict[str, Fault]:
        return {
            f"replica {n} restarted": lambda n=n: self.without(n, Server.stop) for n in range(3)
        }

    def faults(self) -> dict[str, Fault]:
        return {
            "a replica killed": lambda: self.without(0, Server.kill),
            "the database stopped": self.postgres.stopped,
            "the database frozen": self.postgres.frozen,
            "the database locked": self.postgres.locked,
            "the replicas cut off from the database": self.to_database.stalled,
            "the robots cut off": self.to_proxy.stalled,
            "a replica killed while the database is locked": self._both,
        }

    @contextlib.contextmanager
    def _both(self) -> Iterator[None]:
        with self.without(1, Server.kill), self.postgres.locked():
            yield


def drill(
    folder: Path,
    faults: Callable[[Site], dict[str, Fault]],
    robots: int,
    seconds: float,
    sticky: bool = True,
) -> Counter[str]:
    """Each fault lasts `seconds`, and half as long passes before the next."""
    stop = threading.Event()
    with contextlib.ExitStack() as stack, ThreadPoolExecutor(robots) as pool:
        site, kinds = Site(folder, stack, sticky), list(KINDS.values())
        shared = [
            {"address": site.to_proxy.address, "state_dir": folder / f"r{n}"} for n in range(robots)
        ]
        fleet = [Robot(f"r{n}", shared[n] | kinds[n % len(kinds)]) for n in range(robots)]
        lives = [pool.submit(robot.live, stop) for robot in fleet]
        try:
            eventually(lambda: all(robot.outcomes for robot in fleet))
            for name, fault in faults(site).items():
                print(f"  {name}", file=sys.stderr, flush=True)
                with fault():
                    time.sleep(seconds)
                time.sleep(seconds / 2)
        finally:
            stop.set()
        for life in lives:
            life.result()
        return _audit(site, fleet)


def _audit(site: Site, fleet: list[Robot]) -> Counter[str]:
    finished = "SELECT robot_id, reward FROM episodes WHERE status = 'finished'"
    stored = Counter(site.postgres.query(finished))
    with AdminClient(site.replicas[0].address) as admin:
        counted = sum(arm["episodes"] for arm in json.loads(admin.report_json())["arms"])
    found = Counter[str]()
    for robot in fleet:
        found.update(robot.counts)
    found["lost"] = sum(not stored[each.name, n] for each in fleet for n in each.outcomes)
    found["stored twice"] = stored.total() - len(stored)
    found["miscounted"] = abs(counted - stored.total())
    found["abandoned"] = site.abandoned()
    found["longest end_episode, ms"] = round(1000 * max(each.longest_ending for each in fleet))
    for kind, count in site.postgres.query("SELECT kind, count(*) FROM incidents GROUP BY kind"):
        found[kind] = count
    return found


def broken_promises(found: Counter[str], *also: str) -> dict[str, int]:
    promised = ("lost", "stored twice", "miscounted", "falsely feasible", *also)
    return {name: found[name] for name in promised if found[name]}


def main() -> None:
    logging.disable()  # Each robot would tell of each outage.
    broken = {}
    for title, faults, also in (
        ("a rolling restart", Site.restarts, ("silent", "abandoned", "database_down")),
        ("every fault", Site.faults, ()),
    ):
        with tempfile.TemporaryDirectory() as folder:
            found = drill(Path(folder), faults, robots=30, seconds=12)
        print(f"{title}: {json.dumps(found)}")
        broken |= broken_promises(found, *also)
    sys.exit(f"Broken: {broken}" if broken else 0)


if __name__ == "__main__":
    main()
