"""Decides together the steps that are already waiting. It never waits for more."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from fawac.v1.policy_pb2 import GetActionResponse
from fawac_serving.acting.catalog import LoadedPolicy

StepT = TypeVar("StepT")
Reply = asyncio.Future[GetActionResponse]

SINGLE_BATCHES_BEFORE_BYPASS = 4  # After so many of one step each,
STEPS_PER_BYPASS = 32  # so many steps skip the batcher before it looks for company again.


class Batcher(Generic[StepT]):
    """Gathers the steps of one turn of the event loop, by policy.

    Args:
        decide: Returns a response or an error for each of one policy's steps.
    """

    def __init__(
        self,
        decide: Callable[[LoadedPolicy, Sequence[StepT]], Sequence[GetActionResponse | Exception]],
    ) -> None:
        self._decide = decide
        self._loop = asyncio.get_running_loop()
        self._waiting: dict[LoadedPolicy, tuple[list[StepT], list[Reply]]] = {}
        self._single_batches = self._bypasses_left = 0

    def should_bypass(self) -> bool:
        """Return whether the next step is likely to be alone, and so gains nothing by waiting."""
        self._bypasses_left -= 1
        return self._bypasses_left >= 0

    def submit(self, policy: LoadedPolicy, step: StepT) -> Reply:
        """Add a step to this turn's batch, and return the future of its response."""
        if not self._waiting:
            # After the handlers that are ready to run in this turn of the loop.
            self._loop.call_soon(self._flush)
        steps, replies = self._waiting.setdefault(policy, ([], []))
        steps.append(step)
        replies.append(self._loop.create_future())
        return replies[-1]

    def _flush(self) -> None:
        waiting = self._waiting
        self._waiting = {}
        alone = all(len(steps) == 1 for steps, _ in waiting.values())
        self._single_batches = self._single_batches + 1 if alone else 0
        self._bypasses_left = (
            STEPS_PER_BYPASS if self._single_batches >= SINGLE_BATCHES_BEFORE_BYPASS else 0
        )
        for policy, (steps, replies) in waiting.items():
            try:
                answers = self._decide(policy, steps)
            except Exception as error:  # Its callers would otherwise wait for ever.
                answers = [error] * len(steps)
            for reply, answer in zip(replies, answers, strict=True):
                if reply.cancelled():
                    continue
                if isinstance(answer, Exception):
                    reply.set_exception(answer)
                else:
                    reply.set_result(answer)
