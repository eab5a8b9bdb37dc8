"""Posts alerts as JSON, in order."""

import dataclasses

from fawac_serving.watch.metrics import Metrics
from fawac_serving.watch.pagers.outbox import Outbox, post

ALERTS_PER_POST = 100


class Webhook(Outbox):
    """Posts batches of alerts to one URL, and tries again after a temporary failure."""

    def __init__(self, url: str, metrics: Metrics) -> None:
        self._url = url
        super().__init__("The webhook", lambda result, n: metrics.webhooks.labels(result).inc(n))

    def _work(self) -> None:
        if batch := self._dequeue(ALERTS_PER_POST):
            body = {"alerts": list(map(dataclasses.asdict, batch))}
            self._send_with_retries(lambda: post(self._url, body), len(batch))
