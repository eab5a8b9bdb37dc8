"""The guardrail over a long experiment: python -m benchmarks.guardrail [EPISODES]

Episodes are put straight into a real server's database, SQLite and then PostgreSQL. At each size,
more come at 500 a second, and last come ten of an arm that is far over its limit.
"""

import contextlib
import itertools
import re
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import sqlalchemy as sa

from fawac_client.admin import AdminClient
from fawac_serving.store.sql.database import engine_for
from tests.stack import Postgres
from tests.support import Server, eventually, mirror_bundle

ROBOTS, BACKLOG, RATE, SECONDS = 10_000, 10_000, 500, 15
UNSAFE_ARMS = {"x": 100, "y": 10, "z": 1}  # Each comes at 1/n of the episodes.
INSERT = sa.text(f"""
    INSERT INTO episodes (experiment, robot_id, episode_id, policy, policy_version, epoch, share,
        status, reward, cost, steps, infeasible_steps, out_of_distribution_steps, shielded_steps,
        first_seen, last_seen)
    WITH RECURSIVE n(i) AS (
        SELECT CAST(:first AS integer) UNION ALL SELECT i + 1 FROM n WHERE i < :last)
    SELECT 'long', :arm || (i % {ROBOTS // 2}), CAST(i AS text), :arm, :version, 0, 0.5,
        'finished', 400 + i % 199, :cost + i % 7, 200, 0, 0, 0, :now, :now
    FROM n
""")
OLDEST_UNCOUNTED = sa.text("""
    SELECT min(first_seen) FROM episodes
    WHERE experiment = 'long' AND counted <> status AND experiment <> ''
""")


class History:
    def __init__(self, database: str, versions: dict[str, str]) -> None:
        self._engine, self._versions, self.size = engine_for(database), versions, 0

    def add(self, arms: str, each: int, cost: float = 0) -> None:
        with self._engine.begin() as connection:
            for arm in arms:
                span = {"first": self.size, "last": self.size + each - 1, "now": time.time()}
                own = {"arm": arm, "version": self._versions[arm], "cost": cost}
                connection.execute(INSERT, span | own)
                self.size += each

    def lag(self) -> float:
        with self._engine.connect() as connection:
            oldest = connection.scalar(OLDEST_UNCOUNTED)
        return time.time() - oldest if oldest else 0.0

    def grow_to(self, size: int) -> None:
        while self.size < size:
            self.add("ab", min(BACKLOG, size - self.size + 1) // 2)
            eventually(lambda: self.lag() < 2, seconds=120)
            print(f"\r{self.size:,}", end="\r", file=sys.stderr, flush=True)
        eventually(lambda: not self.lag(), seconds=120)

    def longest_lag(self) -> float:
        lags = []
        for _ in range(10 * SECONDS):
            self.add("ab", RATE // 20)
            time.sleep(0.1)
            lags.append(self.lag())
        return max(lags)


def measure(title: str, database: str, folder: Path, most: int) -> None:
    arms = {"a": 1, "b": 1} | dict.fromkeys(UNSAFE_ARMS, 1e-6)
    bundles = [mirror_bundle(folder / arm, episode_steps=200) for arm in arms]
    weights = ", ".join(itertools.starmap("{} = {}".format, arms.items()))
    config = f'database = "{database}"\n[experiment]\nname = "long"\narms = {{ {weights} }}\n'
    with Server(folder, *bundles, config=config) as server, AdminClient(server.address) as admin:
        history = History(database, admin.reload())
        for arm, part in UNSAFE_ARMS.items():
            history.grow_to(size := most // part)
            lag, started = history.longest_lag(), time.monotonic()
            history.add(arm, 10, cost=300)
            eventually(partial(server.metric, "fawac_alerts_total", kind="arm_stopped", policy=arm))
            stopped = time.monotonic()
            admin.report_json()
            reported = time.monotonic()
            status = Path(f"/proc/{server.process.pid}/status").read_text()
            peak = int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) // 1024
            times = " | ".join(f"{x:.2f} s" for x in (lag, stopped - started, reported - stopped))
            print(f"| {title} | {size:,} | {peak} MiB | {times} |", flush=True)


def main(most: int) -> None:
    print("| database | episodes | peak memory | longest wait | to stop an arm | a report |")
    print("| --- " * 6 + "|")
    for title in ("SQLite", "PostgreSQL"):
        with contextlib.ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            is_local = title == "SQLite"
            database = str(folder / "fawac.db") if is_local else stack.enter_context(Postgres()).url
            measure(title, database, folder, most)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5_000_000)
