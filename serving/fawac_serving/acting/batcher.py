"""Decides together the steps that are already waiting. It never waits for more."""

import asyncio

from fawac.v1.policy_pb2 import GetActionResponse
from fawac_serving.acting.admission import Step
from fawac_serving.acting.catalog import Served
from fawac_serving.acting.decision import Decider

Reply = asyncio.Future[GetActionResponse]


class Batcher:
    def __init__(self, decider: Decider) -> None:
        self._decider = decider
        self._loop = asyncio.get_running_loop()
        self._waiting: dict[Served, tuple[list[Step], list[Reply]]] = {}

    def submit(self, step: Step) -> Reply:
        if not self._waiting:
            # After the handlers that are ready to run in this turn of the loop.
            self._loop.call_soon(self._flush)
        steps, replies = self._waiting.setdefault(step.policy, ([], []))
        steps.append(step)
        replies.append(self._loop.create_future())
        return replies[-1]

    def _flush(self) -> None:
        waiting, self._waiting = self._waiting, {}
        for policy, (steps, replies) in waiting.items():
            answers: list[GetActionResponse | Exception]
            try:
                answers = [*self._decider.decide(policy, steps)]
            except Exception as error:  # Its callers would otherwise wait for ever.
                answers = [error] * len(steps)
            for reply, answer in zip(replies, answers, strict=True):
                if reply.cancelled():
                    continue
                if isinstance(answer, Exception):
                    reply.set_exception(answer)
                else:
                    reply.set_result(answer)
