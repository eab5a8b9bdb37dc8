"""Neither damage to a robot's files nor a disk that takes no writes stops the robot."""

import json
import re
import shutil
import sqlite3
import subprocess
import sys

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from fawac.bundle import read_bundle
from fawac_client import Client, FixedAction
from fawac_client.admin import AdminClient
from fawac_client.onboard import runtime
from fawac_client.storage import spool
from fawac_client.storage.spool import Priority, Spool
from tests.clients.drives import CALM
from tests.serving.operating import states
from tests.support import Server, background, eventually, fetch, free_port, mirror_bundle

FILES = ("spool.db", "spool.db-journal", "briefing.json", "manifest.json", "policy.onnx")
PLACES = st.integers(0, 120) | st.integers(0, 100_000)  # Headers matter most.
DAMAGES = st.one_of(
    st.tuples(st.just("cut"), st.integers(1, 1023) | PLACES),
    st.tuples(st.sampled_from(["flip", "zero", "keep only"]), PLACES),
    st.tuples(st.just("overwrite"), st.tuples(PLACES, st.binary(min_size=1, max_size=200))),
    st.tuples(st.sampled_from(["delete", "make a folder"]), st.none()),
)


def damage(path, how, where):
    content = bytearray(path.read_bytes() if path.exists() else bytes(range(256)) * 8)
    path.unlink(missing_ok=True)
    if how == "make a folder":
        path.mkdir()
    if where is None:
        return
    place, noise = where if how == "overwrite" else (where, bytes(512))
    place %= len(content)
    if how == "flip":
        content[place] ^= 1 << where % 7
    elif how in ("cut", "keep only"):
        del content[len(content) - place if how == "cut" else place :]
    else:
        content[place : place + len(noise)] = noise
    path.write_bytes(content)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """The folder of a robot that holds one policy, and has 12 outcomes to report."""
    folder = tmp_path_factory.mktemp("stored")
    options = {"robot_id": "r", "on_robot": True, "state_dir": folder / "state"}
    with Server(folder, mirror_bundle(folder / "a"), "--split=a=1") as server:
        Client(server.address, **options).close()
    with Client(server.address, **options) as client:
        for _ in range(12):
            client.act(CALM)
            client.end_episode(1, 30)
    return folder / "state"


@settings(max_examples=250)
@given(st.sampled_from([*FILES, "spool.db"]), DAMAGES)
@example("spool.db", ("cut", 1))
@example("spool.db", ("cut", 1023))
@example("spool.db", ("overwrite", (63, b"\x03")))  # Its version.
@pytest.mark.slow
def test_no_damage_to_any_file_stops_a_start(stored, name, what):
    state = stored.with_name("damaged")
    shutil.rmtree(state, ignore_errors=True)
    shutil.copytree(stored, state)
    damage(next(state.rglob(name), state / name), *what)
    address, options = f"127.0.0.1:{free_port()}", {"robot_id": "r", "state_dir": state}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            runtime.OnboardRuntime, "get_ready", lambda _: None
        )  # There is no server to wait for.
        with Client(address, on_robot=True, fallback=FixedAction([-5]), **options) as client:
            decision = client.act(CALM)
            client.end_episode(1, 0)
    assert decision.action.tolist() == ([1] if decision.source == "robot" else [-5])
    assert decision.source == "robot" or not name.startswith("spool")
    Client(
        address, **options
    )._backend._outcomes.close()  # A client that calls the server reads it too.


@pytest.mark.slow
def test_a_cut_spool_gives_up_most_reports_and_takes_new_ones(stored, tmp_path, caplog):
    path = shutil.copytree(stored, tmp_path / "cut") / "spool.db"
    damage(path, "cut", 1500)
    recovered = Spool(path, 1e6)
    count = len(recovered.outcomes())
    recovered.add_outcome(b"new")
    recovered.close()
    assert 6 <= count < 12 and path.with_suffix(".damaged").exists() and "damaged" in caplog.text
    assert len(Spool(path, 1e6).outcomes()) == count + 1


def test_reports_on_both_sides_of_damage_arrive_and_the_server_hears_of_it(
    serve, arms, robot, stored, tmp_path
):
    state, server = shutil.copytree(stored, tmp_path / "holed"), serve(arms[0])
    size = (state / "spool.db").stat().st_size
    damage(state / "spool.db", "zero", size // 2048 * 1024)
    assert robot(server.address, state_dir=state).flush()
    assert 9 <= server.metric("fawac_episodes_total", ending="over_limit") < 12
    assert "Its spool was damaged" in fetch(server.url)


def test_a_changed_briefing_that_still_parses_is_not_followed(stored, tmp_path, monkeypatch):
    index = shutil.copytree(stored, tmp_path / "changed") / "bundles/briefing.json"
    index.write_text(index.read_text().replace("0.05", "0.95"))
    monkeypatch.setattr(runtime, "PATIENCE_SECONDS", 0.1)
    options = {"robot_id": "r", "state_dir": index.parents[1], "fallback": FixedAction([0])}
    with Client(f"127.0.0.1:{free_port()}", on_robot=True, **options) as client:
        assert client.act(CALM).source == "fixed"


def test_a_spool_on_a_read_only_disk_is_read_and_is_written_once_it_can_be(
    stored, tmp_path, monkeypatch
):
    path = shutil.copytree(stored, tmp_path / "read-only") / "spool.db"
    connect = sqlite3.connect

    def read_only(file, **options):  # Permissions would not bind root.
        return connect(file if "uri" in options else f"file:{file}?mode=ro", uri=True)

    monkeypatch.setattr(spool, "REOPEN_SECONDS", 0)
    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", read_only)
        reports = Spool(path, 1e6)
        reports.remove(list(reports.outcomes())[:2])
        reports.add(b"new", Priority.OUTCOME)
        reports.save()
    assert "Cannot write" in reports.disk_error and len(reports.outcomes()) == 11
    reports.close()
    assert reports.disk_error is None and Spool(path, 1e6).outcomes() == reports.outcomes()


# No file may grow by a byte, as on a full disk.
ROBOT_WITH_A_FULL_DISK = """
import json, resource, sys
from fawac_client import Client
resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
with Client(sys.argv[1], robot_id="r", on_robot=True, deadline=20, state_dir=sys.argv[2]) as client:
    for _ in sys.stdin:
        action = client.act([0, 0, 0]).action.tolist()
        print(json.dumps([action, client.end_episode(1, 0)]), flush=True)
"""


@pytest.mark.parametrize("has_run_before", [True, False])
def test_with_a_full_disk_it_starts_follows_a_reload_and_says_so(
    serve, arms, stored, tmp_path, has_run_before
):
    server, state = serve(arms[0]), tmp_path / "full"
    if has_run_before:
        shutil.copytree(stored, state)
    command = [sys.executable, "-B", "-c", ROBOT_WITH_A_FULL_DISK, server.address, state]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with background(command, text=True, **pipes) as robot:

        def episode():
            print(file=robot.stdin, flush=True)
            return json.loads(robot.stdout.readline())

        assert episode() == [[1], True]
        mirror_bundle(arms[0], gain=3)
        with AdminClient(server.address) as admin:
            admin.reload()
        eventually(lambda: episode() == [[3], True])
        version = read_bundle(arms[0]).version
        page = f"{server.url}/robots/{next(iter(states(server)))}"
        eventually(lambda: re.search(f"(?s)It runs from memory.*a {version}", fetch(page)))
        assert "It runs from memory" in fetch(server.url)
        assert "in memory only" in robot.communicate()[1] and robot.returncode == 0
    assert len(list(state.rglob("policy.onnx"))) == has_run_before  # For a restart with no server.
