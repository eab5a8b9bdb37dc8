"""The ticket for a fleet whose episodes alert more often than they did in calibration."""

import numpy as np
import pytest

from fawac.bundle import read_bundle
from fawac.monitor.settings import MonitorSettings
from fawac_client import Client
from fawac_client.admin import AdminClient
from fawac_serving.watch.drift import DriftTest, usual_share
from tests.support import eventually, mirror_bundle

SCORES = np.linspace(0, 1, 99).tolist()
RECORD = {
    "source": "episodes",
    "method": "",
    "episodes": 99,
    "risk_steps": 10,
    "alerts": {"source": "episodes", "scores": {"out_of_distribution": SCORES}},
}


@pytest.fixture
def bundle(tmp_path):
    return mirror_bundle(tmp_path / "p", monitor=RECORD, observation_names=["yaw", "yaw_rate", "n"])


def episodes_until_drift(settings, share, most, rng):
    test = DriftTest(settings)
    for count, alerted in enumerate(rng.random(most) < share, 1):
        test.add("r", ["Look at 'yaw_rate'."] * int(alerted))
        if test.has_drifted:
            assert test.message().endswith("Look at 'yaw_rate'.")
            return count
    return np.inf


def test_it_is_quiet_at_the_usual_share_and_quick_at_a_high_one(bundle):
    settings, rng = MonitorSettings.of(read_bundle(bundle).manifest), np.random.default_rng(0)
    usual = usual_share(settings)
    assert usual == pytest.approx(1 - 0.05 ** (1 / 99))
    false = [episodes_until_drift(settings, usual, 2000, rng) < np.inf for _ in range(100)]
    assert np.mean(false) <= 0.05
    assert max(episodes_until_drift(settings, 0.25, 100, rng) for _ in range(20)) <= 100


def test_with_windows_a_long_episode_is_many_trials(tmp_path):
    record = RECORD | {"alerts": RECORD["alerts"] | {"window_steps": 10}}
    settings = MonitorSettings.of(
        read_bundle(mirror_bundle(tmp_path / "p", monitor=record)).manifest
    )
    test = DriftTest(settings)
    for _ in range(100):
        test.add("r", ["An alert."] * 3, steps=1000)
    assert test.is_clear
    test.add("r", ["An alert."] * 20, steps=1000)
    assert test.has_drifted


@pytest.mark.parametrize("on_robot", [False, True])
def test_one_ticket_for_the_fleet_which_ends_after_the_repair(serve, bundle, on_robot):
    server = serve(bundle)

    def drive(robot, novelty, episodes):
        with Client(server.address, robot_id=robot, deadline=20, on_robot=on_robot) as client:
            for _ in range(episodes):
                for _ in range(6):
                    client.act([0, 0, novelty], 0, 0)
                client.end_episode(0, 0)

    for robot in ("a", "b", "c"):
        drive(robot, 9, 3)
    with AdminClient(server.address) as admin:
        (ticket,) = eventually(lambda: list(admin.watch_alerts(only_open=True)))
    assert (ticket.kind, ticket.robot_id) == ("drift", "")
    assert "9 of the last 9 episodes, on 3 robots" in ticket.message

    drive("a", 0, 140)
    assert server.metric("fawac_open_alerts", kind="drift") == 0
    assert server.metric("fawac_alerts_total", kind="drift") == 1
