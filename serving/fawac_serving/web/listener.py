"""The HTTP port: /metrics, /healthz, the read-only live page at /, and /incidents/ID."""

import asyncio
import base64
import binascii
import logging
import socket
import ssl
import threading
from concurrent import futures
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from fawac.display.pages import render
from fawac.errors import ConfigError, NotFoundError, StorageError
from fawac_serving.access import Access, Role
from fawac_serving.service import Service
from fawac_serving.watch.timeline import html_of
from fawac_serving.web.live import snapshot

MAX_CONNECTIONS = 32
POLL_SECONDS = 0.2  # How soon the thread notices a shutdown.
HTML = "text/html; charset=utf-8"
TEXT = "text/plain"
INCIDENTS = "/incidents/"
PAGE_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'"

log = logging.getLogger(__name__)


class Web(ThreadingHTTPServer):
    """The HTTP server. It serves from its own threads as soon as it is made.

    Attributes:
        url: Its own address.
        ready: Whether /healthz may answer 200. The owner sets it.

    Raises:
        ConfigError: The port cannot be bound.
    """

    def __init__(self, service: Service, access: Access, tls: ssl.SSLContext | None) -> None:
        self.service = service
        self.access = access
        self.ready = False
        self._loop = asyncio.get_running_loop()
        self._slots = threading.Semaphore(MAX_CONNECTIONS)
        config = service.config
        self.address_family = config.family
        try:
            super().__init__((config.bare_host, config.metrics_port), _Handler)
        except OSError as error:
            raise ConfigError(
                f"Cannot listen on {config.address(config.metrics_port)}: {error.strerror}. "
                "Choose another --metrics-port."
            ) from None
        if tls:
            self.socket = tls.wrap_socket(
                self.socket, server_side=True, do_handshake_on_connect=False
            )

        scheme = "https" if tls else "http"
        self.url = f"{scheme}://{config.address(self.server_port)}"
        if not config.public_url:
            is_wildcard = config.bare_host in ("0.0.0.0", "::")  # Nobody can follow a link to it.
            url_by_name = f"{scheme}://{socket.gethostname()}:{self.server_port}"
            service.pagers.links.base = url_by_name if is_wildcard else self.url

        threading.Thread(
            target=self.serve_forever, args=(POLL_SECONDS,), name="web", daemon=True
        ).start()

    def is_healthy(self) -> bool:
        """Return whether the server is ready, and its event loop still answers."""
        try:
            asyncio.run_coroutine_threadsafe(asyncio.sleep(0), self._loop).result(timeout=2)
        except futures.TimeoutError:
            return False
        return self.ready

    def page(self) -> str:
        """Return the live page's HTML."""
        values = asyncio.run_coroutine_threadsafe(snapshot(self.service), self._loop)
        return render("fawac_serving", "live.html", **values.result(timeout=5))

    def incident_page(self, key: str) -> tuple[HTTPStatus, bytes, str]:
        """Return the status, body and content type that answer /incidents/`key`."""
        found = asyncio.run_coroutine_threadsafe(self.service.incidents.get(key), self._loop)
        try:
            return HTTPStatus.OK, html_of(found.result(timeout=10)).encode(), HTML
        except NotFoundError as error:
            return HTTPStatus.NOT_FOUND, f"{error}\n".encode(), TEXT
        except (StorageError, futures.TimeoutError):
            return HTTPStatus.SERVICE_UNAVAILABLE, b"The database does not answer.\n", TEXT

    def verify_request(self, request: Any, client_address: Any) -> bool:
        """Accept a connection only while fewer than `MAX_CONNECTIONS` are open."""
        return self._slots.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        """Answer one connection, and free its slot."""
        try:
            super().finish_request(request, client_address)
        except OSError as error:
            log.debug("An HTTP connection broke: %s", error)
        finally:
            self._slots.release()


class _Handler(BaseHTTPRequestHandler):
    server: Web
    timeout = 5

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if path == "/metrics":
            body = generate_latest(self.server.service.metrics.registry)
            self._send(HTTPStatus.OK, body, CONTENT_TYPE_LATEST)
        elif path == "/healthz":
            status = HTTPStatus.OK if self.server.is_healthy() else HTTPStatus.SERVICE_UNAVAILABLE
            self._send(status, f"{status.phrase}\n".encode())
        elif path != "/" and not path.startswith(INCIDENTS):
            self._send(HTTPStatus.NOT_FOUND, b"Try /, /metrics or /healthz.\n")
        elif self.server.access.role_of(self._token()) is not Role.ADMIN:
            self._send(HTTPStatus.UNAUTHORIZED, b"Give an admin token as the password.\n")
        elif path == "/":
            self._send(HTTPStatus.OK, self.server.page().encode(), HTML)
        else:
            self._send(*self.server.incident_page(path.removeprefix(INCIDENTS)))

    def _token(self) -> str:
        """Return the bearer token, or the Basic password, which a browser can be asked for."""
        scheme, _, value = self.headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "basic":
            return value.strip()
        try:
            return base64.b64decode(value).decode().partition(":")[2]
        except (binascii.Error, ValueError):
            return ""

    def _send(self, status: HTTPStatus, body: bytes, kind: str = TEXT) -> None:
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", PAGE_POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cache-Control", "no-store")
        if status is HTTPStatus.UNAUTHORIZED:
            self.send_header("WWW-Authenticate", 'Basic realm="fawac"')
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Log no requests, since scrapes would drown the alerts."""
