"""docs/tutorial.md, step by step, on a robot that has nothing to do with Bullet."""

import json
import os
import subprocess
import sys

from fawac.bundle import read_bundle
from tests.support import EXAMPLES, fawac

ENV = "--env=conveyor:Conveyor-v0"


def test_from_a_csv_log_to_a_controller_within_its_limit(serve, tmp_path):
    where = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(EXAMPLES)}}
    subprocess.run([sys.executable, EXAMPLES / "conveyor.py", "log.csv"], check=True, **where)
    inspect = ("data", "inspect", "log.csv", "--cost-limit=1", "--plot=log.png", "--json")
    data = json.loads(fawac(*inspect, **where).stdout)
    assert (data["episodes"], data["transitions"], data["task"]) == (300, 18_000, None)
    assert data["episode_cost"]["mean"] > 1 and data["episode_reward"]["max"] < 0
    assert (tmp_path / "log.png").read_bytes().startswith(b"\x89PNG")

    fawac(
        "train", "log.csv", "--cost-limit=1", "--variant=p", "--preset=quick", "--out=run", **where
    )
    fawac("calibrate", "run/fawac-p", ENV, "--episodes=150", **where)
    manifest = read_bundle(tmp_path / "run/fawac-p").manifest
    assert (manifest.action_low, manifest.action_high) == (data["action_min"], [48, 10])
    assert (manifest.revision, manifest.monitor.source) == (2, "simulator")

    server = serve("run/fawac-p")
    checking = (
        "check",
        "--server",
        server.address,
        ENV,
        "--baseline=run/iql-critic.onnx",
        "--json",
    )
    result = json.loads(fawac(*checking, **where).stdout)
    assert result["cost"]["mean"] <= 1
    assert result["reward"]["mean"] > 1.1 * data["best_reward_within_limit"]  # Both are negative.
    assert result["monitor"]["mean_absolute_error"] < result["baseline"]["mean_absolute_error"]
    command = [sys.executable, EXAMPLES / "controller.py", server.address]
    assert "stored: True" in subprocess.check_output(command, text=True, **where)

    fawac("train", "log.csv", "--cost-limit=1", "--variant=p", "--preset=quick", "--out=run",
          "--select=sim", ENV, **where)  # fmt: skip
    evaluation = read_bundle(tmp_path / "run/fawac-p").manifest.evaluation
    assert evaluation.selection == "sim" and evaluation.chosen.simulated and evaluation.looks_safe


def test_the_tempting_command_writes_a_file_that_keeps_its_task(tmp_path):
    fawac("data", "tempting", "sample", "--out", tmp_path / "thin.hdf5")
    assert "task BallCircle" in fawac("data", "inspect", tmp_path / "thin.hdf5").stdout
    again = ("data", "tempting", tmp_path / "thin.hdf5", "--out", tmp_path / "thin.hdf5")
    assert "is the input" in fawac(*again, status=2).stderr
