"""The console over plain HTTP: what its pages hold, whom it refuses, and its process."""

import base64
import csv
import html
import io
import os
import re
import signal
import socket
import time
from pathlib import Path
from urllib.parse import urlencode, urljoin, urlsplit

import pytest

from fawac.data.reader import read_dataset
from fawac_client.admin import AdminClient
from fawac_serving.store.incident import Incident
from fawac_serving.store.sql.store import Store
from fawac_serving.watch.advice import ADVICE
from fawac_serving.watch.alerts import KINDS
from tests.serving.operating import infeasible, kept, request
from tests.support import eventually, fetch

ADMIN, VIEWER, ROBOT = (f"{role}-{'x' * 16}" for role in ("admin", "viewer", "robot"))
SECTIONS = ("/", "/incidents", "/policies", "/experiments", "/silences")
PATIENT = "silent_seconds = 100"


def basic(name, token):
    return f"Basic {base64.b64encode(f'{name}:{token}'.encode()).decode()}"


def links(page):
    return [html.unescape(each) for each in re.findall(r'(?:href|src)="([^"#]*)', page)]


def test_every_kind_has_its_advice():
    assert ADVICE.keys() == set(KINDS)


def test_an_empty_server_shows_every_page_and_makes_no_database(serve, arms, tmp_path):
    server = serve(*arms)
    assert [request(server, path)[0] for path in (*SECTIONS, "/incidents.csv")] == [200] * 6
    missing = ("/incidents/abc", "/robots/r", "/robots/", "/experiments/x", "/static/x", "/x")
    assert {request(server, path)[0] for path in missing} == {404}
    assert not (tmp_path / "fawac.db").exists()


def test_every_link_leads_to_a_page_of_this_server_whatever_a_robot_is_called(serve, arms):
    server = serve(*arms, "--split=a=1", "--split=b=1", config=PATIENT)
    names = ("plain", "..", "a/b?c#d", "two\nlines", "ü %2F", "<b>")
    for name in names:
        infeasible(server, name, ends=True)
    seen, waiting = {}, [f"{server.url}/"]
    while waiting:
        url = waiting.pop()
        if url not in seen and not url.startswith("data:"):
            assert url.startswith(server.url)
            seen[url] = fetch(url)
            waiting += (
                [urljoin(url, link) for link in links(seen[url])] if "/static/" not in url else []
            )
    titles = {
        html.unescape(x)
        for page in seen.values()
        for x in re.findall(r"(?s)<title>Robot (.*) · ", page)
    }
    assert titles == set(names)


def test_incidents_are_filtered_paged_and_exported(serve, arms, database):
    now = float(int(time.time()))
    stored = [
        Incident(
            id=f"{number:012x}",
            kind=("silent", "infeasible")[number % 2],
            policy="a",
            robot_id=("=1+1", "r1", "r2")[number % 3],
            episode_id="",
            message='@text, with a "quote"',
            fired_at=now - 60 * (number // 2),  # In pairs, so that paging must break ties.
            resolved_at=now,
            ending=("lost", "recovered")[number >= 10],
        )
        for number in range(1200)
    ]
    store = Store(database)
    store.incidents.save(stored, {}, "gone")
    store.close()
    server = serve(*arms, f"--database={database}")

    def listed(**filters):
        found, url = [], f"{server.url}/incidents?{urlencode(filters)}"
        while url:
            page = fetch(url)
            found += [int(key, 16) for key in re.findall(r'<tr data-key="([0-9a-f]{12})"', page)]
            older = re.search(r'rel="next" href="([^"]*)"', page)
            url = older and urljoin(url, html.unescape(older[1]))
        rows = list(
            csv.DictReader(io.StringIO(fetch(f"{server.url}/incidents.csv?{urlencode(filters)}")))
        )
        assert [int(row["id"], 16) for row in rows] == found
        return sorted(found)

    def minutes_ago(minutes):
        return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(now - 60 * minutes))

    assert listed() == list(range(1200))
    assert listed(robot="r1", kind="Silent") == list(range(4, 1200, 6))
    assert listed(state="lost") == list(range(10)) and listed(state="open") == []
    assert listed(since=minutes_ago(3), until=minutes_ago(2)) == [4, 5, 6, 7]
    row = next(csv.DictReader(io.StringIO(fetch(f"{server.url}/incidents.csv?robot=%3D1%2B1"))))
    assert (row["robot_id"], row["message"]) == ("'=1+1", '\'@text, with a "quote"')


@pytest.mark.parametrize(
    "path",
    [
        "/incidents?kind=fire",
        "/incidents?since=Tuesday",
        "/incidents?until=0001-01-01T00:00%2B05:00",
        "/incidents?before_id=a&before=nan",
        f"/incidents?robot={'x' * 129}",
        "/robots/a%00",
        "/?page=-1",
        "/?range=year",
        "/confirm/start?control=a&weight:a=1",
    ],
)
def test_a_bad_filter_is_named(mirror, path):
    status, page, _ = request(mirror, path)
    assert status == 400 and "That did not work" in page


def test_a_signal_has_one_name_and_its_steps_read_back_as_a_log(serve, arms, tmp_path):
    server = serve(*arms, config=PATIENT)
    for step in range(8):
        server.act(x=step, robot_id="r", episode_id="e", last_reward=1, last_cost=0)
    server.act(float("nan"), robot_id="r", episode_id="e", last_reward=1, last_cost=0, fault="x")
    (incident,) = kept(server)
    page = fetch(f"{server.url}/incidents/{incident.id}")
    assert "observation[1] is nan" in incident.message
    assert re.findall(r"<div><bdi>(observation.*?)</bdi>", page) == [
        f"observation[{n}]" for n in (1, 0, 2)
    ]

    (tmp_path / "steps.csv").write_text(fetch(f"{server.url}/incidents/{incident.id}/steps.csv"))
    log = read_dataset([tmp_path / "steps.csv"])
    assert log.names.observation[1] == "observation[1]"
    assert log.episodes.observations[:, 0].tolist() == list(range(8))


def test_trends_and_policies_add_up_every_replica(serve, arms, database):
    first, second = (serve(*arms, f"--database={database}") for _ in range(2))
    first.episode("r", cost=10, value=9)
    second.episode("s", cost=40)
    second.stop()
    figures = re.findall(r"<figcaption><span>(.*?)</span><b>(.*?)</b>", fetch(first.url))
    assert figures == [("Mean cost", "25"), ("Steps flagged", "50.0%"), ("Alerts", "1")]
    assert re.search(r'"Now">25 <span[^>]*>over the limit', fetch(f"{first.url}/policies"))


def test_a_change_needs_the_consoles_own_page_and_host(serve, arms):
    server = serve(*arms, "--public-url=https://fleet.example", config=PATIENT)
    form = {"robot": "r", "minutes": 5}
    stranger = f"stranger.example:{urlsplit(server.url).port}"
    for headers in (
        {"Origin": "http://stranger.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": None},
        {"Sec_Fetch_Site": "same-site"},
        {"Host": stranger, "Origin": f"http://{stranger}", "Sec_Fetch_Site": "same-origin"},
    ):
        assert request(server, "/changes/silence", form, **headers)[0] == 403
    assert request(server, f"/changes/silence?{urlencode(form)}")[0] == 405
    assert [request(server, path, Host=stranger)[0] for path in ("/", "/metrics", "/healthz")] == [
        403,
        200,
        200,
    ]
    assert request(server, "/changes/silence", form | {"note": "x" * 1001})[0] == 400
    assert request(server, "/changes/silence", form | {"note": "x" * 20_000})[0] == 413

    with AdminClient(server.address) as admin:
        assert admin.silences() == []
        _, page, headers = request(server, "/silences")
        token = {"form_token": re.search(r'"form_token" value="(\w+)"', page)[1]}
        assert request(server, "/changes/silence", form)[0] == 303
        assert request(server, "/changes/silence", form | token, Origin=None)[0] == 303
        assert request(server, "/changes/silence", form, Origin="https://fleet.example")[0] == 303
        assert len(admin.silences()) == 3
    policy = headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "unsafe" not in policy


def test_a_viewer_sees_no_forms_and_an_admins_change_bears_the_name_they_gave(serve, arms):
    tokens = {"FAWAC_ADMIN_TOKEN": ADMIN, "FAWAC_VIEWER_TOKEN": VIEWER, "FAWAC_ROBOT_TOKEN": ROBOT}
    server = serve(*arms, "--split=a=1", "--split=b=1", env=os.environ | tokens)
    form = {"robot": "r", "minutes": 5, "operator": "someone else"}
    for path in SECTIONS:
        assert (
            request(server, path)[0]
            == request(server, path, Authorization=basic("r", ROBOT))[0]
            == 401
        )
        status, page, _ = request(server, path, Authorization=basic("vic", VIEWER))
        assert status == 200 and "Read-only" in page and not re.search("changes/|confirm/", page)
    assert request(server, "/changes/silence", form, Authorization=basic("vic", VIEWER))[0] == 403
    assert request(server, "/changes/silence", form, Authorization=basic("Åsa", ADMIN))[0] == 303
    assert "By <bdi>Åsa</bdi>" in fetch(
        f"{server.url}/silences", {"Authorization": f"Bearer {VIEWER}"}
    )


def test_a_confirmation_is_refused_if_the_experiment_has_changed_since(serve, arms):
    server = serve(*arms, "--split=a=1", "--split=b=1")
    page = fetch(f"{server.url}/confirm/promote?name=a-vs-b&policy=b")
    form = dict(re.findall(r'type="hidden" name="(\w+)" value="(.*?)"', page))
    with AdminClient(server.address) as admin:
        assert "a 0%, b 100%" in page and "running" in admin.ramp({"a": 3})
    status, page, _ = request(server, "/changes/promote", form)
    assert status == 409 and "It has just been changed" in page


def children_of(pid):
    return [
        int(x)
        for file in Path(f"/proc/{pid}/task").glob("*/children")
        for x in file.read_text().split()
    ]


def test_the_consoles_process_is_restarted_if_it_dies_and_ends_with_the_server(serve, arms):
    server = serve(*arms)
    (supervisor,) = children_of(server.process.pid)
    (console,) = eventually(lambda: children_of(supervisor))
    assert os.getpriority(os.PRIO_PROCESS, console) > os.getpriority(
        os.PRIO_PROCESS, server.process.pid
    )
    os.kill(console, signal.SIGKILL)
    assert server.act().feasible and eventually(lambda: fetch(f"{server.url}/healthz")) == "OK\n"

    server.kill()
    eventually(
        lambda: socket.create_server(("127.0.0.1", urlsplit(server.url).port)).close() is None
    )


@pytest.mark.slow
def test_a_hung_server_is_unhealthy_and_its_pages_say_so(serve, arms):
    server = serve(*arms, config=PATIENT)
    infeasible(server, "r")
    assert "Heading into danger" in fetch(server.url)
    server.process.send_signal(signal.SIGSTOP)
    try:
        assert request(server, "/healthz")[0] == 503
        page = fetch(server.url)
        assert "The server is not answering" in page and "Heading into danger" in page
    finally:
        server.process.send_signal(signal.SIGCONT)
    assert "not answering" not in fetch(server.url)
