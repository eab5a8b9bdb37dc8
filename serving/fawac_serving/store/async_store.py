"""The event loop's way to the database: through threads, and never on the path of an action."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from operator import methodcaller
from typing import TYPE_CHECKING, TypeVar

from prometheus_client import Gauge

from fawac.errors import NotFoundError, StorageError
from fawac.monitor.routing import Assignment
from fawac.monitor.totals import EpisodeTotals
from fawac.v1.policy_pb2 import EndEpisodeRequest
from fawac_serving.config import DEFAULT_DATABASE
from fawac_serving.store.health import Health
from fawac_serving.store.outcome import Outcome

if TYPE_CHECKING:
    from fawac_serving.store.sql.store import Store

T = TypeVar("T")
THREADS = 12  # One for each background task, so that a locked table holds up only its own.
QUERY_THREADS = 2  # Of those, for work that may be slow in a sound database.
MAX_WAITING_ROWS = 20_000
ROWS_AT_ONCE = 1000
CALL_TIMEOUT_SECONDS = 5.0
# For an outcome, once the database is known to fail. It is short, since a robot waits for it.
OUTAGE_TIMEOUT_SECONDS = 0.25
# When outcomes come faster than commits, they gather for this long: a commit costs fifty rows.
GATHERING_SECONDS = 0.1


async def _with_timeout(seconds: float, work: Awaitable[T]) -> T:
    try:
        return await asyncio.wait_for(work, seconds)
    except asyncio.TimeoutError:
        raise StorageError(f"The database gave no answer within {seconds:g} s.") from None


class AsyncStore:
    """Runs the `Store`'s blocking methods in threads, and tracks the database's health.

    It opens the database on first need, so a server that stores nothing creates no file.

    Args:
        location: A file or a URL; by default, fawac.db.
        is_up: The gauge of the database's health.
    """

    def __init__(self, location: str | None, is_up: Gauge) -> None:
        self._location = location
        self.health = Health(is_up)
        self._store: Store | None = None
        self._opening = asyncio.Lock()
        self._threads = ThreadPoolExecutor(THREADS, "database")
        self._query_slots = asyncio.Semaphore(QUERY_THREADS)
        self._unfinished: dict[tuple[str, str], Outcome] = {}  # By robot_id and episode_id.
        self._finished: list[tuple[Outcome, asyncio.Future[bool]]] = []
        self._committer: asyncio.Task[None] | None = None

    @property
    def in_use(self) -> bool:
        """Whether there is a database to read."""
        return bool(self._location or self._store) or DEFAULT_DATABASE.exists()

    @property
    def is_remote(self) -> bool:
        """Whether the open database is PostgreSQL, and so may be down for a while."""
        return self._store is not None and not self._store.is_local

    async def _open(self) -> "Store":
        def load() -> "Store":
            from fawac_serving.store.sql.store import Store

            return Store(self._location or str(DEFAULT_DATABASE))

        async with self._opening:
            self._store = self._store or await asyncio.to_thread(load)
        return self._store

    async def warm_up(self) -> None:
        """Load the database's code before robots come: later, that would stall their actions."""
        from fawac_serving.store.sql.store import warm_up

        if not self.in_use:
            await asyncio.to_thread(warm_up)

    async def prepare(self) -> None:
        """Open the database at the start, with no time limit, since an upgrade may be slow."""
        if not self.in_use:
            return
        store = await self._open()
        try:
            await asyncio.to_thread(store.probe if store.is_local else store.upgrade)
        except StorageError as error:
            if not store.is_local:
                self.health.record_failure(error)
            raise

    async def run(self, work: Callable[["Store"], T]) -> T:
        """Run work on the database. If it fails or hangs, note an outage and raise StorageError."""
        store = self._store or await self._open()
        done = asyncio.get_running_loop().run_in_executor(self._threads, work, store)
        try:
            return await _with_timeout(CALL_TIMEOUT_SECONDS, done)
        except StorageError as error:
            self.health.record_failure(error)
            raise

    async def query(self, work: Callable[["Store"], T]) -> T:
        """Run work that may be slow in a sound database, such as a listing or a clean-up.

        Unlike with `run`, a failure is no sign of an outage, and only a few threads are taken.

        Raises:
            StorageError: It failed, or took too long.
        """
        store = self._store or await self._open()

        def release(done: asyncio.Future[T]) -> None:
            self._query_slots.release()
            if not done.cancelled():
                done.exception()  # Or asyncio would log one that nobody waited for.

        async def in_a_thread() -> T:
            await self._query_slots.acquire()
            done = asyncio.get_running_loop().run_in_executor(self._threads, work, store)
            done.add_done_callback(release)
            # The thread cannot be stopped, so it keeps its slot after the caller has given up.
            return await asyncio.shield(done)

        return await _with_timeout(CALL_TIMEOUT_SECONDS, in_a_thread())

    async def probe(self) -> None:
        """Check that every table can be written. Only that ends an outage."""
        if self.in_use:
            await self.run(methodcaller("probe"))
            self.health.record_success()

    def enqueue(self, outcome: Outcome) -> None:
        """Queue the state of an episode that has no final outcome yet, for `flush`."""
        key = (outcome.robot_id, outcome.episode_id)
        if key in self._unfinished or len(self._unfinished) < MAX_WAITING_ROWS:
            self._unfinished[key] = outcome

    async def flush(self) -> None:
        """Write the queued states. Those that fail are kept for the next time."""
        for _ in range(0, len(self._unfinished), ROWS_AT_ONCE):
            keys = list(islice(self._unfinished, ROWS_AT_ONCE))
            batch = {key: self._unfinished.pop(key) for key in keys}
            try:
                if batch:
                    await self.run(methodcaller("save_unfinished", list(batch.values())))
            except (StorageError, asyncio.CancelledError):
                for key in batch.keys() - self._unfinished.keys():  # Unless a newer state waits.
                    self.enqueue(batch[key])
                raise

    async def finish(self, request: EndEpisodeRequest, known: Outcome | None) -> bool:
        """Store an outcome, and return whether it had been stored before.

        Args:
            request: The robot's report of it.
            known: This server's own view, if it followed the episode.

        Raises:
            NotFoundError: Neither this server nor the request knows its assignment.
            StorageError: The database failed.
        """
        ids = (request.robot_id, request.episode_id)
        outcome = known
        seconds = OUTAGE_TIMEOUT_SECONDS if self.health.is_failing else 2 * CALL_TIMEOUT_SECONDS
        if outcome is None and (assignment := Assignment.decode(request.assignment, *ids)):
            outcome = Outcome.of(*ids, assignment, EpisodeTotals(), "running").finished(request)
        if outcome is not None:
            is_new = await _with_timeout(seconds, self._commit(outcome))
            return not is_new

        # It cannot be stored without its assignment, but it may have been stored before.
        if self.in_use and await _with_timeout(
            seconds, self.run(methodcaller("is_finished", *ids))
        ):
            return True
        raise NotFoundError(
            "This server never saw that episode. Send the assignment that came with its actions."
        )

    def _commit(self, outcome: Outcome) -> asyncio.Future[bool]:
        """Queue an outcome for the next commit, and return the future of whether it was new."""
        if len(self._finished) >= MAX_WAITING_ROWS:
            raise StorageError("Too many outcomes await the database.")
        is_new: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._finished.append((outcome, is_new))
        if self._committer is None or self._committer.done():
            self._committer = asyncio.create_task(self._commit_all())
        return is_new

    async def _commit_all(self) -> None:
        while self._finished:
            waiting = self._finished[:ROWS_AT_ONCE]
            self._finished = self._finished[ROWS_AT_ONCE:]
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
            if 0 < len(self._finished) < ROWS_AT_ONCE:
                await asyncio.sleep(GATHERING_SECONDS)

    def close(self) -> None:
        """Drop the work that waits, and close the connections."""
        self._threads.shutdown(wait=False, cancel_futures=True)
        if self._store:
            self._store.close()
