"""Queues each incident, with its black box, and writes them to the database in the background."""

import asyncio
import logging
import math
import re
import time
import uuid
from itertools import islice

from fawac.errors import NotFoundError
from fawac_serving.config import ServeConfig
from fawac_serving.store.async_store import ROWS_AT_ONCE, AsyncStore
from fawac_serving.store.incident import BlackBoxHeader, Incident, IncidentFilter

MAX_WAITING = 20_000
MAX_WAITING_BYTES = 64 * 2**20
MAX_LISTED = 1000
# A server renews its open incidents this often. Those that miss a few are resolved by another.
HEARTBEAT_SECONDS = 2.0
ORPHAN_SECONDS = 15.0
REREAD_SECONDS = 7.0  # For the slowest commit, and for replicas whose clocks differ.
MAX_REREAD = 10_000  # After a storm, a read of all would time out, and be tried again for ever.
PRUNING_SECONDS = 600.0
PRUNING_SHARE = 0.05  # Also prune after writing this share of the bound.
ESTIMATED_ROW_BYTES = 1000  # An incident with its header, but without its black box.

log = logging.getLogger(__name__)


class Incidents:
    """The incidents that await the database, in bounded memory, and the reading of all others."""

    def __init__(self, config: ServeConfig, store: AsyncStore) -> None:
        self._seconds = config.incident_days * 86_400
        self._max_bytes = config.incident_megabytes * 1e6
        self._store = store
        self._server = uuid.uuid4().hex
        self._waiting: dict[str, Incident] = {}
        self._boxes: dict[str, tuple[BlackBoxHeader, bytes]] = {}
        self._box_bytes = 0
        self._written_bytes = 0  # Since the last pruning.
        self._writing = asyncio.Lock()
        self._is_full = False
        self._read_until = time.time() - config.repeat_seconds
        self._pruned_at = -math.inf
        self._heartbeat_at = -math.inf
        self._heartbeats_since = -math.inf  # The start of the present unbroken run of them.

    def enqueue(self, incident: Incident) -> None:
        """Queue an incident to be written. Call it after each change."""
        if incident.id in self._waiting or len(self._waiting) < MAX_WAITING:
            self._waiting[incident.id] = incident
        elif not self._is_full:
            self._is_full = True
            log.error("%d incidents await the database. Later ones are lost.", MAX_WAITING)

    def attach(self, incident: Incident, header: BlackBoxHeader, box: bytes) -> None:
        """Queue an incident's black box, in place of any earlier one."""
        self.enqueue(incident)
        if incident.id in self._waiting and self._box_bytes < MAX_WAITING_BYTES:
            _, replaced_box = self._boxes.get(incident.id, (header, b""))
            self._box_bytes += len(box) - len(replaced_box)
            self._boxes[incident.id] = header, box

    async def flush(self) -> None:
        """Write what is queued. What fails is kept for the next time."""
        async with self._writing:  # So that an older state never lands on a newer.
            for _ in range(0, len(self._waiting), ROWS_AT_ONCE):
                await self._write(list(islice(self._waiting, ROWS_AT_ONCE)))

    async def _write(self, keys: list[str]) -> None:
        changed = [self._waiting.pop(key) for key in keys]
        # Copies, since a repeat may change one while another thread reads it.
        copies = [incident.model_copy() for incident in changed]
        boxes = {key: self._boxes.pop(key) for key in keys if key in self._boxes}
        size = sum(len(box) for _, box in boxes.values())
        self._box_bytes -= size
        try:
            await self._store.run(lambda store: store.incidents.save(copies, boxes, self._server))
        except BaseException:  # Queue them again, but keep any black box that came meanwhile.
            for incident in changed:
                if incident.id in boxes and incident.id not in self._boxes:
                    self.attach(incident, *boxes[incident.id])
                self.enqueue(incident)
            raise
        self._is_full = False
        self._written_bytes += size + ESTIMATED_ROW_BYTES * len(changed)

    async def prune(self) -> None:
        """Delete the incidents that are past the age or the size, if that is due."""
        now = time.monotonic()
        is_due = now > self._pruned_at + PRUNING_SECONDS
        has_grown = self._written_bytes > PRUNING_SHARE * self._max_bytes
        if self._store.in_use and (is_due or has_grown):
            # Beforehand, since one that outlasts the wait for it still runs to its end.
            self._pruned_at = now
            self._written_bytes = 0
            bounds = (self._seconds, self._max_bytes)
            await self._store.query(lambda store: store.incidents.prune(*bounds))

    async def heartbeat(self) -> list[Incident]:
        """Renew this server's open incidents; resolve and return those of servers that are gone."""
        if not self._store.in_use:
            return []
        now = time.monotonic()
        await self._store.run(lambda store: store.incidents.heartbeat(self._server))

        # After a start or an outage, the other servers get time to renew theirs.
        if now > self._heartbeat_at + ORPHAN_SECONDS / 2:
            self._heartbeats_since = now
        self._heartbeat_at = now
        if now < self._heartbeats_since + 2 * HEARTBEAT_SECONDS:
            return []
        return await self._store.run(lambda store: store.incidents.resolve_orphans(ORPHAN_SECONDS))

    async def changed_elsewhere(self) -> list[Incident]:
        """Return those that other servers have changed since the last call, or lately."""
        if not self._store.in_use:
            return []
        now = time.time()
        since = self._read_until - REREAD_SECONDS
        found = await self._store.query(
            lambda store: store.incidents.changed_elsewhere(self._server, since, MAX_REREAD)
        )
        self._read_until = now
        return found

    async def listing(
        self, robot_id: str, only_open: bool, most: int, kind: str = ""
    ) -> list[Incident]:
        """Return the newest, at most `most` or 1,000. An empty id or kind rules none out."""
        await self.flush()
        if not self._store.in_use or "\0" in robot_id + kind:
            return []
        most = min(most or MAX_LISTED, MAX_LISTED)
        wanted = IncidentFilter(robot_id, kind, state="open" if only_open else "")
        return await self._store.query(lambda store: store.incidents.matching(wanted, most))

    async def count_by_kind(self) -> tuple[dict[str, int], dict[str, int]]:
        """Return how many there are of each kind, and how many of those are false alarms."""
        await self.flush()
        if not self._store.in_use:
            return {}, {}
        return await self._store.query(lambda store: store.incidents.count_by_kind())

    async def get(self, incident_id: str) -> Incident:
        """Return an incident with its black box, or raise NotFoundError."""
        await self.flush()
        key = incident_id.strip().lower()
        may_exist = self._store.in_use and re.fullmatch("[0-9a-f]{1,32}", key)
        if may_exist and (found := await self._store.query(lambda store: store.incidents.get(key))):
            return found
        raise NotFoundError(f"There is no incident {key[:40]!r}. `fawac incidents` lists them.")
