"""The blocking client."""

import time
from functools import cached_property, partial

import grpc
from typing_extensions import Self

from fawac.v1.policy_pb2 import GetActionRequest, GetActionResponse, ListPoliciesRequest, Policy
from fawac.v1.policy_pb2_grpc import PolicyServiceStub
from fawac_client.connection import CallError
from fawac_client.decision import Decision
from fawac_client.session import SLOW_CALL_SECONDS, Session
from fawac_client.stream import StepStream
from fawac_client.values import Values


class Client(Session):
    _may_block = True
    _stream: StepStream | None = None

    @cached_property
    def _channel(self) -> grpc.Channel:
        channel: grpc.Channel = self._endpoint.channel(grpc)
        return channel

    @cached_property
    def _stub(self) -> PolicyServiceStub:
        return PolicyServiceStub(self._channel)

    def act(
        self,
        observation: Values,
        reward: float | None = None,
        cost: float | None = None,
        applied_action: Values | None = None,
    ) -> Decision:
        """`observation` is a list of numbers, or a mapping from the policy's names to them.

        `reward` and `cost` are what the previous action of this episode earned and cost, and
        `applied_action` is what the motors really got, if you changed that action.
        """
        inputs = self._begin_step(observation, reward, cost, applied_action)
        if self._onboard:
            return self._end_step(inputs, self._onboard.executor.act(self._episode, inputs))
        request, due = self._request(inputs), time.monotonic() + self.deadline
        answer = self._ask(request, due)
        if self._priority_repeating(answer, due):
            answer = self._ask(request, due)
        while self._moves_on(answer):
            self._disconnect()
            del self._channel, self._stub
            if time.monotonic() >= due:
                break
            answer = self._ask(request, due)
        return self._end_step(inputs, self._conclude(inputs, answer))

    def _ask(self, request: GetActionRequest, due: float) -> GetActionResponse | CallError:
        try:
            return self._if_timely(self._exchange(request, due), due)
        except grpc.RpcError as error:
            return CallError.of(self.address, error)

    def _exchange(self, request: GetActionRequest, due: float) -> GetActionResponse | None:
        metadata, wait = self._endpoint.metadata, self._wait_for_ready
        if not self._streaming:
            return self._stub.GetAction(
                request, due - time.monotonic(), metadata, wait_for_ready=wait
            )
        if self._stream is None or not self._stream.is_open or self._is_astray:
            self._hang_up()
            self._is_astray = False
            call = partial(self._stub.StreamActions, metadata=metadata, wait_for_ready=wait)
            self._stream = StepStream(call, self.deadline, due)
        return self._stream.exchange(request, due)

    def end_episode(
        self,
        reward: float | None = None,
        cost: float | None = None,
        observation: Values | None = None,
        terminated: bool = False,
        applied_action: Values | None = None,
    ) -> bool:
        """Reports the last step, and returns whether the outcome is stored. If not, it is sent
        again at the next `end_episode`, `flush` or `close`, even after a restart. The next `act`
        begins a new episode."""
        self._close_episode(reward, cost, observation, terminated, applied_action)
        self.resume()
        return self._onboard.settle(self.deadline) if self._onboard else self._report()

    def flush(self) -> bool:
        self._require_own_process()
        if self._onboard:
            return self._onboard.flush()
        for seconds in self._rounds():
            self._send(seconds)
        return not self._unsent

    def _report(self) -> bool:
        return self._send(self._ending_seconds)

    def _send(self, seconds: float) -> bool:
        due = time.monotonic() + seconds
        try:
            for pause in self._pauses(due):
                time.sleep(pause)
                try:
                    while self._unsent:
                        left, metadata = due - time.monotonic(), self._endpoint.metadata
                        reply = self._stub.EndEpisode(self._unsent.first, left, metadata)
                        self._is_astray |= reply.ran_elsewhere
                        self._unsent.drop_first()
                except grpc.RpcError as error:
                    self._outcome_failed(error)
        finally:
            self._unsent.save()
        return not self._unsent

    def policies(self) -> list[Policy]:
        self._require_own_process()
        if self._onboard:
            return self._onboard.policies()
        try:
            reply = self._stub.ListPolicies(
                ListPoliciesRequest(), SLOW_CALL_SECONDS, self._endpoint.metadata
            )
        except grpc.RpcError as error:
            raise CallError.of(self.address, error) from None
        return list(reply.policies)

    def _hang_up(self) -> None:
        if self._stream:
            self._stream.close()

    def _disconnect(self) -> None:
        self._hang_up()
        self._channel.close()

    def close(self) -> None:
        if self._is_inherited:
            return
        try:
            (self._onboard.close if self._onboard else self.flush)()
        finally:
            self._unsent.close()
            self._disconnect()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
