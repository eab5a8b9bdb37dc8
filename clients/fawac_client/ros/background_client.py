"""A client for a loop that has no pause between its episodes."""

import logging
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from fawac.v1.policy_pb2 import EndEpisodeRequest
from fawac_client.client import Client
from fawac_client.connection import CallError

log = logging.getLogger(__name__)


class BackgroundClient(Client):
    """Its outcomes are a thread's business, so that no step waits for a database or a disk."""

    def __init__(self, address: str, **options: Any) -> None:
        super().__init__(address, **options)
        self._post = ThreadPoolExecutor(1, "fawac-courier")

    def _keep(self, ending: EndEpisodeRequest) -> None:
        self._post.submit(super()._keep, ending)

    def _report(self) -> bool:
        self._post.submit(self._deliver)
        return False

    def _deliver(self) -> None:
        try:
            super()._report()
        except CallError as error:
            log.error("An outcome was refused. %s", error)

    def close(self) -> None:
        self._post.shutdown()
        super().close()
