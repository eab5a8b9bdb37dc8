"""Local receivers stand in for Slack and PagerDuty, and refuse what those document as invalid."""

import base64
import contextlib
import json
import re
import subprocess

import pytest
from apprise.plugins import pagerduty, slack

from fawac_serving.watch.alerts import Alert, Links
from fawac_serving.watch.metrics import Metrics
from fawac_serving.watch.pagers import notifier
from fawac_serving.watch.pagers.alertmanager import name_of
from tests.support import (
    ROOT,
    background,
    eventually,
    fawac,
    fetch,
    free_port,
    http_server,
    program,
)

EVIL = "<!channel> @everyone *x* <http://evil.example|here>\n"
KEY = "a" * 32


@contextlib.contextmanager
def receiver(status_of=lambda body: 200):
    """Yields its URL, and each request's path, headers and body."""
    got = []

    def respond(handler):
        body = json.loads(handler.rfile.read(int(handler.headers["Content-Length"])))
        got.append((handler.path, handler.headers, body))
        handler.send_response(status_of(body))
        handler.send_header("Content-Length", "2")
        handler.end_headers()
        handler.wfile.write(b"ok")

    with http_server(respond) as url:
        yield url, got


def as_slack(body):
    texts = [body.get("text"), *(each.get("text") for each in body.get("attachments", ()))]
    return 200 if any(texts) or body.get("blocks") else 400


def as_pagerduty(body):
    said = body.get("payload", {})
    is_valid = (
        len(body.get("routing_key", "")) == 32
        and body.get("event_action") == "trigger"
        and 0 < len(said.get("summary", "")) <= 1024
        and said.get("source")
        and said.get("severity") in ("critical", "error", "warning", "info")
    )
    return 202 if is_valid else 400


def overspend(server, robot):
    server.act(robot_id=robot, episode_id="e")
    server.end(robot_id=robot, episode_id="e", last_reward=0, last_cost=30)


@pytest.mark.parametrize("service", ["slack", "pagerduty"])
def test_a_fleets_fault_is_one_page_with_ids_as_text_and_a_ticket_is_none(service, monkeypatch):
    monkeypatch.setattr(notifier, "SECONDS_BETWEEN_PAGES", 0)
    metrics, urls = Metrics(), {"slack": "slack://T1/B2/c3", "pagerduty": f"pagerduty://{KEY}@api"}

    def delivered():
        labels = {"pager": "notify", "result": "delivered"}
        return metrics.registry.get_sample_value("fawac_paged_alerts_total", labels)

    with receiver(as_slack if service == "slack" else as_pagerduty) as (url, got):
        monkeypatch.setattr(slack.NotifySlack, "webhook_url", url)
        for region in pagerduty.PAGERDUTY_API_LOOKUP:
            monkeypatch.setitem(pagerduty.PAGERDUTY_API_LOOKUP, region, url)
        pager = notifier.Notifier(urls[service], metrics, Links("http://live"))
        few = [Alert("infeasible", "a", EVIL, robot) for robot in (EVIL, "arm-1", "arm-2", "臂")]
        for alert in (Alert("sample_ratio", "a", "Off."), *few):
            pager.send(alert)
        eventually(lambda: delivered() == 4)
        for number in range(3000):
            pager.send(Alert("silent", "a", "No call.", f"r{number}"))
        eventually(lambda: delivered() == 3004)
        pager.close()
    first, second = (json.dumps(body, ensure_ascii=False) for _, _, body in got)
    assert all(f"{x.robot_id} http://live/incidents/{x.incident}" in first for x in few[1:])
    assert not re.search(r"[<>@*]|&lt;|evil\.example", first) and few[0].incident in first
    assert "3,000 robots" in second and " more: http://live" in second


@pytest.mark.parametrize("flag", ["--webhook=http", "--notify=json", "--alertmanager=http"])
def test_a_400_is_not_tried_again_and_no_secret_is_logged(serve, arms, flag):
    with receiver(lambda body: 400 if body else 200) as (url, got):
        server = serve(*arms, f"{flag}://me:s3cret@{url.removeprefix('http://')}/t0ken")
        server.act(robot_id="r", episode_id="e", step=1, cost_so_far=16)
        counters = ("fawac_webhook_alerts_total", "fawac_paged_alerts_total")
        eventually(lambda: any(server.metric(name, result="dropped") for name in counters))
        server.stop()
    ((path, headers, _),) = [each for each in got if each[2]]
    assert path.startswith("/t0ken")
    assert base64.b64decode(headers["Authorization"].split()[1]) == b"me:s3cret"
    log = server.log.read_text()
    assert "HTTP status 400" in log and "s3cret" not in log and "t0ken" not in log


def test_a_wrong_url_is_refused_without_being_shown(arms, tmp_path):
    for flag in ("--notify=slak://s3cret", "--alertmanager=s3cret"):
        said = fawac("serve", *arms, flag, status=2, cwd=tmp_path).stderr
        assert flag[2:8] in said and "s3cret" not in said


def test_each_robots_short_alert_reaches_a_real_alertmanagers_pager(serve, arms, tmp_path):
    address, robots = f"127.0.0.1:{free_port()}", {EVIL, "b", "c", "d"}
    server = serve(*arms, f"--alertmanager=http://{address}")
    for robot in robots - {"d"}:  # They wait for it to start.
        overspend(server, robot)
    assert not server.metric("fawac_alertmanager_up")
    command = [program("prometheus-alertmanager"), "--config.file=a.yml", "--storage.path=a"]
    command += [f"--web.listen-address={address}", "--cluster.listen-address="]
    with receiver() as (url, got):
        config = (ROOT / "deploy/alertmanager.yml").read_text()
        (tmp_path / "a.yml").write_text(re.sub(r"http://(\w+).invalid", rf"{url}/\1", config))
        with background(command, cwd=tmp_path, stderr=subprocess.DEVNULL):
            eventually(lambda: got)
            overspend(server, "d")
            ticket = ("alert", "add", name_of("sample_ratio"), "severity=ticket")
            subprocess.run([program("amtool"), f"--alertmanager.url=http://{address}", *ticket])
            eventually(lambda: len(got) == 3)
    pages = [body for path, _, body in got if path.startswith("/pager")]
    assert [len(page["alerts"]) for page in pages] == [3, 4]
    assert len({page["groupKey"] for page in pages}) == 1
    assert {each["labels"]["robot"] for each in pages[1]["alerts"]} == robots
    for alert in pages[1]["alerts"]:
        assert alert["status"] == "firing" and alert["labels"]["alertname"] == "FawacBudgetSpent"
        assert "budget_spent" in fetch(alert["annotations"]["incident"])
    assert server.metric("fawac_alertmanager_up") == 1
