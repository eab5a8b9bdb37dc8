"""Owns the threads of on-robot mode: the report uploader and the bundle downloader."""

import atexit
import math
import time
from contextlib import ExitStack
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import grpc

from fawac.bundle.description import describe_policy
from fawac.errors import ConfigError
from fawac.monitor.routing import check_ids
from fawac.v1.policy_pb2 import GetActionRequest, Policy
from fawac_client.connection import CallError
from fawac_client.endpoint import Endpoint
from fawac_client.onboard.bundle_cache import BundleCache
from fawac_client.onboard.report_buffer import ReportBuffer
from fawac_client.onboard.uploader import ReportUploader
from fawac_client.storage.outcome_queue import SPOOL_FILE
from fawac_client.storage.refused import RefusedReports
from fawac_client.storage.spool import Spool
from fawac_client.storage.spool_file import NewerSpoolError

BUNDLES_FOLDER = "bundles"
PATIENCE_SECONDS = 5.0
RECONNECTING_SECONDS = 0.5


class OnboardRuntime:
    """Starts those threads, waits for them where a caller must, and stops them.

    Args:
        endpoint: The server.
        options: The robot's id, its cost limit, and the policy that it asks for, if any.
        folder: Where the bundles and the spool are kept.
        spool_megabytes: The bound on the reports that await the server.

    Raises:
        ConfigError: An option is wrong, or another client is using the folder.
    """

    def __init__(
        self, endpoint: Endpoint, options: GetActionRequest, folder: Path, spool_megabytes: float
    ) -> None:
        _check(options)
        self.address = endpoint.address
        self.reports = ReportBuffer()
        with ExitStack() as on_failure:
            spool = _open_spool(folder / SPOOL_FILE, spool_megabytes * 1e6)
            on_failure.callback(spool.close)
            self.uploader = ReportUploader(self.reports, spool, endpoint, RefusedReports(folder))
            stream = self.uploader.stream
            on_failure.callback(stream.close)
            self.cache = BundleCache(folder / BUNDLES_FOLDER, options.policy, stream.fetch)
            on_failure.pop_all()
        self.is_ready = False
        self.is_closed = False
        self.uploader.start(self.cache.brief, partial(self.cache.status, options.robot_id))
        atexit.register(self.close, on_purpose=False)  # The program may be crashing.

    def get_ready(self) -> None:
        """Wait for the briefing and its bundles. A robot that holds a policy gives it one try."""
        due = time.monotonic() + PATIENCE_SECONDS
        uploader = self.uploader
        uploader.has_tried.wait(PATIENCE_SECONDS)
        if not self.cache.snapshot.policies and uploader.failure and uploader.failure.transient:
            uploader.is_briefed.wait(due - time.monotonic())
        self.cache.wait(due - time.monotonic())
        self.is_ready = True

    def policies(self) -> list[Policy]:
        """Return the policies that the robot holds, or raise CallError if it holds none."""
        snapshot = self.cache.snapshot
        if not snapshot.policies:
            raise self.no_policy_error()
        default = snapshot.briefing.default_policy
        return [
            describe_policy(name, offer.version, name == default, manifest)
            for name, (offer, manifest, _) in snapshot.policies.items()
        ]

    def no_policy_error(self) -> CallError:
        """Return the error that says why the robot holds no policy."""
        cause = self.uploader.failure or self.cache.failure
        if isinstance(cause, CallError):
            code = cause.code
            details = cause.details
        else:
            code = grpc.StatusCode.UNAVAILABLE
            details = str(cause or "It has not been fetched yet.")
        return CallError(self.address, code, f"This robot holds no policy to run. {details}")

    def wait_until_sent(self, seconds: float) -> bool:
        """Wait for outcomes to be stored and bundles to come; return whether all are stored."""
        due = time.monotonic() + seconds
        self.uploader.wait_until_sent(seconds)
        self.cache.wait(due - time.monotonic())
        return not self.uploader.unsent_outcomes

    def flush(self) -> bool:
        """Wait for the reports to be confirmed, and return whether all outcomes are stored."""
        is_done = self.is_closed or self.uploader.wait_until_sent(PATIENCE_SECONDS)
        if not is_done and self.uploader.failure:
            time.sleep(RECONNECTING_SECONDS)
            self.uploader.wait_until_sent(PATIENCE_SECONDS)
        return not self.uploader.unsent_outcomes

    def close(self, on_purpose: bool = True) -> None:
        """Send what can be sent, save the rest, and stop the threads.

        Unless that is `on_purpose`, the server is left to find the robot missing.
        """
        if self.is_closed:
            return
        self.is_closed = True
        atexit.unregister(self.close)
        self.uploader.wait_until_sent(PATIENCE_SECONDS)
        self.cache.close()
        self.uploader.close(PATIENCE_SECONDS, on_purpose)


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
