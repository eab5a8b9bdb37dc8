"""Tells the server that a robot is alive between episodes, so that it is not taken for missing."""

import contextlib
import math
import threading
import time

import grpc

from fawac.v1.policy_pb2 import CheckInRequest
from fawac.v1.policy_pb2_grpc import PolicyServiceStub
from fawac_client.endpoint import Endpoint

CALL_SECONDS = 2.0
RETRY_SECONDS = 1.0
OLD_SERVER_SECONDS = 600.0  # It may have been upgraded by then.


class CheckIns:
    """A thread that calls CheckIn while its robot is idle, on a connection of its own.

    Args:
        endpoint: The server.
        robot_id: The robot's.

    Attributes:
        seconds: How often the server wants a call; None until it has said.
        idle_since: The monotonic time of the last episode's end; infinite during an episode.
    """

    def __init__(self, endpoint: Endpoint, robot_id: str) -> None:
        self._endpoint = endpoint
        self._request = CheckInRequest(robot_id=robot_id)
        self.seconds: float | None = None
        self.idle_since = math.inf
        self._checked_in_at = 0.0
        self._stopping = threading.Event()
        self._calling = threading.Lock()
        self._thread: threading.Thread | None = None

    def note_idle(self) -> None:
        """Note that an episode has ended. The first time, that starts the thread."""
        self.idle_since = time.monotonic()
        if self._thread is None:
            self._thread = threading.Thread(target=self._run, name="fawac-check-in", daemon=True)
            self._thread.start()

    def abandon(self) -> None:
        """Have the thread end, without waiting for it."""
        self._stopping.set()

    def stop(self) -> None:
        """End the thread. No check-in can then arrive after the client's last word."""
        with self._calling:
            self._stopping.set()

    def _run(self) -> None:
        with contextlib.ExitStack() as stack:
            stub = None  # A robot that never pauses needs no second connection.
            while not self._stopping.wait(min(self._seconds_left(), RETRY_SECONDS)):
                if self._seconds_left() > 0:
                    continue
                stub = stub or PolicyServiceStub(stack.enter_context(self._endpoint.channel(grpc)))
                if not self._check_in(stub):
                    self._stopping.wait(RETRY_SECONDS)

    def _seconds_left(self) -> float:
        due = max(self.idle_since, self._checked_in_at) + (self.seconds or RETRY_SECONDS)
        return max(due - time.monotonic(), 0)

    def _check_in(self, stub: PolicyServiceStub) -> bool:
        """Make one call, and return whether it worked."""
        with self._calling:
            if self._stopping.is_set():
                return False
            try:
                reply = stub.CheckIn(self._request, CALL_SECONDS, self._endpoint.metadata)
            except grpc.RpcError as error:
                if error.code() is grpc.StatusCode.UNIMPLEMENTED:  # An earlier release's server.
                    self.seconds = OLD_SERVER_SECONDS
                    self._checked_in_at = time.monotonic()
                return False
        self.seconds = reply.check_in_seconds
        self._checked_in_at = time.monotonic()
        return True
