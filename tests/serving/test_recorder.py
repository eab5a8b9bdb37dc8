import resource

import numpy as np

from fawac.data.reader import read_dataset
from fawac_client import Client
from tests.support import eventually

OFTEN = "record_seconds = 0.1\n"


def drive(server, steps=3, seed=0):
    rng = np.random.default_rng(seed)
    with Client(server.address, robot_id="r", deadline=20) as client:
        for step in range(steps):
            client.act([0, step, rng.random()], reward=-step, cost=step / 2)
        client.end_episode(-steps, steps / 2, [0, steps, 0], terminated=True)


def test_what_was_served_is_what_is_read_back_even_after_kill_9(serve, arms, tmp_path):
    server = serve(*arms, "--record=tape", config=OFTEN)
    drive(server)
    eventually(lambda: server.metric("fawac_recorded_episodes_total") == 1)
    server.kill()
    episodes = read_dataset([tmp_path / "tape"]).episodes
    assert episodes.observations[:, 1].tolist() == [0, 1, 2]
    assert episodes.next_observations[:, 1].tolist() == [1, 2, 3]
    assert episodes.actions.tolist() == [[1]] * 3
    assert (episodes.rewards.tolist(), episodes.costs.tolist()) == ([-1, -2, -3], [0.5, 1, 1.5])
    assert episodes.terminals.tolist() == [False, False, True]


def test_a_map_that_replaces_the_recorded_costs_is_warned_of(serve, arms, tmp_path, caplog):
    with serve(*arms, "--record=tape") as server:
        drive(server)
    (tmp_path / "map.toml").write_text('cost = "abs(rewards)"')
    dataset = read_dataset([tmp_path / "tape"], None, tmp_path / "map.toml")
    assert dataset.episodes.costs.tolist() == [1, 2, 3]
    assert "replaces the one that the robots reported" in caplog.text


def test_a_stop_writes_what_is_waiting_and_flawed_episodes_are_counted(serve, arms, tmp_path):
    server = serve(*arms, "--record=tape", config="record_seconds = 999")
    drive(server)
    server.episode("no cost", cost=None)
    server.episode("joined late", step=4)
    for episode in "12":
        server.act(robot_id="restarts", episode_id=episode)
    for reason in ("unreported", "missing_steps", "abandoned"):
        assert server.metric("fawac_record_dropped_episodes_total", reason=reason) == 1
    server.stop()
    assert read_dataset([tmp_path / "tape"]).episodes.count == 1


def test_rotation_keeps_the_newest_under_the_cap_and_spares_other_files(serve, arms, tmp_path):
    server = serve(*arms, "--record=tape", config=OFTEN + "record_megabytes = 0.08")
    (tmp_path / "tape" / "mine.txt").write_text("x")
    for steps in range(1, 9):
        drive(server, steps)
        eventually(lambda n=steps: server.metric("fawac_recorded_episodes_total") == n)
    server.stop()
    assert sum(file.stat().st_size for file in (tmp_path / "tape").iterdir()) <= 80_000
    lengths = read_dataset([tmp_path / "tape"]).episodes.lengths.tolist()
    assert 1 < len(lengths) < 8 and lengths == list(range(9 - len(lengths), 9))
    assert (tmp_path / "tape" / "mine.txt").exists()


def test_a_full_disk_loses_no_finished_file_and_stops_no_action(serve, arms, tmp_path):
    server = serve(*arms, "--record=tape", config=OFTEN)
    drive(server)
    eventually(lambda: server.metric("fawac_recorded_episodes_total") == 1)
    _, hard = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (6000, hard))  # Writes now fail.
    drive(server)
    eventually(lambda: server.metric("fawac_record_dropped_episodes_total", reason="disk") == 1)
    assert len(list((tmp_path / "tape").iterdir())) == 1
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (hard, hard))
    drive(server)
    server.stop()
    assert read_dataset([tmp_path / "tape"]).episodes.count == 2
