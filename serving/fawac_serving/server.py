"""Runs the server until it is told to stop."""

import asyncio
import contextlib
import gc
import logging
import resource
import signal
import sys

from fawac.errors import FawacError
from fawac_serving.access import Access, tls_context
from fawac_serving.config import ServeConfig
from fawac_serving.rpc.listener import Listener
from fawac_serving.service import Service
from fawac_serving.watch.logs import queued_logging
from fawac_serving.web.listener import Web

log = logging.getLogger(__name__)


def serve(config: ServeConfig) -> None:
    import uvloop

    # Background threads hold the interpreter for this long at most; the default is 5 ms.
    sys.setswitchinterval(0.0005)
    _allow_many_connections()
    with queued_logging():
        uvloop.run(_run(config))


def _allow_many_connections() -> None:
    """Each robot's is a file, and a process often starts with leave for only 1,024."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


async def _run(config: ServeConfig) -> None:
    loop, stopping = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stopping.set)
    access, tls = Access(config), tls_context(config)
    service = Service(config)
    reloads: set[asyncio.Task[None]] = set()

    async def reload() -> None:
        with contextlib.suppress(FawacError):  # Logged and counted; nobody awaits the answer.
            await service.reload()

    def on_hangup() -> None:
        reloads.add(task := asyncio.create_task(reload()))
        task.add_done_callback(reloads.discard)

    loop.add_signal_handler(signal.SIGHUP, on_hangup)
    try:
        listener = Listener(service, access)
        with Web(service, access, tls) as web:
            await service.start()
            gc.freeze()  # Full collections then skip the imports, and take microseconds.
            await listener.start()
            web.ready = True
            names = ", ".join(service.catalog.policies)
            print(f"Serving {names} on {listener.address}; live page and /metrics at {web.url}")
            sys.stdout.flush()
            await stopping.wait()
            log.info("Stopping.")
            web.ready = False
            await listener.stop()
            web.shutdown()
    finally:
        await service.close()
