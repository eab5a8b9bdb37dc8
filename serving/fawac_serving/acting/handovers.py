"""Tells a robot that has gone to another replica from one that has gone silent.

Each replica writes in the shared database which robots came to it. With no entry there, or no
database, a robot is taken to be silent.
"""

import time
import uuid
from collections.abc import Iterable
from itertools import islice

from fawac.errors import StorageError
from fawac_serving.acting.episode import Episode
from fawac_serving.store.async_store import MAX_WAITING_ROWS, ROWS_AT_ONCE, AsyncStore

IDLE_SECONDS = 0.5  # After this long without a call, a robot is looked for on other replicas.
CLOCK_ERROR_SECONDS = 1.0  # How far two replicas' clocks may differ.
KEPT_SECONDS = 600.0  # How long the database keeps an arrival.


class Handovers:
    """This replica's record of the robots that came to it.

    Args:
        store: The database.
        is_shared: Whether other replicas may use it. If not, nothing is written.
    """

    def __init__(self, store: AsyncStore, is_shared: bool) -> None:
        self._store = store
        self._is_shared = is_shared
        self._server = uuid.uuid4().hex
        self._arrivals: dict[str, float] = {}
        self._pruned_at = time.monotonic()

    def claim(self, robot_id: str) -> None:
        """Note that a robot has come here."""
        if self._is_shared and robot_id and len(self._arrivals) < MAX_WAITING_ROWS:
            self._arrivals[robot_id] = time.time()

    async def flush(self) -> None:
        """Write the latest arrivals, and now and then delete old ones."""
        for _ in range(0, len(self._arrivals), ROWS_AT_ONCE):
            await self._save(list(islice(self._arrivals, ROWS_AT_ONCE)))
        if self._is_shared and time.monotonic() > self._pruned_at + KEPT_SECONDS:
            self._pruned_at = time.monotonic()
            await self._store.run(lambda store: store.locations.prune(KEPT_SECONDS))

    async def _save(self, robots: list[str]) -> None:
        arrivals = {robot: self._arrivals.pop(robot) for robot in robots}
        try:
            await self._store.run(lambda store: store.locations.save(self._server, arrivals))
        except StorageError:
            self._arrivals = arrivals | self._arrivals
            raise

    async def moved_episodes(self, idle: Iterable[Episode]) -> list[Episode]:
        """Return the idle episodes whose robots reached another replica after their last call."""
        by_robot = {each.robot_id: (each, each.last_seen) for each in islice(idle, ROWS_AT_ONCE)}
        if not (self._is_shared and by_robot):
            return []
        arrivals = await self._store.run(
            lambda store: store.locations.arrivals_elsewhere(self._server, by_robot)
        )

        # From monotonic time to the earliest Unix time that another replica may have read then.
        offset = time.time() - time.monotonic() - CLOCK_ERROR_SECONDS
        moved = []
        for robot_id, (episode, last_seen) in by_robot.items():
            arrived_elsewhere = arrivals.get(robot_id, 0) > last_seen + offset
            is_back = episode.last_seen != last_seen or robot_id in self._arrivals
            if arrived_elsewhere and not is_back:
                moved.append(episode)
        return moved
