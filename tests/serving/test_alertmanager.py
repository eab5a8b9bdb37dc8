"""Pushes to a real Alertmanager. The tests share one, and each has a policy name of its own."""

import contextlib
import json
import time
from dataclasses import replace
from datetime import datetime, timezone

import pytest

from fawac_serving.acting.on_robot.early_alerts import EarlyAlert
from fawac_serving.watch.alerts import Alert, Links
from fawac_serving.watch.metrics import Metrics
from fawac_serving.watch.pagers import alertmanager
from fawac_serving.watch.pagers.outbox import post
from tests.stack import RealAlertmanager
from tests.support import eventually, fetch, http_server


@pytest.fixture(scope="module")
def manager(tmp_path_factory):
    with RealAlertmanager(tmp_path_factory.mktemp("alertmanager")) as running:
        yield running


@pytest.fixture
def policy(request):
    return request.node.name


class Replica:
    """The part of a server that pushes to Alertmanager."""

    def __init__(self, url, policy):
        self.policy = policy
        self.metrics = Metrics()
        self.pager = alertmanager.Alertmanager(url, self.metrics, Links("http://live"))

    def fire(self, robot="r", kind="infeasible"):
        alert = Alert(kind, self.policy, "In danger.", robot, unix_time=time.time())
        self.pager.send(alert)
        return alert

    def resolve(self, alert):
        self.pager.send(replace(alert, firing=False, unix_time=time.time()))
        return alert

    def count(self, result):
        labels = {"pager": "alertmanager", "result": result}
        return self.metrics.registry.get_sample_value("fawac_paged_alerts_total", labels)


@pytest.fixture
def replica(policy, monkeypatch):
    monkeypatch.setattr(alertmanager, "RETRY_SECONDS", 0.1)
    with contextlib.ExitStack() as stack:

        def start(url):
            started = Replica(url, policy)
            stack.callback(started.pager.close)
            return started

        yield start


def incident_ids(alerts):
    return {alert["annotations"]["incident"].rpartition("/")[2] for alert in alerts}


def seconds(stamp):
    return datetime.fromisoformat(stamp[:19]).replace(tzinfo=timezone.utc).timestamp()


def proxy(url, allows_get=True):
    """A proxy in this process, so that its Date header is as wrong as this process's clock."""

    def forward(handler):
        reply = ""
        if handler.command == "POST":
            body = handler.rfile.read(int(handler.headers["Content-Length"]))
            post(url + handler.path, json.loads(body))
        elif allows_get:
            reply = fetch(url + handler.path)
        handler.send_response(200 if handler.command == "POST" or allows_get else 403)
        handler.end_headers()
        handler.wfile.write(reply.encode())

    return http_server(forward)


@pytest.mark.parametrize("error", [-100, 100, -5 * 3600, 5 * 3600])
def test_a_wrong_clock_pages_and_its_alert_ends(manager, replica, policy, monkeypatch, error):
    true_time = time.time
    began = int(true_time())
    monkeypatch.setattr(time, "time", lambda: true_time() + error)
    monkeypatch.setattr(alertmanager, "MIN_FIRING_SECONDS", 0)

    with proxy(manager.url) as url:
        server = replica(url)
        alert = server.fire()
        eventually(lambda: manager.notified(policy=policy))
        (active,) = manager.active(policy=policy)
        # It would end by itself if this server crashed now.
        assert seconds(active["endsAt"]) - seconds(active["updatedAt"]) == 90

        server.resolve(alert)
        (ended,) = eventually(lambda: manager.notified("resolved", policy=policy))

    assert began <= seconds(ended["startsAt"]) <= seconds(ended["endsAt"]) <= true_time()
    assert server.count("delivered") == 1


def test_an_alert_is_left_to_expire_if_a_proxy_allows_only_posts(
    manager, replica, policy, monkeypatch, caplog
):
    monkeypatch.setattr(alertmanager, "MIN_FIRING_SECONDS", 0)
    monkeypatch.setattr(alertmanager, "REPEAT_SECONDS", 0.1)

    def renewed_at(robot):
        return [alert["updatedAt"] for alert in manager.active(policy=policy, robot=robot)]

    with proxy(manager.url, allows_get=False) as url:
        server = replica(url)
        server.fire("open")
        server.resolve(server.fire("over"))
        eventually(lambda: "resolve_timeout" in caplog.text)
        last_renewal = renewed_at("over")
        earlier = renewed_at("open")
        eventually(lambda: renewed_at("open") > earlier)

        assert last_renewal and renewed_at("over") == last_renewal
        assert server.pager.is_up


def test_a_robots_second_incident_pages_again(manager, replica, policy, monkeypatch):
    server = replica(manager.url)
    first = server.resolve(server.fire())
    eventually(lambda: manager.notified(policy=policy))

    second = server.fire()
    eventually(lambda: second.incident in incident_ids(manager.notified(policy=policy)))

    monkeypatch.setattr(alertmanager, "MIN_FIRING_SECONDS", 0)
    ended = eventually(lambda: manager.notified("resolved", policy=policy))
    assert incident_ids(ended) == {first.incident}
    assert incident_ids(manager.active(policy=policy)) == {second.incident}


def test_incidents_wait_for_alertmanager_and_a_flapping_robot_keeps_only_a_few(
    replica, policy, tmp_path, monkeypatch
):
    manager = RealAlertmanager(tmp_path)
    server = replica(manager.url)
    twice = {server.resolve(server.fire("twice")).incident for _ in range(2)}
    flaps = [server.resolve(server.fire("flapping")).incident for _ in range(1000)]
    eventually(lambda: server.count("merged") == 994)
    assert not server.count("delivered")

    with manager:
        eventually(lambda: incident_ids(manager.notified()) == twice | set(flaps[:5]))
        # The latest has been waiting for one of the first five to end.
        latest = server.fire("flapping")
        eventually(lambda: server.count("merged") == 995)
        monkeypatch.setattr(alertmanager, "MIN_FIRING_SECONDS", 0)
        eventually(lambda: latest.incident in incident_ids(manager.notified()))
        eventually(lambda: incident_ids(manager.active()) == {latest.incident})
        eventually(lambda: server.count("delivered") == 8)
    assert server.count("dropped") == 0


def test_a_live_alert_pages_amid_its_robots_backlog_and_outlasts_it(
    manager, replica, policy, monkeypatch
):
    server = replica(manager.url)
    for _ in range(20):
        server.resolve(server.fire())
    eventually(lambda: len(manager.active(policy=policy)) == 5)
    live = EarlyAlert("infeasible", policy, "In danger now.", "r")
    server.pager.send(live)
    second_process = server.fire()
    for _ in range(20):
        server.resolve(server.fire())
    eventually(lambda: live.incident in incident_ids(manager.notified(policy=policy)))

    monkeypatch.setattr(alertmanager, "MIN_FIRING_SECONDS", 0)
    still_open = {live.incident, second_process.incident}
    eventually(lambda: incident_ids(manager.active(policy=policy)) == still_open)


def test_replicas_share_one_alert_about_no_robot(manager, replica, policy):
    servers = [replica(manager.url) for _ in range(2)]
    for server in servers:
        server.fire(robot="", kind="arm_stopped")
    eventually(lambda: all(server.count("delivered") for server in servers))
    assert len(manager.active(policy=policy)) == 1


def test_a_fleets_short_alerts_share_a_page_with_their_links(serve, arms, tmp_path):
    manager = RealAlertmanager(tmp_path)
    server = serve(*arms, f"--alertmanager={manager.url}")
    robots = {'<!channel> "a"\n', "b", "c"}
    for robot in robots:
        server.episode(robot, cost=30)
    assert not server.metric("fawac_alertmanager_up")

    with manager:
        eventually(lambda: len(manager.notified()) == 3)
        server.episode("d", cost=30)
        eventually(lambda: len(manager.notified()) == 4)
        assert server.metric("fawac_alertmanager_up") == 1

    assert len({page["groupKey"] for page in manager.notifications}) == 1
    page = manager.notifications[-1]
    assert page["receiver"] == "operators"
    assert {alert["labels"]["robot"] for alert in page["alerts"]} == robots | {"d"}
    assert page["commonLabels"] == {
        "alertname": "FawacBudgetSpent",
        "severity": "page",
        "kind": "budget_spent",
        "policy": "a",
    }
    for alert in page["alerts"]:
        assert "its limit is 20" in alert["annotations"]["summary"]
        assert "budget_spent" in fetch(alert["annotations"]["incident"])


def test_a_ticket_goes_to_the_tracker(manager, replica, policy):
    replica(manager.url).fire(robot="", kind="sample_ratio")
    eventually(lambda: manager.notified(policy=policy))
    sent = [each for each in manager.notifications if each["groupLabels"]["policy"] == policy]
    assert [each["receiver"] for each in sent] == ["tickets"]


def test_a_server_that_is_down_inhibits_its_own_load_tickets_and_no_page(manager, replica, policy):
    from_rules = [
        ("FawacDown", "page", "down:9464"),
        ("FawacDown", "page", ""),  # As when Prometheus finds no server at all.
        ("FawacRobotSilent", "page", "down:9464"),
        ("FawacRobotSilent", "page", "up:9464"),
        ("FawacErrors", "page", "down:9464"),
        ("FawacSlow", "ticket", "down:9464"),
        ("FawacBusy", "ticket", "down:9464"),
        ("FawacBusy", "ticket", "up:9464"),
        ("FawacBusy", "ticket", ""),
    ]
    for name, severity, instance in from_rules:
        labels = {"alertname": name, "severity": severity, "instance": instance, "policy": policy}
        post(f"{manager.url}/api/v2/alerts", [{"labels": labels}])
    replica(manager.url).fire(kind="silent")
    eventually(lambda: manager.notified(policy=policy, robot="r"))

    def inhibited():
        return {
            (alert["labels"]["alertname"], alert["labels"].get("instance"))
            for alert in manager.active(policy=policy)
            if alert["status"]["inhibitedBy"]
        }

    eventually(lambda: inhibited() == {("FawacSlow", "down:9464"), ("FawacBusy", "down:9464")})
