"""The robots that run their policy themselves: what each one holds, and whether it is outdated."""

import logging
import math
import time
from dataclasses import dataclass, field

from fawac.monitor.faults import printable
from fawac.monitor.routing import Assignment, check_ids
from fawac.v1.on_robot_pb2 import RobotStatus
from fawac_serving.acting.catalog import Catalog
from fawac_serving.store.incident import Ending
from fawac_serving.store.robot import Robot, State
from fawac_serving.watch.alerts import OUTDATED_POLICY, Alert, Alerts

FETCH_SECONDS_PER_ROBOT = 0.02  # A fleet fetches all at once, so a large one gets longer.

log = logging.getLogger(__name__)


@dataclass(eq=False, slots=True)
class Connection:
    """The open stream of one robot that runs its policy itself.

    Attributes:
        robot_id: Empty until the robot has given it.
        is_open: False once the stream has ended.
        briefed_at: When it was last sent a briefing, in monotonic seconds.
        status: The last that it sent. A client of an earlier release sends none.
        last_assignment: That of its latest episode.
        alert: Its `outdated_policy` alert, while that fires.
    """

    robot_id: str = ""
    is_open: bool = True
    briefed_at: float = field(default_factory=time.monotonic)
    status: RobotStatus | None = None
    last_assignment: Assignment | None = None
    alert: Alert | None = None

    @property
    def policies(self) -> str:
        """Return the policies and versions that the robot holds, or else the one it last ran."""
        if self.status is not None:
            held = [f"{offer.policy} {offer.version}" for offer in self.status.held]
            return printable(", ".join(held)) or "no policy"
        last = self.last_assignment
        return printable(f"{last.policy} {last.policy_version}") if last else "unknown"

    @property
    def problems(self) -> list[str]:
        """Return what the robot says is wrong with its disk or its spool, in sentences."""
        problems = []
        if self.status and self.status.disk_error:
            problems.append(f"It runs from memory. {printable(self.status.disk_error)}")
        if self.status and self.status.spool_was_damaged:
            problems.append("Its spool was damaged, so reports may have been lost.")
        if self.status and self.status.refused_reports:
            problems.append(f"Reports set aside: {self.status.refused_reports}.")
        return problems

    def as_robot(self, state: State) -> Robot:
        """Return its robot as of now, for the list of robots."""
        return Robot(
            self.robot_id,
            state,
            time.time(),
            pages_if_missing=bool(self.status and self.status.checks_in),
            holds=self.policies,
            problems=" ".join(self.problems),
        )


class Connections:
    """Raises `outdated_policy` for a robot that has not taken up what it was told to run.

    Args:
        catalog: The server's policies.
        alerts: Where alerts are raised.
        outdated_seconds: How long a robot may take to fetch a policy.
    """

    def __init__(self, catalog: Catalog, alerts: Alerts, outdated_seconds: float) -> None:
        self._catalog = catalog
        self._alerts = alerts
        self._outdated_seconds = outdated_seconds
        self.open: set[Connection] = set()
        self._outdated_since: dict[Connection, float] = {}

    @property
    def _fetch_timeout_seconds(self) -> float:
        return self._outdated_seconds + FETCH_SECONDS_PER_ROBOT * len(self.open)

    def close(self, connection: Connection) -> None:
        """Forget a stream that has ended, and resolve its alert."""
        connection.is_open = False
        self.open.discard(connection)
        self._clear(connection, "The robot has disconnected.", "lost")

    def record_status(self, connection: Connection, status: RobotStatus) -> None:
        """Record what a robot says of itself. Raise InvalidRequestError for a bad id."""
        check_ids(status.robot_id, "")
        if status.disk_error and not (connection.status and connection.status.disk_error):
            log.warning(
                "Robot %r runs from memory. %s", status.robot_id, printable(status.disk_error)
            )
        connection.robot_id = status.robot_id
        connection.status = RobotStatus()
        connection.status.CopyFrom(status)  # Or it would keep its whole request in memory.
        if status.missing:
            self._outdated_since.setdefault(connection, time.monotonic())
        else:
            self._clear(connection, "The robot has fetched its policies.")

    def record_episode(
        self, connection: Connection, robot_id: str, assignment: Assignment, age: float
    ) -> None:
        """Record an episode that began `age` seconds ago.

        A client of an earlier release sends no status, so it is judged by its episodes.
        """
        connection.robot_id = robot_id
        connection.last_assignment = assignment
        since_briefing = time.monotonic() - age - connection.briefed_at
        if connection.status is not None or since_briefing < self._fetch_timeout_seconds:
            return
        loaded = self._catalog.policies.get(assignment.policy)
        if loaded and loaded.version == assignment.policy_version:
            self._clear(connection, "The robot has fetched its policies.")
        else:
            self._outdated_since[connection] = -math.inf  # Its time to fetch is already up.

    def sweep(self) -> None:
        """Raise the alerts that are due."""
        due = time.monotonic() - self._fetch_timeout_seconds
        for connection, since in self._outdated_since.items():
            if since < due and connection.alert is None:
                alert = self._alert_for(connection)
                # The robot's previous stream may hold the same alert until it is found dead.
                if self._alerts.fire(alert):
                    connection.alert = alert

    def _alert_for(self, connection: Connection) -> Alert:
        status = connection.status
        if status:
            wanted = status.missing[0].policy
        elif connection.last_assignment:
            wanted = connection.last_assignment.policy
        else:
            wanted = ""

        # The alert's policy becomes a metric's label, so it must be a loaded one, not any text.
        policy = self._catalog.policies.get(wanted) or self._catalog.get(self._catalog.default)
        message = f"It has {connection.policies}, and lacks {policy.name} {policy.version}."
        if status and status.fetch_error:
            message += f" {printable(status.fetch_error)}"
        return Alert(OUTDATED_POLICY, policy.name, message, connection.robot_id)

    def _clear(self, connection: Connection, why: str, ending: Ending = "recovered") -> None:
        self._outdated_since.pop(connection, None)
        if connection.alert:
            self._alerts.resolve(connection.alert, why, ending=ending)
            connection.alert = None
