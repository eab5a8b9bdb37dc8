"""Hands each alert to the log, the metrics, the watchers and the webhook, never waiting for any."""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator, Callable
from dataclasses import dataclass, field, replace

from fawac.errors import OverloadedError
from fawac.pilot import rules
from fawac_serving.watch.metrics import Metrics

SILENT, ARM_STOPPED, SAMPLE_RATIO = "silent", "arm_stopped", "sample_ratio"
KINDS = (*rules.KINDS, SILENT, ARM_STOPPED, SAMPLE_RATIO)
MAX_WATCHERS = 32
WATCHER_BACKLOG = 10_000

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Alert:
    kind: str
    policy: str
    message: str
    robot_id: str = ""
    episode_id: str = ""
    firing: bool = True
    unix_time: float = field(default_factory=time.time)

    @property
    def key(self) -> tuple[str, ...]:
        return self.kind, self.policy, self.robot_id, self.episode_id


class Alerts:
    def __init__(self, metrics: Metrics, forward: Callable[[Alert], None] | None = None) -> None:
        self.open: dict[tuple[str, ...], Alert] = {}
        self._metrics, self._forward = metrics, forward
        self._watchers: set[asyncio.Queue[Alert]] = set()

    def fire(self, alert: Alert) -> None:
        if alert.key not in self.open:
            self.open[alert.key] = alert
            self._metrics.alerts.labels(alert.policy, alert.kind).inc()
            self._publish(alert)

    def resolve(self, alert: Alert, why: str, age: float = 0.0) -> None:
        if self.open.pop(alert.key, None):
            self._publish(replace(alert, firing=False, message=why, unix_time=time.time() - age))

    def _publish(self, alert: Alert) -> None:
        self._metrics.open_alerts.labels(alert.policy, alert.kind).inc(1 if alert.firing else -1)
        log.log(
            logging.WARNING if alert.firing else logging.INFO,
            "Alert %s %s: policy=%s robot=%r episode=%r. %s",
            alert.kind,
            "firing" if alert.firing else "resolved",
            alert.policy,
            alert.robot_id,
            alert.episode_id,
            alert.message,
        )
        for watcher in list(self._watchers):
            if watcher.full():
                self._watchers.discard(watcher)
            else:
                watcher.put_nowait(alert)
        if self._forward:
            self._forward(alert)

    async def watch(self, only_open: bool) -> AsyncGenerator[Alert, None]:
        if len(self._watchers) >= MAX_WATCHERS:
            raise OverloadedError(f"{MAX_WATCHERS} watchers are connected already. Close one.")
        queue: asyncio.Queue[Alert] = asyncio.Queue(WATCHER_BACKLOG)
        self._watchers.add(queue)
        try:
            for alert in list(self.open.values()):
                yield alert
            while not only_open:
                if queue not in self._watchers:
                    raise OverloadedError("This watcher fell too far behind. Connect again.")
                yield await queue.get()
        finally:
            self._watchers.discard(queue)
