"""Acknowledging, silencing and marking false alarms, through the command and the admin API."""

import json
import os
import time

import pytest

from fawac_client import CallError, Client, Security
from fawac_client.admin import AdminClient
from tests.serving.operating import infeasible, kept, webhook
from tests.stack import RealAlertmanager
from tests.support import eventually, fawac, fetch

PATIENT = "silent_seconds = 100"


@pytest.mark.slow
def test_a_silence_holds_on_every_replica_stops_only_pages_and_ends_by_itself(
    serve, arms, database
):
    with webhook() as (flag, pages):
        first = serve(*arms, flag, f"--database={database}", config=PATIENT)
        with AdminClient(first.address) as admin:
            admin.silence(600, robot_id="quiet")
            second = serve(*arms, flag, f"--database={database}", config=PATIENT)
            brief = json.loads(admin.silence(5, kind="infeasible"))
            time.sleep(2)  # For the running replica to take it up.
            for robot in ("quiet", "loud"):
                infeasible(second, robot)
            assert len(kept(second, kind="infeasible")) == 2 and not pages
            assert second.metric("fawac_open_alerts", kind="infeasible") == 2

            eventually(lambda: pages == [("loud", True)])
            assert time.time() > brief["until"]
            (left,) = map(json.loads, admin.silences())
            admin.end_silence(left["id"])
            eventually(lambda: pages == [("loud", True), ("quiet", True)])


@pytest.mark.slow
def test_an_acknowledgement_on_one_replica_ends_the_page_from_another(serve, arms, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "from fawac_serving.watch.pagers import alertmanager\nalertmanager.MIN_FIRING_SECONDS = 0"
    )
    with RealAlertmanager(tmp_path) as manager:
        hasty = os.environ | {"PYTHONPATH": str(tmp_path)}
        server = serve(*arms, f"--alertmanager={manager.url}", config=PATIENT, env=hasty)
        other = serve(*arms, config=PATIENT)
        for robot in ("seen", "unseen"):
            infeasible(server, robot)
        eventually(lambda: len(manager.active()) == 2)
        with AdminClient(other.address) as admin:
            admin.acknowledge(kept(server, "seen")[0].id)
        eventually(lambda: [each["labels"]["robot"] for each in manager.active()] == ["unseen"])
    assert server.act(9, robot_id="seen", episode_id="e").alerts == ["infeasible"]
    assert kept(server, "seen")[0].resolved_at is None


def test_the_commands_record_who_and_when_and_a_repeat_keeps_that(serve, arms, database):
    server = serve(*arms, f"--database={database}", config=PATIENT)
    remote = ("--server", server.address)
    for robot in "abcd":
        infeasible(server, robot, ends=True)
    key = kept(server, "a")[0].id
    fawac("incidents", "ack", key, *remote)
    fawac("incidents", "ack", key, "--undo", *remote)
    assert not kept(server, "a")[0].is_handled
    began = time.time()
    fawac("incidents", "ack", key.upper(), "--note", "Loose plug", "--by", "Åsa", *remote)
    fawac("incidents", *remote, "false-alarm", kept(server, "b")[0].id)
    infeasible(server, "a", "again")

    (incident,) = kept(server, "a")
    assert (incident.count, incident.acknowledged_by, incident.note) == (2, "Åsa", "Loose plug")
    assert began < incident.acknowledged_at < time.time()
    assert "acknowledged by Åsa. Loose plug" in fawac("incidents", "show", key, *remote).stdout
    assert fawac("incidents", "kinds", *remote).stdout.split()[-4:] == [
        "infeasible",
        "4",
        "1",
        "25.0%",
    ]
    fawac("incidents", "false-alarm", kept(server, "b")[0].id, "--undo", *remote)
    assert "0 (0.0%)" in fetch(f"{server.url}/incidents")

    said = fawac("silences", "add", "--robot=a", "--for=2H", "--note=Repair", "--by=Bo", *remote)
    (silence,) = json.loads(fawac("silences", "--json", *remote).stdout)
    assert silence["id"] in said.stdout and (silence["operator"], silence["note"]) == (
        "Bo",
        "Repair",
    )
    assert silence["until"] - silence["created_at"] == pytest.approx(7200)
    fawac("silences", "end", silence["id"], *remote)
    assert fawac("silences", *remote).stdout == "No silences.\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("incidents", "ack", "abc"), "no incident"),
        (("incidents", "ack", "abc", "--note", "x" * 1001), "at most 1,000"),
        (("incidents", "ack", "abc", "--by", "x" * 65), "at most 64"),
        (("incidents", "--kind=fire"), "The kinds are"),
        (("silences", "add", "--for=1h"), "Name a robot, a kind or both"),
        (("silences", "add", "--for=soon", "--robot=r"), "Write it as 30m"),
        (("silences", "add", "--for=31d", "--robot=r"), "at most 30 days"),
        (("silences", "add", "--for=1h", "--kind=fire"), "The kinds are"),
        (("silences", "end", "abc"), "No silence"),
    ],
)
def test_a_mistake_is_named(mirror, arguments, message):
    mirror.episode("so that there is a database")
    assert message in fawac(*arguments, "--server", mirror.address, status=2).stderr


def test_an_experiment_records_who_changed_it_and_its_advice_follows(serve, arms):
    server = serve(*arms)
    with AdminClient(server.address, operator="Ada") as admin:
        admin.start("x", {"a": 1, "b": 1}, "episode", reward_range=(0, 1), largest_cost=21)

        def has_a_winner():
            for _ in range(20):
                server.episode("r", str(time.time()), reward={"a": 0, "b": 1})
            return json.loads(admin.report_json())["winner"]

        eventually(has_a_winner)
        assert "promote it" in json.loads(admin.report_json())["sentence"]
        admin.promote("b")
        promoted = json.loads(admin.report_json())["sentence"]
        fawac("experiment", "rollback", "--by=Bo", "--server", server.address)
        report = json.loads(admin.report_json())
    assert "b was promoted" in promoted and "promote it" not in promoted + report["sentence"]
    assert "rolled back, and a has all the traffic" in report["sentence"]
    changes = [(each["operator"], each["verb"]) for each in report["experiment"]["changes"]]
    assert changes == [("Ada", "started it"), ("Ada", "promoted b"), ("Bo", "rolled it back")]


def test_a_viewer_reads_and_neither_changes_nor_acts(serve, arms):
    viewer = Security("viewer-" + "v" * 16)
    server = serve(*arms, "--split=a=1", env=os.environ | {"FAWAC_VIEWER_TOKEN": viewer.token})
    with (
        AdminClient(server.address, viewer) as admin,
        Client(server.address, security=viewer, deadline=20) as client,
    ):
        assert admin.incidents() == admin.robots() == admin.silences() == [] and admin.report_json()
        assert admin.false_alarms() == {} and len(client.policies()) == 2
        for change in (
            lambda: admin.acknowledge("a"),
            lambda: admin.mark_false_alarm("a"),
            lambda: admin.silence(1, "r"),
            lambda: admin.end_silence("a"),
            lambda: admin.retire("r"),
            lambda: admin.promote("a"),
            admin.reload,
            lambda: client.act([0, 0, 0]),
        ):
            with pytest.raises(CallError, match="PERMISSION_DENIED"):
                change()
