"""The event loop's way to the database: through threads, and never on the path of an action."""

import asyncio
import logging
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, TypeVar

from prometheus_client import Gauge

from fawac.errors import NotFoundError, StorageError
from fawac.pilot.routing import Assignment
from fawac.v1.policy_pb2 import EndEpisodeRequest
from fawac_serving.config import DEFAULT_DATABASE
from fawac_serving.store.outcome import Outcome

if TYPE_CHECKING:
    from fawac_serving.store.store import Store

T = TypeVar("T")
MOST_WAITING_NOTES = 20_000

log = logging.getLogger(__name__)


class Ledger:
    """Opens the database on first need, so a server that stores nothing creates no file."""

    def __init__(self, location: str | None, is_up: Gauge) -> None:
        self._given, self._is_up = location, is_up
        self._store: Store | None = None
        self._opening = threading.Lock()
        self._threads = ThreadPoolExecutor(3, "database")
        self._notes: dict[tuple[str, str], Outcome] = {}
        self._reachable = True

    @property
    def in_use(self) -> bool:
        return bool(self._given or self._store) or DEFAULT_DATABASE.exists()

    @property
    def is_remote(self) -> bool:
        return self._store is not None and not self._store.is_local

    async def run(self, work: Callable[["Store"], T]) -> T:
        def in_thread() -> T:
            with self._opening:
                if self._store is None:
                    from fawac_serving.store.store import Store

                    self._store = Store(self._given or str(DEFAULT_DATABASE))
            return work(self._store)

        try:
            result = await asyncio.get_running_loop().run_in_executor(self._threads, in_thread)
        except StorageError as error:
            if self._reachable:
                log.error("%s Outcome reports will fail until it is back.", error)
            self._set_reachable(False)
            raise
        if not self._reachable:
            log.info("The database is back.")
        self._set_reachable(True)
        return result

    def _set_reachable(self, reachable: bool) -> None:
        self._reachable = reachable
        self._is_up.set(reachable)

    def note(self, outcome: Outcome) -> None:
        key = (outcome.robot_id, outcome.episode_id)
        if key in self._notes or len(self._notes) < MOST_WAITING_NOTES:
            self._notes[key] = outcome

    async def flush(self) -> None:
        notes, self._notes = self._notes, {}
        try:
            if notes:
                await self.run(lambda store: store.note(list(notes.values())))
        except StorageError:
            newer, self._notes = self._notes, notes
            for outcome in newer.values():
                self.note(outcome)
            raise

    async def finish(self, request: EndEpisodeRequest, known: Outcome | None) -> bool:
        """Stores an outcome, and says whether it is a duplicate. `known` is this server's view."""
        ids = (request.robot_id, request.episode_id)
        outcome = known
        if outcome is None and (assignment := Assignment.decode(request.assignment, *ids)):
            outcome = Outcome(*ids, assignment).finished(request)
        if outcome is not None:
            return not await self.run(lambda store: store.finish(outcome))
        if self.in_use and await self.run(lambda store: store.is_finished(*ids)):
            return True
        raise NotFoundError(
            "This server never saw that episode. Send the assignment that came with its actions."
        )

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        if self._store:
            self._store.close()
