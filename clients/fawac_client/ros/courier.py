"""A client for a loop that has no pause between its episodes."""

import contextlib
import logging
import threading
from typing import Any

from fawac_client.client import Client
from fawac_client.connection import CallError

log = logging.getLogger(__name__)


class Courier(Client):
    """Its outcomes go from a thread, so that no step waits for a database."""

    def __init__(self, address: str, **options: Any) -> None:
        super().__init__(address, **options)
        self._wanted, self._sending = threading.Event(), threading.Lock()
        threading.Thread(target=self._run, name="fawac-outcomes", daemon=True).start()

    def flush(self) -> bool:
        self._wanted.set()
        return not self.unsent_outcomes

    def close(self) -> None:
        self._send()
        super().close()

    def _run(self) -> None:
        while self._wanted.wait():
            self._wanted.clear()
            self._send()

    def _send(self) -> None:
        # A move to another replica closes the channel; the outcome then goes with the next.
        with self._sending, contextlib.suppress(ValueError):
            try:
                super().flush()
            except CallError as error:
                log.error("An outcome was refused. %s", error)
