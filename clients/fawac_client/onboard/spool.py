"""Reports that await a receipt: bounded, and copied to disk so that they outlive the program."""

import contextlib
import enum
import logging
import sqlite3
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from fawac.errors import ConfigError

FORMAT_VERSION = 1
OVERHEAD_BYTES = 200  # Of each report. With pages of 1 KiB, the file stays under twice the bound.
SHARE_LEFT_BY_EVICTION = 0.9

log = logging.getLogger(__name__)


class Worth(enum.IntEnum):
    """A full spool drops the least worth first, and of that the oldest."""

    COUNTS = 0
    ALERT = 1
    OUTCOME = 2


class Entry(NamedTuple):
    worth: Worth
    body: bytes


class Spool:
    """Only `save` writes, so a report that is confirmed at once never wears the disk. The file
    stays locked while it is open. Not for use from several threads at once."""

    def __init__(self, path: Path, most_bytes: float) -> None:
        self._path, self._most_bytes = path, most_bytes
        self._entries: dict[int, Entry] = {}  # By ticket, oldest first.
        self._bytes, self._is_failing = 0, False
        self.held: Counter[Worth] = Counter()
        self.unsaved: set[int] = set()
        self.stale: set[int] = set()  # On disk, and no longer wanted.
        self._database, rows = _open(path)
        for ticket, worth, body in rows:
            self._hold(ticket, Entry(Worth(worth), body))
        self._last_ticket = max(self._entries, default=0)

    def __len__(self) -> int:
        return len(self._entries)

    def __contains__(self, ticket: object) -> bool:
        return ticket in self._entries

    def add(self, body: bytes, worth: Worth) -> None:
        self._last_ticket += 1
        self._hold(self._last_ticket, Entry(worth, body))
        self.unsaved.add(self._last_ticket)
        if self._bytes > self._most_bytes:
            self._evict()

    def add_outcome(self, body: bytes) -> int:
        """Returns its ticket."""
        self.add(body, Worth.OUTCOME)
        return self._last_ticket

    def outcomes(self) -> dict[int, bytes]:
        return {key: body for key, (worth, body) in self._entries.items() if worth is Worth.OUTCOME}

    def after(self, ticket: int, most: int, most_bytes: int) -> list[tuple[int, bytes]]:
        """The next reports in order; at least one, if there is any."""
        batch: list[tuple[int, bytes]] = []
        for later, (_, body) in self._entries.items():
            if later > ticket:
                most_bytes -= len(body)
                if batch and (most_bytes < 0 or len(batch) == most):
                    break
                batch.append((later, body))
        return batch

    def remove(self, tickets: Iterable[int]) -> None:
        for ticket in tickets:
            if entry := self._entries.pop(ticket, None):
                self._bytes -= len(entry.body) + OVERHEAD_BYTES
                self.held[entry.worth] -= 1
                if ticket not in self.unsaved:
                    self.stale.add(ticket)
                self.unsaved.discard(ticket)

    def save(self) -> None:
        """A disk that fails costs nothing while the program runs: all is in memory too."""
        if not (self.unsaved or self.stale):
            return
        new = ((ticket, *self._entries[ticket]) for ticket in sorted(self.unsaved))
        try:
            with self._database as database:
                database.executemany("DELETE FROM reports WHERE ticket = ?", zip(self.stale))
                database.executemany("INSERT OR REPLACE INTO reports VALUES (?, ?, ?)", new)
        except sqlite3.Error as error:
            if not self._is_failing:
                log.error("Cannot write %s (%s). A restart would lose reports.", self._path, error)
            self._is_failing = True
        else:
            self.unsaved, self.stale, self._is_failing = set(), set(), False

    def close(self) -> None:
        self.save()
        self._database.close()

    def _hold(self, ticket: int, entry: Entry) -> None:
        self._entries[ticket] = entry
        self._bytes += len(entry.body) + OVERHEAD_BYTES
        self.held[entry.worth] += 1

    def _evict(self) -> None:
        before = self.held.copy()
        for ticket in sorted(self._entries, key=lambda ticket: self._entries[ticket].worth):
            if self._bytes <= SHARE_LEFT_BY_EVICTION * self._most_bytes:
                break
            self.remove([ticket])
        log.warning(
            "The spool is full. Dropped the oldest %d reports of counts, %d of alerts and %d "
            "outcomes. Raise spool_megabytes to keep more.",
            *(before[worth] - self.held[worth] for worth in Worth),
        )


def _open(path: Path) -> tuple[sqlite3.Connection, list[tuple[int, int, bytes]]]:
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        try:
            return _read(path)
        except sqlite3.OperationalError:
            raise
        except sqlite3.DatabaseError as error:  # A robot must start, even after a power cut.
            aside = path.replace(path.with_suffix(".damaged"))
            log.error("The spool is damaged (%s). Its reports are set aside in %s.", error, aside)
            return _read(path)
    except (OSError, sqlite3.Error) as error:
        if "locked" in str(error):
            raise ConfigError(
                f"Another client is using {path.parent}. Close it, or give this one its own "
                "robot_id and state_dir."
            ) from None
        raise ConfigError(f"Cannot use {path}: {error}. Give a state_dir to write in.") from None


def _read(path: Path) -> tuple[sqlite3.Connection, list[tuple[int, int, bytes]]]:
    with contextlib.ExitStack() as on_failure:
        database = sqlite3.connect(path, timeout=0, check_same_thread=False)
        on_failure.callback(database.close)
        database.executescript(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA page_size = 1024; PRAGMA auto_vacuum = FULL;"
            "PRAGMA journal_size_limit = 0; BEGIN EXCLUSIVE; COMMIT"
        )
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise ConfigError(f"{path} was written by a newer fawac. Upgrade fawac.")
        if not version:
            database.executescript(
                "BEGIN; CREATE TABLE reports (ticket INTEGER PRIMARY KEY, worth INT, body BLOB);"
                f"PRAGMA user_version = {FORMAT_VERSION}; COMMIT"
            )
        rows = database.execute("SELECT * FROM reports ORDER BY ticket").fetchall()
        on_failure.pop_all()
    return database, rows
