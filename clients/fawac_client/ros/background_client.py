"""A client for a loop that has no pause between its episodes."""

import logging
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

from fawac.v1.policy_pb2 import EndEpisodeRequest
from fawac_client.backend import run_to_end
from fawac_client.client import Client
from fawac_client.connection import CallError
from fawac_client.remote.backend import RemoteBackend

log = logging.getLogger(__name__)


class _BackgroundBackend(RemoteBackend):
    @cached_property
    def _thread(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(1, "fawac-outcomes")

    def end(self, ending: EndEpisodeRequest) -> None:
        self._thread.submit(super().end, ending)

    async def deliver(self) -> bool:
        self._thread.submit(self._deliver_now)
        return False

    def _deliver_now(self) -> None:
        try:
            run_to_end(super().deliver())
        except CallError as error:
            log.error("An outcome was refused. %s", error)

    async def close(self, on_purpose: bool = True) -> None:
        self._thread.shutdown()
        await super().close(on_purpose)


class BackgroundClient(Client):
    """Sends its outcomes from a thread, so that no step waits for a database or a disk."""

    _remote_backend = _BackgroundBackend
