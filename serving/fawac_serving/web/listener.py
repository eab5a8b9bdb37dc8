"""Binds the HTTP port, and starts and answers the console's process."""

import asyncio
import contextlib
import os
import socket
import ssl
import threading
from collections.abc import Callable, Coroutine
from concurrent import futures
from functools import partial
from typing import Any

from prometheus_client import generate_latest
from typing_extensions import Self

from fawac.errors import ConfigError
from fawac_serving.access import Access
from fawac_serving.config import ServeConfig
from fawac_serving.service import Service
from fawac_serving.web import live
from fawac_serving.web.link import NoAnswerError, ServerLink, answer_calls, socket_pair
from fawac_serving.web.process import supervise

LOOP_SECONDS = 15.0  # Longer than the console waits for any answer.
ON_THE_LOOP = (live.snapshot, live.manifest, live.open_incidents, live.forecast, live.change)


class Web:
    """Forks the process that serves the port. Make it before any thread, and before gRPC is used.

    Attributes:
        url: Its own address.
        ready: Whether /healthz may answer 200. The owner sets it.

    Raises:
        ConfigError: The port cannot be bound.
    """

    def __init__(self, config: ServeConfig, access: Access, tls: ssl.SSLContext | None) -> None:
        self.ready = False
        try:
            port = socket.create_server(
                (config.bare_host, config.metrics_port), family=config.family
            )
        except OSError as error:
            cause = (error.strerror or str(error)).split(" (")[0]
            raise ConfigError(
                f"Cannot listen on {config.address(config.metrics_port)}: {cause}. "
                "Choose another --metrics-port."
            ) from None

        scheme = "https" if tls else "http"
        number = port.getsockname()[1]
        self.url = f"{scheme}://{config.address(number)}"
        is_wildcard = config.bare_host in ("0.0.0.0", "::")  # Nobody can follow a link to it.
        self._link_url = f"{scheme}://{socket.gethostname()}:{number}" if is_wildcard else self.url

        self._end, consoles_end = socket_pair()
        self._child = os.fork()
        if self._child == 0:
            self._end.close()
            supervise(port, ServerLink(consoles_end), config, access, tls)
        port.close()
        consoles_end.close()

    def attach(self, service: Service) -> None:
        """Begin to answer the console's calls. Call it on the event loop."""
        if not service.config.public_url:
            service.pagers.links.base = self._link_url
        loop = asyncio.get_running_loop()

        def on_loop(work: Callable[..., Coroutine[Any, Any, Any]], **arguments: Any) -> Any:
            if not self.ready:
                raise NoAnswerError
            done = asyncio.run_coroutine_threadsafe(work(service, **arguments), loop)
            try:
                return done.result(LOOP_SECONDS)
            except (futures.TimeoutError, futures.CancelledError):
                done.cancel()
                raise NoAnswerError from None

        methods: dict[str, Callable[..., Any]] = {
            each.__name__: partial(on_loop, each) for each in ON_THE_LOOP
        }
        # Off the loop, so that a server that is too busy can still be scraped.
        methods["metrics"] = lambda: generate_latest(service.metrics.registry).decode()
        threading.Thread(
            target=answer_calls, args=(self._end, methods), name="web", daemon=True
        ).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """End the console's process, and wait until the port is free."""
        self._end.shutdown(socket.SHUT_RDWR)
        with contextlib.suppress(ChildProcessError):  # Whoever started us may ignore SIGCHLD.
            os.waitpid(self._child, 0)
        self._end.close()
