"""Calls from the console's process to the server's.

The two share one pair of sockets. A call is one packet of JSON, which carries a new socket for its
answer. So calls can overlap, and nothing else on the machine can make one.
"""

import contextlib
import json
import logging
import socket
import threading
import time
from array import array
from collections.abc import Callable, Mapping
from typing import Any

from fawac import errors
from fawac.errors import FawacError

MAX_CALL_BYTES = 1 << 17  # More than the largest form takes as JSON.

log = logging.getLogger(__name__)


class NoAnswerError(FawacError):
    """The server is hung, is stopping, or has yet to start."""


def socket_pair() -> tuple[socket.socket, socket.socket]:
    """Return the server's end and the console's."""
    return socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)


class ServerLink:
    """The console's end. Several threads may call at once."""

    def __init__(self, end: socket.socket) -> None:
        self._end = end

    def call(self, method: str, seconds: float, /, **arguments: Any) -> Any:
        """Return a method's result. Raise the FawacError that it raised, or NoAnswerError."""
        request = {"method": method, "arguments": arguments, "due": time.monotonic() + seconds}
        ours, theirs = socket.socketpair()
        try:
            with ours, ours.makefile("rb") as stream:
                with theirs:
                    packet = json.dumps(request).encode()
                    rights = (socket.SOL_SOCKET, socket.SCM_RIGHTS, array("i", [theirs.fileno()]))
                    self._end.sendmsg([packet], [rights], socket.MSG_DONTWAIT)
                ours.settimeout(seconds)
                answer = json.load(stream)
        except (OSError, ValueError):
            raise NoAnswerError("The server is not answering.") from None
        if "error" in answer:
            raise getattr(errors, answer["error"], FawacError)(answer["message"])
        return answer["result"]

    def wait_until_closed(self) -> None:
        """Block until the server has stopped or died."""
        with contextlib.suppress(OSError):
            self._end.recv(1)


def answer_calls(end: socket.socket, methods: Mapping[str, Callable[..., Any]]) -> None:
    """Answer each call in a thread of its own, until the server's end is shut down."""
    with contextlib.suppress(OSError):
        while True:
            packet, files, _, _ = socket.recv_fds(end, MAX_CALL_BYTES, 1)
            if not packet:
                return
            for file in files:  # None comes if this process has too many open.
                work = (packet, socket.socket(fileno=file), methods)
                threading.Thread(target=_answer, args=work, daemon=True).start()


def _answer(packet: bytes, reply: socket.socket, methods: Mapping[str, Callable[..., Any]]) -> None:
    with reply, contextlib.suppress(OSError):
        request = json.loads(packet)
        # Its caller was told that it failed, so a change must not be made after all.
        if time.monotonic() > request["due"]:
            return
        try:
            answer = {"result": methods[request["method"]](**request["arguments"])}
        except NoAnswerError:
            return
        except FawacError as error:
            answer = {"error": type(error).__name__, "message": str(error)}
        except Exception:
            log.exception("A call from the console failed unexpectedly.")
            answer = {"error": "FawacError", "message": "Internal error; see the server's log."}
        reply.sendall(json.dumps(answer).encode())
