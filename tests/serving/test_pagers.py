"""Local receivers stand in for Slack and PagerDuty, and refuse what those document as invalid."""

import base64
import contextlib
import json
import re

import pytest
from apprise.plugins import pagerduty, slack

from fawac_serving.watch.alerts import Alert, Links
from fawac_serving.watch.metrics import Metrics
from fawac_serving.watch.pagers import notifier
from tests.support import eventually, fawac, http_server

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
