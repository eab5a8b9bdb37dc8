"""A robot that runs its policy itself, while its server is away."""

import contextlib
import logging
import os
import queue
import sqlite3
import subprocess
import sys

import pytest

from fawac.errors import ConfigError
from fawac.v1.on_robot_pb2 import ConnectRequest, Progress, Report
from fawac.v1.on_robot_pb2_grpc import OnRobotServiceStub
from fawac_client import CallError, FixedAction
from fawac_client.onboard import runtime, uploader
from fawac_client.storage.spool import Priority, Spool
from tests.cable import Cable
from tests.clients.drives import CALM, open_alerts
from tests.support import eventually, free_port

KILLED_ROBOT = """
import os, sys
from fawac_client import Client
client = Client(sys.argv[1], robot_id="r", on_robot=True, deadline=20)
for cost in (0, 30):
    assert all(client.act([0, 0, 0], 1, 0).source == "robot" for _ in range(5))
    assert not client.end_episode(1, cost)
os.kill(os.getpid(), 9)
"""


@pytest.fixture
def wired(serve, arms):
    server = serve(*arms, "--split=a=1", "--database=outcomes.db")
    return server, Cable(int(server.address.split(":")[1]))


def finished(tmp_path):
    with sqlite3.connect(tmp_path / "outcomes.db") as database:
        rows = database.execute("SELECT cost FROM episodes WHERE status = 'finished'")
        return sorted(cost for (cost,) in rows)


def test_it_restarts_with_no_server_and_each_report_arrives_once(wired, robot, tmp_path):
    server, cable = wired
    robot(cable.address).close()
    cable.cut()
    for _ in range(2):
        assert subprocess.run([sys.executable, "-c", KILLED_ROBOT, cable.address]).returncode == -9
    spool = next((tmp_path / "state").rglob("spool.db"))
    before = spool.read_bytes()
    cable.plugged = True
    for _ in range(2):  # The second time, as if every receipt had been lost.
        with robot(cable.address) as client:
            assert client.flush() and not client.unsent_outcomes
        assert spool.stat().st_size < len(before)
        spool.write_bytes(before)
        assert finished(tmp_path) == [0, 0, 30, 30] and server.metric("fawac_actions_total") == 20
        assert server.metric("fawac_episodes_total") == 4
        assert server.metric("fawac_alerts_total", kind="budget_spent") == 2


def test_an_episode_goes_on_across_a_server_restart_with_its_alerts(serve, arms, robot):
    port = free_port()
    server = serve(*arms, f"--port={port}")
    client = robot(server.address, shield=True)
    client.act(CALM)
    client.act(CALM, 0, 21)
    eventually(lambda: open_alerts(server, "r"))
    server.kill()
    assert client.act(CALM, 0, 0).shielded
    again = serve(*arms, f"--port={port}")
    eventually(lambda: client.act(CALM, 0, 0) and "budget_spent" in open_alerts(again, "r"))
    assert client.end_episode(0, 0)
    assert again.metric("fawac_episodes_total", ending="over_limit") == 1


def test_outcomes_wait_for_the_database_and_hold_up_no_alert(
    serve, arms, robot, postgres, monkeypatch
):
    monkeypatch.setattr(uploader, "RETRY_SECONDS", 0.2)
    server = serve(*arms, "--split=a=1", f"--database={postgres.url}")
    client = robot(server.address, deadline=0.1)
    postgres.stop()
    for _ in range(3):
        client.act(CALM)
        assert not client.end_episode(1, 0)
    client.act(CALM)
    client.act(CALM, 0, 21)
    eventually(lambda: "budget_spent" in open_alerts(server, "r"))
    assert client.unsent_outcomes == 3
    postgres.start()
    eventually(lambda: not client.unsent_outcomes)
    assert server.metric("fawac_episodes_total") == 3


def test_a_robot_with_no_bundle_falls_back_until_it_gets_one(wired, robot, monkeypatch):
    monkeypatch.setattr(runtime, "PATIENCE_SECONDS", 0.3)
    server, cable = wired
    cable.cut()
    with pytest.raises(CallError, match="holds no policy"):
        robot(cable.address, robot_id="bare").act(CALM)
    client = robot(cable.address, fallback=FixedAction([0]))
    first = client.act(CALM)
    assert (first.source, first.feasible) == ("fixed", False)
    assert client.act(CALM, 0, 21).source == "fixed"
    cable.plugged = True
    later = eventually(lambda: (each := client.act(CALM, 0, 0)).source == "robot" and each)
    assert "budget_spent" in later.alerts and client.end_episode(0, 0)
    assert server.metric("fawac_episodes_total", ending="over_limit") == 1


@pytest.mark.parametrize("name", ["policy.onnx", "manifest.json", "briefing.json", "spool.db"])
def test_a_damaged_file_is_never_used_and_is_replaced(
    wired, robot, tmp_path, name, caplog, monkeypatch
):
    _, cable = wired
    robot(cable.address).close()
    path = next((tmp_path / "state").rglob(name))
    content = path.read_bytes()
    path.write_bytes(content.replace(b"7.32", b"9.32") if name == "manifest.json" else content[9:])
    cable.cut()
    monkeypatch.setattr(runtime, "PATIENCE_SECONDS", 0.3)
    client = robot(cable.address, fallback=FixedAction([0]))
    assert client.act(CALM).source == ("robot" if name == "spool.db" else "fixed")
    assert "damaged" in caplog.text or "checksum" in caplog.text
    cable.plugged = True
    eventually(lambda: client.act(CALM).kappa == pytest.approx(7.32))


def test_a_robot_on_a_policy_that_the_server_no_longer_has_is_still_heard(serve, arms, robot):
    port = f"--port={free_port()}"
    server = serve(arms[0], port)
    client = robot(server.address)
    server.stop()
    other = serve(arms[1], port, "--no-share-bundles")
    eventually(lambda: other.metric("fawac_connected_robots"))
    assert [client.act(CALM, 0, 21).policy for _ in range(2)] == ["a", "a"]
    eventually(lambda: "budget_spent" in open_alerts(other, "r"))
    assert not other.metric("fawac_actions_total")


def test_two_clients_cannot_share_a_folder(mirror, robot):
    first = robot(mirror.address)
    with pytest.raises(ConfigError, match="Another client"):
        robot(mirror.address)
    first.close()
    with pytest.raises(ValueError, match="closed"):
        first.act(CALM)
    assert robot(mirror.address).act(CALM).feasible


def test_a_full_spool_keeps_outcomes_and_then_alerts_within_its_bound(tmp_path, caplog):
    spool = Spool(tmp_path / "spool.db", 200_000)
    for number in range(3000):
        priority = Priority(number % 30 if number % 30 < 3 else 0)
        spool.add(number.to_bytes(4, "big") * 100, priority)
        if number % 100 == 0:
            spool.save()
    spool.close()
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 2 * 200_000
    assert any(record.levelno == logging.WARNING for record in caplog.records)
    again = Spool(tmp_path / "spool.db", 200_000)
    kept = [int.from_bytes(body[:4], "big") for _, body in again.after(0, 3000, 1 << 30)]
    assert kept == sorted(kept) and kept[-1] == 2999
    assert again.counts[Priority.OUTCOME] == again.counts[Priority.ALERT] == 100


def test_a_newer_spool_is_refused_and_left_as_it_is(tmp_path):
    with sqlite3.connect(tmp_path / "spool.db") as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(ConfigError, match="Upgrade"):
        Spool(tmp_path / "spool.db", 1e6)


def test_a_report_that_makes_no_sense_is_confirmed_and_counted_as_an_error(wired):
    server, _ = wired
    senseless = [Progress(sequence=1, robot_id="r"), Progress(sequence=2, cost=-1)]
    reports = [Report(ticket=n, progress=each) for n, each in enumerate(senseless, start=1)]
    stream = OnRobotServiceStub(server.channel).Connect(
        iter([ConnectRequest(reports=reports, wants_reply=True)])
    )
    assert [list(each.receipts) for each in stream] == [[], [1, 2]]
    assert server.metric("fawac_errors_total", code="INVALID_ARGUMENT") == 2
    assert not server.metric("fawac_robots")


@contextlib.contextmanager
def crowd(server):
    """Connects 1,001 idle robots, and yields the server's first response to each.

    Their calls are blocking ones, since grpc.aio can deadlock if it shuts down just after so many.
    """
    requests = queue.SimpleQueue()
    stub = OnRobotServiceStub(server.channel)
    streams = [stub.Connect(iter(requests.get, None), timeout=120) for _ in range(1001)]
    try:
        yield [next(stream) for stream in streams]
    finally:
        for stream in streams:
            stream.cancel()
            requests.put(None)


@pytest.mark.slow
def test_in_a_large_fleet_counts_go_unanswered_and_still_arrive_once(wired, robot):
    server, cable = wired
    with crowd(server) as responses:
        assert max(each.quiet_reports for each in responses) == 8
        client = robot(cable.address)
        client.act(CALM)
        eventually(lambda: server.metric("fawac_actions_total") == 1)
        cable.cut()  # With no receipt, that report is sent again.
        cable.plugged = True
        client.act(CALM, 0, 0)
        eventually(lambda: client.flush() and server.metric("fawac_actions_total") == 2)
        client.act(CALM, 0, 0)
        assert client.end_episode(0, 0)
    assert server.metric("fawac_actions_total") == 3


@pytest.mark.slow
def test_a_server_with_a_large_fleet_stops_when_asked(serve, arms):
    server = serve(*arms, env=dict(os.environ))  # A new interpreter, since its exit is under test.
    with crowd(server):
        server.process.terminate()
        assert server.process.wait(60) == 0
