"""The systemd unit."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from fawac_client import Client
from tests.support import ROOT, background, mirror_bundle, program

DEPLOY = ROOT / "deploy"
UNIT = (DEPLOY / "fawac.service").read_text()
SETTINGS = dict(line.split("=", 1) for line in UNIT.splitlines() if "=" in line)


def test_the_systemd_unit_verifies_and_is_confined(tmp_path):
    (tmp_path / "fawac.service").write_text(UNIT.replace("/opt/fawac", sys.prefix))
    for check in (["verify"], ["security", "--offline=yes", "--threshold=40"]):
        command = [program("systemd-analyze"), *check, tmp_path / "fawac.service"]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0 and "fawac.service" not in done.stderr, done
    # systemd refuses to make a user with the name of a group that exists, and no check says so.
    assert SETTINGS.get("User", "fawac") != SETTINGS["Group"]


@pytest.fixture
def public():
    """Other users cannot enter tmp_path."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        yield Path(folder)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can become another user")
def test_the_units_command_serves_its_group_with_no_privilege(public):
    user, group = 61_234, 61_235
    run, state = public / "run", public / "state"
    for folder in (run, state):
        folder.mkdir(int(SETTINGS["RuntimeDirectoryMode"], 8))
        os.chown(folder, user, group)
    line = SETTINGS["ExecStart"].replace("/opt/fawac", sys.prefix).replace("/run/fawac", str(run))
    line = line.replace("/etc/fawac/policy", str(mirror_bundle(public / "policy")))
    # It may read anything, since the tests' own Python can be in root's home. It may not write.
    rights = [f"--{kind}-caps=+dac_read_search" for kind in ("inh", "ambient")]
    become = [program("setpriv"), f"--reuid={user}", f"--regid={group}", "--clear-groups", *rights]
    command = [*become, "--no-new-privs", *line.split(), "--metrics-port=0"]
    options = {"cwd": state, "env": {}, "umask": int(SETTINGS["UMask"], 8)}
    with background(command, **options) as server:
        with Client(f"unix:{run}/fawac.sock", robot_id="r", deadline=60) as client:
            assert client.act([0, 0, 0]).feasible and client.end_episode(1, 0)
        socket = (run / "fawac.sock").stat()
        assert (socket.st_uid, socket.st_gid, socket.st_mode & 0o777) == (user, group, 0o770)
        server.terminate()
        assert server.wait(30) == 0
