"""What every pager shares: a bounded queue, a thread of its own, and retries."""

import base64
import contextlib
import http.client
import json
import logging
import queue
import threading
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from typing import Any
from urllib.parse import unquote, urlsplit

from fawac_serving.watch.alerts import Alert

BACKLOG = 10_000
PAUSES_SECONDS = (0.25, 0.5, 1, 2, 4, 8, 16, 30)
TIMEOUT_SECONDS = 5
RETRYABLE_STATUSES = (408, 425, 429)  # Of the statuses that blame the request.

log = logging.getLogger(__name__)


class UndeliveredError(Exception):
    """A pager did not take an alert. The text never holds a URL, which may be a secret.

    Args:
        cause: Why, if there was no HTTP status.
        status: The HTTP status, or 0.

    Attributes:
        is_final: Whether trying again would be useless.
    """

    def __init__(self, cause: str, status: int = 0) -> None:
        super().__init__(f"HTTP status {status}" if status else cause)
        self.is_final = 400 <= status < 500 and status not in RETRYABLE_STATUSES


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Refuses redirects: urllib would follow with a GET and no body, and count it as delivered."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


def post(url: str, body: object) -> None:
    """POST `body` as JSON. A user and password in the URL go as Basic authentication.

    Raises:
        UndeliveredError: The request failed.
    """
    with _request(url, json.dumps(body).encode()):
        pass


def get_json(url: str) -> Any:
    """Return the JSON document at `url`, with the same authentication as `post`.

    Raises:
        UndeliveredError: The request failed, or the answer was not JSON.
    """
    with _request(url, None) as response:
        return json.load(response)


@contextlib.contextmanager
def _request(url: str, data: bytes | None) -> Iterator[http.client.HTTPResponse]:
    parts = urlsplit(url)
    headers = {"Content-Type": "application/json"}
    secret, _, host = parts.netloc.rpartition("@")
    if secret:
        pair = f"{unquote(parts.username or '')}:{unquote(parts.password or '')}"
        headers["Authorization"] = f"Basic {base64.b64encode(pair.encode()).decode()}"
    bare = parts._replace(netloc=host).geturl()
    request = urllib.request.Request(bare, data, headers)
    opener = urllib.request.build_opener(_NoRedirects)
    try:
        with opener.open(request, None, TIMEOUT_SECONDS) as response:
            yield response
    except urllib.error.HTTPError as error:
        raise UndeliveredError("", error.code) from None
    except OSError as error:
        raise UndeliveredError(str(getattr(error, "reason", error))) from None
    except (http.client.HTTPException, ValueError) as error:
        raise UndeliveredError(type(error).__name__) from None


class Outbox:
    """The base of each pager: a bounded queue of alerts, and a thread that calls `_work`.

    The constructor starts that thread, so a subclass calls it last.

    Args:
        name: The pager's, for the log.
        count: Is called with `delivered` or `dropped`, and a number of alerts.

    Attributes:
        repeat_after_seconds: How long after a page it may be told that the fault has come back.
        reminds_until_ended: Whether it pages again by itself, so that muting must end its alert.
    """

    repeat_after_seconds = 60.0
    reminds_until_ended = False

    def __init__(self, name: str, count: Callable[[str, int], None]) -> None:
        self._name = name
        self._count = count
        self._queue: queue.Queue[Alert] = queue.Queue(BACKLOG)
        self._closing = threading.Event()
        count("dropped", 0)  # A series that first appears at 1 shows no increase.
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def send(self, alert: Alert) -> None:
        """Queue an alert, or count it as dropped if the queue is full."""
        try:
            self._queue.put_nowait(alert)
        except queue.Full:
            self._count("dropped", 1)

    def close(self) -> None:
        """Give the thread a moment to send what it has."""
        self._closing.set()
        self._thread.join(timeout=2)

    def _run(self) -> None:
        while not (self._closing.is_set() and self._queue.empty()):
            try:
                self._work()
            except Exception as error:  # Later alerts must still go.
                log.error("%s failed unexpectedly, with %s.", self._name, type(error).__name__)
                self._closing.wait(1)

    def _work(self) -> None:
        """Send some of the queued alerts. The thread calls it again and again."""
        raise NotImplementedError

    def _dequeue(self, most: int = BACKLOG, timeout_seconds: float = 0.2) -> list[Alert]:
        """Wait up to the timeout for an alert, and return it with any others that are queued."""
        batch: list[Alert] = []
        with contextlib.suppress(queue.Empty):
            batch.append(self._queue.get(timeout=timeout_seconds))
            while len(batch) < most:
                batch.append(self._queue.get_nowait())
        return batch

    def _send_with_retries(self, attempt: Callable[[], None], alerts: int) -> None:
        """Call `attempt` until it succeeds or is given up, and count this number of alerts."""
        for pause in (*PAUSES_SECONDS, 0):
            try:
                attempt()
            except UndeliveredError as error:
                log.warning("%s failed: %s", self._name, error)
                if error.is_final or self._closing.wait(pause):
                    break
            else:
                self._count("delivered", alerts)
                return
        self._count("dropped", alerts)
