"""Sets up the process for many connections and short pauses."""

import asyncio
import contextlib
import gc
import resource
import sys

NEVER = 2**30
GROWTH = 1.5
LASTING_SECONDS = 10  # An experiment's report takes memory, and gives it back.


def tune() -> None:
    """Shorten Python's thread switch interval, and allow as many open files as the system does."""
    # Background threads hold the interpreter for this long at most; the default is 5 ms.
    sys.setswitchinterval(0.0002)
    # Each robot's connection is a file, and a process often starts with leave for only 1,024.
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


async def collect_on_growth() -> None:
    """A full collection stops a server of 10,000 robots for most of a second, and Python's own
    rule would make one every few seconds, with nothing to free."""
    gc.freeze()  # It then skips the imports.
    gc.set_threshold(*gc.get_threshold()[:2], NEVER)
    blocks = sys.getallocatedblocks()
    seconds = 0
    while True:
        await asyncio.sleep(1)
        seconds = seconds + 1 if sys.getallocatedblocks() > GROWTH * blocks else 0
        if seconds == LASTING_SECONDS:
            gc.collect()
            blocks = sys.getallocatedblocks()
            seconds = 0
