"""Pushes alerts to Alertmanager, with a label for the robot, which metrics cannot have.

Alertmanager accepts an alert that has already ended by its own clock, and pages nobody. So no time
from this machine's clock is sent as a start or an end. A firing alert has neither: it starts when
it arrives, and expires after Alertmanager's `resolve_timeout` unless it is repeated.
"""

import logging
import time
from itertools import islice
from typing import Any
from urllib.parse import urlencode

from fawac_serving.watch.alerts import SILENT, TICKETS, Alert, Links
from fawac_serving.watch.metrics import Metrics
from fawac_serving.watch.pagers.held_alerts import HeldAlerts, Source, robot_of
from fawac_serving.watch.pagers.outbox import Outbox, UndeliveredError, get_json, post
from fawac_serving.watch.timeline import format_time

ALERTS_PER_POST = 500
REPEAT_SECONDS = 20.0
RETRY_SECONDS = 1.0
MIN_FIRING_SECONDS = 60.0  # Alertmanager pages nobody for one that ends before its group is due.
SECONDS_BETWEEN_ENDINGS = 0.5

log = logging.getLogger(__name__)


def name_of(kind: str) -> str:
    """Return a kind of alert's `alertname`, as the rules in deploy/prometheus have it."""
    return "FawacRobotSilent" if kind == SILENT else f"Fawac{kind.title().replace('_', '')}"


def _labels(alert: Alert) -> dict[str, str]:
    robot = robot_of(alert)
    labels = {
        "alertname": name_of(alert.kind),
        "severity": "ticket" if alert.kind in TICKETS else "page",
        "kind": alert.kind,
        "policy": alert.policy,
        "robot": robot,
        # Only new labels bring a new page. But each replica raises its own incident for a fault
        # of a policy or of the database, and those should be one alert.
        "incident_id": alert.incident if robot else "",
    }
    return {name: value for name, value in labels.items() if value}


class Alertmanager(Outbox):
    """Keeps one Alertmanager up to date with this server's alerts, from a thread of its own.

    Args:
        url: Alertmanager's address, with or without `/api/v2/alerts`.
        metrics: Where the alerts are counted as `delivered`, `merged` or `dropped`.
        links: Gives each alert its link.

    Attributes:
        is_up: Whether the last push was accepted; None before the first.
    """

    repeat_after_seconds = 0.0  # A repeat has the same labels, so it only keeps the alert firing.
    reminds_until_ended = True

    def __init__(self, url: str, metrics: Metrics, links: Links) -> None:
        count = metrics.page_counter("alertmanager")
        self._url = url.rstrip("/").removesuffix("/api/v2/alerts") + "/api/v2/alerts"
        self._links = links
        self._held = HeldAlerts(count)
        self._repeat_at = 0.0
        self._end_at = 0.0
        self._can_end = True
        self.is_up: bool | None = None
        super().__init__("Alertmanager", count)

    def _work(self) -> None:
        for alert in self._dequeue():
            self._held.record(alert)

        is_due = time.monotonic() >= self._repeat_at
        if is_due:
            self._held.renew_all()
            self._repeat_at = time.monotonic() + REPEAT_SECONDS
        while self._held.to_push or is_due:  # An empty push finds out whether pushes work.
            is_due = False
            if not self._push(list(islice(self._held.to_push, ALERTS_PER_POST))):
                self._repeat_at = 0.0
                self._closing.wait(RETRY_SECONDS)
                return

        if time.monotonic() >= self._end_at:
            self._end(self._held.pop_ended(time.monotonic() - MIN_FIRING_SECONDS))
            self._end_at = time.monotonic() + SECONDS_BETWEEN_ENDINGS

    def _push(self, sources: list[Source]) -> bool:
        """Push these sources' firing alerts. Return False if they are to be tried again."""
        incidents = self._held.firing(sources)
        try:
            post(self._url, [self._body(held.alert) for held in incidents])
        except UndeliveredError as error:
            if self.is_up is not False:
                log.warning("Alertmanager failed: %s", error)
            self.is_up = False
            if not error.is_final:
                return False
        else:
            self.is_up = True

        new = [held for held in incidents if held.is_waiting]
        for held in new:
            held.pushed_at = time.monotonic()
        self._count("delivered" if self.is_up else "dropped", len(new))
        self._held.to_push.difference_update(sources)
        return True

    def _end(self, alerts: list[Alert]) -> None:
        """End these alerts, with one try: an alert that is no longer repeated expires anyway."""
        if not alerts or not self.is_up:
            return
        try:
            ending = {"endsAt": self._read_clock(alerts[0])}
            for start in range(0, len(alerts), ALERTS_PER_POST):
                batch = alerts[start : start + ALERTS_PER_POST]
                post(self._url, [self._body(alert) | ending for alert in batch])
        except UndeliveredError as error:
            if self._can_end:
                log.warning("Alerts will end only at Alertmanager's resolve_timeout: %s", error)
            self._can_end = False
        else:
            self._can_end = True

    def _read_clock(self, alert: Alert) -> str:
        """Return Alertmanager's time, by repeating an alert and reading when it was updated.

        A response's Date header would not do, since a proxy may write its own.
        """
        post(self._url, [self._body(alert)])
        labels = _labels(alert)
        name = "incident_id" if "incident_id" in labels else "alertname"
        query = urlencode({"filter": f'{name}="{labels[name]}"'})
        listed = get_json(f"{self._url}?{query}")
        try:
            return max(str(each["updatedAt"]) for each in listed)
        except (KeyError, TypeError, ValueError):
            raise UndeliveredError("it did not list the alert") from None

    def _body(self, alert: Alert) -> dict[str, Any]:
        link = self._links.incident(alert)
        return {
            "labels": _labels(alert),
            "annotations": {
                "summary": alert.message,
                "incident": link,
                "fired_at": format_time(alert.unix_time),
            },
            "generatorURL": link,
        }
