"""The asyncio client. Its methods are `Client`'s, awaited."""

import asyncio
import sys
import time
from functools import cached_property
from typing import Any

import grpc
from typing_extensions import Self

from fawac.v1.policy_pb2 import GetActionRequest, GetActionResponse, ListPoliciesRequest, Policy
from fawac.v1.policy_pb2_grpc import PolicyServiceStub
from fawac_client.connection import CallError
from fawac_client.decision import Decision
from fawac_client.session import SLOW_CALL_SECONDS, Session
from fawac_client.values import Values

if sys.version_info >= (3, 11):
    from asyncio import timeout
else:
    from async_timeout import timeout


class AsyncClient(Session):
    _stream: Any = None

    @cached_property
    def _channel(self) -> Any:
        return self._endpoint.channel(grpc.aio)

    @cached_property
    def _stub(self) -> Any:
        return PolicyServiceStub(self._channel)

    async def act(
        self,
        observation: Values,
        reward: float | None = None,
        cost: float | None = None,
        applied_action: Values | None = None,
    ) -> Decision:
        inputs = self._begin_step(observation, reward, cost, applied_action)
        if self._onboard:
            await self._get_ready()
            return self._end_step(inputs, self._onboard.executor.act(self._episode, inputs))
        request, due = self._request(inputs), time.monotonic() + self.deadline
        answer = await self._ask(request, due)
        if self._priority_repeating(answer, due):
            answer = await self._ask(request, due)
        while self._moves_on(answer):
            await self._channel.close()
            del self._channel, self._stub
            if time.monotonic() >= due:
                break
            answer = await self._ask(request, due)
        return self._end_step(inputs, self._conclude(inputs, answer))

    async def _get_ready(self) -> None:
        if self._onboard and not self._onboard.is_ready:
            await asyncio.to_thread(self._onboard.get_ready)

    async def _ask(self, request: GetActionRequest, due: float) -> GetActionResponse | CallError:
        try:
            async with timeout(due - time.monotonic()):
                return self._if_timely(await self._exchange(request), due)
        except grpc.RpcError as error:
            return CallError.of(self.address, error)
        except asyncio.TimeoutError:
            return self._if_timely(None, due)

    async def _exchange(self, request: GetActionRequest) -> Any:
        options = {"metadata": self._endpoint.metadata, "wait_for_ready": self._wait_for_ready}
        if not self._streaming:
            return await self._stub.GetAction(request, **options)
        # Kept only after a whole exchange, so an old answer can never be read as a new one.
        stream, self._stream = self._stream, None
        if stream is not None and self._is_astray:
            stream.cancel()
        self._is_astray = False
        if stream is None or stream.done():
            stream = self._stub.StreamActions(**options)
        is_written = False
        try:
            try:
                await stream.write(request)
                is_written = True
                response = await stream.read()
            except (asyncio.InvalidStateError, grpc.RpcError):
                response = grpc.aio.EOF
            if response is grpc.aio.EOF:
                code, details = await stream.code(), await stream.details()
                if code is grpc.StatusCode.INTERNAL and not is_written:
                    code = grpc.StatusCode.CANCELLED  # grpcio lost the status of a quick refusal.
                raise grpc.aio.AioRpcError(code, grpc.aio.Metadata(), grpc.aio.Metadata(), details)
        except BaseException:
            stream.cancel()
            raise
        self._stream = stream
        return response

    async def end_episode(
        self,
        reward: float | None = None,
        cost: float | None = None,
        observation: Values | None = None,
        terminated: bool = False,
        applied_action: Values | None = None,
    ) -> bool:
        self._close_episode(reward, cost, observation, terminated, applied_action)
        self.resume()
        if self._onboard:
            return await asyncio.to_thread(self._onboard.settle, self.deadline)
        return await self._send(self._ending_seconds)

    async def flush(self) -> bool:
        self._require_own_process()
        if self._onboard:
            return await asyncio.to_thread(self._onboard.flush)
        for seconds in self._rounds():
            await self._send(seconds)
        return not self._unsent

    async def _send(self, seconds: float) -> bool:
        due = time.monotonic() + seconds
        try:
            for pause in self._pauses(due):
                await asyncio.sleep(pause)
                try:
                    while self._unsent:
                        ending, left = self._unsent.first, due - time.monotonic()
                        reply = await self._call(self._stub.EndEpisode, ending, left)
                        self._is_astray |= reply.ran_elsewhere
                        self._unsent.drop_first()
                except grpc.RpcError as error:
                    self._outcome_failed(error)
        finally:
            if self._unsent.needs_saving:
                await asyncio.to_thread(self._unsent.save)
        return not self._unsent

    async def policies(self) -> list[Policy]:
        self._require_own_process()
        if self._onboard:
            await self._get_ready()
            return self._onboard.policies()
        try:
            reply = await self._call(
                self._stub.ListPolicies, ListPoliciesRequest(), SLOW_CALL_SECONDS
            )
        except grpc.RpcError as error:
            raise CallError.of(self.address, error) from None
        return list(reply.policies)

    def _call(self, method: Any, request: object, seconds: float) -> Any:
        return method(request, timeout=seconds, metadata=self._endpoint.metadata)

    async def close(self) -> None:
        if self._is_inherited:
            return
        try:
            await (asyncio.to_thread(self._onboard.close) if self._onboard else self.flush())
        finally:
            self._unsent.close()
            await self._channel.close()

    async def __aenter__(self) -> Self:
        await self._get_ready()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
