"""Local receivers stand in for Slack and PagerDuty, and refuse what those document as invalid."""

import base64
import contextlib
import json
import re

import pytest
from apprise.plugins import pagerduty, slack

from fawac_serving.watch.alerts import Alert, Links
from fawac_serving.watch.metrics import Metrics
from fawac_serving.watch.pagers import notifier, outbox
from tests.support import eventually, fawac, http_server

EVIL = "<!channel> @everyone *x* <http://evil.example|here>\n"
KEY = "a" * 32
WEBHOOK = "slack://T1/B2/s3cret"
BOT = "slack://xoxb-1234-s3cret/#alerts"
PAGERDUTY = f"pagerduty://{KEY}@s3cret"


@contextlib.contextmanager
def receiver(status_of=lambda body: 200, reply_to=lambda body: "ok"):
    """Yields its URL, and each request's path, headers and body."""
    got = []

    def respond(handler):
        body = json.loads(handler.rfile.read(int(handler.headers["Content-Length"])))
        got.append((handler.path, handler.headers, body))
        if status := status_of(body):  # With none, the connection closes unanswered.
            handler.send_response(status)
            handler.end_headers()
            handler.wfile.write(reply_to(body).encode())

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


def slack_error(code):
    return json.dumps({"ok": False, "error": code})


def counted(metrics, result):
    labels = {"pager": "notify", "result": result}
    return metrics.registry.get_sample_value("fawac_paged_alerts_total", labels)


@pytest.fixture
def notify(monkeypatch):
    """Starts a notifier that never pauses, with Slack and PagerDuty at a local address."""
    monkeypatch.setattr(notifier, "SECONDS_BETWEEN_PAGES", 0)
    monkeypatch.setattr(outbox, "PAUSES_SECONDS", (0,) * len(outbox.PAUSES_SECONDS))
    for service in (slack.NotifySlack, pagerduty.NotifyPagerDuty):
        monkeypatch.setattr(service, "request_rate_per_sec", 0)

    with contextlib.ExitStack() as stack:

        def start(service_url, local_url):
            monkeypatch.setattr(slack.NotifySlack, "webhook_url", local_url)
            monkeypatch.setattr(slack.NotifySlack, "api_url", local_url + "/{}")
            for region in pagerduty.PAGERDUTY_API_LOOKUP:
                monkeypatch.setitem(pagerduty.PAGERDUTY_API_LOOKUP, region, local_url)
            metrics = Metrics()
            pager = notifier.Notifier(service_url, metrics, Links("http://live"))
            stack.callback(pager.close)
            return pager, metrics

        yield start


@pytest.mark.parametrize(("service", "judge"), [(WEBHOOK, as_slack), (PAGERDUTY, as_pagerduty)])
def test_a_fleets_fault_is_one_page_with_ids_as_text_and_a_ticket_is_none(notify, service, judge):
    with receiver(judge) as (url, got):
        pager, metrics = notify(service, url)
        few = [Alert("infeasible", "a", EVIL, robot) for robot in (EVIL, "arm-1", "arm-2", "臂")]
        for alert in (Alert("sample_ratio", "a", "Off."), *few):
            pager.send(alert)
        eventually(lambda: counted(metrics, "delivered") == 4)
        for number in range(3000):
            pager.send(Alert("silent", "a", "No call.", f"r{number}"))
        eventually(lambda: counted(metrics, "delivered") == 3004)
    first, second = (json.dumps(body, ensure_ascii=False) for _, _, body in got)
    assert all(f"{x.robot_id} http://live/incidents/{x.incident}" in first for x in few[1:])
    assert not re.search(r"[<>@*]|&lt;|evil\.example", first) and few[0].incident in first
    assert "3,000 robots" in second and " more: http://live" in second


@pytest.mark.parametrize(
    ("service", "status", "reply", "tries", "logged"),
    [
        (WEBHOOK, 403, "invalid_token", 1, "HTTP status 403"),
        (WEBHOOK, 410, "channel_is_archived", 1, "HTTP status 410"),
        (WEBHOOK, 200, slack_error("no_service"), 1, "no_service"),
        (WEBHOOK, 429, "rate_limited", 9, "HTTP status 429"),
        (WEBHOOK, 500, "rollup_error", 9, "HTTP status 500"),
        (WEBHOOK, 200, "<html>A proxy's page about /s3cret</html>", 9, "HTTP status 200"),
        (WEBHOOK, None, "", 9, "no connection"),
        (BOT, 200, slack_error("invalid_auth"), 1, "invalid_auth"),
        (BOT, 200, slack_error("channel_not_found"), 1, "channel_not_found"),
        (BOT, 200, slack_error("internal_error"), 9, "internal_error"),
        (BOT, 429, slack_error("ratelimited"), 9, "HTTP status 429"),
        (BOT, 503, slack_error("unheard_of"), 9, "HTTP status 503"),
        (PAGERDUTY, 400, '{"status": "invalid event"}', 1, "HTTP status 400"),
        (PAGERDUTY, 429, "", 9, "HTTP status 429"),
        (PAGERDUTY, None, "", 9, "no connection"),
    ],
)
def test_only_a_failure_that_may_pass_is_tried_again(
    notify, monkeypatch, caplog, service, status, reply, tries, logged
):
    monkeypatch.setattr(notifier, "GATHERING_SECONDS", 0)
    with receiver(lambda body: status, lambda body: reply) as (url, got):
        pager, metrics = notify(service, url)
        pager.send(Alert("silent", "a", "No call.", "r"))
        eventually(lambda: counted(metrics, "dropped"))
    assert len(got) == tries
    ours = " ".join(each.getMessage() for each in caplog.records if each.name.startswith("fawac"))
    assert logged in ours and "s3cret" not in ours and KEY not in ours


@pytest.mark.parametrize("status", [503, None])
def test_one_channels_refusal_does_not_end_the_tries_for_another(notify, monkeypatch, status):
    monkeypatch.setattr(notifier, "GATHERING_SECONDS", 0)
    statuses = {"#archived": 410, "#busy": status}
    with receiver(lambda body: statuses[body["channel"]]) as (url, got):
        pager, metrics = notify(f"{WEBHOOK}/#archived/#busy", url)
        pager.send(Alert("silent", "a", "No call.", "r"))
        eventually(lambda: counted(metrics, "dropped"))
    assert [body["channel"] for _, _, body in got].count("#busy") == 9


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


ORDINARY = [
    "A signal is unusable: observation[3] ('/joints.velocity.belt') is nan.",
    "InterimAnalysis at '/state.data[0]', '/arm_1/path.points[2].pose.position.x', \"it's\".",
    "The cost is 1.5e+03, 75% of the limit; V_c is -2 (25 °C)!",
    "arm_7",
    "cell-3/arm:2",
    "hotel:3",
    "R&D#4",
    "agv@dock-2",
    "02:42:ac:11:00:02",
    "10.0.0.7",
    "रोबोट-१",
]


@pytest.mark.parametrize("service", [WEBHOOK, PAGERDUTY])
def test_signal_names_and_robot_ids_arrive_as_they_are(notify, monkeypatch, service):
    monkeypatch.setattr(notifier, "GATHERING_SECONDS", 0)
    message = " ".join(ORDINARY[:2])
    with receiver() as (url, got):
        pager, metrics = notify(service, url)
        pager.send(Alert("bad_signal", "a", message, "cell-3/arm:2"))
        eventually(lambda: counted(metrics, "delivered"))
    ((_, _, body),) = got
    text = body["attachments"][0]["text"] if service == WEBHOOK else body["payload"]["summary"]
    assert message in text and "cell-3/arm:2 http://live/incidents/" in text


@pytest.mark.parametrize("text", ORDINARY)
def test_ordinary_text_is_unchanged(text):
    assert notifier.as_text(text) == text


@pytest.mark.parametrize("name", ["joints.velocity.belt", "arm-7.example.com", "пример.рф"])
def test_a_name_like_a_host_reads_the_same_and_is_no_link(name):
    assert notifier.as_text(name) == name.replace(".", ".\N{ZERO WIDTH SPACE}")


@pytest.mark.parametrize(
    ("text", "active"),
    [
        ("<!channel> <@U123> <http://x|y>", "[<>|]"),
        ("@here (@bob) a@everyone", "@"),
        ("#general", "#"),
        ("*bold* ~struck~ `code` \\", r"[*~`\\]"),
        ("_italic_ (__bold__)", r"(?<!\w)_"),
        (":fire:", ":fire:"),
        ("[label](target)", r"\]\("),
        ("http://intranet slack://open", "://"),
        ("mailto:a@b TEL:911", ":"),
        ("//evil.com http:/evil.com a/evil.com /a[evil.com] /a evil.com /臂evil.com", r"evil\.com"),
        ("a\nb\rc\u2028d\u202ee", "[\n\r\u2028\u202e]"),
    ],
)
def test_text_makes_no_mention_link_or_format(text, active):
    assert not re.search(active, notifier.as_text(text))
