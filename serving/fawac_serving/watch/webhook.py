"""Posts alerts as JSON from a thread of its own, in order, with retries."""

import contextlib
import dataclasses
import http.client
import json
import logging
import queue
import threading
import urllib.request

from fawac_serving.watch.alerts import Alert
from fawac_serving.watch.metrics import Metrics

BACKLOG = 10_000
ALERTS_IN_A_POST = 100
PAUSES_SECONDS = (0.25, 0.5, 1, 2, 4, 8, 16, 30)
TIMEOUT_SECONDS = 5

log = logging.getLogger(__name__)


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """urllib would follow with a GET and no body, and that would count as delivered."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


class Webhook:
    def __init__(self, url: str, metrics: Metrics) -> None:
        self._url, self._metrics = url, metrics
        self._queue: queue.Queue[Alert] = queue.Queue(BACKLOG)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._deliver, name="webhook", daemon=True)
        self._thread.start()

    def send(self, alert: Alert) -> None:
        try:
            self._queue.put_nowait(alert)
        except queue.Full:
            self._metrics.webhooks.labels("dropped").inc()

    def close(self) -> None:
        self._closing.set()
        self._thread.join(timeout=2)

    def _deliver(self) -> None:
        while not (self._closing.is_set() and self._queue.empty()):
            batch: list[Alert] = []
            with contextlib.suppress(queue.Empty):
                batch.append(self._queue.get(timeout=0.2))
                while len(batch) < ALERTS_IN_A_POST:
                    batch.append(self._queue.get_nowait())
            if batch:
                result = "delivered" if self._post(batch) else "dropped"
                self._metrics.webhooks.labels(result).inc(len(batch))

    def _post(self, batch: list[Alert]) -> bool:
        body = json.dumps({"alerts": [dataclasses.asdict(alert) for alert in batch]}).encode()
        request = urllib.request.Request(self._url, body, {"Content-Type": "application/json"})
        for pause in (*PAUSES_SECONDS, 0):
            try:
                urllib.request.build_opener(_NoRedirects).open(
                    request, None, TIMEOUT_SECONDS
                ).close()
                return True
            except (OSError, http.client.HTTPException) as error:
                log.warning("The webhook failed: %s", error)  # Not its URL, which may be a secret.
            if self._closing.wait(pause):
                break
        return False
