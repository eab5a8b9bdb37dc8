"""The server's parts, joined, with no transport. Everything here runs on one event loop."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Sequence

from fawac.errors import FawacError, StorageError
from fawac.v1.policy_pb2 import EndEpisodeRequest
from fawac_serving.acting.admission import Admission, check_ending
from fawac_serving.acting.catalog import Catalog
from fawac_serving.acting.decision import Decider
from fawac_serving.acting.fleet import Fleet
from fawac_serving.acting.handovers import IDLE_SECONDS, Handovers
from fawac_serving.acting.on_robot.briefing import BriefingBuilder
from fawac_serving.acting.on_robot.connections import Connections
from fawac_serving.acting.on_robot.reports import Reports
from fawac_serving.acting.shadow import Shadow
from fawac_serving.config import ServeConfig
from fawac_serving.experiments.manager import ExperimentManager
from fawac_serving.experiments.routing import Router
from fawac_serving.operations.operator import Operator
from fawac_serving.operations.registry import RobotRegistry
from fawac_serving.operations.trends import Trends
from fawac_serving.store.async_store import AsyncStore
from fawac_serving.store.recording.recorder import Counters, Recorder
from fawac_serving.watch.alerts import DATABASE_DOWN, Alert, Alerts
from fawac_serving.watch.incidents import HEARTBEAT_SECONDS, PRUNING_SECONDS, Incidents
from fawac_serving.watch.metrics import Metrics
from fawac_serving.watch.pagers import Pagers
from fawac_serving.watch.pagers.mutes import Mutes
from fawac_serving.watch.repeats import RecentIncidents

TICK_SECONDS = 0.05
SYNC_SECONDS = 0.5
PROBE_SECONDS = 1.0
TRENDS_SECONDS = 5.0
FINAL_FLUSH_SECONDS = 2

log = logging.getLogger(__name__)


class Service:
    """Builds the server's parts from its settings, and runs their background tasks."""

    def __init__(self, config: ServeConfig) -> None:
        self.config = config
        self.metrics = metrics = Metrics()
        self.catalog = Catalog(config, metrics)
        self.router = Router(self.catalog.default)
        self.shadow = Shadow(config.shadow, self.catalog, metrics) if config.shadow else None

        self._store = AsyncStore(config.database, metrics.database_up)
        self._mutes = Mutes(self._store, config.repeat_seconds)
        self.pagers = Pagers(config, metrics, self._mutes.covers)
        self._mutes.on_change = self._review_pages
        self.incidents = Incidents(config, self._store)
        self._recent = RecentIncidents(config.repeat_seconds)
        self.alerts = Alerts(
            metrics, self.pagers.send, self.incidents, self._recent, self._mutes.covers
        )
        self.experiments = ExperimentManager(
            config, self.catalog, self.router, self._store, self.alerts, self.reload
        )

        self.registry = RobotRegistry(config, self._store, self.alerts, self._loaded_policy)
        self._trends = Trends(self._store, self.alerts, lambda: self.catalog.policies.values())
        self.operator = Operator(
            self._store, self.incidents, self.registry, self._mutes, self.experiments
        )

        limits = (config.record_megabytes, config.record_seconds)
        counters = Counters(metrics.recorded, metrics.record_drops, metrics.rotated)
        self._recorder = Recorder(config.record, *limits, counters) if config.record else None
        self._handovers = Handovers(self._store, is_shared=bool(config.database))
        self.fleet = Fleet(
            config,
            metrics,
            self.alerts,
            self._store.enqueue,
            self._recorder,
            self._handovers.claim,
            self.catalog.is_current,
            self.registry.note,
            self._trends,
        )
        admission = Admission(self.catalog, self.router, self.fleet)
        self.decider = Decider(admission, self.alerts, config, self.shadow)

        self.briefings = BriefingBuilder(config, self.catalog, self.router)
        self.connections = Connections(self.catalog, self.alerts, config.outdated_seconds)
        self.reports = Reports(
            self.catalog, self.fleet, self.alerts, config.max_robots, config, self.connections
        )

        self.is_stopping = False
        self._database_alert: Alert | None = None
        self._reloading = asyncio.Lock()
        self._tasks: list[asyncio.Task[None]] = []

    def _loaded_policy(self, name: str) -> str:
        """Return a name that is fit to be a metric's label: this one, or the default policy's."""
        return name if name in self.catalog.policies else self.catalog.default

    @property
    def has_database(self) -> bool:
        """Whether anything has been stored, or a database was named."""
        return self._store.in_use

    async def start(self) -> None:
        """Take up the stored experiment and start the tasks. Raise FawacError if it cannot."""
        await self._store.warm_up()
        await self.experiments.resume()
        with contextlib.suppress(StorageError):  # It then pages too much, and not too little.
            await self._mutes.sync()
            await self._learn_of_incidents()
        self._tasks = [
            asyncio.create_task(_repeat(seconds, task))
            for seconds, task in (
                (TICK_SECONDS, self._tick),
                (SYNC_SECONDS, self._store.flush),
                (PROBE_SECONDS, self._store.probe),
                (SYNC_SECONDS, self._handovers.flush),
                (SYNC_SECONDS, self._release_moved_episodes),
                (SYNC_SECONDS, self.incidents.flush),
                (HEARTBEAT_SECONDS, self._heartbeat_incidents),
                (HEARTBEAT_SECONDS, self.incidents.prune),
                (SYNC_SECONDS, self._learn_of_incidents),
                (SYNC_SECONDS, self._mutes.sync),
                (SYNC_SECONDS, self.fleet.note_robots),
                (SYNC_SECONDS, self.registry.flush),
                (PROBE_SECONDS, self._sweep_robots),
                (TRENDS_SECONDS, self._trends.flush),
                (PRUNING_SECONDS, self._trends.prune),
                (PRUNING_SECONDS, self.registry.prune),
                (SYNC_SECONDS, self.experiments.sync),
                (SYNC_SECONDS, self.experiments.guard),
                (self.fleet.renewal_seconds, self.fleet.renew),
            )
        ]

    async def _tick(self) -> None:
        if not self.is_stopping:  # Its robots are then leaving for other replicas.
            self.fleet.sweep()
            self.reports.early.sweep()
            self.connections.sweep()
            self.alerts.separate_lasting_repeats(self.config.abandon_seconds / 2)
        self._mutes.expire()
        self._recent.sweep()
        self._watch_database()
        if self.shadow:
            self.shadow.compare()

    def _watch_database(self) -> None:
        alert = self._database_alert
        cause = self._store.health.lasting_failure
        if cause and not alert:
            message = f"Outcomes are not stored, and the guardrail is blind. {cause}"
            self._database_alert = Alert(DATABASE_DOWN, self.catalog.default, message)
            self.alerts.fire(self._database_alert)
        elif alert and not cause:
            self.alerts.resolve(alert, "The database is back.")
            self._database_alert = None

    async def _release_moved_episodes(self) -> None:
        idle = self.fleet.idle_episodes(IDLE_SECONDS)
        for episode in await self._handovers.moved_episodes(idle):
            self.fleet.release(episode)

    async def _learn_of_incidents(self) -> None:
        self._recent.note_stored(await self.incidents.changed_elsewhere())

    def _review_pages(self) -> None:
        self.pagers.review()
        self.alerts.note_unmuted()

    async def _sweep_robots(self) -> None:
        if not self.is_stopping:
            await self.registry.sweep()

    async def flush(self) -> None:
        """Write the incidents, robots and trends that wait. Raise StorageError if that fails."""
        await asyncio.gather(self.incidents.flush(), self.registry.flush())
        await self._trends.flush()

    async def _heartbeat_incidents(self) -> None:
        for orphan in await self.incidents.heartbeat():
            self.alerts.announce_resolved(orphan)

    def end_episode(self, request: EndEpisodeRequest) -> Awaitable[bool]:
        """End an episode at once. The result, awaited, says if it had been stored before."""
        check_ending(request)
        return self._store.finish(request, self.fleet.end(request))

    async def reload(self, names: Sequence[str] = ()) -> None:
        """Swap in new versions of these policies, or of all. On FawacError, the old ones stay."""
        async with self._reloading:
            try:
                loaded = await asyncio.to_thread(self.catalog.prepare, names)
            except FawacError as error:
                log.error("Reload refused; the old versions stay. %s", error)
                self.metrics.reloads.labels("failed").inc()
                raise
            self.catalog.install(loaded)
            self.metrics.reloads.labels("done").inc()

    async def close(self) -> None:
        """Stop the tasks, and write what still waits if that is quick."""
        for task in self._tasks:
            task.cancel()
        for episode in self.fleet.episodes():
            episode.flush_black_boxes(self.alerts)
        try:
            flushes = asyncio.gather(self._store.flush(), self.flush())
            await asyncio.wait_for(flushes, FINAL_FLUSH_SECONDS)
        except (StorageError, asyncio.TimeoutError):
            log.warning("The last episodes and incidents could not be noted in the database.")
        for part in (self._recorder, self.pagers, self._store):
            if part:
                part.close()


async def _repeat(seconds: float, task: Callable[[], Awaitable[None]]) -> None:
    """Run a task for ever, with a pause of these seconds before each run, whatever it raises."""
    while True:
        await asyncio.sleep(seconds)
        try:
            await task()
        except StorageError:
            continue  # The store has logged the outage, once.
        except Exception:
            log.exception("A background task failed, and will run again.")
