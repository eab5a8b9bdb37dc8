"""Makes the clients that a forked child inherits refuse to work, and lets that child exit.

A child has none of its parent's threads, and shares its sockets and its spool. Using a client there
would hang, and even freeing one could close the parent's connection or roll back its writes.
"""

import ctypes
import os
import weakref
from typing import Protocol

from fawac.errors import FawacError


class ForkedError(FawacError):
    """A client was used in another process than the one that made it."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "This client was made before os.fork(), and cannot be used in the child. Make each "
            "client in the process that uses it, and start that process with multiprocessing's "
            '"spawn" method.'
        )


class Inheritable(Protocol):
    """A client, as this module needs it."""

    def _disable_after_fork(self) -> None: ...


_clients: weakref.WeakSet[Inheritable] = weakref.WeakSet()


def disable_in_children(client: Inheritable) -> None:
    """Have each forked child call the client's `_disable_after_fork`, and never free it."""
    _clients.add(client)


def _after_fork_in_child() -> None:
    for client in list(_clients):
        client._disable_after_fork()
        # A reference that even the interpreter's shutdown does not give up.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(client))


if hasattr(os, "register_at_fork"):  # Windows has no fork.
    os.register_at_fork(after_in_child=_after_fork_in_child)
