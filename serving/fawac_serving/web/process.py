"""The console's process. It ends when the server does, and is restarted if it dies."""

import gc
import logging
import os
import signal
import socket
import ssl
import threading
import time
import traceback
from typing import NoReturn

import uvicorn
import uvloop
from uvicorn.protocols.http.h11_impl import H11Protocol

from fawac_serving.access import Access
from fawac_serving.config import ServeConfig
from fawac_serving.watch.logs import queued_logging
from fawac_serving.web.app import build_app
from fawac_serving.web.console import Console
from fawac_serving.web.link import ServerLink
from fawac_serving.web.priority import give_way
from fawac_serving.web.security import HEADERS

RESTART_SECONDS = 1.0
STANDARD_OUTPUT = 1

log = logging.getLogger(__name__)


class _Uvicorn(uvicorn.Server):
    def handle_exit(self, *_: object) -> None:
        """Ignore signals, which reach the whole group: the server says when to stop."""


def supervise(
    port: socket.socket,
    link: ServerLink,
    config: ServeConfig,
    access: Access,
    tls: ssl.SSLContext | None,
) -> NoReturn:
    """Keep a child serving the port until the server is gone, and then exit this process."""
    try:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, signal.SIG_IGN)
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        os.dup2(os.open(os.devnull, os.O_WRONLY), STANDARD_OUTPUT)
        give_way()
        gc.freeze()  # So that the memory stays shared with the server.
        while True:
            if (child := os.fork()) == 0:
                _serve(port, link, config, access, tls)
            _, status = os.waitpid(child, 0)
            if status == 0:
                break
            log.error("The console's process died, and is being started again.")
            time.sleep(RESTART_SECONDS)
    finally:
        os._exit(0)  # Never back into the server's own code.


def _exit_with_server(link: ServerLink) -> None:
    link.wait_until_closed()
    os._exit(0)


def _serve(
    port: socket.socket,
    link: ServerLink,
    config: ServeConfig,
    access: Access,
    tls: ssl.SSLContext | None,
) -> NoReturn:
    try:
        threading.Thread(target=_exit_with_server, args=(link,), daemon=True).start()
        with queued_logging():
            logging.getLogger("uvicorn").setLevel(logging.ERROR)
            settings = uvicorn.Config(
                build_app(Console(config, link), access),
                http=H11Protocol,
                ws="none",
                lifespan="off",
                log_config=None,
                access_log=False,  # Scrapes would drown the alerts.
                proxy_headers=False,
                server_header=False,
                headers=list(HEADERS.items()),
            )
            settings.load()
            settings.ssl = tls
            uvloop.run(_Uvicorn(settings).serve([port]))
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(1)
