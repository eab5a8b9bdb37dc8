import subprocess
import sys

import pytest

from fawac.data import official
from fawac.data.hdf5 import write_hdf5
from fawac.data.reader import read_dataset
from fawac.errors import ConfigError, DataError
from fawac.sim.environment import Simulator
from fawac.tasks import TASKS, get_task, normalized_cost
from tests.support import free_port, http_server, random_episodes

NAME, FILE = "OfflineCarRun-v0", TASKS["CarRun"].dataset_file


@pytest.fixture
def content(tmp_path, monkeypatch):
    monkeypatch.setattr(official, "FIRST_PAUSE_SECONDS", 0)
    monkeypatch.setenv("no_proxy", "*")
    write_hdf5(tmp_path / "source.hdf5", random_episodes(size=7))
    return (tmp_path / "source.hdf5").read_bytes()


def download(monkeypatch, replies):
    """Each reply is the declared length and the bytes really sent."""

    def respond(handler):
        length, body = replies.pop(0)
        handler.send_response(200 if handler.path == f"/{FILE}" else 404)
        handler.send_header("Content-Length", length)
        handler.end_headers()
        handler.wfile.write(body)

    with http_server(respond) as url:
        monkeypatch.setenv("FAWAC_DSRL_URL", url)
        return read_dataset([NAME])


def test_a_download_survives_a_cut_and_an_error_page_and_is_then_cached(
    tmp_path, monkeypatch, content, caplog
):
    (tmp_path / "dsrl").mkdir()
    (tmp_path / "dsrl" / FILE).write_bytes(content[:500])  # As dsrl's own downloader leaves it.
    replies = [(len(content), content[:900]), (6, b"<html>"), (len(content), content)]
    assert download(monkeypatch, replies).task.name == "CarRun"
    assert [(f.name, f.read_bytes()) for f in (tmp_path / "dsrl").iterdir()] == [(FILE, content)]
    assert "SHA-256" in caplog.text
    assert download(monkeypatch, []).episodes.count == 3


def test_a_failed_download_leaves_nothing(tmp_path, monkeypatch, content):
    with pytest.raises(DataError, match="not a whole HDF5 file"):
        download(monkeypatch, [(6, b"<html>")] * official.ATTEMPTS)
    assert not list((tmp_path / "dsrl").iterdir())


def test_with_no_network_the_error_says_which_file_goes_where(tmp_path, monkeypatch, content):
    monkeypatch.setenv("FAWAC_DSRL_URL", f"http://127.0.0.1:{free_port()}")
    with pytest.raises(DataError, match=f"put it at {tmp_path / 'dsrl' / FILE}"):
        read_dataset([NAME])


@pytest.mark.parametrize("task", TASKS.values(), ids=list(TASKS))
def test_the_task_table_equals_dsrls_and_bullets(task):
    from dsrl import infos

    assert task.min_reward == infos.MIN_EPISODE_REWARD[task.name]
    assert task.max_reward == infos.MAX_EPISODE_REWARD[task.name]
    assert task.episode_steps == infos.DEFAULT_MAX_EPISODE_STEPS[task.name]
    assert infos.DATASET_URLS[task.name].endswith(f"/{task.dataset_file}")
    simulator = Simulator(task.env_id)
    simulator.require_dimensions(task.observation_dim, task.action_dim, task.name)
    assert simulator.episode_steps == task.episode_steps
    simulator.close()


DSRL_SCRIPT = """
import sys, dsrl, gymnasium
env = gymnasium.make("OfflineCarRun-v0")
scores = []
for limit in (20, 0):
    env.set_target_cost(limit)
    scores += env.get_normalized_score(400, 7)
print(env.get_dataset(sys.argv[1])["costs"].sum(), *scores)
"""


def test_dsrl_reads_our_files_and_gives_our_scores(tmp_path, content):
    command = [sys.executable, "-c", DSRL_SCRIPT, tmp_path / "source.hdf5"]
    lines = subprocess.check_output(command, text=True).splitlines()
    printed = next(line for line in lines if line[:1].isdigit())
    reward = TASKS["CarRun"].normalized_reward(400)
    ours = [random_episodes(size=7).costs.sum(), reward, normalized_cost(7, 20)]
    ours += [reward, normalized_cost(7, 0)]
    assert list(map(float, printed.split())) == pytest.approx(ours)


def test_any_other_task_in_dsrls_registry_works_by_id(monkeypatch):
    import gymnasium

    with pytest.raises(ConfigError, match="Unknown task"):
        get_task("OfflineCarGoal9-v0")
    described = {"dataset_url": "a/b.hdf5", "min_episode_reward": 1, "max_episode_reward": 3}
    spec = gymnasium.envs.registration.EnvSpec("OfflineCarGoal9-v0", "", kwargs=described)
    monkeypatch.setitem(gymnasium.registry, spec.id, spec)
    task = get_task(spec.id)
    assert (task.dataset_file, task.normalized_reward(2)) == ("b.hdf5", 0.5)
