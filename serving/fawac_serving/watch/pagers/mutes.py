"""Knows which alerts operators have stopped from paging, on any replica."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from fawac_serving.store.async_store import AsyncStore
from fawac_serving.store.operator_action import HandledIncident, Silence
from fawac_serving.watch.alerts import Alert

if TYPE_CHECKING:
    from fawac_serving.store.sql.store import Store

# Even with no new action, since PostgreSQL may commit two of them out of their order.
RELOAD_SECONDS = 10.0


class Mutes:
    """A copy in memory of the silences and the handled incidents, so that no page waits for them.

    While the database is down the copy stays, and each silence still ends on time.

    Args:
        store: The database.
        repeat_seconds: For how long after its end an incident may fire again.

    Attributes:
        on_change: Is called whenever `covers` may have another answer.
    """

    def __init__(self, store: AsyncStore, repeat_seconds: float) -> None:
        self._store = store
        self._repeat_seconds = repeat_seconds
        self.on_change: Callable[[], None] = lambda: None
        self._silenced_until: dict[tuple[str, str], float] = {}  # By robot_id and kind.
        self._next_ending = math.inf
        self._handled_ids: set[str] = set()
        # Each replica has an incident of its own for a fault of a policy, or of the database.
        self._handled_faults: set[tuple[str, str]] = set()  # Their kinds and policies.
        self._latest_action = -1
        self._reload_at = 0.0
        self._syncing = asyncio.Lock()

    def covers(self, alert: Alert) -> bool:
        """Return whether this alert must page nobody."""
        robot_id = alert.robot_id
        silenced = self._silenced_until
        if alert.incident in self._handled_ids:
            return True
        if (
            not (robot_id or alert.episode_id)
            and (alert.kind, alert.policy) in self._handled_faults
        ):
            return True
        return any(
            key in silenced for key in ((robot_id, alert.kind), (robot_id, ""), ("", alert.kind))
        )

    def expire(self) -> None:
        """End the silences whose time is up."""
        now = time.time()
        if now >= self._next_ending:
            self._silenced_until = {k: end for k, end in self._silenced_until.items() if end > now}
            self._next_ending = min(self._silenced_until.values(), default=math.inf)
            self.on_change()

    async def sync(self) -> None:
        """Take up what operators have done since the last call. Raise StorageError."""
        if not self._store.in_use:
            return
        async with self._syncing:  # So that an older read never lands after a newer one.
            latest = await self._store.query(lambda store: store.actions.latest_number())
            if latest == self._latest_action and (not latest or time.monotonic() < self._reload_at):
                return
            self._take(*await self._store.query(self._read))
            self._latest_action = latest
            self._reload_at = time.monotonic() + RELOAD_SECONDS

    def _read(self, store: "Store") -> tuple[list[Silence], list[HandledIncident]]:
        ended_after = time.time() - self._repeat_seconds - RELOAD_SECONDS
        return store.actions.silences(), store.actions.handled_incidents(ended_after)

    def _take(self, silences: list[Silence], handled: list[HandledIncident]) -> None:
        before = (self._silenced_until, self._handled_ids, self._handled_faults)
        # They come in the order of their ends, so of two on one subject the later stays.
        self._silenced_until = {(each.robot_id, each.kind): each.until for each in silences}
        self._next_ending = min(self._silenced_until.values(), default=math.inf)
        self._handled_ids = {each.id for each in handled}
        self._handled_faults = {
            (each.kind, each.policy)
            for each in handled
            if each.is_open and not (each.robot_id or each.episode_id)
        }
        if before != (self._silenced_until, self._handled_ids, self._handled_faults):
            self.on_change()
