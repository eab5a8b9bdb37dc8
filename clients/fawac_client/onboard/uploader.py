"""The thread that moves the robot's reports into the spool, and sends the spool to the server."""

import contextlib
import logging
import math
import queue
import threading
import time
from collections.abc import Callable

from fawac.monitor.faults import printable
from fawac.v1.on_robot_pb2 import Briefing, ConnectRequest, ConnectResponse, RobotStatus
from fawac.v1.policy_pb2 import CheckInRequest
from fawac_client.connection import CallError
from fawac_client.endpoint import Endpoint
from fawac_client.onboard import clock
from fawac_client.onboard.report_buffer import ReportBuffer
from fawac_client.onboard.server_stream import ServerStream
from fawac_client.onboard.suspects import SpooledReport, SuspectReports
from fawac_client.onboard.urgent import UrgentAlerts
from fawac_client.storage.refused import RefusedReports
from fawac_client.storage.spool import Priority, Spool

OFFLINE_REPORT_SECONDS = 10.0
UNSAVED_SECONDS = 2.0  # With no reply for this long, reports go to disk.
RETRY_SECONDS = 5.0
CLOSING_SECONDS = 0.5
TIDY_SECONDS = 1.0  # While a backlog drains, confirmed reports leave the disk this often.
# A backlog must not hold up the server.
MOST_IN_A_REQUEST = 50
REQUEST_BYTES = 256 << 10

log = logging.getLogger(__name__)

# What wakes the thread. An event asks for all to be sent, and is set once that is done or fails.
# True asks for the buffer to be read now, False is a timer, and None asks to stop.
Message = ConnectResponse | CallError | threading.Event | bool | None


class ReportUploader:
    """Sends reports in order until each has a receipt, and saves those that must wait.

    Args:
        buffer: Where the control loop notes its steps.
        spool: Holds the reports that await a receipt.
        endpoint: The server.
        refused: Takes the reports that the server never will.

    Attributes:
        failure: Why the stream is down, or None.
    """

    def __init__(
        self,
        buffer: ReportBuffer,
        spool: Spool,
        endpoint: Endpoint,
        refused: RefusedReports | None = None,
    ) -> None:
        self._buffer = buffer
        self._spool = spool
        self.refused = refused or RefusedReports(None)
        self._suspects = SuspectReports()
        self._inbox: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self.stream = ServerStream(endpoint, self._inbox.put)
        self.failure: CallError | None = None
        self.has_tried = threading.Event()
        self.is_briefed = threading.Event()
        self._urgent = UrgentAlerts()
        self._sent_status: RobotStatus | None = None
        self._waiters: list[threading.Event] = []

        # The stream's state.
        self._is_connected = False
        self._awaits_reply = False
        self._last_sent_ticket = 0
        self._retried_ticket = 0  # An outcome that was sent again, to see if the database is back.

        # As the server asks: how often to report, and how many reports may go without a reply.
        self._report_seconds = OFFLINE_REPORT_SECONDS
        self._quiet_reports = 0
        self._check_in_seconds = 0.0  # A server of an earlier release takes no check-ins.

        # Monotonic times.
        self._read_at = time.monotonic()
        self._saved_at = -math.inf
        self._checked_in_at = time.monotonic()
        self._save_by = math.inf
        self._retry_at = math.inf

    def start(
        self, brief: Callable[[Briefing], None], status: Callable[[], RobotStatus] | None = None
    ) -> None:
        """Start the threads.

        `brief` is given each new briefing, and `status` is asked what to tell the server.
        """
        self._brief = brief
        self._status = status
        self._thread = threading.Thread(target=self._run, name="fawac-uploader", daemon=True)
        self._thread.start()
        self.stream.start()

    @property
    def unsent_outcomes(self) -> int:
        """How many outcomes have no receipt."""
        unread = sum(
            episode_log.ending is not None for episode_log in list(self._buffer.episode_logs)
        )
        return unread + self._spool.counts[Priority.OUTCOME]

    def wake(self) -> None:
        """Have the buffer read and sent now."""
        self._inbox.put(True)

    def wait_until_sent(self, seconds: float) -> bool:
        """Wait until each report has its receipt or, with no server, is on disk.

        Returns:
            Whether all had their receipts within these seconds.
        """
        self._inbox.put(done := threading.Event())
        return done.wait(seconds) and not self._spool

    def close(self, seconds: float, on_purpose: bool = True) -> None:
        """Save what is left, waiting at most these seconds, and end the stream.

        Unless that is `on_purpose`, the server is left to find the robot missing.
        """
        self._inbox.put(None)
        self._thread.join(seconds)
        if on_purpose and not self._thread.is_alive():
            self._say_closing()
        self.stream.close()

    def _run(self) -> None:
        while True:
            due = min(self._read_at + self._report_seconds, self._save_by, self._retry_at)
            try:
                message = self._inbox.get(timeout=max(due - time.monotonic(), 0))
            except queue.Empty:
                message = False
            if message is None:
                self._read(time.monotonic())
                self._spool.close()
                return
            self._work(message, time.monotonic())

    def _work(self, message: Message, now: float) -> None:
        if isinstance(message, ConnectResponse):
            self._on_response(message)
        elif isinstance(message, CallError):
            self._on_stream_error(message)
        elif isinstance(message, threading.Event):
            self._waiters.append(message)

        is_woken = message is True or isinstance(message, threading.Event)
        if is_woken or now >= self._read_at + self._report_seconds:
            self._read(now)
        self._send_status()
        self._send_urgent(now)
        self._send(now)
        self._check_in(now)
        self._save_if_due(now)

        if not (self._spool and self._is_connected):
            while self._waiters:
                self._waiters.pop().set()

    def _save_if_due(self, now: float) -> None:
        spool = self._spool
        is_draining = self._awaits_reply and now < self._saved_at + TIDY_SECONDS
        if now >= self._save_by or (spool.stale and not is_draining) or not self._is_connected:
            spool.save()
            self._saved_at = time.monotonic()
            self._save_by = math.inf
        if not (spool.unsaved and self._awaits_reply):
            self._save_by = math.inf

    def _on_response(self, response: ConnectResponse) -> None:
        if self.failure:
            log.info("The server is back; %d reports await it.", len(self._spool))
        self._is_connected = True
        self.failure = None
        if response.is_reply:
            self._awaits_reply = False
            self._suspects.has_replied = True
        self._report_seconds = min(max(response.report_seconds, 0.01), OFFLINE_REPORT_SECONDS)
        self._quiet_reports = response.quiet_reports
        self._check_in_seconds = response.check_in_seconds
        self._spool.remove(response.receipts)
        if self._retried_ticket in response.receipts:
            self._last_sent_ticket = self._retried_ticket = 0
        if response.HasField("briefing"):
            self._brief(response.briefing)
            self.is_briefed.set()
            self.has_tried.set()

    def _on_stream_error(self, error: CallError) -> None:
        if self.failure is None or self.failure.code is not error.code:
            log.warning("Reports wait in the spool, and alerts page nobody. %s", error)
        if error.may_blame_message:
            self._suspect_sent_reports(error)
        self.failure = error
        self._report_seconds = OFFLINE_REPORT_SECONDS
        self._is_connected = self._awaits_reply = False
        self._last_sent_ticket = self._retried_ticket = 0
        self._urgent.send_again()
        self._sent_status = None
        self._suspects.has_replied = False
        self.stream.may_reopen.set()
        self.has_tried.set()

    def _suspect_sent_reports(self, error: CallError) -> None:
        if blamed := self._suspects.note_failure(self._last_sent_ticket, self._awaits_reply):
            ticket, body = blamed
            self._spool.remove([ticket])
            self.refused.add(body, str(error))

    def _read(self, now: float) -> None:
        self._read_at = now
        for report in self._buffer.read():
            if report.HasField("ending"):
                priority = Priority.OUTCOME
                self._save_by = now
            else:
                priority = Priority.ALERT if report.progress.changes else Priority.COUNTS
            ticket = self._spool.add(report.SerializeToString(), priority)
            self._urgent.note(ticket, report, now)

    def _send_status(self) -> None:
        if not (self._is_connected and self._status):
            return
        status = self._status()
        status.disk_error = status.disk_error or printable(self._spool.disk_error or "")
        status.spool_was_damaged = self._spool.was_damaged
        status.refused_reports = self.refused.count
        status.checks_in = True
        if status != self._sent_status:
            self._sent_status = status
            self.stream.send(ConnectRequest(status=status))

    def _check_in(self, now: float) -> None:
        """Between episodes, say now and then that the robot is alive. The reply says how often."""
        if self._buffer.episode_logs:
            self._checked_in_at = now
        is_due = self._check_in_seconds and now >= self._checked_in_at + self._check_in_seconds
        if is_due and self._is_connected and not self._awaits_reply:
            self._checked_in_at = now
            self._awaits_reply = True
            self.stream.send(ConnectRequest(check_in=CheckInRequest(), wants_reply=True))

    def _say_closing(self) -> None:
        """Tell the server that the robot is not missing, and wait a moment for it to hear."""
        if not (self._is_connected and self._check_in_seconds):
            return
        self.stream.send(ConnectRequest(check_in=CheckInRequest(is_closing=True), wants_reply=True))
        replies = 1 + self._awaits_reply
        due = time.monotonic() + CLOSING_SECONDS
        with contextlib.suppress(queue.Empty):
            while replies:
                message = self._inbox.get(timeout=max(due - time.monotonic(), 0))
                replies -= isinstance(message, ConnectResponse) and message.is_reply

    def _send_urgent(self, now: float) -> None:
        """Send ahead the alerts that the next request would not hold."""
        if not (self._is_connected and self._urgent):
            return
        batch = self._next_batch()
        if urgent := self._urgent.take(
            self._spool, batch[-1][0] if batch else self._last_sent_ticket, now
        ):
            request = ConnectRequest(unix_time=time.time(), urgent=urgent)
            for progress in request.urgent:
                clock.restamp(progress, request.unix_time)
            self.stream.send(request)

    def _next_batch(self) -> list[SpooledReport]:
        most = 1 if self._suspects.remain_after(self._last_sent_ticket) else MOST_IN_A_REQUEST
        return self._spool.after(self._last_sent_ticket, most, REQUEST_BYTES)

    def _take_retry(self, now: float) -> bool:
        """Return whether an unconfirmed outcome is due to be sent again, and set the next time."""
        has_outcomes = self._spool.counts[Priority.OUTCOME] > 0
        is_due = now >= self._retry_at
        if is_due or not has_outcomes:
            self._retry_at = math.inf
        if has_outcomes and self._is_connected:
            self._retry_at = min(self._retry_at, now + RETRY_SECONDS)
        return is_due

    def _send(self, now: float) -> None:
        """Send the next request, unless the last still awaits its reply."""
        spool = self._spool
        is_retry_due = self._take_retry(now)
        if not spool or not self._is_connected or self._awaits_reply:
            return

        is_suspect = self._suspects.remain_after(self._last_sent_ticket)
        if is_suspect and not self._suspects.has_replied:
            self._suspects.sent_alone = None
            self._awaits_reply = True
            self.stream.send(ConnectRequest(wants_reply=True))
            return

        if batch := self._next_batch():
            self._last_sent_ticket, _ = batch[-1]
        elif is_retry_due:
            # The database has not taken an outcome. One tries it, and the rest follow if it works.
            batch = spool.after(0, 1, REQUEST_BYTES)
            self._retried_ticket, _ = batch[0]
        # An outcome's receipt brings the earlier ones along, so then no reply need be asked for.
        is_waited_for = bool(self._waiters) and not spool.counts[Priority.OUTCOME]
        if not (batch or is_waited_for):
            return

        request = self._request_of(batch)
        self._suspects.sent_alone = batch[0] if is_suspect and batch else None
        self._awaits_reply = (
            is_waited_for
            or is_suspect
            or len(spool) > self._quiet_reports
            or spool.counts[Priority.ALERT] > 0
            or spool.after(self._last_sent_ticket, 1, 0) != []
        )
        request.wants_reply = self._awaits_reply
        if self._awaits_reply:
            self._save_by = min(self._save_by, now + UNSAVED_SECONDS)
        self.stream.send(request)

    def _request_of(self, batch: list[SpooledReport]) -> ConnectRequest:
        """Return a request that holds these reports. A damaged one is set aside."""
        request = ConnectRequest(unix_time=time.time())
        for ticket, body in batch:
            report = self.refused.parse(body)
            if report is None:
                self._spool.remove([ticket])
                continue
            report.ticket = ticket
            if report.HasField("progress"):
                clock.restamp(report.progress, request.unix_time)
            request.reports.append(report)
        return request
