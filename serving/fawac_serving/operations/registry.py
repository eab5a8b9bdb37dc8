"""Keeps every robot in the database, and notices those that go missing between episodes.

A robot's row says by when it will call again. Any replica may find it overdue, so that holds across
restarts, and whichever replica the robot calls.
"""

import asyncio
import math
import time
import uuid
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

from fawac.monitor.settings import Peak
from fawac_serving.config import ServeConfig
from fawac_serving.store.async_store import MAX_WAITING_ROWS, ROWS_AT_ONCE, AsyncStore
from fawac_serving.store.incident import Ending
from fawac_serving.store.robot import KEPT_UNLESS_GIVEN, Robot
from fawac_serving.watch.alerts import SILENT, Alert, Alerts

CHECK_INS_PER_SECOND = 200  # A large fleet is asked to check in so seldom that this holds.
LEAST_CHECK_IN_SECONDS = 2.0
MISSED_CHECK_INS = 3
MOST_MISSING_AT_ONCE = 200  # So that a whole fleet going quiet never stalls the others.
OUTAGE_SECONDS = 4.0  # A longer time between two sweeps means that the server or database was away.
MAX_LISTED = 1000


class _Missing(NamedTuple):
    """The alert for a robot that this server found missing, and its last call's Unix time."""

    alert: Alert
    last_contact: float


def _time_without_a_call(seconds: float) -> Peak:
    return Peak(seconds, 0, f"No call for {seconds:.0f} s, and it did not close its client.")


class RobotRegistry:
    """Queues what is heard from robots, and writes it in the background.

    Args:
        config: The server's settings.
        store: The database.
        alerts: Where `silent` is raised.
        loaded_policy: Returns a policy's name if that is loaded, and else the default's.
    """

    def __init__(
        self,
        config: ServeConfig,
        store: AsyncStore,
        alerts: Alerts,
        loaded_policy: Callable[[str], str],
    ) -> None:
        self._config = config
        self._store = store
        self._alerts = alerts
        self._loaded_policy = loaded_policy
        self._server = uuid.uuid4().hex
        self._waiting: dict[str, Robot] = {}
        self._writing = asyncio.Lock()
        self._missing: dict[str, _Missing] = {}  # The oldest first.
        self._expected_robots = 0  # On all replicas.
        self._swept_at = -math.inf
        self._sweeping_since = -math.inf  # The start of the present unbroken run of sweeps.

    @property
    def check_in_seconds(self) -> float:
        """How often a robot should check in between episodes."""
        robots = self._expected_robots + len(self._waiting)
        return max(
            self._config.silent_seconds, LEAST_CHECK_IN_SECONDS, robots / CHECK_INS_PER_SECOND
        )

    def note(self, robot: Robot) -> None:
        """Queue a robot's state, and work out when it will be missing."""
        if robot.state in ("running", "idle"):
            patience = MISSED_CHECK_INS * self.check_in_seconds
            if not robot.pages_if_missing:
                patience = max(patience, self._config.abandon_seconds)
            robot.missing_at = robot.last_contact + patience
        elif robot.state == "missing" and self._alerts.is_muted(self._alert_for(robot)):
            # Its episode's alert pages nobody. Once that is over, see whether the silence is.
            robot.missing_at = time.time() + self._config.abandon_seconds

        if earlier := self._waiting.get(robot.robot_id):
            for name in KEPT_UNLESS_GIVEN:
                if getattr(robot, name) is None:
                    setattr(robot, name, getattr(earlier, name))
        if earlier or len(self._waiting) < MAX_WAITING_ROWS:
            self._waiting[robot.robot_id] = robot
        if robot.robot_id in self._missing and robot.state != "missing":
            self._resolve(robot.robot_id, "The robot is back.", "recovered")

    async def flush(self) -> None:
        """Write what is queued. What fails is kept for the next time."""
        async with self._writing:  # So that an older state never lands on a newer.
            for _ in range(0, len(self._waiting), ROWS_AT_ONCE):
                await self._write(list(islice(self._waiting.values(), ROWS_AT_ONCE)))

    async def _write(self, robots: list[Robot]) -> None:
        await self._store.run(lambda store: store.robots.save(robots, self._server))
        for robot in robots:
            if self._waiting[robot.robot_id] is robot:  # Else a newer state has come meanwhile.
                del self._waiting[robot.robot_id]

    async def sweep(self) -> None:
        """Raise `silent` for the robots that are overdue, and end it for those that are back."""
        self._give_up_on_the_long_missing()
        if not self._store.in_use:
            return
        has_paused = time.monotonic() > self._swept_at + OUTAGE_SECONDS
        await self.flush()
        self._expected_robots = await self._store.run(lambda store: store.robots.count_expected())
        await self._resolve_those_back_elsewhere()

        # After a start or an outage, robots get time to call, and other replicas to write that.
        now = time.monotonic()
        if has_paused:
            self._sweeping_since = now
        self._swept_at = now
        if now < self._sweeping_since + (MISSED_CHECK_INS - 1) * self.check_in_seconds:
            return
        found = await self._store.run(lambda store: store.robots.mark_missing(MOST_MISSING_AT_ONCE))
        if done := [robot.robot_id for robot in found if self._report_missing(robot)]:
            await self._store.run(lambda store: store.robots.confirm_missing(done))
        self._swept_at = time.monotonic()

    def _alert_for(self, robot: Robot) -> Alert:
        message = _time_without_a_call(time.time() - robot.last_contact).message
        return Alert(SILENT, self._loaded_policy(robot.policy or ""), message, robot.robot_id)

    def _report_missing(self, robot: Robot) -> bool:
        """Raise `silent` if that is due. Return False while a silence still owes it a page."""
        if not robot.pages_if_missing or robot.robot_id in self._waiting:
            return True
        alert = self._alert_for(robot)
        is_muted = self._alerts.is_muted(alert)
        is_on_record = robot.robot_id in self._missing or (is_muted and robot.state == "missing")
        peak = _time_without_a_call(time.time() - robot.last_contact)
        if not is_on_record and self._alerts.fire(alert, peak):
            self._missing[robot.robot_id] = _Missing(alert, robot.last_contact)
        return not is_muted

    async def _resolve_those_back_elsewhere(self) -> None:
        if not (robot_ids := list(self._missing)[:MAX_WAITING_ROWS]):
            return
        states = await self._store.run(lambda store: store.robots.no_longer_missing(robot_ids))
        for robot_id in states.keys() & self._missing.keys():
            if states[robot_id] == "retired":
                self._resolve(robot_id, "The robot was retired.", "lost")
            else:
                self._resolve(robot_id, "The robot is back.", "recovered")

    def _give_up_on_the_long_missing(self) -> None:
        fired_before = time.time() - self._config.abandon_seconds
        for robot_id, missing in list(islice(self._missing.items(), MOST_MISSING_AT_ONCE)):
            if missing.alert.unix_time < fired_before:
                self._resolve(robot_id, "The robot is still missing.", "lost")

    def _resolve(self, robot_id: str, why: str, ending: Ending) -> None:
        alert, last_contact = self._missing.pop(robot_id)
        self._alerts.note_peak(alert, _time_without_a_call(time.time() - last_contact))
        self._alerts.resolve(alert, why, ending=ending)

    async def listing(self, search: str, most: int) -> list[Robot]:
        """Return at most `most` or 1,000 robots, those that need attention first."""
        await self.flush()
        if not self._store.in_use or "\0" in search:
            return []
        most = min(most or MAX_LISTED, MAX_LISTED)
        return await self._store.query(lambda store: store.robots.by_urgency(search, "", most))

    async def prune(self) -> None:
        """Keep the table of robots within its bound."""
        if self._store.in_use:
            await self._store.query(lambda store: store.robots.prune())
