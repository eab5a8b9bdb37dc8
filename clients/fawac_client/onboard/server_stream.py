"""The robot's stream to the server, which is opened again whenever it ends."""

import queue
import random
import threading
from collections.abc import Callable

import grpc

from fawac.bundle.folder import MAX_FILE_BYTES
from fawac.errors import BundleError
from fawac.v1.on_robot_pb2 import ConnectRequest, ConnectResponse, FetchBundleRequest, Offer
from fawac.v1.on_robot_pb2_grpc import OnRobotServiceStub
from fawac_client.connection import CallError
from fawac_client.endpoint import REFUSALS, Endpoint

# Between tries: after a connection was lost, and after a refusal that will not pass by itself.
SHORT_PAUSE_SECONDS = 0.2
LONG_PAUSE_SECONDS = 10.0
RARE_PINGS = ("grpc.keepalive_time_ms", 25_000)  # A fleet's pings cost as much as its reports.
FETCH_SECONDS = 600.0
TOO_OLD = "This server is too old for on_robot. Upgrade it, or leave out on_robot."


class ServerStream:
    """The Connect call, kept open by a thread of its own.

    Args:
        endpoint: The server.
        deliver: Is given each response, and an error each time that the stream ends.
    """

    def __init__(
        self, endpoint: Endpoint, deliver: Callable[[ConnectResponse | CallError], None]
    ) -> None:
        self._endpoint = endpoint
        self._deliver = deliver
        self._channel: grpc.Channel = endpoint.channel(grpc, RARE_PINGS)
        self._requests: queue.SimpleQueue[ConnectRequest | None] = queue.SimpleQueue()
        self._closed = threading.Event()
        self._changing = threading.Lock()
        # Set by the reader once it knows of an ending, so that it never sends on a stream
        # which it takes for the last one.
        self.may_reopen = threading.Event()

    def start(self) -> None:
        """Start the thread."""
        threading.Thread(target=self._run, name="fawac-stream", daemon=True).start()

    def send(self, request: ConnectRequest) -> None:
        """Queue a request, without waiting. It is lost if the stream ends first."""
        self._requests.put(request)

    def fetch(self, offer: Offer) -> tuple[bytes, bytes]:
        """Return a bundle's manifest and graph, unchecked. Raise CallError or BundleError."""
        request = FetchBundleRequest(policy=offer.policy, version=offer.version)
        manifest = bytearray()
        graph = bytearray()
        try:
            with self._changing:
                stub = OnRobotServiceStub(self._channel)
                pieces = stub.FetchBundle(request, FETCH_SECONDS, self._endpoint.metadata)
            for piece in pieces:
                manifest += piece.manifest
                graph += piece.graph
                if max(len(manifest), len(graph)) > MAX_FILE_BYTES:
                    pieces.cancel()
                    raise BundleError(f"A file is over the limit of {MAX_FILE_BYTES >> 20} MiB.")
        except grpc.RpcError as error:
            raise CallError.of(self._endpoint.address, error) from None
        return bytes(manifest), bytes(graph)

    def close(self) -> None:
        """End the stream and its thread."""
        with self._changing:
            self._closed.set()
            self._channel.close()
        self.may_reopen.set()

    def _run(self) -> None:
        is_first = True
        while error := self._listen(wait_for_ready=not is_first):
            is_first = False
            self._deliver(error)
            self.may_reopen.wait()
            self.may_reopen.clear()
            with self._changing:
                if error.code in REFUSALS and not self._closed.is_set() and self._endpoint.move():
                    self._channel.close()
                    self._channel = self._endpoint.channel(grpc, RARE_PINGS)
            pause = SHORT_PAUSE_SECONDS if error.transient else LONG_PAUSE_SECONDS
            self._closed.wait(pause * random.SystemRandom().uniform(0.5, 1))

    def _listen(self, wait_for_ready: bool) -> CallError | None:
        """Deliver responses until the stream ends. Return why, or None if it was closed here."""
        address = self._endpoint.address
        code = grpc.StatusCode.UNAVAILABLE
        details = "It hung up."
        with self._changing:
            if self._closed.is_set():
                return None
            self._requests = queue.SimpleQueue()
            responses = OnRobotServiceStub(self._channel).Connect(
                iter(self._requests.get, None),
                metadata=self._endpoint.metadata,
                wait_for_ready=wait_for_ready,
            )
        try:
            for response in responses:
                self._endpoint.refusals = 0
                self._deliver(response)
        except grpc.RpcError as error:
            code = error.code()
            details = error.details() or ""
        self._requests.put(None)
        if self._closed.is_set():
            return None
        return CallError(
            address, code, TOO_OLD if code is grpc.StatusCode.UNIMPLEMENTED else details
        )
