"""A robot that comes back with a backlog: new alerts go first, and old ones keep their dates."""

import json
import math
import time

import pytest

from fawac_client import FixedAction
from fawac_client.admin import AdminClient
from fawac_client.onboard import clock
from tests.cable import Cable
from tests.clients.drives import CALM, open_alerts
from tests.support import eventually

DAY = 86_400
BROKEN = [math.nan, 0, 0]


@pytest.fixture
def offline(serve, arms, robot):
    """A server; and a robot that holds its policy, and whose cable has been cut."""
    server = serve(arms[0], "--split=a=1", "--record=tape")
    cable = Cable(int(server.address.split(":")[1]))
    client = robot(cable.address, fallback=FixedAction([0]))
    cable.cut()
    eventually(lambda: client._backend.runtime.uploader.failure)
    return server, cable, client


def incidents(server):
    with AdminClient(server.address) as admin:
        return [json.loads(admin.incident(json.loads(x)["id"])) for x in admin.incidents()]


@pytest.mark.parametrize("has_episodes", [True, False], ids=["episodes", "one endless run"])
def test_a_live_alert_is_raised_before_the_backlog_and_only_once(offline, has_episodes):
    server, cable, client = offline
    for stretch in range(100):
        client.act(BROKEN if stretch == 40 else CALM, 1, 0)
        for _ in range(19):
            client.act(CALM, 1, 0)
        client.end_episode(1, 0) if has_episodes else client._backend.runtime.wait_until_sent(20)
    for _ in range(12):  # More alerts than are urgent once they have ended.
        for observation in [[0, 0, 9]] * 5 + [CALM] * 10:
            client.act(observation, 1, 0)
        client._backend.runtime.wait_until_sent(20)
    client.act([0, math.inf, 0], 1, 0)
    client._backend.runtime.wait_until_sent(20)
    cable.plugged = True
    eventually(client.flush)

    fired = [line for line in server.log.read_text().splitlines() if " firing: " in line]
    assert "observation[1] is inf" in fired[0]
    assert len(fired) == 14 and list(open_alerts(server, "r")) == ["bad_signal"]
    assert client.end_episode(1, 0) and not server.metric("fawac_open_alerts")
    assert all(each["box"] and each["resolved_at"] for each in incidents(server))


@pytest.mark.parametrize("has_rebooted", [False, True])
def test_an_alert_raised_while_the_clock_was_behind_is_kept(offline, monkeypatch, has_rebooted):
    server, cable, client = offline
    started = time.time()
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: started - 60 * DAY)
        client.act(CALM)
        client.end_episode(1, 30)
    if has_rebooted:
        monkeypatch.setattr(clock, "BOOT", 1)
    time.sleep(1)  # Longer than a report takes to arrive.
    reconnected = time.time()
    cable.plugged = True
    eventually(client.flush)
    (incident,) = incidents(server)
    assert ("60 days before" in incident["message"]) == has_rebooted
    assert incident["fired_at"] >= (reconnected if has_rebooted else started)
    assert has_rebooted or incident["resolved_at"] < reconnected
