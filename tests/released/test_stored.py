"""stored/ holds a small file in each version of each format, as the code of its time wrote it.

Never remake them.
"""

import json
import shutil
from pathlib import Path

import pytest

from fawac.bundle import read_bundle, write_bundle
from fawac.data.reader import read_dataset
from fawac.errors import FawacError
from fawac_client import Client
from fawac_client.admin import AdminClient
from tests.serving.operating import kept, states
from tests.support import fawac, fetch

STORED = Path(__file__).parent / "stored"
VERSION = "1-0cc86fab30"
KEEP_INCIDENTS = "incident_days = 100_000"  # The stored ones grow older.


def test_a_bundle_keeps_its_version_when_served_and_when_written_again(serve, tmp_path):
    with Client(serve(STORED / "bundle").address, deadline=20) as client:
        assert client.act([0, 0]).policy_version == VERSION
    bundle = read_bundle(STORED / "bundle")
    assert write_bundle(tmp_path / "copy", bundle.manifest, bundle.graph).version == VERSION


def test_checkpoints_resume_from_the_same_log(tmp_path):
    shutil.copytree(STORED / "checkpoints", tmp_path / ".checkpoints")
    done = fawac("train", STORED / "log.csv", "--config", STORED / "train.toml", "--out", tmp_path)
    for stage in ("critics", "actors p", "dynamics"):
        assert f"{stage} (resumed at step 5)" in done.stderr
    before, now = (read_bundle(b).manifest for b in (STORED / "bundle", tmp_path / "fawac-p"))
    assert now.dataset.model_copy(update={"reward_range": None}) == before.dataset


def test_a_recording_opens_whole_alone_and_beside_its_log():
    episodes = read_dataset([STORED / "recording"]).episodes
    assert sorted(episodes.observations[episodes.starts, 0] * 8) == list(range(6))
    assert episodes.next_observations[:, 1].tolist() == [0.25, 0.5, 0.75] * 6
    assert episodes.episode_costs.tolist() == [1.5] * 6
    assert read_dataset([STORED / "log.csv", STORED / "recording"]).episodes.count == 18


def test_a_database_keeps_its_experiment_and_outcomes(serve, tmp_path):
    shutil.copy(STORED / "experiments.sqlite", tmp_path)
    for name in "ab":
        shutil.copytree(STORED / "bundle", tmp_path / name)
    server = serve("a", "b", "--database=experiments.sqlite")
    with AdminClient(server.address) as admin:
        arms = json.loads(admin.report_json("a-vs-b"))["arms"]
    assert sum(arm["episodes"] for arm in arms) == 6
    assert [arm["cost"]["mean"] for arm in arms] == pytest.approx([1.5, 1.5])


def test_a_database_of_format_3_keeps_its_promotion_outcomes_and_incidents(serve, tmp_path):
    shutil.copy(STORED / "database-3.sqlite", tmp_path / "fawac.db")
    for name in "ab":
        shutil.copytree(STORED / "bundle", tmp_path / name)
    server = serve("a", "b", config=KEEP_INCIDENTS)
    assert server.episode("later", observation=[0, 0]) == "b"
    with AdminClient(server.address) as admin:
        report = json.loads(admin.report_json())
        (listed,) = map(json.loads, admin.incidents("r0"))
    assert (listed["kind"], listed["ending"], listed["count"]) == ("budget_spent", "ended", 1)
    assert "observation[0]" in fetch(f"{server.url}/incidents/{listed['id']}/steps.csv")
    assert (
        sum(arm["episodes"] for arm in report["arms"]) == 6 and "b has run 1" in report["notes"][-1]
    )


def test_a_database_of_format_6_keeps_its_robots_repeats_and_notes(serve, tmp_path):
    shutil.copy(STORED / "database-6.sqlite", tmp_path / "fawac.db")
    for name in "ab":
        shutil.copytree(STORED / "bundle", tmp_path / name)
    server = serve("a", "b", config=KEEP_INCIDENTS)
    (incident,) = kept(server, "r0", "budget_spent")
    assert (incident.count, incident.acknowledged_by) == (2, "operator")
    assert incident.note == "Loose plug" and incident.box
    assert states(server) == {"r0": "closed", "r1": "closed"}  # The third was retired.


def test_a_postgresql_that_the_release_wrote_is_migrated(serve, arms, postgres, released):
    arguments = (*arms, "--split=a=1", "--split=b=1", f"--database={postgres.url}")
    old = serve(*arguments, env=released)
    for robot in range(6):
        old.episode(str(robot), reward=3)
    old.stop()
    with AdminClient(serve(*arguments).address) as admin:
        found = json.loads(admin.report_json())["arms"]
    assert sum(arm["episodes"] for arm in found) == 6 and found[0]["reward"] == 3
    assert postgres.query("SELECT to_regclass('alembic_version')") == [(None,)]


@pytest.mark.parametrize("version", [2, 3])
def test_a_release_refuses_a_bundle_that_it_would_serve_wrongly(serve, released, version):
    with pytest.raises(FawacError, match=f"format version {version}, newer"):
        serve(STORED / f"bundle-{version}", env=released)
