"""Chooses the alerts that go to the server ahead of a backlog of reports."""

from collections.abc import Container
from dataclasses import dataclass

from fawac.v1.on_robot_pb2 import AlertChange, Progress, Report

RECENT_SECONDS = 10.0  # An alert that has ended is still urgent for this long after it fired.
MOST_ENDED = 8


@dataclass
class _Alert:
    ticket: int  # Of the report in which it fired.
    summary: Progress
    fired_at: float
    is_firing: bool = True
    is_sent: bool = False


class UrgentAlerts:
    """Remembers the alerts that still fire, and the latest few that have ended.

    Their reports stay in the spool, and reach the server in order. Only a summary goes ahead.
    """

    def __init__(self) -> None:
        self._alerts: list[_Alert] = []
        self._firing: dict[str, _Alert] = {}  # By kind.

    def __len__(self) -> int:
        return len(self._alerts)

    def note(self, ticket: int, report: Report, now: float) -> None:
        """Take in a report that has just been added to the spool. `now` is monotonic."""
        progress = report.progress  # Empty for an episode's end, at which every alert ends.
        if report.ending.continues or not (self._firing or progress.changes or progress.firing):
            return
        # As the server reads a report: its changes, and then its alerts as they stand.
        for change in (*progress.changes, *progress.firing):
            if not change.firing:
                self._end(change.kind)
            elif change.kind not in self._firing:
                self._firing[change.kind] = _Alert(ticket, _summary(progress, change), now)
                self._alerts.append(self._firing[change.kind])
        for kind in self._firing.keys() - {change.kind for change in progress.firing}:
            self._end(kind)

    def _end(self, kind: str) -> None:
        if alert := self._firing.pop(kind, None):
            alert.is_firing = False
        ended = [alert for alert in self._alerts if not alert.is_firing]
        self._alerts = ended[-MOST_ENDED:] + [alert for alert in self._alerts if alert.is_firing]

    def take(self, spool: Container[int], after_ticket: int, now: float) -> list[Progress]:
        """Return the summaries to send now, the newest first.

        Args:
            spool: The tickets that have no receipt yet.
            after_ticket: Reports up to this one are sent or about to be, so need no summary.
            now: Monotonic time.
        """
        self._alerts = [
            alert
            for alert in self._alerts
            if alert.ticket in spool and (alert.is_firing or now < alert.fired_at + RECENT_SECONDS)
        ]
        due = [alert for alert in self._alerts if alert.ticket > after_ticket and not alert.is_sent]
        for alert in due:
            alert.is_sent = True
        return [alert.summary for alert in reversed(due)]

    def send_again(self) -> None:
        """Call it when the connection is lost: the next may be to another server."""
        for alert in self._alerts:
            alert.is_sent = False


def _summary(progress: Progress, change: AlertChange) -> Progress:
    return Progress(
        sender=progress.sender,
        sequence=progress.sequence,
        unix_time=progress.unix_time,
        boot=progress.boot,
        uptime=progress.uptime,
        robot_id=progress.robot_id,
        episode_id=progress.episode_id,
        assignment=progress.assignment,
        changes=[change],
    )
