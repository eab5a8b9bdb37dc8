"""One fault on one robot is one incident, with its worst figures, and one page."""

import asyncio
from dataclasses import replace

import pytest

from fawac_client import Client
from fawac_client.admin import AdminClient
from fawac_serving.store.incident import Incident
from fawac_serving.watch.alerts import Alert
from fawac_serving.watch.pagers.gate import PageGate
from fawac_serving.watch.repeats import RecentIncidents
from fawac_serving.watch.timeline import timeline_of
from tests.serving.operating import infeasible, kept, webhook
from tests.support import eventually, mirror_bundle, two_costs_bundle


@pytest.mark.parametrize("on_robot", [False, True])
def test_repeats_are_one_incident_with_the_worst_figures_and_steps(serve, arms, on_robot):
    with webhook() as (flag, pages):
        server = serve(*arms, flag)
        with Client(server.address, robot_id="r", on_robot=on_robot, deadline=20) as client:
            for values in ([2] * 5, [2] * 5 + [8] * 5 + [3] * 5, [4] * 5, [3] * 5 + [0] * 11):
                for novelty in values:
                    client.act([0, 0, novelty])
                client.end_episode()
        infeasible(server, "last")
        eventually(lambda: ("last", True) in pages)

    (incident,) = kept(server, "r")
    assert (incident.count, incident.ending, incident.severity) == (4, "recovered", 8)
    assert "stayed at 8 " in incident.message
    assert dict(incident.columns())["novelty"].max() == 8
    assert incident.fired_at < incident.worst_at < incident.last_fired_at
    assert pages == [("r", True), ("r", False), ("last", True)]
    assert server.metric("fawac_alerts_total", kind="out_of_distribution") == 4


@pytest.mark.parametrize("on_robot", [False, True])
def test_an_overrun_states_the_episodes_whole_cost(serve, arms, on_robot):
    server = serve(*arms)
    with Client(server.address, robot_id="r", on_robot=on_robot, deadline=20) as client:
        for _ in range(5):
            client.act([0, 0, 0], 0, 11)
        client.end_episode(0, 6)
    (incident,) = kept(server, kind="budget_spent")
    assert (incident.message, incident.ending) == (
        "The episode has cost 50; its limit is 20.",
        "ended",
    )


def test_another_cost_is_another_fault(serve, tmp_path):
    server = serve(two_costs_bundle(tmp_path / "a"))
    with Client(server.address, robot_id="r", deadline=20) as client:
        for cost in ("tip", "current", "tip"):
            client.act([0, 0, 0])
            client.end_episode(0, {"tip": 0, "current": 0} | {cost: 50})
    found = kept(server, kind="budget_spent")
    assert [(each.costs, each.count) for each in found] == [(["current"], 1), (["tip"], 2)]


@pytest.mark.slow
def test_a_repeat_joins_its_incident_on_another_replica_and_after_a_restart(serve, arms, database):
    with webhook() as (flag, pages):
        first = serve(*arms, flag, f"--database={database}")
        infeasible(first, "r", "1", ends=True)
        eventually(lambda: len(pages) == 2)
        first.stop()
        second = serve(*arms, flag, f"--database={database}")
        infeasible(second, "r", "2", value=12)
        infeasible(second, "last")
        eventually(lambda: ("last", True) in pages)
    (incident,) = kept(second, "r", "infeasible")
    assert (incident.count, incident.resolved_at, "12" in incident.message) == (2, None, True)
    assert pages.count(("r", True)) == 1


def test_with_no_repeat_seconds_each_alert_has_its_own_incident_and_page(serve, arms):
    with webhook() as (flag, pages):
        server = serve(*arms, flag, config="repeat_seconds = 0")
        for episode in "12":
            infeasible(server, "r", episode, ends=True)
        eventually(lambda: pages == [("r", True), ("r", False)] * 2)
    assert len(kept(server)) == 2


def test_an_alert_repeats_only_what_was_near_it_in_time():
    def at(fired, resolved=None, **changes):
        texts = dict.fromkeys(("kind", "policy", "robot_id", "episode_id", "message"), "x")
        return Incident(id=str(fired), fired_at=fired, resolved_at=resolved, **texts | changes)

    recent = RecentIncidents(seconds=60)
    recent.note(at(1000, 1010))
    recent.note(at(5000))
    moments = (900, 950, 1070, 1071, 9000)
    found = [recent.repeated_by(at(moment)) for moment in moments]
    assert [each and each.id for each in found] == [None, "1000", "1000", None, "5000"]
    assert not recent.repeated_by(at(1005, robot_id="y")) and not recent.repeated_by(
        at(1005, kind="y")
    )


def test_the_threshold_that_is_drawn_is_the_one_that_fired(serve, tmp_path):
    monitor = {"source": "simulator", "method": "", "episodes": 1, "risk_steps": 10}
    alerts = {"source": "simulator", "scores": {"infeasible": [10], "out_of_distribution": [3]}}
    server = serve(mirror_bundle(tmp_path / "a", monitor=monitor | {"alerts": alerts}))
    for _ in range(5):
        server.act(11, 4, robot_id="r", episode_id="e", last_cost=5, cost_limit=16)
    drawn = {}
    for incident in kept(server):
        (panel,) = timeline_of(incident).groups["What fired"]
        drawn[incident.kind] = panel.threshold
        assert max(float(value) for value in panel.values if value) > panel.threshold
    assert drawn == {
        "infeasible": 10,
        "out_of_distribution": 3,
        "budget_at_risk": 12,
        "budget_spent": 16,
    }


class Pager:
    def __init__(self, repeat_after_seconds, reminds_until_ended=False):
        self.repeat_after_seconds = repeat_after_seconds
        self.reminds_until_ended = reminds_until_ended
        self.heard = []

    def send(self, alert):
        self.heard.append("repeat" if alert.firing and alert.is_repeat else alert.firing)


def heard_by(pager, *script, is_repeat=False):
    """The script holds True and False for a change of the alert, seconds to wait, and mutings."""
    alert, muted = Alert("infeasible", "a", "", "r", is_repeat=is_repeat), []

    async def play():
        gate = PageGate(pager, lambda _: bool(muted), repeat_seconds=0.2)
        for step in script:
            if isinstance(step, bool):
                gate.send(replace(alert, firing=step))
            elif isinstance(step, float):
                await asyncio.sleep(step)
            elif step == "close":
                gate.close()
            else:
                muted[:] = [step] * (step == "mute")
                gate.review()

    asyncio.run(play())
    return pager.heard


def test_a_pager_that_was_told_of_an_end_hears_when_the_fault_is_back_to_stay():
    flaps = (True, False) * 5
    assert heard_by(Pager(60), *flaps, 0.3) == [True, False]
    assert heard_by(Pager(0.1), *flaps, True, 0.3) == [True, False, "repeat"]
    assert heard_by(Pager(0), *flaps) == [True, False, "repeat"]
    assert heard_by(Pager(0), *flaps, 0.3) == [True, False, "repeat", False]


def test_a_pager_is_never_left_believing_that_an_ended_fault_fires():
    assert heard_by(Pager(0), True, False, True, False, "close") == [True, False, "repeat", False]
    assert heard_by(Pager(60), True, False, is_repeat=True) == [False]


@pytest.mark.slow
def test_a_death_pages_although_a_dropout_before_it_was_acknowledged(serve, arms):
    with webhook() as (flag, pages):
        server = serve(*arms, flag, config="silent_seconds = 0.3\nabandon_seconds = 4")
        server.act(0, robot_id="r", episode_id="e")
        eventually(lambda: pages == [("r", True)])
        with AdminClient(server.address) as admin:
            admin.acknowledge(kept(server)[0].id)
        server.act(0, robot_id="r", episode_id="e")
        eventually(lambda: pages == [("r", True), ("r", False)] * 2)
    death, dropout = kept(server)
    assert (death.count, death.ending, death.is_handled, dropout.count) == (1, "lost", False, 2)


def test_a_pager_hears_nothing_while_muted_and_then_of_what_still_fires():
    assert heard_by(Pager(60), "mute", True, False, "unmute", 0.3) == []
    assert heard_by(Pager(60), "mute", True, False, True, "unmute") == [True]
    assert heard_by(Pager(60), True, "mute") == [True]
    assert heard_by(Pager(0, reminds_until_ended=True), True, "mute", "unmute") == [
        True,
        False,
        "repeat",
    ]
