"""A restart keeps every promotion, rollback and stop, or refuses and says why."""

import itertools
import shutil
import sqlite3
import time

import pytest

from fawac_client import CallError, Client
from fawac_client.admin import AdminClient
from tests.support import eventually, fawac, free_port, mirror_bundle, refusal

FOLDERS = 'bundle_folders = ["models"]'
FREE_PORTS = ("--port=0", "--metrics-port=0")


def routed(server):
    return {server.act(robot_id=str(robot), episode_id="e").policy for robot in range(20)}


def promote_a_new_bundle(server, tmp_path):
    mirror_bundle(tmp_path / "models/new", gain=3)
    with AdminClient(server.address) as admin:
        admin.start("first", {"a": 1, "b": 1})
        admin.promote("b")
        admin.reload(["new"])
        admin.start("second", {"b": 1, "new": 1})
        admin.promote("new")


def test_a_promoted_bundle_from_a_folder_is_loaded_again_or_stops_the_start(serve, arms, tmp_path):
    server, replica = (serve(*arms, config=FOLDERS) for _ in range(2))
    promote_a_new_bundle(server, tmp_path)
    eventually(lambda: replica.act().policy == "new")
    server.kill()
    assert routed(serve(*arms, config=FOLDERS)) == {"new"}

    shutil.rmtree(tmp_path / "models/new")
    said = fawac("serve", *arms, "--config=serve.toml", *FREE_PORTS, status=2, cwd=tmp_path).stderr
    assert "second is promoted" in said and "'new' is not loaded" in said
    assert "--split a=1" in said and "promote a" in said
    with AdminClient(serve(*arms, "--split=a=1").address) as admin:
        admin.promote("a")
    assert routed(serve(*arms)) == {"a"}


def test_a_replica_that_lacks_the_promoted_policy_pages_and_serves_no_other(serve, arms, tmp_path):
    replica = serve(*arms)
    promote_a_new_bundle(serve(*arms, config=FOLDERS), tmp_path)
    eventually(lambda: replica.metric("fawac_open_alerts", kind="policy_missing"))
    eventually(lambda: "second is promoted" in replica.log.read_text().rpartition("Experiment")[2])
    with AdminClient(replica.address) as admin:
        eventually(lambda: "promoted" in admin.report_json())
        code, details = refusal(replica.act, robot_id="r", episode_id="e")
        assert code == "FAILED_PRECONDITION" and "'new'" in details
        with (
            Client(replica.address, robot_id="near", on_robot=True) as client,
            pytest.raises(CallError, match=r"FAILED_PRECONDITION.*'new'"),
        ):
            client.act([0, 0, 0])
        admin.roll_back()
        assert routed(replica) == {"b"}
        assert not replica.metric("fawac_open_alerts", kind="policy_missing")
        with pytest.raises(CallError, match="not loaded"):
            admin.promote("new")


def test_a_declared_experiment_outlives_its_flags_only_once_it_is_decided(serve, arms, tmp_path):
    server = serve(*arms, "--split=a=1", "--split=b=1")
    assert routed(serve(*arms)) == {"a"}
    with AdminClient(server.address) as admin:
        admin.promote("b")
    assert routed(serve(*arms)) == {"b"}
    assert routed(serve(mirror_bundle(tmp_path / "unrelated"))) == {"unrelated"}


def test_a_later_experiment_wins_though_the_clock_was_set_back(serve, arms, tmp_path):
    with AdminClient((server := serve(*arms)).address) as admin:
        admin.start("first", {"a": 1, "b": 1})
        admin.promote("a")
        with sqlite3.connect(tmp_path / "fawac.db") as database:
            later = "UPDATE experiments SET body = json_set(body, '$.started_at', ?)"
            database.execute(later, [time.time() + 3600])
        admin.start("second", {"a": 1, "b": 1})
        admin.promote("b", "second")
    assert routed(server) == {"b"}


def test_a_start_during_an_outage_keeps_the_last_decision_that_it_knew(serve, arms, postgres):
    arguments = (*arms, f"--database={postgres.url}")
    with AdminClient(serve(*arguments).address) as admin:
        admin.start("trial", {"a": 1, "b": 1})
        admin.promote("b")
    postgres.stop()
    assert routed(serve(*arguments)) == {"b"}


def test_a_first_start_during_an_outage_is_refused(arms, tmp_path):
    database = f"--database=postgresql://fawac@127.0.0.1:{free_port()}/fawac"
    said = fawac("serve", *arms, database, *FREE_PORTS, status=2, cwd=tmp_path).stderr
    assert "cannot be used" in said and "promoted or stopped" in said


def test_another_machines_experiment_is_not_followed_for_lying_in_the_same_folder(serve, tmp_path):
    models = [mirror_bundle(tmp_path / "models" / name) for name in ("arm-a", "arm-b", "cart")]
    with AdminClient(serve(*models[:2]).address) as admin:
        admin.start("arms", {"arm-a": 1, "arm-b": 1})
        admin.promote("arm-b")
    assert routed(serve(models[2], config=FOLDERS)) == {"cart"}


def test_an_automatic_rollback_still_pages_once_its_arm_is_no_longer_loaded(serve, arms):
    server = serve(*arms, "--database=trial.db")
    with AdminClient(server.address) as admin:
        admin.start("trial", {"a": 1, "b": 1})
        admin.promote("b", auto_rollback=True)
    robots = itertools.count()
    eventually(lambda: server.episode(str(next(robots)), cost=110) == "a")
    again = serve(arms[0], "--database=trial.db")
    assert again.metric("fawac_open_alerts", kind="policy_over_limit", policy="b") == 1
