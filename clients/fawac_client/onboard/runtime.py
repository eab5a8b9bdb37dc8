"""Starts and stops the parts, and waits for them where a caller must."""

import atexit
import math
import time
from contextlib import ExitStack
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from fawac.errors import ConfigError
from fawac.monitor.routing import check_ids
from fawac.v1.policy_pb2 import GetActionRequest, Policy
from fawac_client.endpoint import Route
from fawac_client.fallback_handler import Standby
from fawac_client.onboard.bundle_cache import Shelf
from fawac_client.onboard.executor import Driver
from fawac_client.onboard.report_buffer import Logbook
from fawac_client.onboard.spool import Spool
from fawac_client.onboard.spool_file import NewerSpoolError
from fawac_client.onboard.uploader import Clerk
from fawac_client.outcome_queue import SPOOL_FILE
from fawac_client.refused import RefusedReports

SHELF_FOLDER = "bundles"
PATIENCE_SECONDS = 5.0
RECONNECTING_SECONDS = 0.5


class Crew:
    def __init__(
        self,
        route: Route,
        wishes: GetActionRequest,
        standby: Standby | None,
        folder: Path,
        spool_megabytes: float,
    ) -> None:
        _check(wishes)
        with ExitStack() as on_failure:
            spool, logbook = _open_spool(folder / SPOOL_FILE, spool_megabytes * 1e6), Logbook()
            on_failure.callback(spool.close)
            self.clerk = Clerk(logbook, spool, route, RefusedReports(folder))
            on_failure.callback(self.clerk.line.close)
            self._shelf = Shelf(folder / SHELF_FOLDER, wishes.policy, self.clerk.line.fetch)
            on_failure.pop_all()
        self.driver = Driver(route.address, wishes, standby, self._shelf, logbook, self.clerk)
        self.is_ready = self._is_closed = False
        self.clerk.start(self._shelf.brief, partial(self._shelf.status, wishes.robot_id))
        atexit.register(self.close)

    def get_ready(self) -> None:
        """Waits for the server's word. A robot that holds a policy gives it only one try."""
        due, clerk = time.monotonic() + PATIENCE_SECONDS, self.clerk
        clerk.has_tried.wait(PATIENCE_SECONDS)
        if not self._shelf.stock.held and clerk.failure and clerk.failure.transient:
            clerk.is_briefed.wait(due - time.monotonic())
        self._shelf.wait(due - time.monotonic())
        self.is_ready = True

    def policies(self) -> list[Policy]:
        """Those that are here."""
        stock, fields = self._shelf.stock, set(Policy.DESCRIPTOR.fields_by_name)
        if not stock.held:
            raise self.driver.why_empty()
        return [
            Policy(
                name=name,
                version=offer.version,
                is_default=name == stock.briefing.default_policy,
                **manifest.model_dump(include=fields),
            )
            for name, (offer, manifest, _) in stock.held.items()
        ]

    def settle(self, seconds: float) -> bool:
        """Between episodes: gives outcomes time to be stored, and new bundles time to come."""
        due = time.monotonic() + seconds
        self.clerk.settle(seconds)
        self._shelf.wait(due - time.monotonic())
        return not self.clerk.unsent_outcomes

    def flush(self) -> bool:
        if not (self._is_closed or self.clerk.settle(PATIENCE_SECONDS)) and self.clerk.failure:
            time.sleep(RECONNECTING_SECONDS)
            self.clerk.settle(PATIENCE_SECONDS)
        return not self.clerk.unsent_outcomes

    def close(self) -> None:
        if not self._is_closed:
            atexit.unregister(self.close)
            self.driver.stop()
            self.clerk.settle(PATIENCE_SECONDS)
            self._is_closed = True
            self._shelf.close()
            self.clerk.close(PATIENCE_SECONDS)


def _open_spool(path: Path, most_bytes: float) -> Spool:
    try:
        return Spool(path, most_bytes)
    except NewerSpoolError as error:  # Damage can look like that too, and a robot must start.
        spool = Spool(None, most_bytes)
        spool.note_disk_error(str(error))
        return spool


def _check(wishes: GetActionRequest) -> None:
    if not wishes.robot_id:
        raise ConfigError("on_robot needs a robot_id, for the server to follow its episodes by.")
    check_ids(wishes.robot_id, "")
    if not 0 <= wishes.cost_limit < math.inf:
        raise ConfigError("The cost limit must be finite, and not negative.")
    if find_spec("onnxruntime") is None:
        raise ConfigError('on_robot needs onnxruntime: pip install "fawac[robot]"')
