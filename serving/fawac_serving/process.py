"""Sets up the process for many connections and short pauses."""

import asyncio
import contextlib
import gc
import resource
import sys

UNREACHABLE_THRESHOLD = 2**30
GROWTH_FACTOR = 1.5
GROWTH_SECONDS = 10  # Shorter growth is ignored: a report takes memory, and gives it back.


def tune() -> None:
    """Shorten Python's thread switch interval, and allow as many open files as the system does."""
    # Background threads hold the interpreter for this long at most; the default is 5 ms.
    sys.setswitchinterval(0.0002)
    # Each robot's connection is a file, and a process often starts with a limit of 1,024.
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))


async def collect_on_growth() -> None:
    """Run a full garbage collection only when memory has grown, and not by Python's own rule.

    One stops a server of 10,000 robots for most of a second, and that rule would run one every few
    seconds, with nothing to free.
    """
    gc.freeze()  # Collections then skip what the imports made.
    young, middle, _ = gc.get_threshold()
    gc.set_threshold(young, middle, UNREACHABLE_THRESHOLD)

    baseline_blocks = sys.getallocatedblocks()
    seconds_grown = 0
    while True:
        await asyncio.sleep(1)
        has_grown = sys.getallocatedblocks() > GROWTH_FACTOR * baseline_blocks
        seconds_grown = seconds_grown + 1 if has_grown else 0
        if seconds_grown == GROWTH_SECONDS:
            gc.collect()
            baseline_blocks = sys.getallocatedblocks()
            seconds_grown = 0
