"""Runs the commands of docs/tutorial.md, as they stand there, with its map."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

from fawac.bundle import read_bundle
from fawac.data.reader import read_dataset
from tests.serving.operating import kept
from tests.support import EXAMPLES, ROOT, fawac

TUTORIAL = (ROOT / "docs/tutorial.md").read_text()
ENV = "--env=conveyor:Conveyor-v0"
LIMITS = [1, 15]  # On heat and on noise.


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", TUTORIAL, re.MULTILINE | re.DOTALL)


def follow(serve, folder, monkeypatch):
    """Returns what each command printed. Only the server's ports differ from the page's."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    monkeypatch.setenv("PATH", path)
    monkeypatch.setenv("CHECKOUT", str(ROOT))
    printed = defaultdict(str)
    for command in "".join(blocks("sh")[1:]).splitlines():
        if command.startswith("fawac serve"):
            server = serve(*shlex.split(command)[2:-1])
            monkeypatch.setenv("FAWAC_SERVER", server.address)
            continue
        if command == "kill $!":
            printed["shadowed"] = server.metric("fawac_shadow_steps_total")
            server.stop()
            continue
        run = command.replace("127.0.0.1:50051", os.environ.get("FAWAC_SERVER", ""))
        if run.startswith("fawac") and ">" not in run:
            done = fawac(*shlex.split(run)[1:], cwd=folder)
        else:
            done = subprocess.run(run, shell=True, cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        printed[" ".join(command.split()[:3])] += done.stdout
        if command.endswith("> map.toml"):
            printed["starter"] = (folder / "map.toml").read_text()
            (folder / "map.toml").write_text(*blocks("toml"))
    return printed, server


def test_from_a_thermostats_bags_to_a_policy_that_replaces_it_and_keeps_the_limits(
    serve, tmp_path, monkeypatch
):
    printed, server = follow(serve, tmp_path, monkeypatch)
    shown = [line.split() for line in blocks("text")[0].splitlines()]
    assert all(line in map(str.split, printed["starter"].splitlines()) for line in shown)
    assert re.search(r"run_301 .* 31 to 59 +unexpected_response", printed["fawac monitor replay"])
    assert "/joints.velocity.belt" in (tmp_path / "replay.html").read_text()
    assert printed["shadowed"] > 0
    drivers = re.findall(r"by (.*)\.", printed["python own_controller.py 127.0.0.1:50051"])
    watched, shadowed, *tested, promoted = drivers
    assert watched == shadowed == "the thermostat" and promoted == "fawac-p"
    assert sorted(tested) == ["fawac-p", "the thermostat"]
    assert "fawac-p wins" in printed["fawac experiment report"]
    forecast = re.search(r"about (\d+) more episodes", printed["fawac experiment start"])
    assert 50 < int(forecast[1]) < 400

    assert "150 episodes, 9,000 transitions" in printed["fawac data inspect"]
    assert (tmp_path / "log.png").read_bytes().startswith(b"\x89PNG")
    driven = printed["python named_controller.py 127.0.0.1:50051"]
    costs = np.array(re.findall(r"Heat ([\d.]+), noise (\d+)", driven), float)
    assert len(costs) == 5 and (costs <= LIMITS).all()
    assert server.metric("fawac_actions_total") >= 5 * 60

    log, manifest = (
        read_dataset([tmp_path / "log.hdf5"]),
        read_bundle(tmp_path / "run/fawac-p").manifest,
    )
    assert (
        log.episodes.episode_costs.mean() > 1 and manifest.dataset.sha256 == log.episodes.digest()
    )
    assert manifest.names == log.names and manifest.action_high == [48, 10]
    assert (manifest.revision, manifest.monitor.source) == (2, "simulator")
    result = json.loads(
        fawac("check", "--server", server.address, ENV, "--json", cwd=tmp_path).stdout
    )
    assert [(each["name"], each["safe"]) for each in result["costs"]] == [
        ("heat", True),
        ("noise", True),
    ]
    best = log.episodes.episode_rewards[log.episodes.within(manifest.limits)].max()
    assert result["reward"]["mean"] > 1.1 * best  # Both are negative.

    strict = ("--cost-limit=heat=0", "--max-share=heat=1%", "--report=check.html")
    done = fawac("check", "--server", server.address, ENV, *strict, cwd=tmp_path, status=1)
    assert "over the limit on heat" in done.stdout and "299 episodes" in done.stdout
    assert "is over its limit of 1% of episodes with any" in (tmp_path / "check.html").read_text()

    few = ("--episodes=5", "--report=check.html")
    fawac("check", "--server", server.address, ENV, *few, cwd=tmp_path)
    assert "is not shown to be within its limit of 10%" in (tmp_path / "check.html").read_text()

    if os.environ.get("CI") or all(map(shutil.which, ("cmake", "g++", "grpc_cpp_plugin"))):
        assert "fawac-p ran 50 episodes" in run_the_cpp_example(server, tmp_path)
        assert kept(server, "belt-cpp", "unexpected_response")


def run_the_cpp_example(server, folder):
    """Follows docs/c.md from the tutorial's folder, and returns what the example printed."""
    guide = (ROOT / "docs/c.md").read_text().partition("## Run the example")[2]
    commands = re.search(r"```sh\n(.*?)```", guide, re.DOTALL)[1].splitlines()
    script = "\n".join(line for line in commands if not line.startswith("fawac serve"))
    variables = os.environ | {"FAWAC_SERVER": server.address}
    return subprocess.check_output(["sh", "-ec", script], cwd=folder, env=variables, text=True)


def test_a_lone_cost_is_chosen_in_the_simulator_and_driven_by_place(serve, tmp_path):
    shutil.copy(EXAMPLES / "conveyor.py", tmp_path)
    subprocess.run([sys.executable, "conveyor.py", "log.csv"], cwd=tmp_path, check=True)
    fawac("train", "log.csv", "--cost-limit=1", "--variant=p", "--preset=quick", "--out=run",
          "--select=sim", ENV, cwd=tmp_path)  # fmt: skip
    evaluation = read_bundle(tmp_path / "run/fawac-p").manifest.evaluation
    assert evaluation.selection == "sim" and evaluation.chosen.simulated and evaluation.looks_safe

    server = serve("run/fawac-p")
    checking = ("--server", server.address, ENV, "--baseline=run/iql-critic.onnx", "--json")
    result = json.loads(fawac("check", *checking, cwd=tmp_path).stdout)
    assert result["monitor"]["mean_absolute_error"] < result["baseline"]["mean_absolute_error"]
    by_place = [sys.executable, EXAMPLES / "controller.py", server.address]
    assert "stored: True" in subprocess.check_output(by_place, text=True)
