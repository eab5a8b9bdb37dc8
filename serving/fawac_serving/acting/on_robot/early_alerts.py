"""Alerts that a robot sent ahead of its backlog, until the reports that hold them arrive."""

import time
from collections import OrderedDict
from dataclasses import dataclass, field
from typing import NamedTuple

from fawac.monitor.settings import Peak
from fawac_serving.store.incident import Incident
from fawac_serving.watch.alerts import Alert, Alerts

MAX_ALERTS_PER_ROBOT = 64


class EarlyAlert(Alert):
    """An alert that was sent ahead of its report.

    It may be open beside an older alert of the same kind and episode, from the backlog.
    """

    is_urgent = True

    @property
    def key(self) -> tuple[str, ...]:
        """The usual key and its incident's id, so that it never counts as a repeat."""
        return (*super().key, self.incident)


class OpenAlert(NamedTuple):
    """An open alert and its incident."""

    alert: Alert
    incident: Incident


@dataclass
class _Sender:
    """The early alerts from one run of a robot's program, by report sequence and kind."""

    last_seen: float
    alerts: dict[tuple[int, str], OpenAlert] = field(default_factory=dict)


class EarlyAlerts:
    """Raises each early alert at once, and later hands it to its episode, so that it fires once.

    Args:
        alerts: Where alerts are raised.
        abandon_seconds: A robot with no report for this long has its early alerts resolved.
    """

    def __init__(self, alerts: Alerts, abandon_seconds: float) -> None:
        self._alerts = alerts
        self._abandon_seconds = abandon_seconds
        self._senders: OrderedDict[int, _Sender] = OrderedDict()  # The longest idle first.

    def fire(self, sender: int, sequence: int, alert: EarlyAlert, peak: Peak | None = None) -> None:
        """Raise an alert of the report with this sender and sequence, unless that was done."""
        waiting = self._senders.setdefault(sender, _Sender(time.monotonic())).alerts
        if (sequence, alert.kind) in waiting or len(waiting) >= MAX_ALERTS_PER_ROBOT:
            return
        if incident := self._alerts.fire(alert, peak):
            waiting[sequence, alert.kind] = OpenAlert(alert, incident)

    def pop_up_to(self, sender: int, sequence: int) -> list[OpenAlert]:
        """Remove and return the alerts of the sender's reports up to this one, which just came."""
        state = self._senders.get(sender)
        if state is None:
            return []
        state.last_seen = time.monotonic()
        self._senders.move_to_end(sender)

        popped = [
            state.alerts.pop((alert_sequence, kind))
            for alert_sequence, kind in sorted(state.alerts)
            if alert_sequence <= sequence
        ]
        if not state.alerts:
            del self._senders[sender]
        return popped

    def sweep(self) -> None:
        """Resolve the alerts of robots that were lost before their backlog had arrived."""
        oldest = time.monotonic() - self._abandon_seconds
        while self._senders and next(iter(self._senders.values())).last_seen < oldest:
            _, lost = self._senders.popitem(last=False)
            for alert, _ in lost.alerts.values():
                self._alerts.resolve(alert, "The episode was given up as abandoned.", ending="lost")
