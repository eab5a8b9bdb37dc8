"""The operator's client: alerts, incidents, reloads and experiments."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import grpc
from typing_extensions import Self

from fawac import DEFAULT_ADDRESS
from fawac.v1 import admin_pb2 as pb
from fawac.v1.admin_pb2_grpc import AdminServiceStub
from fawac_client.connection import CallError, Security

DEADLINE_SECONDS = 60.0


def _arms(weights: Mapping[str, float]) -> list[pb.Arm]:
    return [pb.Arm(policy=policy, weight=weight) for policy, weight in weights.items()]


class AdminClient:
    """An operator's connection to a server.

    Where a method takes an experiment's name, an empty one means the server's current experiment.
    Every method raises `CallError` if the server refuses, or cannot be reached.

    Args:
        address: The server's, as HOST:PORT or unix:PATH.
        security: With an admin's token, if the server asks for one.
    """

    def __init__(self, address: str = DEFAULT_ADDRESS, security: Security | None = None) -> None:
        self.address = address
        self._security = security or Security()
        self._channel = self._security.channel(grpc, address)
        self._stub = AdminServiceStub(self._channel)

    def _call(self, method: Any, request: object) -> Any:
        try:
            return method(request, DEADLINE_SECONDS, self._security.metadata)
        except grpc.RpcError as error:
            raise CallError.of(self.address, error) from None

    def watch_alerts(self, only_open: bool = False) -> Iterator[pb.WatchAlertsResponse]:
        """Yield the alerts now firing and, unless `only_open`, each later one as it changes."""
        request = pb.WatchAlertsRequest(only_open=only_open)
        try:
            yield from self._stub.WatchAlerts(request, metadata=self._security.metadata)
        except grpc.RpcError as error:
            raise CallError.of(self.address, error) from None

    def incidents(self, robot_id: str = "", only_open: bool = False, limit: int = 0) -> list[str]:
        """Return incidents as JSON, the newest first.

        Args:
            robot_id: Only this robot's; by default, every robot's.
            only_open: Only those that still fire.
            limit: At most this many; by default, and at most, 1,000.
        """
        request = pb.ListIncidentsRequest(robot_id=robot_id, only_open=only_open, limit=limit)
        return list(self._call(self._stub.ListIncidents, request).incidents_json)

    def incident(self, incident_id: str) -> str:
        """Return one incident as JSON, with its black box."""
        request = pb.GetIncidentRequest(id=incident_id)
        return str(self._call(self._stub.GetIncident, request).incident_json)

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
