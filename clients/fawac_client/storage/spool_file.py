"""Opens the spool's SQLite file, and rebuilds one that is damaged."""

import contextlib
import logging
import sqlite3
from pathlib import Path
from typing import NamedTuple

from fawac.errors import ConfigError
from fawac.files import scratch_beside

FORMAT_VERSION = 1
LARGEST_TICKET = 2**62  # Past it, later tickets could overflow SQLite's integers.
PRIORITIES = (0, 1, 2)
SELECT_ROWS = "SELECT ticket, worth, body FROM reports"
# Besides its own errors, SQLite raises these for a damaged schema or length.
FILE_ERRORS = (OSError, sqlite3.Error, UnicodeDecodeError, MemoryError)

log = logging.getLogger(__name__)


class NewerSpoolError(ConfigError):
    """The spool's format is newer than this release reads."""


class Row(NamedTuple):
    """One stored report."""

    ticket: int
    priority: int
    body: bytes

    def is_valid(self) -> bool:
        """Return whether its values are ones that the spool could have written."""
        has_ticket = isinstance(self.ticket, int) and 0 < self.ticket < LARGEST_TICKET
        return has_ticket and self.priority in PRIORITIES and isinstance(self.body, bytes)


class SpoolFile(NamedTuple):
    """The rows that could be read, oldest first; and a locked connection, or else why not."""

    rows: list[Row]
    database: sqlite3.Connection | None = None
    error: str | None = None
    was_damaged: bool = False


def open_spool_file(path: Path) -> SpoolFile:
    """Open or create the file. A full or read-only disk gives a result with no connection.

    Raises:
        NewerSpoolError: A later release wrote it. It is left as it is.
        ConfigError: Another client has it open, or its folder is a file.
    """
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        return SpoolFile(*_open(path))
    except (FileExistsError, NotADirectoryError) as error:
        raise ConfigError(f"Cannot use {path}: {error}. Give a state_dir to write in.") from None
    except FILE_ERRORS as error:
        if "locked" in str(error):
            raise ConfigError(
                f"Another client is using {path.parent}. Close it, or give this one its own "
                "robot_id and state_dir."
            ) from None
        cause = error

    # The cause is the file or the disk. If a new file can be written, it was the file.
    rows = _salvage(path)
    try:
        aside = _rebuild(path, rows)
        rebuilt = SpoolFile(*_open(path), was_damaged=True)
    except FILE_ERRORS:
        return SpoolFile(rows, error=f"Cannot write {path}: {cause}.")
    log.error(
        "The spool was damaged (%s), so outcomes and alerts may be lost. It is not known how many. "
        "%d reports, of about two an episode, could be read. The file is kept as %s.",
        cause,
        len(rows),
        aside,
    )
    return rebuilt


def _open(path: Path) -> tuple[list[Row], sqlite3.Connection]:
    with contextlib.ExitStack() as on_failure:
        database = sqlite3.connect(path, timeout=0, check_same_thread=False)
        on_failure.callback(database.close)
        database.executescript("PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_size_limit = 0")
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise NewerSpoolError(
                f"{path} was written by a newer fawac. Upgrade fawac, or delete that file."
            )
        if version != FORMAT_VERSION:
            database.executescript(
                "PRAGMA page_size = 1024; PRAGMA auto_vacuum = FULL;"
                "BEGIN; CREATE TABLE reports (ticket INTEGER PRIMARY KEY, worth INT, body BLOB);"
                f"PRAGMA user_version = {FORMAT_VERSION}; COMMIT"
            )
        database.executescript("BEGIN EXCLUSIVE; DELETE FROM reports WHERE 0; COMMIT")

        (health,) = database.execute("PRAGMA quick_check(1)").fetchone()
        rows = list(map(Row._make, database.execute(f"{SELECT_ROWS} ORDER BY ticket")))
        if health != "ok" or not all(row.is_valid() for row in rows):
            raise sqlite3.DatabaseError("it fails its consistency check")
        on_failure.pop_all()
    return rows, database


def _salvage(path: Path) -> list[Row]:
    """Return the valid rows before and after the damage, and write nothing."""
    rows: dict[int, Row] = {}
    for order, beyond, ticket in (("ASC", ">", 0), ("DESC", "<", LARGEST_TICKET)):
        with (
            contextlib.suppress(*FILE_ERRORS),
            contextlib.closing(
                sqlite3.connect(f"{path.absolute().as_uri()}?immutable=1", uri=True)
            ) as database,
        ):
            database.execute("PRAGMA writable_schema = ON")  # Or a cut file is refused whole.
            # A query for each row, since a cursor reads ahead and loses the row beside the damage.
            query = f"{SELECT_ROWS} WHERE ticket {beyond} ? ORDER BY ticket {order} LIMIT 1"
            seen = set()
            while ticket not in seen:  # Damaged tickets can lead round in a circle.
                seen.add(ticket)
                for row in map(Row._make, database.execute(query, (ticket,))):
                    ticket = row.ticket
                    if row.is_valid():
                        rows[ticket] = row
    return sorted(rows.values())


def _rebuild(path: Path, rows: list[Row]) -> Path:
    """Put a new file with these rows in the old one's place, and return where the old one is."""
    scratch = scratch_beside(path)
    try:
        _, database = _open(scratch)
        with contextlib.closing(database), database:
            database.executemany("INSERT INTO reports VALUES (?, ?, ?)", rows)
        aside = path.replace(path.with_suffix(".damaged"))
        path.with_name(f"{path.name}-journal").unlink(missing_ok=True)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
    return aside
