"""Two processes with one robot_id are followed apart, and said to be two once."""

import contextlib

import pytest

from fawac_client import Client
from tests.clients.drives import CALM, open_alerts
from tests.support import eventually

DUPLICATE = {"name": "fawac_alerts_total", "kind": "duplicate_id"}


@contextlib.contextmanager
def twins(addresses, tmp_path, on_robot):
    options = {"robot_id": "r", "on_robot": on_robot, "deadline": 20}
    with (
        Client(addresses[0], state_dir=tmp_path / "one", **options) as one,
        Client(addresses[1], state_dir=tmp_path / "two", **options) as two,
    ):
        yield one, two


def step(client, observation=CALM):
    client.act(observation, 0, 0)
    assert client.flush()


@pytest.mark.parametrize("on_robot", [False, True])
def test_each_alert_fires_once_and_so_does_the_duplicate(serve, arms, tmp_path, on_robot):
    server = serve(arms[0])
    with twins([server.address] * 2, tmp_path, on_robot) as clients:
        for _ in range(6 * on_robot):  # Its alert is firing before the other begins.
            step(clients[0], [0, 0, 9])
        for _ in range(12):
            for client in clients:
                step(client, [0, 0, 9])
        assert server.metric("fawac_alerts_total", kind="out_of_distribution") == 2
        assert server.metric(**DUPLICATE) == 1 and "Two processes" in str(open_alerts(server, "r"))
        assert all(client.end_episode(0, 0) for client in clients)
    assert server.metric("fawac_episodes_total", ending="within_limit") == 2


def test_the_alert_resolves_once_one_process_is_gone(serve, arms):
    server = serve(arms[0], config="silent_seconds = 1\nabandon_seconds = 1.5")

    def call(*episodes):
        return [server.act(robot_id="r", episode_id=each) for each in episodes]

    eventually(lambda: call("one", "two") and server.metric(**DUPLICATE))
    server.end(robot_id="r", episode_id="two")
    eventually(lambda: call("one") and not open_alerts(server, "r"))
    call("next")
    assert server.metric("fawac_robots") == 1


def test_a_late_call_of_an_abandoned_episode_raises_nothing(serve, arms):
    server = serve(arms[0], config="silent_seconds = 2")
    for episode in ("old", "new", "old", "new"):
        server.act(robot_id="r", episode_id=episode)
    eventually(
        lambda: server.act(robot_id="r", episode_id="new") and server.metric("fawac_robots") == 1
    )
    assert server.metric("fawac_episodes_total", ending="abandoned") == 2  # Both times "old".
    assert not server.metric(**DUPLICATE)
    assert "silent firing: policy=a robot='r' episode='old'" not in server.log.read_text()


@pytest.mark.slow
def test_it_is_noticed_across_replicas(serve, arms, tmp_path):
    replicas = [serve(arms[0], "--database=shared.db") for _ in range(2)]
    with twins([each.address for each in replicas], tmp_path, on_robot=True) as clients:
        for _ in range(5):
            for client, other in zip(clients, reversed(replicas), strict=True):
                step(client)
                if not any(each.metric(**DUPLICATE) for each in replicas):
                    eventually(lambda other=other: not other.metric("fawac_robots"))
    assert any(each.metric(**DUPLICATE) for each in replicas)
