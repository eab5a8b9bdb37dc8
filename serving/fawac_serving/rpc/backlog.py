"""Measures the queue of calls that gRPC keeps ahead of our handlers, which they cannot see.

Now and then the server makes a call to itself, the marker. It joins the end of that queue, so every
call that is handled before it comes back was waiting then.
"""

import asyncio
import contextlib
import logging
import tempfile
from collections.abc import AsyncIterator
from typing import Any

import grpc

CALLS_BETWEEN_MARKERS = 256
# No such method: a known one may have a queue of its own. Under health, it needs no token.
MARKER = "/grpc.health.v1.Health/Marker"
NEVER_IDLE = ("grpc.client_idle_timeout_ms", 2**31 - 1)

log = logging.getLogger(__name__)


class Backlog:
    """Tells which calls had more than `limit` others waiting ahead of them."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._calls = 0  # Since the marker was sent, or since it came back.
        self._channel: Any = None
        self._marker: Any = None

    def admits(self) -> bool:
        """Count one call. Return False if it had more than the limit ahead of it."""
        self._calls += 1
        if self._marker is not None:
            return self._calls <= self._limit
        if self._calls >= CALLS_BETWEEN_MARKERS and self._channel:
            self._marker = self._channel.unary_unary(MARKER)(b"")
            self._calls = 0
            self._marker.add_done_callback(self._on_return)
        return True

    def _on_return(self, _: object) -> None:
        # Under overload, the very next call sends another marker.
        was_overloaded = self._calls > self._limit
        self._calls = CALLS_BETWEEN_MARKERS if was_overloaded else 0
        self._marker = None

    @contextlib.asynccontextmanager
    async def joining(self, server: grpc.aio.Server) -> AsyncIterator[None]:
        """Connect the server to itself. Start the server inside this block.

        The connection goes through a private Unix socket, whose file is then deleted.
        """
        with contextlib.ExitStack() as stack:
            try:
                folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="fawac"))
                address = f"unix:{folder}/s"
                server.add_insecure_port(address)
            except (OSError, RuntimeError):
                log.warning("$TMPDIR takes no socket, so a flood of calls will queue up.")
                yield
                return
            yield
            self._channel = grpc.aio.insecure_channel(address, [NEVER_IDLE])
            await asyncio.wait_for(self._channel.channel_ready(), 30)

    async def close(self) -> None:
        """Close the server's connection to itself."""
        if self._channel:
            channel = self._channel
            self._channel = None
            await channel.close()
