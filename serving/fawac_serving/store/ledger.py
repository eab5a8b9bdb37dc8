"""The event loop's way to the database: through threads, and never on the path of an action."""

import asyncio
import logging
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from operator import methodcaller
from typing import TYPE_CHECKING, TypeVar

from prometheus_client import Gauge

from fawac.errors import NotFoundError, StorageError
from fawac.pilot.routing import Assignment
from fawac.pilot.tally import Tally
from fawac.v1.policy_pb2 import EndEpisodeRequest
from fawac_serving.config import DEFAULT_DATABASE
from fawac_serving.store.outcome import Outcome

if TYPE_CHECKING:
    from fawac_serving.store.store import Store

T = TypeVar("T")
MOST_WAITING_NOTES = 20_000
# When outcomes come faster than commits, they gather for this long: a commit costs fifty rows.
GATHERING_SECONDS = 0.1

log = logging.getLogger(__name__)


class Ledger:
    """Opens the database on first need, so a server that stores nothing creates no file."""

    def __init__(self, location: str | None, is_up: Gauge) -> None:
        self._given, self._is_up = location, is_up
        self._store: Store | None = None
        self._opening = threading.Lock()
        self._threads = ThreadPoolExecutor(3, "database")
        self._notes: dict[tuple[str, str], Outcome] = {}
        self._finished: list[tuple[Outcome, asyncio.Future[bool]]] = []
        self._committer: asyncio.Task[None] | None = None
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
            outcome = Outcome.of(*ids, assignment, Tally(), "running").finished(request)
        if outcome is not None:
            return not await self._commit(outcome)
        if self.in_use and await self.run(lambda store: store.is_finished(*ids)):
            return True
        raise NotFoundError(
            "This server never saw that episode. Send the assignment that came with its actions."
        )

    def _commit(self, outcome: Outcome) -> asyncio.Future[bool]:
        if len(self._finished) >= MOST_WAITING_NOTES:
            raise StorageError("Too many outcomes await the database.")
        is_new: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._finished.append((outcome, is_new))
        if self._committer is None or self._committer.done():
            self._committer = asyncio.create_task(self._commit_all())
        return is_new

    async def _commit_all(self) -> None:
        while self._finished:
            waiting, self._finished = self._finished, []
            outcomes = [outcome for outcome, _ in waiting]
            results: Sequence[bool | Exception]
            try:
                results = await self.run(methodcaller("finish_all", outcomes))
            except Exception as error:  # Its callers would otherwise wait for ever.
                results = [error] * len(waiting)
            for (_, is_new), result in zip(waiting, results, strict=True):
                if is_new.cancelled():
                    continue
                if isinstance(result, Exception):
                    is_new.set_exception(result)
                else:
                    is_new.set_result(result)
            if self._finished:
                await asyncio.sleep(GATHERING_SECONDS)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        if self._store:
            self._store.close()
