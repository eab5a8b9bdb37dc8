"""Writes served episodes as DSRL-format files, from a thread of its own, under a disk cap."""

import logging
import threading
import uuid
from collections import deque
from collections.abc import Sequence
from datetime import datetime, timezone
from pathlib import Path
from typing import NamedTuple

from prometheus_client import Counter

from fawac.bundle.manifest import Manifest
from fawac.data.episodes import Episodes, join
from fawac.errors import ConfigError
from fawac.monitor.faults import observation_fault
from fawac.monitor.settings import BAD_SIGNAL
from fawac.names import Names
from fawac.v1.policy_pb2 import EndEpisodeRequest
from fawac_serving.store.recording.episode_buffer import FLOAT32_BYTES, EpisodeBuffer, MemoryBudget

FILES = "served-*.hdf5"  # Rotation deletes these and nothing else.
MEMORY_BYTES = 64 * 2**20  # For running episodes, and as much again for those awaiting the disk.
FILES_UNDER_THE_CAP = 8  # At least; so that rotation never takes most of the record at once.
FILE_OVERHEAD_BYTES = 20_000

log = logging.getLogger(__name__)


class Origin(NamedTuple):
    """What produced an episode. Only episodes of one origin share a file."""

    policy: str
    version: str
    task: str
    names: Names


class Counters(NamedTuple):
    """The recorder's metrics: episodes written, episodes dropped and files deleted."""

    recorded: Counter
    dropped: Counter  # By reason.
    rotated: Counter


def _size_bytes(episode: Episodes) -> int:
    arrays = [*episode.arrays().values(), *episode.named_costs.values()]
    return sum(array.nbytes for array in arrays)


class Recorder:
    """Writes finished episodes to a folder, and deletes the oldest files past a cap.

    Args:
        folder: It is made if it is missing.
        megabytes: The cap on all the files together.
        seconds: The time between writes.
        counters: Its metrics.

    Raises:
        ConfigError: The folder cannot be written.
    """

    def __init__(self, folder: Path, megabytes: float, seconds: float, counters: Counters) -> None:
        from fawac.data.hdf5 import write_hdf5  # h5py costs memory that most servers need not pay.

        try:
            folder.mkdir(parents=True, exist_ok=True)
            for leftover in folder.glob(f".{FILES}.*.partial"):
                leftover.unlink()
            probe = folder / f".{uuid.uuid4().hex}"
            probe.touch()
            probe.unlink()
        except OSError as error:
            raise ConfigError(f"Cannot record to {folder}: {error.strerror}.") from None
        self._folder = folder
        self._cap = megabytes * 1e6
        self._seconds = seconds
        self._counters = counters
        self._write_hdf5 = write_hdf5
        self._budget = MemoryBudget(MEMORY_BYTES // FLOAT32_BYTES)
        self._finished: deque[tuple[Origin, Episodes]] = deque()
        # Their difference is what waits. Each is written by one thread alone, so needs no lock.
        self._queued_bytes = 0
        self._taken_bytes = 0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="recorder", daemon=True)
        self._thread.start()
        for reason in ("disk", "memory"):
            counters.dropped.labels(reason)

    def new_buffer(self, first_step: int = 0, cost_names: Sequence[str] = ("",)) -> EpisodeBuffer:
        """Return an empty buffer for an episode's steps, from `first_step` on."""
        return EpisodeBuffer(self._budget, first_step, cost_names)

    def discard(self, buffer: EpisodeBuffer, invalid_reason: str) -> None:
        """Free an episode's buffer, and count it as dropped for its first reason."""
        buffer.invalidate(invalid_reason)
        self._counters.dropped.labels(buffer.invalid_reason).inc()

    def enqueue(
        self,
        buffer: EpisodeBuffer,
        policy: str,
        version: str,
        manifest: Manifest,
        ending: EndEpisodeRequest,
    ) -> None:
        """Queue an ended episode for writing. One with missing or bad steps is dropped."""
        buffer.complete_step(ending)
        if observation_fault([*ending.final_observation, *ending.named_final_observation.values()]):
            buffer.invalidate(BAD_SIGNAL)
        steps_seen = buffer.first_step + buffer.steps
        if not buffer.steps or (ending.HasField("steps") and ending.steps != steps_seen):
            buffer.invalidate("missing_steps")
        if buffer.invalid_reason or self._queued_bytes - self._taken_bytes > MEMORY_BYTES:
            self.discard(buffer, "memory")
            return

        episode = buffer.episode(manifest, ending)
        buffer.invalidate("kept")  # Only to free its memory.
        self._queued_bytes += _size_bytes(episode)
        origin = Origin(policy, version, manifest.task or "", manifest.names)
        self._finished.append((origin, episode))

    def close(self) -> None:
        """Write what is queued, waiting up to 30 seconds, and stop the thread."""
        self._closing.set()
        self._thread.join(timeout=30)

    def _run(self) -> None:
        while not self._closing.wait(self._seconds):
            self._flush()
        self._flush()

    def _flush(self) -> None:
        groups: dict[Origin, list[Episodes]] = {}
        for _ in range(len(self._finished)):
            origin, episode = self._finished.popleft()
            groups.setdefault(origin, []).append(episode)
        for origin, episodes in groups.items():
            largest = max(map(_size_bytes, episodes))
            at_once = max(1, int(self._cap / FILES_UNDER_THE_CAP // largest))
            for start in range(0, len(episodes), at_once):
                self._store(origin, join(episodes[start : start + at_once]))
            self._taken_bytes += sum(map(_size_bytes, episodes))

    def _store(self, origin: Origin, episodes: Episodes) -> None:
        if _size_bytes(episodes) + FILE_OVERHEAD_BYTES > self._cap:
            self._counters.dropped.labels("over_cap").inc(episodes.count)
            return
        notes = {"policy": origin.policy, "policy_version": origin.version, "task": origin.task}
        moment = datetime.now(timezone.utc).strftime("%Y%m%dT%H%M%S%f")
        try:
            # The old go only once the new is safe, so a full disk never costs a finished file.
            path = self._folder / f"served-{moment}-{origin.policy}.hdf5"
            self._write_hdf5(path, episodes, notes, origin.names)
        except (OSError, RuntimeError, ValueError) as error:
            log.error("Dropped %d recorded episodes: %s", episodes.count, error)
            self._counters.dropped.labels("disk").inc(episodes.count)
            return
        self._counters.recorded.inc(episodes.count)
        try:
            self._rotate()
        except OSError as error:
            log.error("Cannot rotate %s: %s", self._folder, error)

    def _rotate(self) -> None:
        """Delete the oldest files until the rest fit under the cap. The newest always stays."""
        newest_first = sorted(self._folder.glob(FILES), reverse=True)
        total_bytes = 0
        for index, file in enumerate(newest_first):
            total_bytes += file.stat().st_size
            if index > 0 and total_bytes > self._cap:
                file.unlink()
                self._counters.rotated.inc()
