"""Pushes alerts to Alertmanager, with a label for the robot, which metrics cannot have."""

import logging
import math
import time
from dataclasses import dataclass
from datetime import datetime, timezone
from typing import Any

from fawac_serving.watch.alerts import SILENT, TICKETS, Alert, Links
from fawac_serving.watch.metrics import Metrics
from fawac_serving.watch.pagers.outbox import BACKLOG, Outbox, UndeliveredError, post

ALERTS_IN_A_POST = 500
REPEAT_SECONDS, RETRY_SECONDS = 20.0, 1.0
LEASE_SECONDS = 90.0  # Alertmanager ends an alert that is not repeated, as after a crash here.
SHORTEST_SECONDS = 60.0  # It sends no page for one that ends before its group is due.

log = logging.getLogger(__name__)


def name_of(kind: str) -> str:
    """As the rules in deploy/prometheus name it."""
    return "FawacRobotSilent" if kind == SILENT else f"Fawac{kind.title().replace('_', '')}"


@dataclass
class _Entry:
    alert: Alert
    is_over: bool = False
    pushed_at: float = math.inf  # For the first time.


class Alertmanager(Outbox):
    def __init__(self, url: str, metrics: Metrics, links: Links) -> None:
        self._url, self._links = url.rstrip("/").removesuffix("/api/v2/alerts"), links
        self._entries: dict[tuple[str, ...], _Entry] = {}  # By their labels.
        self._unsent: set[tuple[str, ...]] = set()
        self._repeat_at = 0.0
        self.is_up: bool | None = None
        super().__init__("Alertmanager", metrics.page_counter("alertmanager"))

    def _work(self) -> None:
        for alert in self._take():
            self._note(alert)
        is_due = time.monotonic() >= self._repeat_at
        if is_due:
            self._unsent, self._repeat_at = set(self._entries), time.monotonic() + REPEAT_SECONDS
        while self._unsent or is_due:  # With nothing to say, it finds out whether that would work.
            keys, is_due = list(self._unsent)[:ALERTS_IN_A_POST], False
            if not self._push(keys):
                self._repeat_at = 0.0
                self._closing.wait(RETRY_SECONDS)
                return

    def _note(self, alert: Alert) -> None:
        key = (alert.kind, alert.policy, alert.robot_id or alert.episode_id)
        entry = self._entries.get(key)
        if alert.firing and (entry or len(self._entries) < 5 * BACKLOG):
            self._entries[key] = _Entry(alert)
        elif alert.firing:
            self._count("dropped", 1)
            return
        elif entry and entry.alert.incident == alert.incident:
            entry.is_over = True
        else:
            return
        self._unsent.add(key)

    def _push(self, keys: list[tuple[str, ...]]) -> bool:
        """False if they are to be tried again."""
        now, entries, result = time.time(), [self._entries[key] for key in keys], "delivered"
        try:
            post(f"{self._url}/api/v2/alerts", [self._body(entry, now) for entry in entries])
        except UndeliveredError as error:
            if self.is_up is not False:
                log.warning("Alertmanager failed: %s", error)
            self.is_up, result = False, "dropped"
            if not error.is_final:
                return False
        else:
            self.is_up = True
        self._count(result, sum(entry.pushed_at > now for entry in entries))
        for key, entry in zip(keys, entries, strict=True):
            entry.pushed_at = min(entry.pushed_at, now)
            self._unsent.discard(key)
            if entry.is_over:
                del self._entries[key]
        return True

    def _body(self, entry: _Entry, now: float) -> dict[str, Any]:
        alert, link = entry.alert, self._links.incident(entry.alert)
        soonest = min(entry.pushed_at, now) + SHORTEST_SECONDS
        labels = {
            "alertname": name_of(alert.kind),
            "severity": "ticket" if alert.kind in TICKETS else "page",
            "kind": alert.kind,
            "policy": alert.policy,
            "robot": alert.robot_id or alert.episode_id,
        }
        return {
            "labels": {name: value for name, value in labels.items() if value},
            "annotations": {"summary": alert.message, "incident": link},
            "generatorURL": link,
            "startsAt": _stamp(min(alert.unix_time, now)),
            "endsAt": _stamp(max(now, soonest) if entry.is_over else now + LEASE_SECONDS),
        }


def _stamp(unix_time: float) -> str:
    return datetime.fromtimestamp(unix_time, timezone.utc).isoformat()
