"""Fetches the bundles that a robot may need, and keeps them and its last briefing on disk."""

import logging
import threading
from collections import deque
from collections.abc import Callable
from pathlib import Path

from fawac.monitor.faults import printable
from fawac.v1.on_robot_pb2 import Briefing, Offer, RobotStatus
from fawac_client.onboard.bundle_files import BundleFiles
from fawac_client.onboard.snapshot import CachedPolicy, PolicySnapshot

MOST_REPLACED = 8
FIRST_PAUSE_SECONDS = 0.5
LONGEST_PAUSE_SECONDS = 60.0

log = logging.getLogger(__name__)


class BundleCache:
    """Keeps `snapshot` up to date with the server's briefing, from a thread of its own.

    Args:
        folder: Where the bundles and the briefing are saved.
        named: The policy that the robot asks for; empty if the server routes.
        fetch: Returns an offered bundle's manifest and graph, or raises.
    """

    def __init__(
        self, folder: Path, named: str, fetch: Callable[[Offer], tuple[bytes, bytes]]
    ) -> None:
        self._named = named
        self._fetch = fetch
        self.files = BundleFiles(folder)
        self.snapshot = PolicySnapshot(*self.files.read(), named)
        self.failure: Exception | None = None  # Of the last try to fetch what is missing.
        # Freeing a graph takes a millisecond. So the control loop puts here the one that it stops
        # running, and the thread lets go of it before the next fetch.
        self.replaced: deque[CachedPolicy | None] = deque(maxlen=MOST_REPLACED)
        self._changing = threading.Lock()
        self._is_closed = False
        self._wanted = threading.Event()
        self._resting = threading.Event()
        self._resting.set()
        threading.Thread(target=self._run, name="fawac-bundles", daemon=True).start()

    def brief(self, briefing: Briefing) -> None:
        """Take up a briefing. Its routing holds at once, whatever has yet to be fetched."""
        with self._changing:
            if briefing != self.snapshot.briefing:
                self._put(PolicySnapshot(briefing, self.snapshot.policies, self._named))
            if self.snapshot.missing:
                self._resting.clear()
            if self.snapshot.missing or self.files.disk_error:
                self._wanted.set()

    def status(self, robot_id: str) -> RobotStatus:
        """Return what the robot holds and lacks, for the server."""
        snapshot = self.snapshot
        return RobotStatus(
            robot_id=robot_id,
            held=[each.offer for each in snapshot.policies.values()],
            missing=snapshot.needed,
            fetch_error=printable(str(self.failure or "")),
            disk_error=printable(self.files.disk_error or ""),
        )

    def wait(self, seconds: float) -> None:
        """Wait at most these seconds, until all that is wanted is here or has failed to come."""
        self._resting.wait(seconds)

    def close(self) -> None:
        """Stop the thread."""
        with self._changing:
            self._is_closed = True
        self._wanted.set()

    def _run(self) -> None:
        pause: float | None = None
        while True:
            self._wanted.wait(pause)
            self._wanted.clear()
            if self._is_closed:
                return
            self.replaced.clear()
            failures = list(filter(None, map(self._obtain, self.snapshot.missing)))
            with self._changing:
                self.failure = next(iter(failures), None)
                if self.files.disk_error and not self._is_closed:
                    self._put(self.snapshot)
                if not self._wanted.is_set():
                    self._resting.set()
            longer = min(2 * pause, LONGEST_PAUSE_SECONDS) if pause else FIRST_PAUSE_SECONDS
            pause = longer if failures or self.files.disk_error else None

    def _obtain(self, offer: Offer) -> Exception | None:
        try:
            manifest, graph = self._fetch(offer)
            with self._changing:  # Or a save in between would drop its files.
                if self._is_closed:
                    return None
                held = self.snapshot.policies | {
                    offer.policy: self.files.load(offer, manifest, graph)
                }
                self._put(PolicySnapshot(self.snapshot.briefing, held, self._named))
        except Exception as error:  # Whatever it is, the robot goes on with what it has.
            if not self._is_closed and str(error) != str(self.failure):
                log.warning("Cannot fetch %r %r. %s", offer.policy, offer.version, error)
            return error
        return None

    def _put(self, snapshot: PolicySnapshot) -> None:
        self.snapshot = snapshot
        self.files.save(snapshot.briefing, [each.offer for each in snapshot.policies.values()])
