"""Reports that await a receipt: bounded, and copied to disk so that they outlive the program."""

import enum
import logging
import sqlite3
import time
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from fawac.errors import ConfigError
from fawac_client.storage.spool_file import FORMAT_VERSION as FORMAT_VERSION
from fawac_client.storage.spool_file import open_spool_file

REOPEN_SECONDS = 30.0  # Between tries at a file that could not be opened for writing.
OVERHEAD_BYTES = 200  # Of each report. With pages of 1 KiB, the file stays under twice the bound.
SHARE_LEFT_BY_EVICTION = 0.9

log = logging.getLogger(__name__)


class Priority(enum.IntEnum):
    """A full spool drops the lowest first, and of those the oldest."""

    COUNTS = 0
    ALERT = 1
    OUTCOME = 2


class Entry(NamedTuple):
    """One serialized report."""

    priority: Priority
    body: bytes


class Spool:
    """The reports that await the server's receipt, in memory and on disk.

    Only `save` writes, so a report that is confirmed at once never wears the disk. The file
    stays locked while it is open. Not for use from several threads at once.

    All reports are in memory too, so a disk that fails costs nothing while the program runs.
    `disk_error` then says why a restart would lose them.

    Args:
        path: The file, or None for a spool in memory alone.
        most_bytes: The bound on the reports' size.

    Raises:
        ConfigError: As `open_spool_file` does.
    """

    def __init__(self, path: Path | None, most_bytes: float) -> None:
        self._path = path
        self._most_bytes = most_bytes
        self._entries: dict[int, Entry] = {}  # By ticket, oldest first.
        self._bytes = 0
        self.counts: Counter[Priority] = Counter()
        self.unsaved: set[int] = set()
        self.stale: set[int] = set()  # On disk, and no longer wanted.
        self.disk_error: str | None = None
        self.was_damaged = False
        self._database: sqlite3.Connection | None = None
        self._reopen_at = time.monotonic() + REOPEN_SECONDS
        if path is not None:
            rows, self._database, error, self.was_damaged = open_spool_file(path)
            self.note_disk_error(error)
            for ticket, priority, body in rows:
                self._hold(ticket, Entry(Priority(priority), body))
        self._last_ticket = max(self._entries, default=0)
        self._last_ticket_at_start = self._last_ticket

    def __len__(self) -> int:
        return len(self._entries)

    def __contains__(self, ticket: object) -> bool:
        return ticket in self._entries

    def add(self, body: bytes, priority: Priority) -> int:
        """Hold a serialized report, and return its ticket."""
        self._last_ticket += 1
        self._hold(self._last_ticket, Entry(priority, body))
        self.unsaved.add(self._last_ticket)
        if self._bytes > self._most_bytes:
            self._evict()
        return self._last_ticket

    def add_outcome(self, body: bytes) -> int:
        """Hold a serialized outcome, and return its ticket."""
        return self.add(body, Priority.OUTCOME)

    def outcomes(self) -> dict[int, bytes]:
        """Return the outcomes by ticket, the oldest first."""
        return {
            key: body
            for key, (priority, body) in self._entries.items()
            if priority is Priority.OUTCOME
        }

    def after(self, ticket: int, most: int, most_bytes: int) -> list[tuple[int, bytes]]:
        """Return the reports after a ticket, within both bounds; but at least one, if any."""
        batch: list[tuple[int, bytes]] = []
        for later, (_, body) in self._entries.items():
            if later > ticket:
                most_bytes -= len(body)
                if batch and (most_bytes < 0 or len(batch) == most):
                    break
                batch.append((later, body))
        return batch

    def remove(self, tickets: Iterable[int]) -> None:
        """Forget these reports. Unknown tickets are ignored."""
        for ticket in tickets:
            if entry := self._entries.pop(ticket, None):
                self._bytes -= len(entry.body) + OVERHEAD_BYTES
                self.counts[entry.priority] -= 1
                if ticket not in self.unsaved:
                    self.stale.add(ticket)
                self.unsaved.discard(ticket)

    def save(self) -> None:
        """Bring the file up to date, if it can be written."""
        if self._database is None:
            self._reopen()
        if self._database is None or not (self.unsaved or self.stale):
            return
        new = ((ticket, *self._entries[ticket]) for ticket in sorted(self.unsaved))
        try:
            with self._database as database:
                database.executemany("DELETE FROM reports WHERE ticket = ?", zip(self.stale))
                database.executemany("INSERT OR REPLACE INTO reports VALUES (?, ?, ?)", new)
        except sqlite3.Error as error:
            self.note_disk_error(f"Cannot write {self._path}: {error}.")
        else:
            self.unsaved = set()
            self.stale = set()
            self.note_disk_error(None)

    def note_disk_error(self, error: str | None) -> None:
        """Record why reports cannot be saved, or None once they can, and log the change."""
        if error and not self.disk_error:
            log.error("Reports are kept in memory only, so a restart would lose them. %s", error)
        elif self.disk_error and not error:
            log.info("Reports are saved to disk again.")
        self.disk_error = error

    def close(self) -> None:
        """Save, and release the file."""
        self.save()
        if self._database is not None:
            self._database.close()

    def _reopen(self) -> None:
        if self._path is None or time.monotonic() < self._reopen_at:
            return
        self._reopen_at = time.monotonic() + REOPEN_SECONDS
        try:
            rows, self._database, *_ = open_spool_file(self._path)
        except ConfigError:
            return
        if self._database is None:
            return
        self.note_disk_error(None)
        # The file is written anew from memory, with any rows that could not be read at the start.
        self.stale = {row.ticket for row in rows}
        self.unsaved = set(self._entries)
        for ticket, priority, body in rows:
            if ticket > self._last_ticket_at_start:
                self.add(body, Priority(priority))

    def _hold(self, ticket: int, entry: Entry) -> None:
        self._entries[ticket] = entry
        self._bytes += len(entry.body) + OVERHEAD_BYTES
        self.counts[entry.priority] += 1

    def _evict(self) -> None:
        before = self.counts.copy()
        for ticket in sorted(self._entries, key=lambda ticket: self._entries[ticket].priority):
            if self._bytes <= SHARE_LEFT_BY_EVICTION * self._most_bytes:
                break
            self.remove([ticket])
        log.warning(
            "The spool is full. Dropped the oldest %d reports of counts, %d of alerts and %d "
            "outcomes. Raise spool_megabytes to keep more.",
            *(before[priority] - self.counts[priority] for priority in Priority),
        )
