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
from fawac_client.endpoint import Endpoint
from fawac_client.fallback_handler import FallbackHandler
from fawac_client.onboard.bundle_cache import BundleCache
from fawac_client.onboard.executor import LocalExecutor
from fawac_client.onboard.report_buffer import ReportBuffer
from fawac_client.onboard.spool import Spool
from fawac_client.onboard.spool_file import NewerSpoolError
from fawac_client.onboard.uploader import ReportUploader
from fawac_client.outcome_queue import SPOOL_FILE
from fawac_client.refused import RefusedReports

BUNDLES_FOLDER = "bundles"
PATIENCE_SECONDS = 5.0
RECONNECTING_SECONDS = 0.5


class OnboardRuntime:
    def __init__(
        self,
        endpoint: Endpoint,
        options: GetActionRequest,
        fallback_handler: FallbackHandler | None,
        folder: Path,
        spool_megabytes: float,
    ) -> None:
        _check(options)
        with ExitStack() as on_failure:
            spool, buffer = _open_spool(folder / SPOOL_FILE, spool_megabytes * 1e6), ReportBuffer()
            on_failure.callback(spool.close)
            self.uploader = ReportUploader(buffer, spool, endpoint, RefusedReports(folder))
            on_failure.callback(self.uploader.stream.close)
            self._cache = BundleCache(
                folder / BUNDLES_FOLDER, options.policy, self.uploader.stream.fetch
            )
            on_failure.pop_all()
        self.executor = LocalExecutor(
            endpoint.address, options, fallback_handler, self._cache, buffer, self.uploader
        )
        self.is_ready = self._is_closed = False
        self.uploader.start(self._cache.brief, partial(self._cache.status, options.robot_id))
        atexit.register(self.close)

    def get_ready(self) -> None:
        """Waits for the server's word. A robot that holds a policy gives it only one try."""
        due, uploader = time.monotonic() + PATIENCE_SECONDS, self.uploader
        uploader.has_tried.wait(PATIENCE_SECONDS)
        if not self._cache.snapshot.held and uploader.failure and uploader.failure.transient:
            uploader.is_briefed.wait(due - time.monotonic())
        self._cache.wait(due - time.monotonic())
        self.is_ready = True

    def policies(self) -> list[Policy]:
        """Those that are here."""
        snapshot, fields = self._cache.snapshot, set(Policy.DESCRIPTOR.fields_by_name)
        if not snapshot.held:
            raise self.executor.why_empty()
        return [
            Policy(
                name=name,
                version=offer.version,
                is_default=name == snapshot.briefing.default_policy,
                **manifest.model_dump(include=fields),
            )
            for name, (offer, manifest, _) in snapshot.held.items()
        ]

    def settle(self, seconds: float) -> bool:
        """Between episodes: gives outcomes time to be stored, and new bundles time to come."""
        due = time.monotonic() + seconds
        self.uploader.settle(seconds)
        self._cache.wait(due - time.monotonic())
        return not self.uploader.unsent_outcomes

    def flush(self) -> bool:
        if (
            not (self._is_closed or self.uploader.settle(PATIENCE_SECONDS))
            and self.uploader.failure
        ):
            time.sleep(RECONNECTING_SECONDS)
            self.uploader.settle(PATIENCE_SECONDS)
        return not self.uploader.unsent_outcomes

    def close(self) -> None:
        if not self._is_closed:
            atexit.unregister(self.close)
            self.executor.stop()
            self.uploader.settle(PATIENCE_SECONDS)
            self._is_closed = True
            self._cache.close()
            self.uploader.close(PATIENCE_SECONDS)


def _open_spool(path: Path, most_bytes: float) -> Spool:
    try:
        return Spool(path, most_bytes)
    except NewerSpoolError as error:  # Damage can look like that too, and a robot must start.
        spool = Spool(None, most_bytes)
        spool.note_disk_error(str(error))
        return spool


def _check(options: GetActionRequest) -> None:
    if not options.robot_id:
        raise ConfigError("on_robot needs a robot_id, for the server to follow its episodes by.")
    check_ids(options.robot_id, "")
    if not 0 <= options.cost_limit < math.inf:
        raise ConfigError("The cost limit must be finite, and not negative.")
    if find_spec("onnxruntime") is None:
        raise ConfigError('on_robot needs onnxruntime: pip install "fawac[robot]"')
