"""Tracks whether the database works.

One table can fail while the others answer. So only a probe of them all ends an outage, and only
once nothing else has failed for a while.
"""

import logging
import time

from prometheus_client import Gauge

from fawac.errors import StorageError

RECOVERY_SECONDS = 5.0  # Longer than a background task takes to fail again.
LASTING_SECONDS = 3.0  # A quick restart pages nobody.

log = logging.getLogger(__name__)


class Health:
    """The database's state.

    Attributes:
        is_failing: Whether anything has failed since the last probe.
        lasting_failure: The cause of an outage that has lasted long enough to page, or None.
    """

    def __init__(self, is_up: Gauge) -> None:
        self._is_up = is_up
        self._failing_since: float | None = None
        self._failed_at = 0.0
        self.is_failing = False
        self.lasting_failure: str | None = None

    def record_failure(self, error: StorageError) -> None:
        """Note a failure."""
        self._failed_at = time.monotonic()
        self.is_failing = True
        if self._failing_since is None:
            log.error("%s Outcome reports will fail until it is back.", error)
            self._failing_since = self._failed_at
            self._is_up.set(0)
        if self._failed_at > self._failing_since + LASTING_SECONDS:
            self.lasting_failure = str(error)

    def record_success(self) -> None:
        """Note a probe that succeeded."""
        self.is_failing = False
        if self._failing_since and time.monotonic() > self._failed_at + RECOVERY_SECONDS:
            log.info("The database is back.")
            self._failing_since = None
            self.lasting_failure = None
            self._is_up.set(1)
