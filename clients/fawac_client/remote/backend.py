"""Asks the server for each action, and sends it each outcome, with the retries that both need."""

import contextlib
import time
import weakref
from math import inf

import grpc

from fawac import MAX_MESSAGE_BYTES
from fawac.monitor.faults import observation_fault
from fawac.monitor.runner import StepInput
from fawac.v1.policy_pb2 import (
    CheckInRequest,
    EndEpisodeRequest,
    GetActionRequest,
    GetActionResponse,
    ListPoliciesRequest,
    Policy,
)
from fawac_client.backend import run_blocking
from fawac_client.connection import CallError
from fawac_client.decision import Decision
from fawac_client.endpoint import REFUSALS, Endpoint
from fawac_client.episode import EpisodeState
from fawac_client.fallback.handler import FallbackHandler
from fawac_client.remote.check_ins import CheckIns
from fawac_client.remote.transport import AsyncTransport, BlockingTransport
from fawac_client.storage.outcome_queue import OutcomeQueue
from fawac_client.storage.refused import remove_final_observation

RETRY_PAUSES_SECONDS = (0.0, 0.1, 0.4)
SLOW_CALL_SECONDS = 5.0
# What `end_episode` may take, unless the deadline is longer; and once outcomes have begun to wait.
ENDING_SECONDS = 2.0
HASTY_ENDING_SECONDS = 0.5
CONNECTION_CLOSED = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.CANCELLED)
NOT_LET_IN = (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED)

Answer = GetActionResponse | CallError


class RemoteBackend:
    """The `Backend` whose policy runs on the server.

    Args:
        endpoint: The server.
        options: The fields that all of this robot's requests share.
        fallback_handler: Answers the steps that the server does not, if there is a fallback.
        outcomes: Holds the outcomes until they are stored.
        deadline: The seconds that a step may take.
        streaming: Whether steps share one stream.
        is_async: Whether it waits by awaiting, or by blocking.
    """

    def __init__(
        self,
        endpoint: Endpoint,
        options: GetActionRequest,
        fallback_handler: FallbackHandler | None,
        outcomes: OutcomeQueue,
        deadline: float,
        streaming: bool,
        is_async: bool,
    ) -> None:
        self._endpoint = endpoint
        self._options = options
        self._fallback_handler = fallback_handler
        self._outcomes = outcomes
        self.deadline = deadline
        self._is_async = is_async
        self._last_limited_action: list[float] = []  # The last answer, if that was rate limited.
        # With nothing to fall back on, a step may as well spend its time waiting for the server.
        wait_for_ready = fallback_handler is None
        transport = AsyncTransport if is_async else BlockingTransport
        self._transport = transport(endpoint, deadline, streaming, wait_for_ready)
        self._check_ins = CheckIns(endpoint, options.robot_id)
        self._is_known = False  # Whether the server may have heard of this robot.
        self._is_in_episode = False
        # A client that is dropped without being closed is missing, as if its process had died.
        weakref.finalize(self, self._check_ins.abandon).atexit = False

    @property
    def is_rate_limited(self) -> bool:
        return bool(self._last_limited_action)

    @property
    def unsent_outcomes(self) -> int:
        return len(self._outcomes)

    @property
    def refused_reports(self) -> int:
        return self._outcomes.refused.count

    async def start(self) -> None:
        """Nothing to wait for: the first step connects."""

    async def act(self, episode: EpisodeState, inputs: StepInput) -> Decision:
        request = self._request(episode, inputs)
        due = time.monotonic() + self.deadline
        answer = await self._ask(request, due)

        # A connection that closes, as in a rolling restart, need not cost the robot a step.
        if _failed_with(answer, CONNECTION_CLOSED) and time.monotonic() < due:
            answer = await self._ask(request, due)

        # A replica that is full is left for another.
        while _failed_with(answer, REFUSALS) and self._endpoint.move():
            await self._transport.disconnect()
            if time.monotonic() >= due:
                break
            answer = await self._ask(request, due)

        if isinstance(answer, CallError):
            if self._fallback_handler is None:
                raise answer
            self._is_in_episode = True
            return self._fallback_handler.take_over(episode, inputs, answer)
        self._endpoint.refusals = 0
        self._is_in_episode = True
        self._check_ins.idle_since = inf
        self._is_known = True
        return self._accept(episode, inputs, answer)

    def _request(self, episode: EpisodeState, inputs: StepInput) -> GetActionRequest:
        request = GetActionRequest()
        request.CopyFrom(self._options)
        if isinstance(inputs.observation, dict):
            request.named_observation.update(inputs.observation)
        else:
            request.observation.extend(inputs.observation)
        if isinstance(inputs.own_action, dict):
            request.named_own_action.update(inputs.own_action)
        elif inputs.own_action:
            request.own_action.extend(inputs.own_action)
        if request.robot_id:
            episode.fill_request(request, inputs)
        else:  # For a policy that uses the recent past, which the stream then carries.
            request.step = episode.totals.steps
            request.applied_action.extend(inputs.applied)
        if self._last_limited_action and episode.totals.steps and not inputs.applied:
            request.applied_action.extend(self._last_limited_action)

        # Checked here, since a server's refusal in mid-message can leave a stream waiting.
        if request.ByteSize() > MAX_MESSAGE_BYTES:
            raise CallError(
                self._endpoint.address,
                grpc.StatusCode.RESOURCE_EXHAUSTED,
                f"A step with an observation of {len(inputs.observation):,} numbers is over the "
                f"limit of {MAX_MESSAGE_BYTES >> 20} MiB. Give the policy's own observation.",
            )
        return request

    async def _ask(self, request: GetActionRequest, due: float) -> Answer:
        try:
            response = await self._transport.step(request, due)
        except grpc.RpcError as error:
            return CallError.of(self._endpoint.address, error)
        if response is not None and time.monotonic() <= due:
            return response
        details = f"No answer within {self.deadline:g} s. Is `fawac serve` running there?"
        return CallError(self._endpoint.address, grpc.StatusCode.DEADLINE_EXCEEDED, details)

    def _accept(
        self, episode: EpisodeState, inputs: StepInput, response: GetActionResponse
    ) -> Decision:
        """Count a step that the server has answered."""
        decision = Decision.of(response)
        episode.assignment = response.assignment or episode.assignment
        handler = self._fallback_handler
        if handler:
            handler.note_policy(decision.policy, decision.action_names, response.shield_enabled)
        if handler and inputs.fault:  # The server has raised the alert, and sent no action.
            error = CallError.of_fault(self._endpoint.address, inputs.fault)
            return handler.answer(episode, inputs, error, decision.alerts)[0]

        self._last_limited_action = response.action[:] if response.rate_limited else []
        episode.totals.record(inputs.reward, inputs.cost, inputs.named_costs)
        if handler and episode.runner:
            handler.mirror_server(episode.runner.monitor, response)
        if handler and handler.needs_memory:
            handler.follow_step(inputs, response.action)
        episode.totals.count(decision.feasible, decision.out_of_distribution, decision.shielded)
        episode.last_usable_observation = inputs.observation
        return decision

    def end(self, ending: EndEpisodeRequest) -> None:
        ending.checks_in = True
        self._outcomes.add(ending)
        self._is_in_episode = False
        self._check_ins.note_idle()

    async def deliver(self) -> bool:
        seconds = HASTY_ENDING_SECONDS if len(self._outcomes) > 1 else ENDING_SECONDS
        await self._send_outcomes(max(self.deadline, seconds))
        return not self._outcomes

    async def flush(self) -> bool:
        before = len(self._outcomes) + 1
        while 0 < len(self._outcomes) < before:
            before = len(self._outcomes)
            await self._send_outcomes(max(self.deadline, SLOW_CALL_SECONDS))
        return not self._outcomes

    async def _send_outcomes(self, seconds: float) -> None:
        """Try a few times within these seconds, and then save the outcomes that are left."""
        due = time.monotonic() + seconds
        try:
            for pause in RETRY_PAUSES_SECONDS:
                if self._outcomes and time.monotonic() + pause < due:
                    await self._transport.sleep(pause)
                    await self._send_until_failure(due)
        finally:
            if self._outcomes.needs_saving:
                await run_blocking(self._is_async, self._outcomes.save)

    async def _send_until_failure(self, due: float) -> None:
        try:
            while self._outcomes:
                seconds = due - time.monotonic()
                reply = await self._transport.call("EndEpisode", self._outcomes.first, seconds)
                self._transport.needs_new_stream |= reply.ran_elsewhere
                self._outcomes.drop_first()
                self._check_ins.seconds = reply.check_in_seconds or None
                self._is_known = True
                if not self._is_in_episode:  # An earlier process may have saved that outcome.
                    self._check_ins.note_idle()
        except grpc.RpcError as error:
            self._handle_refusal(CallError.of(self._endpoint.address, error))

    def _handle_refusal(self, failure: CallError) -> None:
        """Keep the first outcome if it may yet be stored. Raise if the program is at fault."""
        ending = self._outcomes.first
        if failure.may_blame_message:
            self._outcomes.postpone_first(str(failure))
        if failure.transient:
            self._transport.needs_new_stream = True
        elif failure.code in NOT_LET_IN:
            raise failure from None
        elif observation_fault(
            [*ending.final_observation, *ending.named_final_observation.values()]
        ):
            # An older server refuses the whole outcome for that.
            remove_final_observation(ending)
        elif failure.code is grpc.StatusCode.NOT_FOUND:
            # The fallback drove the whole episode, so it is no policy's outcome.
            self._outcomes.drop_first()
        else:
            self._outcomes.set_aside_first(str(failure))
            raise failure from None

    async def policies(self) -> list[Policy]:
        request = ListPoliciesRequest()
        try:
            reply = await self._transport.call("ListPolicies", request, SLOW_CALL_SECONDS)
        except grpc.RpcError as error:
            raise CallError.of(self._endpoint.address, error) from None
        return list(reply.policies)

    async def close(self, on_purpose: bool = True) -> None:
        try:
            await self.flush()
        finally:
            self._outcomes.close()
            await run_blocking(self._is_async, self._check_ins.stop)
            if on_purpose:
                await self._say_closing()
            await self._transport.disconnect()

    async def _say_closing(self) -> None:
        """Tell the server, with one try, that this robot is not missing."""
        has_checked_in = self._check_ins.seconds is not None
        if self._options.robot_id and (self._is_known or has_checked_in):
            self._is_known = False
            self._check_ins.seconds = None
            request = CheckInRequest(robot_id=self._options.robot_id, is_closing=True)
            with contextlib.suppress(grpc.RpcError):
                await self._transport.call("CheckIn", request, HASTY_ENDING_SECONDS)

    def disable_after_fork(self) -> None:
        """Nothing of it runs when the process exits."""


def _failed_with(answer: Answer, codes: tuple[grpc.StatusCode, ...]) -> bool:
    return isinstance(answer, CallError) and answer.code in codes
