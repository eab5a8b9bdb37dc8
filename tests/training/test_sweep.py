import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import Mock

import pytest

from fawac_training.config import load_config
from fawac_training.sweep import runner
from fawac_training.sweep.job import Promise, Result, cells_of
from fawac_training.sweep.runner import sweep
from fawac_training.sweep.table import choices, tables
from tests.support import TINY, eventually, free_port
from tests.training.brief import brief_sample


def run(out, **options):
    cells = cells_of(["p", "bc-top"], [load_config(cost_limit=x, **TINY) for x in (10, 20)])
    return sweep([brief_sample()], cells, out, episodes=2, **options)


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    out = tmp_path_factory.mktemp("sweep")
    return out, run(out)


def test_a_sweep_runs_only_the_cells_that_are_missing(local):
    out, results = local
    assert [result.label for result in results] == ["FAWAC-P, offline"] * 2 + ["BC-Top"] * 2
    lost, *kept = sorted((out / "results").iterdir(), key=lambda file: "FAWAC" in file.read_text())
    times = [file.stat().st_mtime_ns for file in kept]
    lost.unlink()
    assert run(out) == results
    assert [file.stat().st_mtime_ns for file in kept] == times


def test_a_sweep_reuses_no_result_of_other_code(local, tmp_path, monkeypatch):
    out, results = local
    shutil.copytree(out / "results", tmp_path / "results")
    source = shutil.copytree(runner.SOURCE_FOLDERS[1], tmp_path / "installed elsewhere")
    monkeypatch.setattr(runner, "SOURCE_FOLDERS", [runner.SOURCE_FOLDERS[0], source])
    workers = Mock(return_value=[(0, results)])
    monkeypatch.setattr(runner, "_locally", workers)
    assert run(tmp_path) == results and not workers.called

    with (source / "search" / "selection.py").open("a") as file:
        file.write("UNSAFE_RANK = 4\n")
    run(tmp_path)
    (job,) = workers.call_args.args[0]
    assert len(job.cells) == len(results)


def test_the_search_can_be_run_with_its_advantages_off(tmp_path):
    cells = cells_of(["priors"], [load_config(**TINY)])
    (result,) = sweep([brief_sample()], cells, tmp_path, episodes=2)
    assert result.label == "Advantages off, offline"
    assert "drivers" in result.chosen and "lambda" not in result.chosen


def test_a_ray_cluster_gives_the_same_results(local, tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")  # Keeps Ray on loopback.
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    monkeypatch.setenv("RAY_worker_niceness", "0")  # Or the other tests starve its workers.
    monkeypatch.setenv("RAY_AUTH_MODE", "token")
    monkeypatch.setenv("RAY_AUTH_TOKEN", secrets.token_hex())
    port = free_port()
    # Ray's sockets need a shorter path than pytest's folders have.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        command = [Path(sys.executable).with_name("ray"), "start", "--head", "--block"]
        command += [f"--port={port}", "--node-ip-address=127.0.0.1", "--num-cpus=1"]
        command += ["--include-dashboard=false", f"--temp-dir={folder}"]
        command += ["--object-store-memory=100000000"]
        # Without a cluster file, Ray asks cloud metadata addresses where it is running.
        (tmp_path / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        log = tmp_path / "ray.log"
        with log.open("w") as output:
            variables = os.environ | {"PYTHONUNBUFFERED": "1", "HOME": str(tmp_path)}
            head = subprocess.Popen(command, stdout=output, stderr=output, env=variables)
        try:
            eventually(lambda: "runtime started" in log.read_text() or head.poll(), seconds=120)
            assert head.poll() is None, log.read_text()
            assert run(tmp_path, ray_address=f"127.0.0.1:{port}") == local[1]
        finally:
            head.terminate()
            head.wait(60)


def test_the_table_averages_seeds_and_counts_safe_cells():
    results = [
        Result(task="T", label="X", cost_limit=limit, seed=seed, reward=0.5, cost=cost, chosen="")
        for limit, costs in ((10, (10, 20)), (20, (0, 30)))
        for seed, cost in enumerate(costs)
    ]
    text = tables(results)
    assert "| X | 0.50 / **1.12** | 0.500 / **1.12** | 1/2 |" in text
    assert "| X | 0.50 / 0.75 | 0.500 / 0.75 | 1/1 |" in text


def test_warnings_are_counted_and_each_runs_choice_is_listed():
    about = {"task": "a|b", "label": "X", "cost_limit": 10, "reward": 0.5, "cost": 5}
    results = [
        Result(**about, seed=seed, chosen=f"nu {seed}", warned=seed > 0) for seed in range(3)
    ]
    assert "| 1/1 | 2/3 |" in tables(results)
    assert "| a\\|b | X | 10 | 2 | 0.50 / 0.50 | yes | nu 2 |" in choices(results)


def test_promises_are_held_against_what_happened():
    about = {"task": "T", "label": "X", "cost_limit": 10, "seed": 0, "reward": 0.5, "chosen": ""}
    results = [
        Result(**about, cost=cost, promise=Promise(verdict=verdict, cost=said, reward=(0, 1)))
        for verdict, said, cost in (
            ("within", (2, 8), 5),
            ("within", (2, 8), 11),
            ("cannot tell", (5, 15), 11),
        )
    ]
    assert "| X | 2 | 0 | 1 | 1 | 2/3 | 3/3 |" in tables(results)
    assert "| cannot tell: 0.00 to 1.00 / 0.50 to 1.50 |" in choices(results)
