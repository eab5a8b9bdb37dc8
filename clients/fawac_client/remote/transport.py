"""The gRPC calls of a remote client: once blocking, and once for asyncio. No retries are here."""

import asyncio
import sys
import time
from functools import partial
from typing import Any

import grpc

from fawac.v1.policy_pb2 import GetActionRequest, GetActionResponse
from fawac.v1.policy_pb2_grpc import PolicyServiceStub
from fawac_client.endpoint import Endpoint
from fawac_client.remote.stream import StepStream

if sys.version_info >= (3, 11):
    from asyncio import timeout
else:
    from async_timeout import timeout


class Transport:
    """What both have in common. A call that fails raises grpc.RpcError.

    Args:
        endpoint: The server.
        deadline: The seconds that a step may take.
        streaming: Whether steps share one stream, or are a call each.
        wait_for_ready: Whether a step waits for a connection, or fails at once without one.

    Attributes:
        needs_new_stream: Set it when the stream may be on another replica than other calls go to.
    """

    _api: Any

    def __init__(
        self, endpoint: Endpoint, deadline: float, streaming: bool, wait_for_ready: bool
    ) -> None:
        self._endpoint = endpoint
        self._deadline = deadline
        self._streaming = streaming
        self._wait_for_ready = wait_for_ready
        self._channel: Any = None
        self._stub: Any = None
        self._stream: Any = None
        self.needs_new_stream = False

    def _connected_stub(self) -> Any:
        # Not sooner, since an asyncio channel belongs to the loop in which it is made.
        if self._channel is None:
            self._channel = self._endpoint.channel(self._api)
            self._stub = PolicyServiceStub(self._channel)
        return self._stub

    def _step_options(self) -> dict[str, Any]:
        return {"metadata": self._endpoint.metadata, "wait_for_ready": self._wait_for_ready}

    def _start_call(self, method: str, request: object, seconds: float) -> Any:
        call = getattr(self._connected_stub(), method)
        return call(request, timeout=seconds, metadata=self._endpoint.metadata)

    async def step(self, request: GetActionRequest, due: float) -> GetActionResponse | None:
        """Return the server's answer, or None if the monotonic time `due` passed first."""
        raise NotImplementedError

    async def call(self, method: str, request: object, seconds: float) -> Any:
        """Make one unary call of PolicyService, and return its response."""
        raise NotImplementedError

    async def sleep(self, seconds: float) -> None:
        """Pause between tries."""
        raise NotImplementedError

    async def disconnect(self) -> None:
        """Close the connection. The next call makes a new one."""
        raise NotImplementedError


class BlockingTransport(Transport):
    """For the sync client: its methods block, and never suspend."""

    _api = grpc

    async def step(self, request: GetActionRequest, due: float) -> GetActionResponse | None:
        stub = self._connected_stub()
        if not self._streaming:
            seconds = due - time.monotonic()
            response: GetActionResponse = stub.GetAction(request, seconds, **self._step_options())
            return response
        if self._stream is None or not self._stream.is_open or self.needs_new_stream:
            self._close_stream()
            self.needs_new_stream = False
            open_stream = partial(stub.StreamActions, **self._step_options())
            self._stream = StepStream(open_stream, self._deadline, due)
        stream: StepStream = self._stream
        return stream.exchange(request, due)

    async def call(self, method: str, request: object, seconds: float) -> Any:
        return self._start_call(method, request, seconds)

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def disconnect(self) -> None:
        self._close_stream()
        if self._channel is not None:
            self._channel.close()
        self._channel = None

    def _close_stream(self) -> None:
        if self._stream is not None:
            self._stream.close()


class AsyncTransport(Transport):
    """For the async client."""

    _api = grpc.aio

    async def step(self, request: GetActionRequest, due: float) -> GetActionResponse | None:
        try:
            async with timeout(due - time.monotonic()):
                response: GetActionResponse = await self._exchange(request)
                return response
        except asyncio.TimeoutError:
            return None

    async def _exchange(self, request: GetActionRequest) -> Any:
        stub = self._connected_stub()
        if not self._streaming:
            return await stub.GetAction(request, **self._step_options())

        # Kept only after a whole exchange, so an old answer can never be read as a new one.
        stream = self._stream
        self._stream = None
        if stream is not None and self.needs_new_stream:
            stream.cancel()
        self.needs_new_stream = False
        if stream is None or stream.done():
            stream = stub.StreamActions(**self._step_options())
        try:
            response = await _write_and_read(stream, request)
        except BaseException:
            stream.cancel()
            raise
        self._stream = stream
        return response

    async def call(self, method: str, request: object, seconds: float) -> Any:
        return await self._start_call(method, request, seconds)

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def disconnect(self) -> None:
        if self._channel is not None:
            await self._channel.close()
        self._channel = None


async def _write_and_read(stream: Any, request: GetActionRequest) -> Any:
    """Return the stream's next response, or raise its status as grpc.RpcError."""
    is_written = False
    try:
        await stream.write(request)
        is_written = True
        response = await stream.read()
    except (asyncio.InvalidStateError, grpc.RpcError):
        response = grpc.aio.EOF
    if response is not grpc.aio.EOF:
        return response

    code = await stream.code()
    if code is grpc.StatusCode.INTERNAL and not is_written:
        code = grpc.StatusCode.CANCELLED  # grpcio lost the status of a quick refusal.
    details = await stream.details()
    raise grpc.aio.AioRpcError(code, grpc.aio.Metadata(), grpc.aio.Metadata(), details)
