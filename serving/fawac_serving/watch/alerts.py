"""Hands each alert to the log, metrics, watchers, database and pagers, and waits for none."""

import asyncio
import logging
import time
import uuid
from collections import Counter
from collections.abc import AsyncGenerator, Callable
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import ClassVar

from fawac.errors import OverloadedError
from fawac.monitor import settings
from fawac.monitor.settings import Peak
from fawac_serving.store.incident import Ending, Incident
from fawac_serving.watch.incidents import Incidents
from fawac_serving.watch.metrics import Metrics
from fawac_serving.watch.repeats import RecentIncidents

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
SEPARATED_AT_ONCE = 100
MAX_WATCHERS = 32
WATCHER_BACKLOG = 10_000

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Alert:
    """An alert as it fires or, with `firing` false, resolves.

    `incident` is its incident's id. It `is_repeat` if that incident has paged before. `ending`
    says how it resolved.
    """

    is_urgent: ClassVar[bool] = False  # Whether it must not wait behind its robot's other alerts.

    kind: str
    policy: str
    message: str
    robot_id: str = ""
    episode_id: str = ""
    firing: bool = True
    unix_time: float = field(default_factory=time.time)
    incident: str = field(default_factory=lambda: uuid.uuid4().hex[:12])
    is_repeat: bool = False
    ending: Ending = ""

    @property
    def key(self) -> tuple[str, ...]:
        """What two alerts share if they are the same one. Only one of them can be open."""
        return self.kind, self.policy, self.robot_id, self.episode_id


def _take_if_worse(incident: Incident, alert: Alert, peak: Peak) -> bool:
    """Make this alert an incident's worst if its peak is the highest, and return whether it is."""
    if peak.severity <= incident.severity:
        return False
    incident.severity = peak.severity
    incident.message = peak.message
    incident.signals = list(peak.signals)
    incident.worst_at = alert.unix_time
    incident.policy = alert.policy
    incident.episode_id = alert.episode_id
    return True


@dataclass
class Links:
    """Makes the links in pages. `base` is the console's address, as people reach it."""

    base: str

    def incident(self, alert: Alert) -> str:
        """Return the address of an alert's incident."""
        return f"{self.base.rstrip('/')}/incidents/{alert.incident}"


class Alerts:
    """The open alerts.

    Args:
        metrics: Where they are counted.
        forward: Is given the alert that opens an incident and the one that ends it, for the pagers.
        incidents: Keeps them in the database.
        recent: Joins repeats into one incident. By default, each alert has its own.
        is_muted: Says whether an operator has stopped an alert's pages.

    Attributes:
        fired: How many have fired, by policy.
    """

    def __init__(
        self,
        metrics: Metrics,
        forward: Callable[[Alert], None] | None = None,
        incidents: Incidents | None = None,
        recent: RecentIncidents | None = None,
        is_muted: Callable[[Alert], bool] = lambda _: False,
    ) -> None:
        self.open: dict[tuple[str, ...], Alert] = {}
        self.fired: Counter[str] = Counter()
        self._metrics = metrics
        self._forward = forward
        self.incidents = incidents
        self._recent = recent or RecentIncidents(seconds=0)
        self.is_muted = is_muted
        self._open_incidents: dict[str, Incident] = {}
        self._open_alerts_of: Counter[str] = Counter()  # By incident.
        self._watchers: set[asyncio.Queue[Alert]] = set()
        # The open `silent` alerts that are repeats, with the monotonic time of each; oldest first.
        self._silent_repeats: dict[tuple[str, ...], float] = {}

    def fire(self, alert: Alert, peak: Peak | None = None) -> Incident | None:
        """Raise an alert and return its incident, or None if it is firing already."""
        key = alert.key
        if key in self.open:
            return None
        self.fired[alert.policy] += 1
        self._metrics.alerts.labels(alert.policy, alert.kind).inc()
        self._metrics.open_alerts.labels(alert.policy, alert.kind).inc()

        incident = self._incident_for(alert, peak)
        alert = replace(alert, incident=incident.id, is_repeat=incident.is_paged)
        incident.is_paged |= not self.is_muted(alert)
        if alert.kind == SILENT and incident.count > 1:
            self._silent_repeats[key] = time.monotonic()
        self.open[key] = alert
        self._open_incidents[incident.id] = incident
        self._open_alerts_of[incident.id] += 1
        if peak:
            _take_if_worse(incident, alert, peak)
        self._save(incident)
        self._publish(alert, pages=self._open_alerts_of[incident.id] == 1)
        return incident

    def _incident_for(self, alert: Alert, peak: Peak | None) -> Incident:
        """Return a new incident, or the one that this alert repeats, opened again."""
        shared = {name: getattr(alert, name) for name in SHARED_FIELDS}
        new = Incident(id=alert.incident, fired_at=alert.unix_time, **shared)
        if peak:
            new.severity = peak.severity
            new.signals = list(peak.signals)
            new.costs = list(peak.costs)
        earlier = self._recent.repeated_by(new)
        if earlier is None:
            return new

        earlier = self._open_incidents.get(earlier.id, earlier)
        earlier.is_paged &= earlier.ending != "lost"  # Its server may have died before the page.
        earlier.count += 1
        earlier.fired_at = min(earlier.fired_at, alert.unix_time)
        # It always rises, since by that the database tells a newer state from an older one.
        earlier.last_fired_at = max(earlier.last_fired_at + 1e-3, alert.unix_time)
        earlier.resolved_at = None
        earlier.resolution = earlier.ending = ""
        return earlier

    def note_peak(self, alert: Alert, peak: Peak) -> None:
        """Give a firing alert's incident these figures, if they are the worst that it has seen."""
        if fired := self.open.get(alert.key):
            incident = self._open_incidents[fired.incident]
            if _take_if_worse(incident, fired, peak):
                self._save(incident)

    def resolve(
        self, alert: Alert, why: str, age: float = 0.0, ending: Ending = "recovered"
    ) -> None:
        """End an alert, dated `age` seconds ago, if it is firing."""
        fired = self.open.pop(alert.key, None)
        if fired is None:
            return
        self._metrics.open_alerts.labels(alert.policy, alert.kind).dec()
        self._silent_repeats.pop(alert.key, None)
        moment = time.time() - age
        self._open_alerts_of[fired.incident] -= 1
        is_last = not self._open_alerts_of[fired.incident]
        if is_last:
            del self._open_alerts_of[fired.incident]
            incident = self._open_incidents.pop(fired.incident)
            incident.resolved_at = moment
            incident.resolution = why
            incident.ending = ending
            self._save(incident)
        ended = replace(fired, firing=False, message=why, unix_time=moment, ending=ending)
        self._publish(ended, pages=is_last)

    def separate_lasting_repeats(self, seconds: float) -> None:
        """Give a `silent` repeat that lasts these seconds an incident of its own, which pages.

        Otherwise a robot's death would hide behind a brief dropout that someone has acknowledged.
        """
        for key, fired_at in list(islice(self._silent_repeats.items(), SEPARATED_AT_ONCE)):
            if time.monotonic() < fired_at + seconds:
                return
            alert = self.open[key]
            incident = self._open_incidents[alert.incident]
            self.resolve(alert, "It stayed silent, which is a new incident.", ending="lost")
            self._recent.forget(incident)
            message = f"It has gone silent again, and has now made no call for over {seconds:g} s."
            self.fire(Alert(SILENT, alert.policy, message, alert.robot_id, alert.episode_id))

    def note_unmuted(self) -> None:
        """Note which open incidents now page, since a silence or an acknowledgement has ended."""
        for alert in self.open.values():
            incident = self._open_incidents[alert.incident]
            if not incident.is_paged and not self.is_muted(alert):
                incident.is_paged = True
                self._save(incident)

    def open_incidents(self, most: int) -> list[Incident]:
        """Return the newest of the incidents that are open on this server."""
        return list(islice(reversed(self._open_incidents.values()), most))

    def _save(self, incident: Incident) -> None:
        self._recent.note(incident)
        if self.incidents:
            self.incidents.enqueue(incident)

    def announce_resolved(self, incident: Incident) -> None:
        """Publish the end of another server's alert, unless this one has raised it again."""
        shared = {name: getattr(incident, name) for name in SHARED_FIELDS}
        alert = replace(
            Alert(**shared),
            message=incident.resolution,
            firing=False,
            incident=incident.id,
            ending=incident.ending,
        )
        if alert.key not in self.open and incident.id not in self._open_incidents:
            self._publish(alert)

    def _publish(self, alert: Alert, pages: bool = True) -> None:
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
        if self._forward and pages:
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
