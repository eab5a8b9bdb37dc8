"""Transactions that end in time, whatever the database does.

PostgreSQL's own timeouts cover a lock or a slow statement. A frozen server runs none of them, while
its kernel still answers TCP. So a timer here cuts the connection.
"""

import contextlib
import os
import socket
import threading
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa

from fawac.errors import StorageError
from fawac_serving.store.sql.database import TIMEOUT_SECONDS, set_timeouts, upgrade

WATCHDOG_SECONDS = 5.0


def _shut_down(sock: socket.socket) -> None:
    with contextlib.suppress(OSError):
        sock.shutdown(socket.SHUT_RDWR)


class Transactions:
    """Call it for a transaction, whose errors are StorageError.

    With `upgrades`, the first brings the tables up to date.
    """

    def __init__(self, engine: sa.Engine, upgrades: bool = True) -> None:
        self._engine = engine
        self._sockets = set[socket.socket]()
        self._is_migrated = not upgrades
        self._is_closed = False
        self._migrating = threading.Lock()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[sa.Connection]:
        try:
            if not self._is_migrated:
                self._migrate()
            with self._begin(is_timed=True) as connection:
                yield connection
        except sa.exc.SQLAlchemyError as error:
            raise self._failure(str(getattr(error, "orig", None) or error)) from None

    def _failure(self, cause: str) -> StorageError:
        where = self._engine.url.database
        cause = cause.partition("\n")[0]
        return StorageError(f"The database {where} cannot be used: {cause}.")

    def _migrate(self) -> None:
        if not self._migrating.acquire(timeout=TIMEOUT_SECONDS):
            raise self._failure("it is still being opened")
        try:
            if not self._is_migrated:
                with self._begin(is_timed=False) as connection:
                    upgrade(connection)
                self._is_migrated = True
        finally:
            self._migrating.release()

    @contextlib.contextmanager
    def _begin(self, is_timed: bool) -> Iterator[sa.Connection]:
        """Open a transaction, and commit it after the block. If `is_timed`, it has a time limit.

        On PostgreSQL, the first statement finds out whether a pooled connection has died, and then
        a new one is tried. The pool's own ping would wait for ever.
        """
        if self._engine.name == "sqlite":
            with self._engine.begin() as connection:
                yield connection
            return
        for is_last_try in (False, True):
            if self._is_closed:
                raise self._failure("the server is stopping")
            with self._engine.connect() as connection, self._with_watchdog(connection) as timer:
                try:
                    set_timeouts(connection, statements=is_timed)
                except sa.exc.DBAPIError as error:
                    if is_last_try or not error.connection_invalidated:
                        raise
                    continue
                if not is_timed:
                    timer.cancel()
                yield connection
                connection.commit()
                return

    @contextlib.contextmanager
    def _with_watchdog(self, connection: sa.Connection) -> Iterator[threading.Timer]:
        """Shut down the connection's socket if the block outlasts `WATCHDOG_SECONDS`."""
        driver: Any = connection.connection.driver_connection
        with socket.socket(fileno=os.dup(driver.fileno())) as sock:
            timer = threading.Timer(WATCHDOG_SECONDS, _shut_down, [sock])
            timer.start()
            self._sockets.add(sock)
            try:
                yield timer
            except BaseException:
                connection.rollback()  # While the timer runs, since this too waits for an answer.
                raise
            finally:
                timer.cancel()
                timer.join()
                self._sockets.discard(sock)

    def close(self) -> None:
        """Cut every connection, so that no thread is left waiting."""
        self._is_closed = True
        for sock in list(self._sockets):
            _shut_down(sock)
        self._engine.dispose()
