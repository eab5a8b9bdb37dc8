"""Runs the server until it is told to stop."""

import asyncio
import contextlib
import logging
import signal
import sys

from fawac.errors import FawacError
from fawac_serving import process
from fawac_serving.access import Access, tls_context
from fawac_serving.config import ServeConfig
from fawac_serving.rpc.listener import Listener
from fawac_serving.service import Service
from fawac_serving.watch.logs import queued_logging
from fawac_serving.web.listener import Web

log = logging.getLogger(__name__)


def serve(config: ServeConfig) -> None:
    """Serve until SIGTERM or SIGINT. Raise FawacError if the server cannot start."""
    import uvloop

    process.tune()
    access = Access(config)
    with Web(config, access, tls_context(config)) as web, queued_logging():
        uvloop.run(_run(config, access, web))


async def _run(config: ServeConfig, access: Access, web: Web) -> None:
    loop = asyncio.get_running_loop()
    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stopping.set)
    service = Service(config)
    reloads: set[asyncio.Task[None]] = set()

    async def reload() -> None:
        with contextlib.suppress(FawacError):  # Logged and counted; nobody awaits the answer.
            await service.reload()

    def on_hangup() -> None:
        task = asyncio.create_task(reload())
        reloads.add(task)  # The loop itself keeps only a weak reference.
        task.add_done_callback(reloads.discard)

    loop.add_signal_handler(signal.SIGHUP, on_hangup)
    try:
        listener = Listener(service, access)
        web.attach(service)
        await service.start()
        collector = asyncio.create_task(process.collect_on_growth())
        await listener.start()
        web.ready = True
        names = ", ".join(service.catalog.policies)
        print(f"Serving {names} on {listener.address}; console and /metrics at {web.url}")
        sys.stdout.flush()

        await stopping.wait()
        log.info("Stopping.")
        web.ready = False
        service.is_stopping = True
        await listener.stop()
        collector.cancel()
    finally:
        await service.close()
