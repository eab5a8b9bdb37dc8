"""stored/robot holds version 1 of a robot's spool and briefing. Never remake it."""

import shutil
from pathlib import Path

from fawac_client import Client
from tests.support import eventually, free_port


def test_a_robot_acts_on_its_stored_bundle_and_delivers_its_stored_reports(serve, arms, tmp_path):
    state, port = (
        shutil.copytree(Path(__file__).parent / "stored/robot", tmp_path / "r"),
        free_port(),
    )
    with Client(f"127.0.0.1:{port}", robot_id="r", on_robot=True, state_dir=state) as client:
        assert [each.name for each in client.policies()] == ["a"] and client.unsent_outcomes == 2
        server = serve(arms[0], f"--port={port}", "--split=a=1")
        eventually(client.flush)
    assert server.metric("fawac_actions_total") == 6
    assert server.metric("fawac_episodes_total", ending="over_limit") == 1
