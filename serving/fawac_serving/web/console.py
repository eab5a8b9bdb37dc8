"""Where the console's pages get their data: the database, and the server's process."""

import math
import threading
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from fawac.bundle.manifest import Manifest
from fawac_serving.config import DEFAULT_DATABASE, ServeConfig
from fawac_serving.store.sql.store import Store
from fawac_serving.web.link import NoAnswerError, ServerLink

T = TypeVar("T")
STATUS_SECONDS = 2.0  # A server that takes longer is not answering.
MOST_CACHED = 200


@dataclass(frozen=True)
class ServerStatus:
    """What this replica says of itself. A text is empty where there is nothing to say.

    Attributes:
        is_answering: If not, the rest is what it said last.
        versions: Of the loaded policies, by name.
        experiment: The current one's name.
        verdict: That experiment's, in a sentence.
        shadow: How the shadow policy compares, in a sentence.
    """

    is_answering: bool = True
    has_database: bool = False
    versions: dict[str, str] = field(default_factory=dict)
    default_policy: str = ""
    experiment: str = ""
    experiment_summary: str = ""
    verdict: str = ""
    shadow: str = ""


class Console:
    """Shared by all requests. Its methods block, and several threads may call them."""

    def __init__(self, config: ServeConfig, link: ServerLink) -> None:
        self.config = config
        self.link = link
        self._status = ServerStatus(has_database=DEFAULT_DATABASE.exists())
        self._stores: dict[str | None, Store] = {}
        self._cache: dict[Hashable, tuple[float, Any]] = {}
        self._lock = threading.Lock()

    def status(self, flush: bool) -> ServerStatus:
        """Ask the server how it is. With `flush`, it first writes what awaits the database."""
        try:
            self._status = ServerStatus(**self.link.call("snapshot", STATUS_SECONDS, flush=flush))
        except NoAnswerError:
            return replace(self._status, is_answering=False)
        return self._status

    def store(self, status: ServerStatus) -> Store:
        """Return the database, to read; an empty one while the server has made none."""
        location = self.config.database or (str(DEFAULT_DATABASE) if status.has_database else None)
        with self._lock:
            if location not in self._stores:
                self._stores[location] = Store(location, for_console=True)
            return self._stores[location]

    def manifest(self, policy: str, version: str) -> Manifest:
        """Return a loaded policy's, or raise NoAnswerError."""

        def fetch() -> Manifest:
            return Manifest.model_validate_json(
                self.link.call("manifest", STATUS_SECONDS, policy=policy)
            )

        return self.cached(("manifest", policy, version), math.inf, fetch)

    def cached(self, key: Hashable, seconds: float, compute: Callable[[], T]) -> T:
        """Return what was computed under this key, if that was in the last `seconds`."""
        if (known := self._cache.get(key)) and time.monotonic() - known[0] < seconds:
            value: T = known[1]
            return value
        value = compute()
        with self._lock:
            self._cache.pop(key, None)
            self._cache[key] = time.monotonic(), value
            if len(self._cache) > MOST_CACHED:
                del self._cache[next(iter(self._cache))]
        return value
