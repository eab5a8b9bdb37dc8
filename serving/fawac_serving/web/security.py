"""Who may see the console and make changes in it, and the headers that keep other sites out."""

import base64
import contextlib
import hmac
import ipaddress
import secrets
import socket
from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import urlsplit

from starlette.exceptions import HTTPException
from starlette.requests import Request

from fawac_serving.access import Access, Role
from fawac_serving.config import ServeConfig

HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self' data:; connect-src 'self'; form-action 'self'; base-uri 'none'; "
    "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
# Each form holds it. It is made before the fork, and so outlasts a restart of the console.
FORM_TOKEN = secrets.token_hex(16)


class Caller(NamedTuple):
    """Who sent a request. `name` is the user name that their browser asked for, if it did."""

    role: Role
    name: str


def _credentials(header: str) -> tuple[str, str]:
    """Return a name and a token: Basic's user and password, or no name and a bearer token."""
    scheme, _, value = header.partition(" ")
    if scheme.lower() != "basic":
        return "", value.strip()
    try:
        name, _, token = base64.b64decode(value).decode().partition(":")
    except ValueError:
        return "", ""
    return name, token


def _host_name(host: str) -> str:
    with contextlib.suppress(ValueError):
        return urlsplit(f"//{host}").hostname or ""
    return ""


class Guard:
    """Refuses requests, by raising HTTPException."""

    def __init__(self, config: ServeConfig, access: Access) -> None:
        self._config = config
        self._access = access
        public = urlsplit(str(config.public_url or ""))
        self._public_host = public.netloc.rpartition("@")[2]
        names = ("localhost", config.bare_host, socket.gethostname(), public.hostname)
        self._own_names = {name.lower() for name in names if name}

    def admit(self, request: Request) -> Caller:
        """Return who is asking, if they may read."""
        if self._config.is_loopback:
            self._require_own_host(request)
        name, token = _credentials(request.headers.get("Authorization", ""))
        role = self._access.role_of(token)
        if not role.may(Role.VIEWER):
            raise HTTPException(
                401,
                "Give your own name as the user, and an admin or viewer token as the password.",
                {"WWW-Authenticate": 'Basic realm="fawac", charset="UTF-8"'},
            )
        return Caller(role, name)

    def admit_change(self, request: Request, caller: Caller, form: Mapping[str, str]) -> None:
        """Refuse a change unless an admin sends it from one of the console's own pages."""
        self._require_own_host(request)
        if not caller.role.may(Role.ADMIN):
            raise HTTPException(403, "Your token can only read. A change needs an admin token.")
        if not self._is_from_own_page(request, form):
            raise HTTPException(
                403, "That did not come from this console's own page, so nothing was changed."
            )

    def _is_from_own_page(self, request: Request, form: Mapping[str, str]) -> bool:
        """A browser says where a request comes from. Any other caller needs the form's token."""
        headers = request.headers
        site = headers.get("Sec-Fetch-Site")
        origin = headers.get("Origin")
        if site is not None:
            return site == "same-origin"
        if origin is not None:
            host = origin.partition("://")[2].lower()
            return bool(host) and host in (headers.get("Host", "").lower(), self._public_host)
        return hmac.compare_digest(form.get("form_token", "").encode(), FORM_TOKEN.encode())

    def _require_own_host(self, request: Request) -> None:
        """With no tokens, refuse a stranger's name, which a hostile site may have pointed here."""
        name = _host_name(request.headers.get("Host", ""))
        if not self._access.is_open or name in self._own_names:
            return
        try:
            ipaddress.ip_address(name)
        except ValueError:
            raise HTTPException(
                403,
                "With no tokens, the console answers only at its own address. To reach it by this "
                "name, give the server --public-url.",
            ) from None
