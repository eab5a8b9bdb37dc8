"""Hands each alert to the log, metrics, watchers, database and pagers, and waits for none."""

import asyncio
import logging
import time
import uuid
from collections.abc import AsyncGenerator, Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar

from fawac.errors import OverloadedError
from fawac.monitor import settings
from fawac_serving.store.incident import Incident
from fawac_serving.watch.incidents import Incidents
from fawac_serving.watch.metrics import Metrics

SILENT = "silent"
ARM_STOPPED = "arm_stopped"
SAMPLE_RATIO = "sample_ratio"
DATABASE_DOWN = "database_down"
POLICY_MISSING = "policy_missing"
POLICY_OVER_LIMIT = "policy_over_limit"
OUTDATED_POLICY = "outdated_policy"
DUPLICATE_ID = "duplicate_id"
DRIFT = "drift"
KINDS = (
    *settings.KINDS,
    SILENT,
    ARM_STOPPED,
    SAMPLE_RATIO,
    DATABASE_DOWN,
    POLICY_MISSING,
    POLICY_OVER_LIMIT,
    OUTDATED_POLICY,
    DUPLICATE_ID,
    DRIFT,
)
TICKETS = (SAMPLE_RATIO, DRIFT)  # These can wait for the morning, and page nobody.
# The fields that an alert and its incident have in common.
SHARED_FIELDS = ("kind", "policy", "robot_id", "episode_id", "message")
MAX_WATCHERS = 32
WATCHER_BACKLOG = 10_000

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Alert:
    """An alert as it fires or, with `firing` false, resolves. `incident` is its id."""

    is_urgent: ClassVar[bool] = False  # Whether it must not wait behind its robot's other alerts.

    kind: str
    policy: str
    message: str
    robot_id: str = ""
    episode_id: str = ""
    firing: bool = True
    unix_time: float = field(default_factory=time.time)
    incident: str = field(default_factory=lambda: uuid.uuid4().hex[:12])

    @property
    def key(self) -> tuple[str, ...]:
        """What two alerts share if they are the same one. Only one of them can be open."""
        return self.kind, self.policy, self.robot_id, self.episode_id


@dataclass
class Links:
    """Makes the links in pages. `base` is the live page's address, as people reach it."""

    base: str

    def incident(self, alert: Alert) -> str:
        """Return the address of an alert's incident."""
        return f"{self.base.rstrip('/')}/incidents/{alert.incident}"


class Alerts:
    """The open alerts.

    Args:
        metrics: Where they are counted.
        forward: Is given each change, for the pagers.
        incidents: Keeps them in the database.
    """

    def __init__(
        self,
        metrics: Metrics,
        forward: Callable[[Alert], None] | None = None,
        incidents: Incidents | None = None,
    ) -> None:
        self.open: dict[tuple[str, ...], Alert] = {}
        self._metrics = metrics
        self._forward = forward
        self.incidents = incidents
        self._open_incidents: dict[str, Incident] = {}
        self._watchers: set[asyncio.Queue[Alert]] = set()

    def fire(self, alert: Alert) -> Incident | None:
        """Raise an alert and return its incident, or None if it is firing already."""
        if alert.key in self.open:
            return None
        self.open[alert.key] = alert
        self._metrics.alerts.labels(alert.policy, alert.kind).inc()
        self._metrics.open_alerts.labels(alert.policy, alert.kind).inc()

        shared = {name: getattr(alert, name) for name in SHARED_FIELDS}
        incident = Incident(id=alert.incident, fired_at=alert.unix_time, **shared)
        self._open_incidents[incident.id] = incident
        if self.incidents:
            self.incidents.enqueue(incident)
        self._publish(alert)
        return incident

    def resolve(self, alert: Alert, why: str, age: float = 0.0) -> None:
        """End an alert, dated `age` seconds ago, if it is firing."""
        if fired := self.open.pop(alert.key, None):
            self._metrics.open_alerts.labels(alert.policy, alert.kind).dec()
            incident = self._open_incidents.pop(fired.incident)
            moment = time.time() - age
            incident.resolved_at = moment
            incident.resolution = why
            if self.incidents:
                self.incidents.enqueue(incident)
            self._publish(replace(fired, firing=False, message=why, unix_time=moment))

    def announce_resolved(self, incident: Incident) -> None:
        """Publish the end of another server's alert, unless this one has raised it again."""
        shared = {name: getattr(incident, name) for name in SHARED_FIELDS}
        alert = replace(
            Alert(**shared), message=incident.resolution, firing=False, incident=incident.id
        )
        if alert.key not in self.open:
            self._publish(alert)

    def _publish(self, alert: Alert) -> None:
        log.log(
            logging.WARNING if alert.firing else logging.INFO,
            "Alert %s %s: policy=%s robot=%r episode=%r incident=%s. %s",
            alert.kind,
            "firing" if alert.firing else "resolved",
            alert.policy,
            alert.robot_id,
            alert.episode_id,
            alert.incident,
            alert.message,
        )
        for watcher in list(self._watchers):
            if watcher.full():
                self._watchers.discard(watcher)
            else:
                watcher.put_nowait(alert)
        if self._forward:
            self._forward(alert)

    async def watch(self, only_open: bool) -> AsyncGenerator[Alert, None]:
        """Yield the open alerts and, unless `only_open`, each later change.

        Raises:
            OverloadedError: There are too many watchers, or this one fell too far behind.
        """
        if len(self._watchers) >= MAX_WATCHERS:
            raise OverloadedError(f"{MAX_WATCHERS} watchers are connected already. Close one.")
        queue: asyncio.Queue[Alert] = asyncio.Queue(WATCHER_BACKLOG)
        self._watchers.add(queue)
        try:
            for alert in list(self.open.values()):
                yield alert
            while not only_open:
                if queue not in self._watchers:
                    raise OverloadedError("This watcher fell too far behind. Connect again.")
                yield await queue.get()
        finally:
            self._watchers.discard(queue)
