"""Implements fawac.v1.AdminService, which operators call for alerts, robots and experiments."""

import dataclasses
import json
from collections.abc import Iterable
from contextlib import aclosing

from fawac import OPERATOR_HEADER
from fawac.errors import FawacError, InvalidRequestError
from fawac.settings import parse
from fawac.v1 import admin_pb2 as pb
from fawac_serving.config import MAX_ID_LENGTH
from fawac_serving.operations.operator import Operator
from fawac_serving.plan import MAX_WEIGHT, Plan
from fawac_serving.rpc.status import Context, FrontEnd, unary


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

    def _operator(self, context: Context) -> Operator:
        """Return the operator that a call's header names."""
        name = dict(context.invocation_metadata() or ()).get(OPERATOR_HEADER, b"")
        return self.service.operator.named(
            name if isinstance(name, str) else name.decode(errors="replace")
        )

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
            request.robot_id, request.only_open, request.limit, request.kind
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
    async def AcknowledgeIncident(
        self, request: pb.AcknowledgeIncidentRequest, context: Context
    ) -> pb.AcknowledgeIncidentResponse:
        """Say that someone is dealing with an incident."""
        await self._operator(context).acknowledge(request.id, request.note, request.undo)
        return pb.AcknowledgeIncidentResponse()

    @unary
    async def MarkFalseAlarm(
        self, request: pb.MarkFalseAlarmRequest, context: Context
    ) -> pb.MarkFalseAlarmResponse:
        """Mark an incident as a false alarm, or take the mark off."""
        await self._operator(context).mark_false_alarm(request.id, request.note, request.undo)
        return pb.MarkFalseAlarmResponse()

    @unary
    async def CountIncidents(self, *_: object) -> pb.CountIncidentsResponse:
        """Count each kind's incidents and false alarms."""
        incidents, false_alarms = await self.service.incidents.count_by_kind()
        return pb.CountIncidentsResponse(incidents=incidents, false_alarms=false_alarms)

    @unary
    async def CreateSilence(
        self, request: pb.CreateSilenceRequest, context: Context
    ) -> pb.CreateSilenceResponse:
        """Stop some pages for a time."""
        silence = await self._operator(context).silence(
            request.robot_id, request.kind, request.seconds, request.note
        )
        return pb.CreateSilenceResponse(silence_json=silence.model_dump_json())

    @unary
    async def EndSilence(
        self, request: pb.EndSilenceRequest, context: Context
    ) -> pb.EndSilenceResponse:
        """End a silence now."""
        await self._operator(context).end_silence(request.id)
        return pb.EndSilenceResponse()

    @unary
    async def ListSilences(self, *_: object) -> pb.ListSilencesResponse:
        """List the silences in force."""
        found = await self.service.operator.silences()
        return pb.ListSilencesResponse(silences_json=[each.model_dump_json() for each in found])

    @unary
    async def ListRobots(self, request: pb.ListRobotsRequest, _: Context) -> pb.ListRobotsResponse:
        """List the robots, those that need attention first."""
        await self.service.incidents.flush()
        found = await self.service.registry.listing(request.search[:MAX_ID_LENGTH], request.limit)
        return pb.ListRobotsResponse(robots_json=[json.dumps(dataclasses.asdict(x)) for x in found])

    @unary
    async def RetireRobot(
        self, request: pb.RetireRobotRequest, context: Context
    ) -> pb.RetireRobotResponse:
        """Take a robot off the list."""
        await self._operator(context).retire(request.robot_id, request.note)
        return pb.RetireRobotResponse()

    @unary
    async def Reload(self, request: pb.ReloadRequest, _: Context) -> pb.ReloadResponse:
        """Load policies from disk, and return every policy's version."""
        await self.service.reload(request.policies)
        policies = self.service.catalog.policies
        return pb.ReloadResponse(versions={name: each.version for name, each in policies.items()})

    @unary
    async def StartExperiment(
        self, request: pb.StartExperimentRequest, context: Context
    ) -> pb.StartExperimentResponse:
        """Start routing by a new experiment."""
        started = await self._operator(context).start(_plan(request))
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
        self, request: pb.RampExperimentRequest, context: Context
    ) -> pb.RampExperimentResponse:
        """Change the arms' shares."""
        changed = await self._operator(context).ramp(request.name, _weights(request.arms))
        return pb.RampExperimentResponse(summary=changed.summary())

    @unary
    async def PromoteExperiment(
        self, request: pb.PromoteExperimentRequest, context: Context
    ) -> pb.PromoteExperimentResponse:
        """End the experiment, with all traffic for one arm."""
        changed = await self._operator(context).promote(
            request.name, request.policy, request.auto_rollback
        )
        return pb.PromoteExperimentResponse(
            summary=changed.summary(), auto_rollback=changed.auto_rollback
        )

    @unary
    async def RollBackExperiment(
        self, request: pb.RollBackExperimentRequest, context: Context
    ) -> pb.RollBackExperimentResponse:
        """End the experiment, with all traffic for its control."""
        changed = await self._operator(context).roll_back(request.name)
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
