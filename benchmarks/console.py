"""Times the console's pages on a large fleet, and what open consoles add to an action's latency.

    python -m benchmarks.console [sqlite|postgresql]

The database is filled with made-up robots, incidents, episodes and trends. One real robot then
calls GetAction back to back, in rounds with and without the consoles, which another process plays.
"""

import contextlib
import itertools
import multiprocessing
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fawac.monitor.blackbox import row_width
from fawac.monitor.routing import Assignment
from fawac_client import Client
from fawac_serving.store.incident import BlackBoxHeader, Incident
from fawac_serving.store.outcome import Outcome
from fawac_serving.store.robot import Robot
from fawac_serving.store.sql.store import Store
from fawac_serving.watch.alerts import KINDS
from fawac_serving.web.visit import REFRESH_HEADER
from tests.stack import Postgres
from tests.support import BALL_AT_REST, Server, fetch

ROBOTS = 10_000
INCIDENTS = 250_000
EPISODES = 100_000
OPEN_INCIDENTS = 2000
BOX_SHARE = 20  # One incident in this many has a black box, so that all fit in 256 MB.
BATCH = 5000
DAYS = 28
POLICIES = ("fawac-p", "fawac-m")
REFRESH_SECONDS = 2.0  # As in console.js.
PAIRS = 40  # Of rounds, without and with the consoles. In a round, each is refreshed once.
WARM_UP_SECONDS = 8.0
PAUSE_SECONDS = 0.2  # Before a round, so that the last page is done.
REPEATS = 5
SPAWN = multiprocessing.get_context("spawn")


def fill_incidents(store: Store, rng: np.random.Generator) -> None:
    names = [f"observation[{at}]" for at in range(8)]
    header = BlackBoxHeader(
        step=100,
        policy_version="1",
        kappa=12,
        cost_limit=20,
        observation_names=names,
        action_names=["x", "y"],
    )
    rows = rng.random((150, row_width(8, 2, 0)), np.float32)
    rows[:, 0] = range(150)
    now = time.time()
    for first in range(0, INCIDENTS, BATCH):
        batch = []
        for number in range(first, first + BATCH):
            fired_at = now - DAYS * 86_400 * (1 - number / INCIDENTS)
            is_open = number >= INCIDENTS - OPEN_INCIDENTS
            incident = Incident(
                id=f"{number:012x}",
                kind=KINDS[rng.integers(7)],
                policy=POLICIES[number % 2],
                robot_id=f"robot-{rng.integers(ROBOTS)}",
                episode_id=f"{number:032x}",
                message="V_c has stayed at 15.2 or more; the threshold is 12.7.",
                fired_at=fired_at,
                resolved_at=None if is_open else fired_at + 5,
                ending="" if is_open else ("recovered", "ended")[number % 2],
            )
            batch.append(incident)
        boxes = {each.id: (header, rows.tobytes()) for each in batch[::BOX_SHARE]}
        store.incidents.save(batch, boxes, "filled")


def fill(database: str) -> None:
    store = Store(database)
    rng = np.random.default_rng(0)
    fill_incidents(store, rng)
    now = time.time()
    states = ["missing" if number % 50 == 0 else "running" for number in range(ROBOTS)]
    robots = [
        Robot(f"robot-{n}", state, now, policy=POLICIES[n % 2], version="1")
        for n, state in enumerate(states)
    ]
    store.robots.save(robots, "filled")

    assignment = Assignment(POLICIES[0], "1")
    for first in range(0, EPISODES, BATCH):
        numbers = range(first, first + BATCH)
        store.finish_all(
            [
                Outcome(f"robot-{n % ROBOTS}", str(n), assignment, "finished", 600, 12, 200)
                for n in numbers
            ]
        )
    names = ("steps", "infeasible", "alerts", "episodes", "cost:", "over:", "safe", "reward")
    amounts = {(policy, "1", name): 100.0 for policy in POLICIES for name in names}
    for age in (*range(0, 3600, 60), *range(3600, 7 * 86_400, 3600)):
        store.trends.add(amounts, now - age)
    store.close()


def keep_open(database: str) -> None:
    """Renew the made-up open incidents as their replica would, or the server would end them."""
    store = Store(database)
    while True:
        store.incidents.heartbeat("filled")
        time.sleep(5)


def pages() -> dict[str, str]:
    middle = time.time() - DAYS * 86_400 / 2
    day = time.strftime("%Y-%m-%d", time.gmtime(middle))
    on_that_day = f"since={day}T00:00&until={day}T23:59"
    return {
        "fleet": "/",
        "fleet, a search": "/?search=robot-77",
        "fleet, its last page and a week's trends": f"/?page={ROBOTS // 25}&range=week",
        "robot": "/robots/robot-77",
        "incidents": "/incidents",
        "incidents, one robot's": "/incidents?robot=robot-77",
        "incidents, of one kind on one day": f"/incidents?kind=silent&{on_that_day}",
        "incidents, far back": f"/incidents?before={middle}&before_id=0",
        "incidents, a filter that none match": "/incidents?kind=silent&state=lost",
        "incident": f"/incidents/{INCIDENTS - BOX_SHARE:012x}",
        "policies": "/policies",
        "experiments": "/experiments",
        "silences": "/silences",
    }


def seconds_to_fetch(url: str) -> float:
    began = time.perf_counter()
    fetch(url)
    return time.perf_counter() - began


def play_consoles(url: str, are_open: threading.Event) -> None:
    """Refresh each console's page in turn, whenever `are_open` is set."""
    paths = ["/", "/", "/", "/?search=robot-77", "/incidents", "/incidents?state=open"]
    paths += [pages()[name] for name in ("robot", "incident", "policies", "experiments")]
    for path in itertools.cycle(paths):
        are_open.wait()
        due = time.perf_counter() + REFRESH_SECONDS / len(paths)
        fetch(url + path, {REFRESH_HEADER: "1"})
        time.sleep(max(due - time.perf_counter(), 0))


def latencies(client: Client, seconds: float) -> list[float]:
    found = []
    due = time.perf_counter() + seconds
    while (began := time.perf_counter()) < due:
        client.act(BALL_AT_REST, 0, 0)
        found.append(time.perf_counter() - began)
    return found


def compare_latency(server: Server) -> None:
    are_open = SPAWN.Event()
    consoles = SPAWN.Process(target=play_consoles, args=(server.url, are_open), daemon=True)
    consoles.start()
    rounds: dict[bool, list[list[float]]] = {False: [], True: []}
    with Client(server.address, robot_id="timed", stream=False, deadline=5) as client:
        latencies(client, WARM_UP_SECONDS)
        for is_open in (False, True) * PAIRS:
            (are_open.set if is_open else are_open.clear)()
            latencies(client, PAUSE_SECONDS)
            rounds[is_open].append(latencies(client, REFRESH_SECONDS))
    consoles.kill()

    def p99s(pairs: Sequence[int]) -> list[float]:
        pooled = (np.concatenate([each[at] for at in pairs]) for each in rounds.values())
        return [1e3 * np.quantile(each, 0.99) for each in pooled]

    alone, beside = p99s(range(PAIRS))
    resampled = np.array(list(map(p99s, np.random.default_rng(0).choice(PAIRS, (500, PAIRS)))))
    low, high = np.quantile(resampled[:, 1] / resampled[:, 0], [0.05, 0.95])
    print(
        f"GetAction's p99: {alone:.2f} ms alone, {beside:.2f} ms with ten consoles. "
        f"The ratio is {beside / alone:.2f}, with a 90% interval of {low:.2f} to {high:.2f}."
    )


def main(kind: str = "sqlite") -> None:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        database = (
            str(folder / "fawac.db") if kind == "sqlite" else stack.enter_context(Postgres()).url
        )
        fill(database)
        replica = SPAWN.Process(target=keep_open, args=(database,))
        replica.start()
        stack.callback(replica.kill)
        splits = [f"--split={policy}=1" for policy in POLICIES]
        server = stack.enter_context(Server(folder, f"--database={database}", *splits))

        print("| page | first, ms | slowest of the next, ms |\n| --- | --- | --- |")
        for name, path in pages().items():
            first, *rest = (1e3 * seconds_to_fetch(server.url + path) for _ in range(1 + REPEATS))
            print(f"| {name} | {first:.0f} | {max(rest):.0f} |", flush=True)
        compare_latency(server)


if __name__ == "__main__":
    main(*sys.argv[1:])
