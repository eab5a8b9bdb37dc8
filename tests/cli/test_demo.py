"""The demo's stages after training, on the shipped bundles and with few episodes."""

import os
import re
import signal
import subprocess
import sys

import pytest

from fawac.bundle import SHIPPED_BUNDLES, read_bundle, write_bundle
from fawac.data.reader import read_dataset
from fawac_cli.demo import ab_test, fault
from fawac_cli.demo.closed_loop import check_policies
from fawac_cli.demo.robot import robot_process
from tests.support import Server, background, eventually, fetch

NAMES = ["fawac-p", "fawac-m"]


@pytest.fixture(scope="module")
def shipped(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("shipped")) as server:
        yield server


@pytest.fixture(scope="module")
def log():
    return read_dataset(["sample"]).episodes


def printed(capsys):
    return " ".join(capsys.readouterr().out.split())


def test_the_check_shows_a_policy_beside_the_logs_controllers(shipped, log, tmp_path, capsys):
    assert check_policies(shipped.address, NAMES[:1], log, tmp_path, seed=0, episodes=2)
    text = printed(capsys)
    assert "the log's controllers 246 502 25.5" in text and "when within it 124 432 9.28" in text
    assert re.search(r"fawac-p 2 \d+ [\d.]+ within", text)
    page = (tmp_path / "check-fawac-p.html").read_text()
    assert "2 simulated episodes at seed 0, with no disturbance" in " ".join(page.split())
    assert "0 of 0" not in page and "disturbances noticed" not in page


def test_a_frozen_sensor_raises_an_alert_that_names_it_and_has_a_page(shipped, tmp_path, capsys):
    page = tmp_path / "incident.html"
    fault.show_fault(shipped.address, read_bundle(SHIPPED_BUNDLES[0]), page, seed=0)
    text = printed(capsys)
    sensor = re.findall(r"sensor (\d)", text)[-1]
    assert "unexpected_response" in text and f"observation[{sensor}]" in text
    assert "unexpected_response" in page.read_text() and "<svg" in page.read_text()


def test_a_fault_that_is_missed_is_reported_and_leaves_no_old_page(
    shipped, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(fault, "UNEXPECTED", "a kind that never fires")
    monkeypatch.setattr(fault, "MAX_EPISODES", 2)
    page = tmp_path / "incident.html"
    page.write_text("of an earlier run")
    fault.show_fault(shipped.address, read_bundle(SHIPPED_BUNDLES[0]), page, seed=1)
    assert "missed the fault in all 2 episodes" in printed(capsys) and not page.exists()


def test_an_ab_test_states_its_rules_and_says_when_no_verdict_came(shipped, log, tmp_path, capsys):
    margin, page = ab_test.margin_for(log, 20), tmp_path / "experiment.html"
    ab_test.run_ab_test(shipped.address, NAMES, margin, tmp_path, page, seed=0, max_episodes=6)
    text = printed(capsys)
    assert "cost at most 200, and mean rewards within 32 are a tie" in text
    assert "No verdict within 6 episodes" in text and "Not decided" in page.read_text()


def test_an_ab_test_stops_its_robots_at_a_verdict(serve, log, tmp_path, capsys, monkeypatch):
    """Under a limit of 0.01 both policies are unsafe, which a few episodes show."""
    started, popen = [], subprocess.Popen
    folders = []
    for source in SHIPPED_BUNDLES:
        bundle = read_bundle(source)
        strict = bundle.manifest.model_copy(update={"cost_limit": 0.01})
        folders.append(write_bundle(tmp_path / bundle.name, strict, bundle.graph).folder)
    server = serve(*folders)
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: started.append(popen(*a, **k)) or started[-1]
    )
    ab_test.run_ab_test(server.address, NAMES, 32, tmp_path, tmp_path / "page.html", seed=0)
    assert re.search(r"Verdict after \d+ episodes: no safe arm", printed(capsys))
    assert len(started) == 2 and None not in [robot.returncode for robot in started]


def test_a_robot_ends_by_itself_once_the_demo_is_gone(shipped, tmp_path):
    with robot_process(shipped.address, tmp_path / "robot", range(100_000)) as robot:
        robot.stdin.close()
        assert robot.wait(timeout=60) == 0


def test_the_live_demo_shows_a_fault_in_its_console_and_stops_at_ctrl_c(tmp_path):
    command = [sys.executable, "-m", "fawac_cli", "demo", "--live"]
    options = {"stdout": subprocess.PIPE, "text": True, "start_new_session": True}
    with background(command, cwd=tmp_path, **options) as demo:
        url = next(line for line in demo.stdout if line.startswith("Console: ")).split()[1]
        eventually(lambda: "ball-6" in fetch(url))
        eventually(lambda: "Not responding as usual" in fetch(url), 60)
        os.killpg(demo.pid, signal.SIGINT)
        assert demo.wait(timeout=30) == 0
    with pytest.raises(OSError, match="refused"):
        fetch(url)
    assert not list(tmp_path.iterdir())
