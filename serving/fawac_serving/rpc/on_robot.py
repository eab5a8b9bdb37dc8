"""Implements fawac.v1.OnRobotService, for robots that run their policy themselves."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Coroutine
from typing import Any

import grpc

from fawac.errors import FawacError, OverloadedError, StorageError
from fawac.v1 import on_robot_pb2 as pb
from fawac_serving.acting.on_robot.connections import Connection
from fawac_serving.rpc.status import CODES, Context, FrontEnd
from fawac_serving.service import Service
from fawac_serving.store.robot import State

# Robots are asked to report so that all together send about this many messages a second.
REPORTS_PER_SECOND = 1000
MIN_REPORT_SECONDS = 0.5
SHARE_OF_SILENCE = 0.7  # A robot that reports on time must never look silent.
# A reply costs as much as a request. So in a larger fleet than this, a robot may send
# `QUIET_REPORTS` routine reports without asking for one.
LARGE_FLEET = 1000
QUIET_REPORTS = 8
MAX_WAITING_RECEIPTS = 100
BRIEFINGS_PER_TICK = 200
TICK_SECONDS = 0.05

log = logging.getLogger(__name__)


class _RobotStream:
    """One robot's stream. gRPC takes only one write at a time."""

    __slots__ = ("_context", "_writing", "briefing", "connection", "has_logged_error", "receipts")

    def __init__(self, context: Context) -> None:
        self._context = context
        self._writing = asyncio.Lock()
        self.briefing: pb.Briefing | None = None
        self.connection = Connection()
        self.has_logged_error = False
        self.receipts: list[int] = []

    async def send(self, response: pb.ConnectResponse, briefing: pb.Briefing) -> None:
        """Write a response, with the briefing if the robot does not have this one yet."""
        if briefing is not self.briefing:
            self.briefing = briefing
            self.connection.briefed_at = time.monotonic()
            response.briefing.CopyFrom(briefing)
        async with self._writing:
            await self._context.write(response)


class OnRobotService(FrontEnd):
    """Implements the service of on_robot.proto, which describes each RPC."""

    def __init__(self, service: Service) -> None:
        super().__init__(service)
        self._streams: set[_RobotStream] = set()
        self._tasks: set[asyncio.Task[None]] = set()
        self._briefings: asyncio.Task[None] | None = None
        service.metrics.connected.set_function(lambda: len(self._streams))

    async def Connect(self, _: object, context: Context) -> None:
        """Take a robot's reports, and send it receipts and briefings, until it hangs up."""
        stream = _RobotStream(context)
        limit = self.service.config.max_robots
        try:
            if len(self._streams) >= limit:
                raise OverloadedError(f"{limit} robots are connected already. Use another replica.")
            self._streams.add(stream)
            self.service.connections.open.add(stream.connection)
            if self._briefings is None:
                self._briefings = asyncio.create_task(self._keep_briefed())
            await self._send(stream)

            while (request := await context.read()) is not grpc.aio.EOF:
                self._ingest_status_and_urgent(stream, request)
                for report in request.reports:
                    if self._ingest(stream, report, request):
                        stream.receipts.append(report.ticket)
                self._check_in(stream, request)
                max_receipts = 0 if self.service.is_stopping else MAX_WAITING_RECEIPTS
                if request.wants_reply or len(stream.receipts) > max_receipts:
                    await self._send(stream, request.wants_reply)
        except grpc.aio.BaseError:
            return  # The robot hung up.
        except Exception as error:
            await self.refuse(context, error)
        finally:
            self._streams.discard(stream)
            self.service.connections.close(stream.connection)

    def send_receipts(self) -> None:
        """Send all waiting receipts before a stop, or the next replica would count them again."""
        for stream in self._streams:
            if stream.receipts:
                self._in_background(self._send(stream))

    async def _send(self, stream: _RobotStream, is_reply: bool = False) -> None:
        """Send the waiting receipts, and tell the robot how often to report."""
        wanted = max(len(self._streams) / REPORTS_PER_SECOND, MIN_REPORT_SECONDS)
        seconds = min(wanted, SHARE_OF_SILENCE * self.service.config.silent_seconds)
        response = pb.ConnectResponse(
            receipts=stream.receipts,
            is_reply=is_reply,
            report_seconds=seconds,
            quiet_reports=QUIET_REPORTS if len(self._streams) > LARGE_FLEET else 0,
            check_in_seconds=self.service.registry.check_in_seconds,
        )
        stream.receipts = []
        await stream.send(response, self.service.briefings.current())

    def _ingest_status_and_urgent(self, stream: _RobotStream, request: pb.ConnectRequest) -> None:
        try:
            for progress in request.urgent:
                self.service.reports.ingest_urgent(progress, request.unix_time)
            if request.HasField("status"):
                self.service.connections.record_status(stream.connection, request.status)
        except FawacError as error:
            self._count_bad_report(stream, error)

    def _check_in(self, stream: _RobotStream, request: pb.ConnectRequest) -> None:
        if request.HasField("check_in") or request.HasField("status"):
            state: State = "closed" if request.check_in.is_closing else "idle"
            self.service.fleet.check_in(stream.connection.as_robot(state))

    def _ingest(self, stream: _RobotStream, report: pb.Report, request: pb.ConnectRequest) -> bool:
        """Take in one report, and return whether its receipt can be sent now.

        An outcome's receipt waits for the database, in the background, so later reports need not.
        """
        try:
            if not report.HasField("ending"):
                self.service.reports.ingest(report.progress, request.unix_time, stream.connection)
                return True
            stored = self.service.end_episode(report.ending)
        except Exception as error:  # Or the robot would send it, and nothing else, for ever.
            self._count_bad_report(stream, error)
            return True
        self._in_background(self._confirm(stream, report.ticket, stored))
        return False

    async def _confirm(self, stream: _RobotStream, ticket: int, stored: Awaitable[bool]) -> None:
        """Send an outcome's receipt once the database has stored it."""
        try:
            await stored
        except StorageError:
            return  # The robot sends it again.
        except FawacError as error:
            self._count_bad_report(stream, error)
        stream.receipts.append(ticket)
        await asyncio.sleep(0)  # So that outcomes which were committed together share a response.
        if stream.receipts:
            await self._send(stream)

    def _count_bad_report(self, stream: _RobotStream, error: Exception) -> None:
        """Count a report that cannot be used, and log the first of each stream."""
        code = CODES.get(type(error), grpc.StatusCode.INTERNAL)
        self.service.metrics.errors.labels(code.name).inc()
        if not stream.has_logged_error:
            stream.has_logged_error = True
            is_unexpected = not isinstance(error, FawacError)
            log.warning("A robot's report cannot be used. %s", error, exc_info=is_unexpected)

    def _in_background(self, work: Coroutine[Any, Any, None]) -> None:
        def forget(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            with contextlib.suppress(asyncio.CancelledError, grpc.aio.BaseError):
                task.result()

        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(forget)

    async def _keep_briefed(self) -> None:
        """Send each new briefing to every robot; a few at a time, so that no action is held up."""
        briefings = self.service.briefings
        last_sent = briefings.current()
        while True:
            await asyncio.sleep(TICK_SECONDS)
            if briefings.current() is last_sent:
                continue

            last_sent = briefings.current()
            for number, stream in enumerate(list(self._streams), start=1):
                if stream.briefing is not briefings.current() and stream in self._streams:
                    self._in_background(self._send(stream))
                if number % BRIEFINGS_PER_TICK == 0:
                    await asyncio.sleep(TICK_SECONDS)

    async def FetchBundle(self, request: pb.FetchBundleRequest, context: Context) -> None:
        """Stream one version of a bundle, in chunks."""
        try:
            for chunk in self.service.briefings.bundle_chunks(request.policy, request.version):
                await context.write(chunk)
        except FawacError as error:
            await self.refuse(context, error)
