"""Alerts that a robot sent ahead of its backlog, until the reports that hold them arrive."""

import time
from collections import OrderedDict
from dataclasses import dataclass, field
from typing import NamedTuple

from fawac_serving.store.incident import Incident
from fawac_serving.watch.alerts import Alert, Alerts

MAX_ALERTS_PER_ROBOT = 64


class EarlyAlert(Alert):
    """It may be open beside an older alert of its kind and episode, from the backlog."""

    is_urgent = True

    @property
    def key(self) -> tuple[str, ...]:
        """That of any alert, and its own id."""
        return (*super().key, self.incident)


class OpenAlert(NamedTuple):
    """An open alert and its incident."""

    alert: Alert
    incident: Incident


@dataclass
class _Sender:
    last_seen: float
    alerts: dict[tuple[int, str], OpenAlert] = field(default_factory=dict)  # By sequence and kind.


class EarlyAlerts:
    """Raises each at once, and hands it to its episode later, so that it is raised only once.

    Args:
        alerts: Where alerts are raised.
        abandon_seconds: A robot that is not heard for this long has its early alerts resolved.
    """

    def __init__(self, alerts: Alerts, abandon_seconds: float) -> None:
        self._alerts = alerts
        self._abandon_seconds = abandon_seconds
        self._senders: OrderedDict[int, _Sender] = OrderedDict()  # The longest unheard first.

    def fire(self, sender: int, sequence: int, alert: EarlyAlert) -> None:
        """Raise an alert of the report with this sender and sequence, unless that was done."""
        waiting = self._senders.setdefault(sender, _Sender(time.monotonic())).alerts
        if (sequence, alert.kind) in waiting or len(waiting) >= MAX_ALERTS_PER_ROBOT:
            return
        if incident := self._alerts.fire(alert):
            waiting[sequence, alert.kind] = OpenAlert(alert, incident)

    def pop_up_to(self, sender: int, sequence: int) -> list[OpenAlert]:
        """Hand over the alerts of the sender's reports up to this one, which has just arrived."""
        own = self._senders.get(sender)
        if own is None:
            return []
        own.last_seen = time.monotonic()
        self._senders.move_to_end(sender)
        reached = [own.alerts.pop(key) for key in sorted(own.alerts) if key[0] <= sequence]
        if not own.alerts:
            del self._senders[sender]
        return reached

    def sweep(self) -> None:
        """Resolve the alerts of robots that were lost before their backlog had arrived."""
        oldest = time.monotonic() - self._abandon_seconds
        while self._senders and next(iter(self._senders.values())).last_seen < oldest:
            _, lost = self._senders.popitem(last=False)
            for alert, _ in lost.alerts.values():
                self._alerts.resolve(alert, "The episode was given up as abandoned.")
