import asyncio
import json
import math
import os
import re
import sqlite3
import threading
import time

import pytest
from sqlalchemy import Engine, event

from fawac.data.reader import read_dataset
from fawac.errors import StorageError
from fawac_client import CallError, Client, FixedAction
from fawac_client.admin import AdminClient
from fawac_serving.config import ServeConfig
from fawac_serving.store import async_store
from fawac_serving.store.incident import BlackBoxHeader, Incident
from fawac_serving.store.sql.incident_store import IncidentStore
from fawac_serving.store.sql.store import Store
from fawac_serving.watch.incidents import Incidents
from fawac_serving.watch.metrics import Metrics
from fawac_serving.watch.timeline import csv_of, html_of, json_of
from tests.support import eventually, fawac, fetch, mirror_bundle


def kept(server, robot="", **options):
    with AdminClient(server.address) as admin:
        listed = map(json.loads, admin.incidents(robot, **options))
        return [Incident.model_validate_json(admin.incident(each["id"])) for each in listed]


def drive(client):
    """V_c is high from step 200 to 219, a sensor fails at 290, and the last step spends it all."""
    for step in range(300):
        x = math.nan if step == 290 else step / 8
        client.act([x, 9 if 200 <= step < 220 else 1, 0], step, 0.015625)
    assert client.end_episode(0, 30)


def test_an_incident_holds_the_steps_around_it_wherever_the_policy_runs(serve, tmp_path, database):
    names = {"observation_names": ["x", "=heat", "n"], "action_names": ["push"]}
    bundle = mirror_bundle(tmp_path / "a", largest_step_cost=0.01, episode_steps=300, **names)
    server = serve(bundle, "--shield", f"--database={database}")
    for robot in ("far", "near"):
        options = {"on_robot": robot == "near", "fallback": FixedAction([0]), "deadline": 20}
        with Client(server.address, robot_id=robot, **options) as client:
            drive(client)
    server.stop()
    server = serve(bundle, f"--database={database}")
    far, near = (sorted(kept(server, robot), key=lambda x: x.kind) for robot in ("far", "near"))
    assert [(each.kind, each.scene.step) for each in far] == [
        ("bad_signal", 290), ("budget_spent", 299), ("infeasible", 204),
    ]  # fmt: skip
    for ours, theirs in zip(near, far, strict=True):
        assert (ours.message, ours.resolution, ours.scene) == (
            theirs.message, theirs.resolution, theirs.scene,
        )  # fmt: skip
        assert json_of(ours)["rows"] == json_of(theirs)["rows"]
    box = dict(far[2].columns())
    assert box["step"].tolist() == list(range(105, 255))
    assert (box["x"] == box["step"] / 8).all() and (box["cost_so_far"] == box["step"] / 64).all()
    assert box["shielded"].nonzero()[0][0] == 95 and (box["push"][box["shielded"] > 0] == -1).all()
    assert "'=heat" in csv_of(far[2]) and not re.search(r' d="[^"]*nan', html_of(far[0]))


def test_the_command_lists_draws_and_exports(serve, arms, tmp_path):
    server, robot = serve(*arms), "evil\x1b[2J"
    remote = ("--server", server.address)
    assert fawac("incidents", *remote).stdout == "No incidents.\n"
    for step in range(12):
        server.act(9, x=step, robot_id=robot, episode_id="e", last_reward=step, last_cost=0)
    server.end(robot_id=robot, episode_id="e")
    printed = fawac("incidents", *remote).stdout
    assert "\x1b" not in printed and "infeasible" in printed and printed.count("\n") == 2
    key = printed.splitlines()[1].split()[0]
    files = ("--html", tmp_path / "i.html", "--csv", tmp_path / "i.csv")
    assert "12 steps" in fawac("incidents", "show", key.upper(), *remote, *files).stdout
    saved = (tmp_path / "i.html").read_text()
    assert saved.count("<svg") == fetch(f"{server.url}/incidents/{key}").count("<svg") > 0
    assert not re.search('(src|href)="(?!data:)', saved)
    episodes = read_dataset([tmp_path / "i.csv"]).episodes
    assert episodes.observations[:, 0].tolist() == list(range(11))
    assert episodes.rewards.tolist() == list(range(1, 12))
    whole = json.loads(fawac("incidents", *remote, "show", key, "--json").stdout)
    assert whole["robot_id"] == robot and len(whole["rows"]) == 12
    assert "no incident" in fawac("incidents", "show", "abc", *remote, status=2).stderr


@pytest.mark.slow
def test_a_dead_servers_open_incidents_are_resolved_and_a_live_ones_are_not(serve, arms, tmp_path):
    dead, live = (serve(*arms, config="silent_seconds = 100") for _ in range(2))
    for server, robot in ((dead, "lost"), (live, "here")):
        server.act(robot_id=robot, episode_id="e", step=1, cost_so_far=30)
        assert kept(server, robot, only_open=True)
    dead.kill()
    with sqlite3.connect(tmp_path / "fawac.db") as connection:
        connection.execute("UPDATE incidents SET last_seen = last_seen - 60")
    eventually(lambda: "stopped" in kept(live, "lost")[0].resolution)
    assert [each.robot_id for each in kept(live, only_open=True)] == ["here"] * 2
    assert live.metric("fawac_open_alerts") == 2


def test_incidents_wait_for_the_database(serve, arms, postgres):
    server = serve(*arms, f"--database={postgres.url}")
    postgres.stop()
    server.act(robot_id="r", episode_id="e", step=1, cost_so_far=30)
    with pytest.raises(CallError, match="UNAVAILABLE"):
        kept(server)
    assert "The database does not answer" in fetch(server.url)
    postgres.start()
    (incident,) = [each for each in kept(server) if each.kind == "budget_spent"]
    assert dict(incident.columns())["cost_so_far"].tolist() == [30]


def test_the_oldest_go_past_the_age_or_the_size(database):
    store, now = Store(database), time.time()
    texts = dict.fromkeys(("kind", "policy", "robot_id", "episode_id", "message"), "x")
    numbers = {"step": 0, "kappa": 1, "cost_limit": 1}
    scene = BlackBoxHeader(policy_version="", observation_names=[], action_names=[], **numbers)
    incidents = [Incident(id=str(age), fired_at=now - 100 * age, **texts) for age in range(10)]
    store.incidents.save(incidents, {each.id: (scene, bytes(10_000)) for each in incidents}, "s")
    for bounds, left in (((750, 1e9), 8), ((750, 35_000), 3)):
        store.incidents.prune(*bounds)
        assert [each.id for each in store.incidents.listing("", False, 99)] == list(
            "01234567"[:left]
        )
    store.close()


def test_after_a_storm_a_replica_learns_of_only_the_latest_changes(database):
    store = Store(database)
    texts = dict.fromkeys(("kind", "policy", "robot_id", "episode_id", "message"), "x")
    for key, server in zip("abcd", ("other", "other", "other", "own"), strict=True):
        store.incidents.save([Incident(id=key, fired_at=1, **texts)], {}, server)
    assert [each.id for each in store.incidents.changed_elsewhere("own", 0, 2)] == ["b", "c"]
    store.close()


def test_the_first_alert_and_outcome_import_nothing(serve, arms):
    """Importing holds the interpreter's lock, and so stalls every robot."""
    server = serve(*arms, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    at_start = server.log.read_text()
    server.act(robot_id="r", episode_id="e", step=1, cost_so_far=30)
    server.end(robot_id="r", episode_id="e")
    assert "budget" in kept(server)[0].kind
    later = server.log.read_text().removeprefix(at_start)
    assert "import time:" in at_start and re.findall(r"import time:.*", later) == []


def test_one_robots_incidents_are_found_by_an_index(tmp_path):
    store, statements = Store(str(tmp_path / "fawac.db")), []
    store.probe()
    listen = lambda _, __, *query: statements.append(query[:2])  # noqa: E731
    event.listen(Engine, "before_cursor_execute", listen)
    for only_open in (False, True):
        store.incidents.listing("r", only_open, 10)
    event.remove(Engine, "before_cursor_execute", listen)
    store.close()
    assert len(statements) == 2
    with sqlite3.connect(tmp_path / "fawac.db") as database:
        for statement, values in statements:
            plan, *_ = database.execute(f"EXPLAIN QUERY PLAN {statement}", values)
            assert "incidents_by_robot" in plan[-1]


def test_slow_reads_fail_alone_and_are_no_outage(tmp_path, monkeypatch):
    monkeypatch.setattr(async_store, "CALL_TIMEOUT_SECONDS", 1)
    done = threading.Event()

    async def read_slowly():
        database = async_store.AsyncStore(str(tmp_path / "fawac.db"), Metrics().database_up)
        await database.prepare()
        monkeypatch.setattr(IncidentStore, "matching", lambda *_: done.wait(30))
        incidents = Incidents(ServeConfig(), database)
        reads = [incidents.listing("r", False, 10) for _ in range(2 * async_store.THREADS)]
        errors = await asyncio.gather(*reads, return_exceptions=True)
        try:
            assert all(isinstance(error, StorageError) for error in errors)
            assert not database.health.is_failing
            await database.probe()  # They have left it a thread.
        finally:
            done.set()
            database.close()

    asyncio.run(read_slowly())
