"""The list of robots: who is known, who is missing, and for how long."""

import json
import signal
import subprocess
import sys
import time

import pytest

from fawac_client import CallError, Client
from fawac_client.admin import AdminClient
from tests.serving.operating import infeasible, kept, robots, states, webhook
from tests.support import background, eventually, fawac, fetch

QUICK = "silent_seconds = 0.5\nabandon_seconds = 3"
BETWEEN_EPISODES = """
import sys
from fawac_client import Client
client = Client(sys.argv[1], robot_id=sys.argv[2], on_robot=sys.argv[3] == "True", deadline=20)
client.act([0, 0, 0])
print(client.end_episode(0, 0), flush=True)
sys.stdin.read()
"""


def between_episodes(server, name, on_robot):
    command = [sys.executable, "-c", BETWEEN_EPISODES, server.address, name, on_robot]
    return background(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


@pytest.mark.parametrize("on_robot", [False, True])
def test_a_robot_is_known_from_its_first_call_on_every_replica_and_after_a_restart(
    serve, arms, database, on_robot
):
    first, second = (serve(*arms, f"--database={database}") for _ in range(2))
    began = time.time()
    with Client(first.address, robot_id="r", policy="b", on_robot=on_robot, deadline=20) as client:
        version = client.act([0, 0, 0]).policy_version
        eventually(lambda: states(second) == {"r": "running"})
        client.end_episode(0, 3)
        eventually(lambda: states(second) == {"r": "idle"})
    first.stop()
    second.stop()

    robot = robots(serve(*arms, f"--database={database}"))["r"]
    assert (robot["state"], robot["policy"], robot["version"]) == ("closed", "b", version)
    assert began <= robot["first_seen"] < robot["last_contact"] <= time.time()
    assert robot["costs"] == "3 of 20"


@pytest.mark.slow
def test_between_episodes_only_a_robot_that_died_is_missing_and_it_stays_so(serve, arms, database):
    with webhook() as (flag, pages):
        server = serve(*arms, f"--database={database}", flag, config=QUICK)
        other = serve(*arms, f"--database={database}", flag, config=QUICK)
        for on_robot in (False, True):
            with Client(
                server.address, robot_id=f"closed {on_robot}", on_robot=on_robot, deadline=20
            ) as client:
                client.act([0, 0, 0])
                client.end_episode(0, 0)
        server.episode("never checks in")
        with (
            between_episodes(server, "waits", False) as waits,
            between_episodes(server, "waits on robot", True) as waits_on_robot,
            between_episodes(server, "killed", False) as killed,
            between_episodes(server, "frozen", True) as frozen,
        ):
            for process in (waits, waits_on_robot, killed, frozen):
                assert process.stdout.readline() == b"True\n"
            killed.kill()
            frozen.send_signal(signal.SIGSTOP)
            eventually(
                lambda: (
                    [
                        x.ending
                        for x in kept(other, kind="silent")
                        if x.robot_id in ("killed", "frozen")
                    ]
                    == ["lost"] * 2
                )
            )
            assert states(other) == {
                **{"killed": "missing", "frozen": "missing", "never checks in": "missing"},
                **{"waits": "idle", "waits on robot": "idle"},
                **{"closed False": "closed", "closed True": "closed"},
            }
            assert sorted(robot for robot, firing in pages if firing) == ["frozen", "killed"]

            frozen.send_signal(signal.SIGCONT)
            eventually(lambda: states(other)["frozen"] == "idle")


@pytest.mark.slow
def test_a_robot_that_died_with_its_server_is_missed_by_the_next_and_recovers_there(serve, arms):
    config = "silent_seconds = 1"
    server = serve(*arms, config=config)
    server.act(robot_id="r", episode_id="e")
    assert states(server) == {"r": "running"}
    server.kill()
    server = serve(*arms, config=config)
    (incident,) = eventually(lambda: kept(server))
    assert (incident.kind, incident.resolved_at, states(server)) == (
        "silent",
        None,
        {"r": "missing"},
    )

    server.act(robot_id="r", episode_id="f")
    assert kept(server)[-1].ending == "recovered"


def test_a_robot_lost_in_an_episode_stays_missing_until_it_is_retired(serve, arms):
    server = serve(*arms, config="silent_seconds = 0.3\nabandon_seconds = 1")
    remote = ("--server", server.address)
    infeasible(server, "r")
    eventually(lambda: [each.ending for each in kept(server)] == ["lost", "lost"])
    assert "missing" in fawac("robots", *remote).stdout and "It is missing" in fetch(
        f"{server.url}/robots/r"
    )

    assert "no robot" in fawac("robots", "retire", "s", *remote, status=2).stderr
    fawac("robots", "retire", "r", "--note=scrapped", "--by=ada", *remote)
    assert json.loads(fawac("robots", "--json", *remote).stdout) == []
    assert all(word in fetch(f"{server.url}/robots/r") for word in ("retired", "ada", "scrapped"))
    server.act(robot_id="r", episode_id="f")
    assert "r" in states(server)


def test_a_robot_that_still_calls_cannot_be_retired(serve, arms):
    server = serve(*arms, config="silent_seconds = 100")
    server.act(robot_id="r", episode_id="e")
    with AdminClient(server.address) as admin, pytest.raises(CallError, match="still calling"):
        admin.retire("r")


def test_those_that_need_attention_come_first_and_a_search_is_plain_text(serve, arms, database):
    server = serve(*arms, f"--database={database}", config="silent_seconds = 100")
    server.act(robot_id="a 100%", episode_id="e")
    infeasible(server, "b acknowledged")
    infeasible(server, "c lately", ends=True)
    infeasible(server, "d open")
    with AdminClient(server.address) as admin:
        admin.acknowledge(kept(server, "b acknowledged")[0].id)
        assert [name[0] for name in robots(server)] == list("dcba")
        assert [len(admin.robots(text)) for text in ("%", "_", "OPEN", "\0")] == [1, 0, 1, 0]


@pytest.mark.slow
def test_a_robot_that_dies_during_a_silence_pages_when_that_ends(serve, arms):
    with (
        webhook() as (flag, pages),
        AdminClient((server := serve(*arms, flag, config=QUICK)).address) as admin,
    ):
        silence = json.loads(admin.silence(600, "r"))
        server.act(0, robot_id="r", episode_id="e")
        eventually(lambda: [each.ending for each in kept(server)] == ["lost"])
        assert not pages and not kept(server)[0].is_paged
        admin.end_silence(silence["id"])
        eventually(lambda: pages[:1] == [("r", True)])


@pytest.mark.parametrize("on_robot", [False, True])
@pytest.mark.parametrize(("error", "state"), [(KeyError, "idle"), (KeyboardInterrupt, "closed")])
def test_a_crash_in_a_with_block_is_no_closing(serve, arms, on_robot, error, state):
    server = serve(*arms)
    with (
        pytest.raises(error),
        Client(server.address, robot_id="r", on_robot=on_robot, deadline=20) as client,
    ):
        client.act([0, 0, 0])
        client.end_episode(0, 0)
        eventually(lambda: states(server) == {"r": "idle"})
        raise error
    assert states(server) == {"r": state}


def test_flags_before_a_subcommand_win_over_the_environment(serve, arms, monkeypatch):
    meant, other = serve(*arms, "--database=1.db"), serve(*arms, "--database=2.db")
    monkeypatch.setenv("FAWAC_SERVER", other.address)
    done = fawac("silences", "--server", meant.address, "add", "--robot=r", "--for=1m")
    assert "No robot 'r' is listed" in done.stderr and "No silences" in fawac("silences").stdout
