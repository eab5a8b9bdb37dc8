"""Batches the steps that are already waiting. It never waits for more."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from fawac.v1.policy_pb2 import GetActionResponse
from fawac_serving.acting.catalog import LoadedPolicy

StepT = TypeVar("StepT")
Reply = asyncio.Future[GetActionResponse]

# Batching costs a turn of the event loop, which is wasted under light load. So after this many
# batches in a row of a single step, the next steps bypass the batcher, and then it is tried again.
SINGLE_BATCHES_BEFORE_BYPASS = 4
STEPS_PER_BYPASS = 32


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
        self._single_batches = 0
        self._bypasses_left = 0

    def should_bypass(self) -> bool:
        """Return whether to answer the next step at once, unbatched. Call it once for each step."""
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

        are_single = all(len(steps) == 1 for steps, _ in waiting.values())
        self._single_batches = self._single_batches + 1 if are_single else 0
        is_load_light = self._single_batches >= SINGLE_BATCHES_BEFORE_BYPASS
        self._bypasses_left = STEPS_PER_BYPASS if is_load_light else 0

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
