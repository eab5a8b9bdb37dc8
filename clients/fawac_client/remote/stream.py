"""A blocking stream with a deadline for each step, which gRPC itself has only for whole calls."""

import math
import queue
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import grpc

from fawac.v1.policy_pb2 import GetActionRequest, GetActionResponse


class StepStream:
    """One StreamActions call.

    After any failure it is closed for good, so an old answer can never be read as a new one.

    Args:
        open_call: Starts the call, given its requests.
        deadline: The seconds that a step may take.
        due: The monotonic time by which the first step must be answered.
    """

    def __init__(
        self, open_call: Callable[[Iterator[GetActionRequest]], Any], deadline: float, due: float
    ) -> None:
        self._requests: queue.SimpleQueue[GetActionRequest | None] = queue.SimpleQueue()
        self._call = open_call(iter(self._requests.get, None))
        self._deadline = deadline
        self._due = due
        self._closed = threading.Event()
        threading.Thread(target=self._watch, name="fawac-deadline", daemon=True).start()

    @property
    def is_open(self) -> bool:
        """Whether it can take another step."""
        return not (self._closed.is_set() or self._call.done())

    def _watch(self) -> None:
        """Cancel a step that is late. This sleeps until it is due, so others cost nothing."""
        while not self._closed.wait(min(self._due - time.monotonic(), self._deadline)):
            if time.monotonic() >= self._due:
                self.close()

    def exchange(self, request: GetActionRequest, due: float) -> GetActionResponse | None:
        """Return the response, or None if the monotonic time `due` passed. Raise grpc.RpcError."""
        self._due = due
        try:
            self._requests.put(request)
            response: GetActionResponse | None = next(self._call, None)
        except BaseException as error:
            self.close()
            if isinstance(error, grpc.RpcError) and time.monotonic() >= due:
                return None
            raise
        self._due = math.inf
        if response is None:
            self.close()
        return response

    def close(self) -> None:
        """Cancel the call."""
        self._closed.set()
        self._call.cancel()
        self._requests.put(None)
