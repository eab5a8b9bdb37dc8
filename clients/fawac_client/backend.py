"""What a client needs of the place where its policy runs: the server, or the robot itself.

The sync and the async client share all their logic, which is written once, as coroutines. They
differ only in how they wait. The sync client's waits block and never suspend, so `run_to_end` can
run its coroutines with no event loop.
"""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, Protocol, TypeVar

from fawac.monitor.runner import StepInput
from fawac.v1.policy_pb2 import EndEpisodeRequest, Policy
from fawac_client.decision import Decision
from fawac_client.episode import EpisodeState

T = TypeVar("T")


class Backend(Protocol):
    """Answers steps, and gets outcomes to the server."""

    deadline: float  # The seconds that a step may take.

    @property
    def is_rate_limited(self) -> bool:
        """Whether the policy that last answered has a rate limit."""

    @property
    def unsent_outcomes(self) -> int:
        """How many outcomes the server has yet to store."""

    @property
    def refused_reports(self) -> int:
        """How many reports were set aside, since the server would never take them."""

    async def start(self) -> None:
        """Wait, for a bounded time, until steps can be answered."""

    async def act(self, episode: EpisodeState, inputs: StepInput) -> Decision:
        """Answer one step, and count it in `episode`. A step that raises is not counted."""

    def end(self, ending: EndEpisodeRequest) -> None:
        """Queue an episode's outcome, without waiting."""

    async def deliver(self) -> bool:
        """Wait as long as may be between two episodes; return whether all outcomes are stored."""

    async def flush(self) -> bool:
        """Wait for as long as outcomes get through; return whether all are stored."""

    async def policies(self) -> list[Policy]:
        """Return the policies that can be run."""

    async def close(self, on_purpose: bool = True) -> None:
        """Send what can be sent, save the rest, and let go of threads and connections.

        Unless that is `on_purpose`, the server is left to find the robot missing.
        """

    def disable_after_fork(self) -> None:
        """In a forked child, see that nothing runs when the process exits."""


async def run_blocking(is_async: bool, function: Callable[..., T], *arguments: object) -> T:
    """Call a function that blocks: in a thread for the async client, and else directly."""
    if is_async:
        return await asyncio.to_thread(function, *arguments)
    return function(*arguments)


def run_to_end(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine that never suspends, and return its result."""
    try:
        coroutine.send(None)
    except StopIteration as end:
        result: T = end.value
        return result
    raise RuntimeError("The sync client awaited something that needs an event loop.")
