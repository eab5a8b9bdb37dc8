"""The HTTP port's routes, and how errors become answers."""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from urllib.parse import parse_qsl

from prometheus_client import CONTENT_TYPE_LATEST
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from fawac import errors
from fawac_serving.access import Access
from fawac_serving.store.incident import Incident
from fawac_serving.web.console import STATUS_SECONDS, Console
from fawac_serving.web.link import NoAnswerError
from fawac_serving.web.pages import changes, experiments, fleet, incidents, policies
from fawac_serving.web.security import Guard
from fawac_serving.web.visit import Visit

PAGE_THREADS = 4  # /metrics and /healthz have others, so that they never wait for a page.
MAX_WAITING_PAGES = 64
MAX_FORM_BYTES = 16_384
SCRAPE_SECONDS = 8.0

Page = Callable[[Visit], Response]
PAGES: dict[str, Page] = {
    "/": fleet.fleet_page,
    "/robots/{id:path}": fleet.robot_page,
    "/incidents": incidents.list_page,
    "/incidents.csv": incidents.list_csv,
    "/incidents/{id}/steps.csv": incidents.steps_csv,
    "/incidents/{id}": incidents.incident_page,
    "/silences": incidents.silences_page,
    "/policies": policies.policies_page,
    "/experiments": experiments.list_page,
    "/experiments/{id:path}": experiments.experiment_page,
    "/confirm/{action}": changes.confirmation_page,
}
# Each file's package. They lie among its templates, since saved pages include some of them.
STATIC_FILES = {
    "page.css": "fawac",
    "page.js": "fawac",
    "timeline.js": "fawac_serving",
    "console.js": "fawac_serving",
}
STATUS_CODES = {
    errors.InvalidRequestError: 400,
    errors.ConfigError: 400,
    errors.NotFoundError: 404,
    errors.ConflictError: 409,
    errors.OverloadedError: 429,
    NoAnswerError: 503,
}


def _answer(page: Page, visit: Visit) -> Response:
    """Return the page, or one that says why there is none."""
    try:
        return page(visit)
    except errors.StorageError as error:
        # The front page is still of use, with the alerts that this replica holds in memory.
        code = 200 if page is fleet.fleet_page else 503
        return visit.page("database_down", code, error=error, incidents=_in_memory(visit))
    except errors.FawacError as error:
        return visit.page("error", STATUS_CODES.get(type(error), 500), error=error)


def _in_memory(visit: Visit) -> list[Incident] | None:
    try:
        listed = visit.console.link.call("open_incidents", STATUS_SECONDS)
    except NoAnswerError:
        return None
    return list(map(Incident.model_validate_json, listed))


async def _form_of(request: Request) -> dict[str, str]:
    body = b""
    try:
        async for piece in request.stream():
            body += piece
            if len(body) > MAX_FORM_BYTES:
                raise HTTPException(413, f"A form may have at most {MAX_FORM_BYTES:,} bytes.")
    except ClientDisconnect:
        raise HTTPException(400, "The form was cut short.") from None
    return dict(parse_qsl(body.decode(errors="replace")))


def _static_file(request: Request) -> Response:
    name = request.path_params["name"]
    if name not in STATIC_FILES:
        raise HTTPException(404)
    content = (files(STATIC_FILES[name]) / "templates" / name).read_bytes()
    return Response(content, media_type="text/css" if name.endswith(".css") else "text/javascript")


def build_app(console: Console, access: Access) -> Starlette:
    """Return the application that serves the HTTP port."""
    guard = Guard(console.config, access)
    threads = ThreadPoolExecutor(PAGE_THREADS, "page")
    waiting = asyncio.Semaphore(MAX_WAITING_PAGES)

    def guarded(page: Page) -> Callable[[Request], Awaitable[Response]]:
        async def endpoint(request: Request) -> Response:
            caller = guard.admit(request)
            fields = dict(request.query_params)
            if request.method == "POST":
                fields = await _form_of(request)
                guard.admit_change(request, caller, fields)
            if waiting.locked():
                raise HTTPException(503, "Too many pages are being made. Try again shortly.")
            async with waiting:
                done = threads.submit(
                    lambda: _answer(page, Visit(request, console, caller, fields))
                )
                return await asyncio.wrap_future(done)

        return endpoint

    def metrics(_: Request) -> Response:
        try:
            text = console.link.call("metrics", SCRAPE_SECONDS)
        except NoAnswerError as error:
            return PlainTextResponse(f"{error}\n", 503)
        return Response(text, headers={"Content-Type": CONTENT_TYPE_LATEST})

    def health(_: Request) -> Response:
        if console.status(flush=False).is_answering:
            return PlainTextResponse("OK\n")
        return PlainTextResponse("Service Unavailable\n", 503)

    routes = [
        Route("/metrics", metrics),
        Route("/healthz", health),
        Route("/static/{name}", _static_file),
        Route("/changes/{action}", guarded(changes.make_change), methods=["POST"]),
        *(Route(path, guarded(page)) for path, page in PAGES.items()),
    ]
    return Starlette(routes=routes, exception_handlers={404: _no_such_page})


def _no_such_page(*_: object) -> Response:
    return PlainTextResponse("Try /, /metrics or /healthz.\n", 404)
