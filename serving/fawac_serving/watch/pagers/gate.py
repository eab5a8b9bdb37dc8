"""Decides what one pager hears of each incident: one page, and none while it is muted.

A pager is told when an incident first fires, and when that alert ends. It must not go on believing
that a fault is over, so it is told of a repeat too, once its own `repeat_after_seconds` have passed
since the page. After that, it hears of the end only when no more repeats can come.
"""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from fawac_serving.watch.alerts import Alert
from fawac_serving.watch.pagers.outbox import Outbox


@dataclass(slots=True)
class _Followed:
    """One incident. Times are by the event loop's clock.

    Attributes:
        latest: Its latest alert, firing or resolved.
        changed_at: When that came.
        sent: The alert that the pager holds as firing, if it holds one.
        paged_at: When the pager was last sent one; None if it never was.
        is_inherited: Whether another server paged for it, and this one has said nothing since.
    """

    latest: Alert
    changed_at: float
    sent: Alert | None = None
    paged_at: float | None = None
    is_inherited: bool = False
    timer: asyncio.TimerHandle | None = None


class PageGate:
    """Stands before one pager. It runs on the event loop.

    Args:
        outbox: The pager.
        is_muted: Says whether an operator has stopped an alert's pages.
        repeat_seconds: For how long after its end an incident may fire again.
    """

    def __init__(
        self, outbox: Outbox, is_muted: Callable[[Alert], bool], repeat_seconds: float
    ) -> None:
        self._outbox = outbox
        self._is_muted = is_muted
        self._repeat_seconds = repeat_seconds
        self._followed: dict[str, _Followed] = {}  # By incident.

    def send(self, alert: Alert) -> None:
        """Take in the alert that opens an incident, opens it again, or ends it."""
        now = asyncio.get_running_loop().time()
        incident = self._followed.get(alert.incident)
        if incident is None and not alert.firing:  # It was another server's, which has stopped.
            self._outbox.send(alert)
            return
        if incident is None:
            incident = _Followed(
                alert, now, paged_at=now if alert.is_repeat else None, is_inherited=alert.is_repeat
            )
            self._followed[alert.incident] = incident
        incident.latest = alert
        incident.changed_at = now
        self._update(incident)

    def review(self) -> None:
        """Decide anew for every incident, since a silence or an acknowledgement has changed."""
        for incident in list(self._followed.values()):
            self._update(incident)

    def close(self) -> None:
        """Send the endings that were held back in case of a repeat."""
        for incident in list(self._followed.values()):
            if not incident.latest.firing:
                self._end(incident)

    def _update(self, incident: _Followed) -> None:
        """Tell the pager what is due, and set a timer for when more may be."""
        loop = asyncio.get_running_loop()
        if incident.timer:
            incident.timer.cancel()
        now = loop.time()
        is_muted = self._is_muted(incident.latest)
        if is_muted and self._outbox.reminds_until_ended:
            self._end(incident)

        if incident.latest.firing:
            again_at = math.inf if is_muted else self._page_if_due(incident, now)
        else:
            again_at = self._end_if_due(incident, now)
        incident.timer = (
            None if math.isinf(again_at) else loop.call_at(again_at, self._update, incident)
        )

    def _page_if_due(self, incident: _Followed, now: float) -> float:
        """Send a firing alert unless the pager holds one; or return the time at which it may go."""
        if incident.sent:
            return math.inf
        paged_at = incident.paged_at
        if paged_at is not None and now < paged_at + self._outbox.repeat_after_seconds:
            return paged_at + self._outbox.repeat_after_seconds
        incident.sent = replace(incident.latest, is_repeat=paged_at is not None)
        incident.paged_at = now
        incident.is_inherited = False
        self._outbox.send(incident.sent)
        return math.inf

    def _end_if_due(self, incident: _Followed, now: float) -> float:
        """Tell the pager of an end that it may hear of; return the time at which to forget it."""
        final_at = incident.changed_at + self._repeat_seconds
        if now >= final_at:
            self._end(incident)
            del self._followed[incident.latest.incident]
            return math.inf
        if incident.is_inherited or (incident.sent and not incident.sent.is_repeat):
            self._end(incident)
        return final_at

    def _end(self, incident: _Followed) -> None:
        latest = incident.latest
        if sent := incident.sent or (latest if incident.is_inherited else None):
            self._outbox.send(
                replace(
                    sent,
                    firing=False,
                    message=latest.message,
                    unix_time=latest.unix_time,
                    ending=latest.ending,
                )
            )
            incident.sent = None
            incident.is_inherited = False
