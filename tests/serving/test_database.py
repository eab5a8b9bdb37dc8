import json
import sqlite3
import subprocess
import sys

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from fawac_client import Client
from fawac_client.admin import AdminClient
from fawac_serving.store.sql.database import VERSION_TABLE, engine_for, migrate
from fawac_serving.store.sql.schema import metadata
from tests.support import eventually, fawac, refusal

SPLIT = ("--split=a=50", "--split=b=50")
ANOTHER_APPLICATION = (
    "CREATE TABLE alembic_version (version_num VARCHAR(32) PRIMARY KEY)",
    "INSERT INTO alembic_version VALUES ('1')",
)


def episodes(server):
    with AdminClient(server.address) as admin:
        return sum(arm["episodes"] for arm in json.loads(admin.report_json())["arms"])


def test_migrations_make_the_schema_and_run_twice(database):
    engine = engine_for(database)
    migrate(engine)
    migrate(engine)
    with engine.connect() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
        assert compare_metadata(context, metadata) == []
    engine.dispose()


def test_a_newer_database_stops_the_start(arms, tmp_path):
    migrate(engine_for(str(tmp_path / "new.db")))
    with sqlite3.connect(tmp_path / "new.db") as connection:
        connection.execute(f"UPDATE {VERSION_TABLE} SET version_num = '99'")
    flags = ("--port=0", "--metrics-port=0", "--database=new.db")
    assert "newer fawac" in fawac("serve", *arms, *flags, status=2, cwd=tmp_path).stderr


def test_another_applications_versions_are_left_alone(serve, arms, database):
    engine = engine_for(database)
    with engine.begin() as connection:
        for statement in ANOTHER_APPLICATION:
            connection.exec_driver_sql(statement)
    server = serve(*arms, *SPLIT, f"--database={database}")
    server.episode("r")
    assert episodes(server) == 1
    with engine.begin() as connection:
        assert connection.exec_driver_sql("SELECT * FROM alembic_version").all() == [("1",)]
    engine.dispose()


def test_replicas_share_a_pooler_in_transaction_mode(serve, arms, postgres):
    with postgres.pooled() as url:
        replicas = [serve(*arms, *SPLIT, f"--database={url}") for _ in range(2)]
        for robot in range(60):
            replicas[robot % 2].episode(str(robot))
        assert [episodes(each) for each in replicas] == [60, 60]
        assert "cannot be used" not in replicas[0].log.read_text()


@pytest.mark.parametrize("fault", ["locked", "frozen"])
def test_a_database_that_hangs_is_noticed_and_holds_nothing_up(serve, arms, postgres, fault):
    server, leaving = (serve(*arms, *SPLIT, f"--database={postgres.url}") for _ in range(2))
    server.episode("before")
    with getattr(postgres, fault)():
        assert refusal(server.episode, "during")[0] == "UNAVAILABLE"
        eventually(lambda: server.metric("fawac_open_alerts", kind="database_down"))
        assert server.metric("fawac_database_up") == 0
        assert server.act().feasible
        leaving.stop()
        assert leaving.process.returncode == 0
    eventually(lambda: server.metric("fawac_database_up"))
    server.end(robot_id="during", episode_id="e")
    assert episodes(server) == 2
    eventually(lambda: not server.metric("fawac_open_alerts", kind="database_down"))
    assert server.metric("fawac_alerts_total", kind="database_down") == 1


KILLED_ROBOT = """
import os, sys
from fawac_client import Client
client = Client(sys.argv[1], robot_id="r")
for _ in range(2):
    client.act([0, 0, 0])
    assert not client.end_episode(1, 0)
os._exit(0)
"""


@pytest.mark.parametrize("on_robot", [False, True])
def test_unsent_outcomes_outlive_their_client(serve, arms, postgres, on_robot):
    server = serve(*arms, *SPLIT, f"--database={postgres.url}")
    with postgres.stopped():
        subprocess.run([sys.executable, "-c", KILLED_ROBOT, server.address], check=True)
        server.kill()
    server = serve(
        *arms, *SPLIT, f"--database={postgres.url}", f"--port={server.address.split(':')[1]}"
    )
    with Client(server.address, robot_id="r", on_robot=on_robot) as client:
        eventually(client.flush)
    assert episodes(server) == 2
    with Client(server.address, robot_id="r") as client:
        assert client.unsent_outcomes == 0
