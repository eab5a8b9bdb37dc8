"""A network client's outcomes that the server has yet to store.

The spool is opened only while some wait, so a healthy robot writes nothing and locks nothing.
"""

import contextlib
import hashlib
import logging
import os
from collections import deque
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from fawac.errors import ConfigError
from fawac.files import state_home
from fawac.v1.on_robot_pb2 import Report
from fawac.v1.policy_pb2 import EndEpisodeRequest
from fawac_client.storage.refused import MOST_REFUSALS, RefusedReports

if TYPE_CHECKING:
    from fawac_client.storage.spool import Spool

SPOOL_FILE = "spool.db"
MOST_UNSENT_OUTCOMES = 1000  # In memory alone. The spool has a bound of its own.

log = logging.getLogger(__name__)


def state_folder(address: str, robot_id: str, given: Path | str | None = None) -> Path:
    """Return the folder for a robot's state: the `given` one, or one for this address and id."""
    own = hashlib.sha256(f"{address}\0{robot_id}".encode(errors="replace")).hexdigest()[:16]
    folder = Path(given or state_home() / own)
    with contextlib.suppress(RuntimeError):  # A user with no home.
        return folder.expanduser()
    return folder


@dataclass
class _Waiting:
    ending: EndEpisodeRequest
    ticket: int | None = None
    refusals: int = 0
    finished_at_last_refusal: int = -1


class OutcomeQueue:
    """Outcomes, the newest first, since the server is still following that episode.

    Args:
        folder: Holds the spool; None keeps them in memory alone.
        most_bytes: The bound on the spool.
    """

    def __init__(self, folder: Path | None, most_bytes: float) -> None:
        self._path = folder and folder / SPOOL_FILE
        self._most_bytes = most_bytes
        self._waiting: deque[_Waiting] = deque()
        self._spool: Spool | None = None
        self._has_warned = False
        self._finished = 0  # Outcomes that the server has given a final answer to.
        self.refused = RefusedReports(folder)
        if self._path and os.access(self._path, os.F_OK):
            self._open(self._path)
            self.save()

    def __len__(self) -> int:
        return len(self._waiting)

    @property
    def first(self) -> EndEpisodeRequest:
        """The outcome to send next."""
        return self._waiting[0].ending

    @property
    def needs_saving(self) -> bool:
        """Whether `save` has anything to do."""
        return bool(self._waiting) or self._spool is not None

    def add(self, ending: EndEpisodeRequest) -> None:
        """Put an outcome first."""
        if self._spool is None and len(self._waiting) >= MOST_UNSENT_OUTCOMES:
            log.warning("Dropped an outcome: %d await the server.", MOST_UNSENT_OUTCOMES)
            self._waiting.pop()
        self._waiting.appendleft(_Waiting(ending))

    def drop_first(self) -> None:
        """Forget the first outcome, to which the server has given its final answer."""
        self._finished += 1
        ticket = self._waiting.popleft().ticket
        if self._spool is not None and ticket:
            self._spool.remove([ticket])

    def set_aside_first(self, why: str) -> None:
        """Give up on the first outcome, which the server will never take."""
        self.refused.add(Report(ending=self.first).SerializeToString(), why)
        self.drop_first()

    def postpone_first(self, why: str) -> None:
        """Put the first outcome last, or set it aside if it keeps failing while others do not."""
        first = self._waiting[0]
        if first.finished_at_last_refusal != self._finished:
            first.finished_at_last_refusal = self._finished
            first.refusals += 1
        if first.refusals < MOST_REFUSALS:
            self._waiting.rotate(-1)
        else:
            self.set_aside_first(why)

    def save(self) -> None:
        """Write the waiting outcomes to the spool, or close that if none wait. This blocks."""
        if self._spool is None and self._waiting and self._path:
            self._open(self._path)
        if (spool := self._spool) is None:
            return
        for each in reversed(self._waiting):
            each.ticket = each.ticket or spool.add_outcome(
                Report(ending=each.ending).SerializeToString()
            )
        self._waiting = deque(each for each in self._waiting if each.ticket in spool)
        spool.save()
        if not self._waiting:
            spool.close()
            self._spool = None

    def close(self) -> None:
        """Close the spool for good."""
        if self._spool is not None:
            self._spool.close()
        self._spool = self._path = None

    def _open(self, path: Path) -> None:
        try:
            from fawac_client.storage.spool import Spool  # Some Pythons are built without sqlite3.

            self._spool = Spool(path, self._most_bytes)
        except (ImportError, ConfigError) as error:
            if not self._has_warned:
                log.warning("Outcomes that cannot be sent will not survive a restart. %s", error)
            self._has_warned = True
            return
        for ticket, body in reversed(self._spool.outcomes().items()):
            if (report := self.refused.parse(body)) is None:
                self._spool.remove([ticket])
            else:
                self._waiting.append(_Waiting(report.ending, ticket))
