"""Implements fawac.v1.PolicyService, which robots call for their actions."""

import time

import grpc

from fawac.bundle.description import describe_policy
from fawac.errors import InvalidRequestError, OverloadedError
from fawac.monitor.routing import check_ids
from fawac.v1 import policy_pb2 as pb
from fawac_serving.acting.stream_memory import StreamMemory
from fawac_serving.rpc.status import Context, FrontEnd, unary
from fawac_serving.service import Service
from fawac_serving.store.robot import Robot, State


class PolicyService(FrontEnd):
    """Implements the service of policy.proto, which describes each RPC."""

    def __init__(self, service: Service) -> None:
        super().__init__(service)
        self._streams = 0
        service.metrics.streams.set_function(lambda: self._streams)

    @unary
    async def GetAction(self, request: pb.GetActionRequest, _: Context) -> pb.GetActionResponse:
        """Answer one step."""
        return await self.service.decider.act(request)

    async def StreamActions(self, _: object, context: Context) -> None:
        """Answer steps in order, until the robot hangs up or one is refused."""
        act = self.service.decider.act
        limit = self.service.config.max_streams
        memory = StreamMemory()
        self._streams += 1
        try:
            if self._streams > limit:
                raise OverloadedError(f"{limit} streams are open already. Use another replica.")
            while (request := await context.read()) is not grpc.aio.EOF:
                await context.write(await act(request, memory))
        except grpc.aio.BaseError:
            return  # The robot hung up in the middle of a step.
        except Exception as error:
            await self.refuse(context, error)
        finally:
            self._streams -= 1

    @unary
    async def EndEpisode(self, request: pb.EndEpisodeRequest, _: Context) -> pb.EndEpisodeResponse:
        """Store an episode's outcome. A repeat is noticed, and not counted again."""
        is_known = self.service.fleet.knows(request.robot_id, request.episode_id)
        duplicate = await self.service.end_episode(request)
        return pb.EndEpisodeResponse(
            duplicate=duplicate,
            ran_elsewhere=not is_known,
            check_in_seconds=self.service.registry.check_in_seconds,
        )

    @unary
    async def CheckIn(self, request: pb.CheckInRequest, _: Context) -> pb.CheckInResponse:
        """Note that a robot is alive between episodes, or is closing."""
        check_ids(request.robot_id, "")
        if not request.robot_id:
            raise InvalidRequestError("A check-in needs a robot_id.")
        state: State = "closed" if request.is_closing else "idle"
        self.service.fleet.check_in(
            Robot(request.robot_id, state, time.time(), pages_if_missing=True)
        )
        return pb.CheckInResponse(check_in_seconds=self.service.registry.check_in_seconds)

    @unary
    async def ListPolicies(self, *_: object) -> pb.ListPoliciesResponse:
        """Describe the loaded policies."""
        default = self.service.router.routing.default
        policies = self.service.catalog.policies.values()
        described = [
            describe_policy(each.name, each.version, each.name == default, each.manifest)
            for each in policies
        ]
        return pb.ListPoliciesResponse(policies=described)
