"""Implements fawac.v1.AdminService, which operators call for alerts, reloads and experiments."""

import dataclasses
from collections.abc import Iterable
from contextlib import aclosing

from fawac.errors import FawacError, InvalidRequestError
from fawac.settings import parse
from fawac.v1 import admin_pb2 as pb
from fawac_serving.plan import MAX_WEIGHT, Plan
from fawac_serving.rpc.status import Context, FrontEnd, unary
from fawac_serving.store.experiment import Experiment


def _weights(arms: Iterable[pb.Arm]) -> dict[str, float]:
    weights: dict[str, float] = {}
    for arm in arms:
        if arm.policy in weights or not 0 <= arm.weight <= MAX_WEIGHT:
            raise InvalidRequestError("Give each arm once, with a weight from 0 to 1e9.")
        weights[arm.policy] = arm.weight
    return weights


def _plan(request: pb.StartExperimentRequest) -> Plan:
    given = {field.name: value for field, value in request.ListFields()}
    given["arms"] = _weights(request.arms)
    given["reward_range"] = tuple(request.reward_range) or None
    return parse(Plan, given)


class AdminService(FrontEnd):
    """Implements the service of admin.proto, which describes each RPC."""

    async def WatchAlerts(self, request: pb.WatchAlertsRequest, context: Context) -> None:
        """Stream alerts as they fire and resolve."""
        try:
            async with aclosing(self.service.alerts.watch(request.only_open)) as alerts:
                async for alert in alerts:
                    await context.write(pb.WatchAlertsResponse(**dataclasses.asdict(alert)))
        except FawacError as error:
            await self.refuse(context, error)

    @unary
    async def ListIncidents(
        self, request: pb.ListIncidentsRequest, _: Context
    ) -> pb.ListIncidentsResponse:
        """List stored incidents."""
        found = await self.service.incidents.listing(
            request.robot_id, request.only_open, request.limit
        )
        return pb.ListIncidentsResponse(incidents_json=[each.model_dump_json() for each in found])

    @unary
    async def GetIncident(
        self, request: pb.GetIncidentRequest, _: Context
    ) -> pb.GetIncidentResponse:
        """Return one incident, with its black box."""
        found = await self.service.incidents.get(request.id)
        return pb.GetIncidentResponse(incident_json=found.model_dump_json())

    @unary
    async def Reload(self, request: pb.ReloadRequest, _: Context) -> pb.ReloadResponse:
        """Load policies from disk, and return every policy's version."""
        await self.service.reload(request.policies)
        policies = self.service.catalog.policies
        return pb.ReloadResponse(versions={name: each.version for name, each in policies.items()})

    @unary
    async def StartExperiment(
        self, request: pb.StartExperimentRequest, _: Context
    ) -> pb.StartExperimentResponse:
        """Start routing by a new experiment."""
        started = await self.service.experiments.start(_plan(request))
        return pb.StartExperimentResponse(summary=started.summary())

    @unary
    async def PlanExperiment(
        self, request: pb.PlanExperimentRequest, _: Context
    ) -> pb.PlanExperimentResponse:
        """Forecast how many episodes a verdict would take, and start nothing."""
        plan = _plan(request.experiment)
        found = await self.service.experiments.forecast(plan, request.robots or None)
        return pb.PlanExperimentResponse(episodes=found.episodes, sentence=found.sentence)

    @unary
    async def RampExperiment(
        self, request: pb.RampExperimentRequest, _: Context
    ) -> pb.RampExperimentResponse:
        """Change the arms' shares."""
        weights = _weights(request.arms)
        changed = await self.service.experiments.change(request.name, lambda e: e.ramped(weights))
        return pb.RampExperimentResponse(summary=changed.summary())

    @unary
    async def PromoteExperiment(
        self, request: pb.PromoteExperimentRequest, _: Context
    ) -> pb.PromoteExperimentResponse:
        """End the experiment, with all traffic for one arm."""
        changed = await self.service.experiments.change(
            request.name, lambda old: old.promoted(request.policy, request.auto_rollback)
        )
        return pb.PromoteExperimentResponse(
            summary=changed.summary(), auto_rollback=changed.auto_rollback
        )

    @unary
    async def RollBackExperiment(
        self, request: pb.RollBackExperimentRequest, _: Context
    ) -> pb.RollBackExperimentResponse:
        """End the experiment, with all traffic for its control."""
        changed = await self.service.experiments.change(request.name, Experiment.rolled_back)
        return pb.RollBackExperimentResponse(summary=changed.summary())

    @unary
    async def ReportExperiment(
        self, request: pb.ReportExperimentRequest, _: Context
    ) -> pb.ReportExperimentResponse:
        """Return the report. A client that knows no ties is told "not decided" for one."""
        report = await self.service.experiments.report(request.name)
        if report.status == "equivalent" and not request.knows_ties:
            report.status = "not decided"
        return pb.ReportExperimentResponse(report_json=report.model_dump_json())
