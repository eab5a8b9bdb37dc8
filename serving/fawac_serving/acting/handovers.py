"""Tells a robot that has gone to another replica from one that has gone silent.

Each replica says in the shared database which robots came to it. With no word there, or no
database, a robot is taken to be silent.
"""

import time
import uuid
from collections.abc import Iterable
from itertools import islice

from fawac.errors import StorageError
from fawac_serving.acting.episode import Episode
from fawac_serving.store.async_store import MAX_WAITING_ROWS, ROWS_AT_ONCE, AsyncStore

IDLE_SECONDS = 0.5  # Before a robot is looked for.
CLOCK_ERROR_SECONDS = 1.0  # Between replicas.
KEPT_SECONDS = 600.0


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

    async def moved_episodes(self, unheard: Iterable[Episode]) -> list[Episode]:
        """Return the episodes whose robots came to another replica since last heard here."""
        asked = {each.robot_id: (each, each.last_seen) for each in islice(unheard, ROWS_AT_ONCE)}
        if not (self._is_shared and asked):
            return []
        came = await self._store.run(
            lambda store: store.locations.arrivals_elsewhere(self._server, asked)
        )
        offset = time.time() - time.monotonic() - CLOCK_ERROR_SECONDS
        return [
            episode
            for robot, (episode, seen) in asked.items()
            if episode.last_seen == seen
            and came.get(robot, 0) > seen + offset
            and robot not in self._arrivals
        ]
