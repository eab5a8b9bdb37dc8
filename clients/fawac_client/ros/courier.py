"""A client for a loop that has no pause between its episodes."""

import logging
from functools import partial
from typing import Any

import grpc

from fawac.v1.policy_pb2 import EndEpisodeRequest
from fawac_client.client import Client
from fawac_client.connection import CallError
from fawac_client.session import SLOW_CALL_SECONDS

MOST_AT_ONCE = 5

log = logging.getLogger(__name__)


class Courier(Client):
    """It sends outcomes without waiting for them, so that no step waits for a database."""

    def __init__(self, address: str, **options: Any) -> None:
        super().__init__(address, **options)
        self._calls: set[Any] = set()  # gRPC cancels a call that nobody holds.

    def flush(self) -> bool:
        """The newest first, lest the next episode overtake it."""
        for _ in range(min(len(self._unsent), MOST_AT_ONCE)):
            ending = self._unsent.pop()
            call = self._stub.EndEpisode.future(ending, SLOW_CALL_SECONDS, self._route.metadata)
            self._calls.add(call)
            call.add_done_callback(partial(self._on_reply, ending))
        return not (self._unsent or self._calls)

    def close(self) -> None:
        for call in list(self._calls):
            call.exception()
        super().flush()
        super().close()

    def _on_reply(self, ending: EndEpisodeRequest, call: Any) -> None:
        error = CallError.of(self.address, call)
        if error.transient:
            self._unsent.append(ending)
        elif error.code not in (grpc.StatusCode.OK, grpc.StatusCode.NOT_FOUND):
            log.error("An outcome was refused. %s", error)
        self._calls.discard(call)
