"""Shorthands for the tests of what operators see and do."""

import contextlib
import http.client
import json
from urllib.parse import urlencode, urlsplit

from fawac_client.admin import AdminClient
from fawac_serving.store.incident import Incident
from tests.support import http_server


def kept(server, robot="", kind=""):
    """The incidents, the newest first, with their black boxes."""
    with AdminClient(server.address) as admin:
        listed = map(json.loads, admin.incidents(robot, kind=kind))
        return [Incident.model_validate_json(admin.incident(each["id"])) for each in listed]


def robots(server):
    with AdminClient(server.address) as admin:
        return {each["robot_id"]: each for each in map(json.loads, admin.robots())}


def states(server):
    return {name: each["state"] for name, each in robots(server).items()}


def infeasible(server, robot, episode="e", value=9, ends=False):
    """Raises that alert, and no other."""
    for _ in range(5):
        answer = server.act(value, robot_id=robot, episode_id=episode, cost_limit=1e6)
    assert answer.alerts == ["infeasible"]
    if ends:
        server.end(robot_id=robot, episode_id=episode)


@contextlib.contextmanager
def webhook():
    """Yields its flag for a server, and the list of (robot, firing) that it receives."""
    received = []

    def respond(handler):
        body = json.loads(handler.rfile.read(int(handler.headers["Content-Length"])))
        received.extend((each["robot_id"], each["firing"]) for each in body["alerts"])
        handler.send_response(200)
        handler.end_headers()

    with http_server(respond) as url:
        yield f"--webhook={url}", received


def request(server, path, form=None, **headers):
    """Returns the status, the text and the headers. A form is posted as a browser's would be."""
    given = {name.replace("_", "-"): value for name, value in headers.items()}
    if form is not None:
        given = {"Origin": server.url} | given
    given = {name: value for name, value in given.items() if value is not None}
    with contextlib.closing(
        http.client.HTTPConnection(urlsplit(server.url).netloc, timeout=30)
    ) as link:
        link.request("GET" if form is None else "POST", path, form and urlencode(form), given)
        answer = link.getresponse()
        return answer.status, answer.read().decode(), answer.headers
