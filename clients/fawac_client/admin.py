"""The operator's client: alerts, incidents, robots, reloads and experiments."""

import getpass
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import grpc
from typing_extensions import Self

from fawac import DEFAULT_ADDRESS, OPERATOR_HEADER
from fawac.v1 import admin_pb2 as pb
from fawac.v1.admin_pb2_grpc import AdminServiceStub
from fawac_client.connection import CallError, Security

DEADLINE_SECONDS = 60.0


def _arms(weights: Mapping[str, float]) -> list[pb.Arm]:
    return [pb.Arm(policy=policy, weight=weight) for policy, weight in weights.items()]


def _user_name() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        return ""


class AdminClient:
    """An operator's connection to a server.

    Where a method takes an experiment's name, an empty one means the server's current experiment.
    Every method raises `CallError` if the server refuses, or cannot be reached.

    Args:
        address: The server's, as HOST:PORT or unix:PATH.
        security: With an admin's token, if the server asks for one. A viewer's can only read.
        operator: The name under which changes are recorded; by default, this process's user's.
    """

    def __init__(
        self, address: str = DEFAULT_ADDRESS, security: Security | None = None, operator: str = ""
    ) -> None:
        self.address = address
        self._security = security or Security()
        self._channel = self._security.channel(grpc, address)
        name = (operator or _user_name()).encode(errors="replace")
        self._metadata = (*self._security.metadata, (OPERATOR_HEADER, name))
        self._stub = AdminServiceStub(self._channel)

    def _call(self, method: Any, request: object) -> Any:
        try:
            return method(request, DEADLINE_SECONDS, self._metadata)
        except grpc.RpcError as error:
            if error.code() is grpc.StatusCode.UNIMPLEMENTED:
                details = "This server is too old for that. Upgrade it."
                raise CallError(self.address, error.code(), details) from None
            raise CallError.of(self.address, error) from None

    def watch_alerts(self, only_open: bool = False) -> Iterator[pb.WatchAlertsResponse]:
        """Yield the alerts now firing and, unless `only_open`, each later one as it changes."""
        request = pb.WatchAlertsRequest(only_open=only_open)
        try:
            yield from self._stub.WatchAlerts(request, metadata=self._security.metadata)
        except grpc.RpcError as error:
            raise CallError.of(self.address, error) from None

    def incidents(
        self, robot_id: str = "", only_open: bool = False, limit: int = 0, kind: str = ""
    ) -> list[str]:
        """Return incidents as JSON, the newest first.

        Args:
            robot_id: Only this robot's; by default, every robot's.
            only_open: Only those that still fire.
            limit: At most this many; by default, and at most, 1,000.
            kind: Only this kind's.
        """
        request = pb.ListIncidentsRequest(
            robot_id=robot_id, only_open=only_open, limit=limit, kind=kind
        )
        return list(self._call(self._stub.ListIncidents, request).incidents_json)

    def incident(self, incident_id: str) -> str:
        """Return one incident as JSON, with its black box."""
        request = pb.GetIncidentRequest(id=incident_id)
        return str(self._call(self._stub.GetIncident, request).incident_json)

    def acknowledge(self, incident_id: str, note: str = "", undo: bool = False) -> None:
        """Say that someone is dealing with an incident, which stops its pages; or `undo` that."""
        request = pb.AcknowledgeIncidentRequest(id=incident_id, note=note, undo=undo)
        self._call(self._stub.AcknowledgeIncident, request)

    def mark_false_alarm(self, incident_id: str, note: str = "", undo: bool = False) -> None:
        """Mark an incident as a false alarm, which also stops its pages; or `undo` that."""
        request = pb.MarkFalseAlarmRequest(id=incident_id, note=note, undo=undo)
        self._call(self._stub.MarkFalseAlarm, request)

    def false_alarms(self) -> dict[str, tuple[int, int]]:
        """Return, by kind, how many incidents are marked as false alarms, and how many are kept."""
        counts = self._call(self._stub.CountIncidents, pb.CountIncidentsRequest())
        return {k: (counts.false_alarms.get(k, 0), n) for k, n in sorted(counts.incidents.items())}

    def silence(self, seconds: float, robot_id: str = "", kind: str = "", note: str = "") -> str:
        """Stop some pages for a time, and return the silence as JSON. The alerts still fire.

        Args:
            seconds: For how long; at most 30 days.
            robot_id: Only this robot's pages. Give this, `kind`, or both.
            kind: Only this kind's.
            note: Why, in at most 1,000 characters.
        """
        request = pb.CreateSilenceRequest(robot_id=robot_id, kind=kind, seconds=seconds, note=note)
        return str(self._call(self._stub.CreateSilence, request).silence_json)

    def end_silence(self, silence_id: str) -> None:
        """End a silence now. What it covered, and is still firing, then pages."""
        self._call(self._stub.EndSilence, pb.EndSilenceRequest(id=silence_id))

    def silences(self) -> list[str]:
        """Return the silences that are in force, as JSON."""
        return list(self._call(self._stub.ListSilences, pb.ListSilencesRequest()).silences_json)

    def robots(self, search: str = "", limit: int = 0) -> list[str]:
        """Return robots as JSON, those that need attention first.

        Args:
            search: Only those whose id or policy holds this text.
            limit: At most this many; by default, and at most, 1,000.
        """
        request = pb.ListRobotsRequest(search=search, limit=limit)
        return list(self._call(self._stub.ListRobots, request).robots_json)

    def retire(self, robot_id: str, note: str = "") -> None:
        """Take a robot that has stopped off the list, until it calls again."""
        self._call(self._stub.RetireRobot, pb.RetireRobotRequest(robot_id=robot_id, note=note))

    def reload(self, policies: Sequence[str] = ()) -> dict[str, str]:
        """Load new versions of these policies, or of all; return each policy's version."""
        return dict(self._call(self._stub.Reload, pb.ReloadRequest(policies=policies)).versions)

    def start(
        self, name: str, weights: Mapping[str, float], unit: str = "robot", **bounds: Any
    ) -> str:
        """Start an experiment, and return its summary.

        Args:
            name: One that no experiment has had.
            weights: Each arm's policy and weight. The first is the control.
            unit: What is randomized: "robot" or "episode".
            **bounds: Any of `reward_range`, `largest_cost` and `margin`, each for an episode's
                total.
        """
        request = pb.StartExperimentRequest(name=name, arms=_arms(weights), unit=unit, **bounds)
        return str(self._call(self._stub.StartExperiment, request).summary)

    def plan(
        self, weights: Mapping[str, float], unit: str = "robot", robots: int = 0, **bounds: Any
    ) -> pb.PlanExperimentResponse:
        """Forecast how many episodes `start` would take to a verdict, with a fleet of `robots`."""
        experiment = pb.StartExperimentRequest(arms=_arms(weights), unit=unit, **bounds)
        request = pb.PlanExperimentRequest(experiment=experiment, robots=robots)
        found: pb.PlanExperimentResponse = self._call(self._stub.PlanExperiment, request)
        return found

    def ramp(self, weights: Mapping[str, float], name: str = "") -> str:
        """Change these arms' weights, and return the experiment's summary."""
        request = pb.RampExperimentRequest(name=name, arms=_arms(weights))
        return str(self._call(self._stub.RampExperiment, request).summary)

    def promote(self, policy: str, name: str = "", auto_rollback: bool = False) -> str:
        """Give one arm all routed traffic, and return the experiment's summary.

        With `auto_rollback`, the control gets it back if that arm is shown to be over its limit.
        """
        request = pb.PromoteExperimentRequest(name=name, policy=policy, auto_rollback=auto_rollback)
        response = self._call(self._stub.PromoteExperiment, request)
        if auto_rollback and not response.auto_rollback:
            details = f"{policy} was promoted, but this server is too old to roll back by itself."
            raise CallError(self.address, grpc.StatusCode.UNIMPLEMENTED, f"{details} Upgrade it.")
        return str(response.summary)

    def roll_back(self, name: str = "") -> str:
        """Give the control all routed traffic, and return the experiment's summary."""
        request = pb.RollBackExperimentRequest(name=name)
        return str(self._call(self._stub.RollBackExperiment, request).summary)

    def report_json(self, name: str = "") -> str:
        """Return the experiment's verdict and figures, as JSON."""
        request = pb.ReportExperimentRequest(name=name, knows_ties=True)
        return str(self._call(self._stub.ReportExperiment, request).report_json)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._channel.close()
