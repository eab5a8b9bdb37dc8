"""One request for a page: its parameters, within their limits, and the way to answer it."""

import re
import time
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar
from urllib.parse import urlencode

from starlette.requests import Request
from starlette.responses import HTMLResponse

from fawac.display.pages import render
from fawac.errors import InvalidRequestError
from fawac_serving.access import Role
from fawac_serving.config import MAX_ID_LENGTH
from fawac_serving.operations.operator import MAX_NAME_LENGTH, MAX_NOTE_LENGTH
from fawac_serving.watch.advice import advice_for
from fawac_serving.watch.alerts import KINDS
from fawac_serving.watch.timeline import ENDING_WORDS
from fawac_serving.web.console import Console
from fawac_serving.web.security import FORM_TOKEN, Caller

T = TypeVar("T")
REFRESH_HEADER = "Fawac-Refresh"  # console.js sets it when it updates a page in place.


class Visit:
    """A request that has been let in. Making it blocks, until the server has said how it is.

    Attributes:
        fields: Its query's parameters, or its form's.
        status: This replica's.
        store: The database, to read.
    """

    def __init__(
        self, request: Request, console: Console, caller: Caller, fields: Mapping[str, str]
    ) -> None:
        self.request = request
        self.console = console
        self.caller = caller
        self.fields = fields
        self._is_refresh = REFRESH_HEADER in request.headers
        # Links are relative, so that a proxy may serve the console under any path.
        self._root = "../" * (request.scope["raw_path"].count(b"/") - 1) or "./"
        self.status = self.shared("status", 1, lambda: console.status(flush=not self._is_refresh))
        self.store = console.store(self.status)

    def shared(self, key: Hashable, seconds: float, compute: Callable[[], T]) -> T:
        """Compute a value; or for a refresh, reuse one that is at most these seconds old."""
        return self.console.cached(key, seconds if self._is_refresh else 0, compute)

    def text(self, name: str) -> str:
        """Return a part of the path, or else a field; "" if neither is there.

        Raises:
            InvalidRequestError: It is too long for an id, or no database would take it.
        """
        value: str = self.request.path_params.get(name) or self.fields.get(name, "")
        if len(value) > MAX_ID_LENGTH or "\0" in value:
            raise InvalidRequestError(
                f"{name} may have at most {MAX_ID_LENGTH} characters, none of them NUL."
            )
        return value

    def choice(self, name: str, choices: tuple[str, ...]) -> str:
        """Return a field that is empty or one of these, or raise InvalidRequestError."""
        value = self.text(name).strip().lower()
        if value not in ("", *choices):
            raise InvalidRequestError(
                f"Unknown {name} {value!r}. Choose from: {', '.join(choices)}."
            )
        return value

    def number(self, name: str, default: float, most: float) -> float:
        """Return a field that is a number from 0 to `most`, or raise InvalidRequestError."""
        try:
            value = float(self.text(name) or default)
        except ValueError:
            value = -1
        if not 0 <= value <= most:
            raise InvalidRequestError(f"{name} must be a number from 0 to {most:,.0f}.")
        return value

    def link(self, path: str = "", **query: object) -> str:
        """Return the address of one of the console's pages. Empty parameters are left out."""
        given = urlencode({name: value for name, value in query.items() if value not in ("", None)})
        return f"{self._root}{path}{'?' * bool(given)}{given}"

    def link_to(self, section: str, name: str) -> str:
        """Return the address of a robot's or an experiment's page, whatever its name holds."""
        if re.fullmatch(r"[\w:@-][\w.:@-]*", name, re.ASCII):
            return self.link(f"{section}/{name}")
        return self.link(f"{section}/", id=name)

    def page(self, template: str, status_code: int = 200, **values: Any) -> HTMLResponse:
        """Return a page from one of the console's templates."""
        common = {
            "visit": self,
            "status": self.status,
            "link": self.link,
            "link_to": self.link_to,
            "now": time.time(),
            "may_change": self.caller.role.may(Role.ADMIN),
            "form_token": FORM_TOKEN,
            "most": {"name": MAX_NAME_LENGTH, "note": MAX_NOTE_LENGTH, "id": MAX_ID_LENGTH},
            "kinds": KINDS,
            "advice_for": advice_for,
            "ending_words": ENDING_WORDS,
        }
        html = render("fawac_serving", f"console/{template}.html", **common, **values)
        return HTMLResponse(html, status_code)
