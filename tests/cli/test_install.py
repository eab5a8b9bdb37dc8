"""The project as it is installed outside the checkout."""

import json
import re
import shlex
import shutil
import site
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from fawac_client import Client, Security
from tests.support import BALL_AT_REST, ROOT, TINY, as_toml, background, program

TOKEN = "t" * 20


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """What .dockerignore lets through, which is all that a build may need."""
    folder = tmp_path / "src"
    folder.mkdir()
    for name in re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE):
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, folder / name)
    shutil.copy(ROOT / ".gitignore", folder)
    return folder


def packaged(folder):
    files = (each for each in folder.glob("fawac*/**/*") if ".dist-info" not in str(each))
    return {each.relative_to(folder): each.read_bytes() for each in files if each.is_file()}


def ready(server):
    return re.search(r" on (.+); ", server.stdout.readline().decode())[1]


def test_a_copy_installed_from_git_matches_the_wheel_and_trains_serves_and_checks(source, tmp_path):
    git = (program("git"), "-C", source, "-c", "user.name=test", "-c", "user.email=")
    for step in (("init",), ("add", "."), ("commit", "-m", "Test")):
        run(*git, *step)
    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, source)
    python, fawac = tmp_path / "venv/bin/python", tmp_path / "venv/bin/fawac"
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    pip = (sys.executable, "-m", "pip", "--python", python)
    run(*pip, "install", "--no-deps", "--no-compile", f"git+file://{source}")
    shutil.rmtree(source)
    packages = Path(run(python, "-c", "import site; print(site.getsitepackages()[0])").strip())
    with zipfile.ZipFile(*tmp_path.glob("*.whl")) as wheel:
        wheel.extractall(tmp_path / "wheel")
    assert packaged(packages) == packaged(tmp_path / "wheel")
    # Borrows the dependencies. Paths named in a .pth file do not bring the checkout's own along.
    (packages / "dependencies.pth").write_text(site.getsitepackages()[0])
    assert str(packages) in run(python, "-c", "import fawac; print(fawac.__file__)", cwd=tmp_path)

    (tmp_path / "tiny.toml").write_text(as_toml(TINY))
    run(fawac, "train", "sample", "--variant=t", "--config=tiny.toml", "--out=run", cwd=tmp_path)
    assert (tmp_path / "run/fawac-t/policy.onnx").exists()
    serving = [fawac, "serve", "--port=0", "--metrics-port=0", "--split=fawac-p=1"]
    with background(serving, cwd=tmp_path, stdout=subprocess.PIPE) as server:
        address = ("--server", ready(server))
        checking = ("check", *address, "--episodes=2", "--cost-limit=50", "--report=check.html")
        assert "within the limit" in run(fawac, *checking, cwd=tmp_path)
        assert "Not decided" in run(
            fawac, "experiment", "report", *address, "--html=e.html", cwd=tmp_path
        )


def test_the_images_install_and_start_commands_serve_without_torch(source, tmp_path, monkeypatch):
    monkeypatch.setenv("PIP_COMPILE", "0")  # Most of the modules are never imported.
    dockerfile = (ROOT / "deploy/Dockerfile").read_text()
    assert re.search(r"^USER [1-9]", dockerfile, re.MULTILINE)
    local = dockerfile.replace("/opt/fawac", str(tmp_path / "venv")).replace("/src", str(source))
    local = local.replace("RUN python ", f"RUN {sys.executable} ")
    for command in re.findall(r"^RUN (.*venv.*)", local, re.MULTILINE):
        run(*shlex.split(command))
    assert not list(tmp_path.glob("venv/lib/*/site-packages/torch*"))

    start = json.loads(re.search(r"^ENTRYPOINT (.*)", local, re.MULTILINE)[1])
    refused = subprocess.run(start, capture_output=True, text=True, cwd=tmp_path, timeout=60)
    assert refused.returncode == 2 and "Set tokens" in refused.stderr
    start += ["--host=127.0.0.1", "--port=0", "--metrics-port=0", "--split=fawac-m=1", "--record=r"]
    options = {"cwd": tmp_path, "stdout": subprocess.PIPE, "env": {"FAWAC_ROBOT_TOKEN": TOKEN}}
    with (
        background(start, **options) as server,
        Client(ready(server), robot_id="r", deadline=20, security=Security(TOKEN)) as client,
    ):
        assert client.act(BALL_AT_REST).policy == "fawac-m"
        assert client.end_episode(0, 0)
    training = subprocess.run(
        [start[0], "train", "sample", "--out=x"], capture_output=True, text=True
    )
    assert training.returncode == 2 and 'pip install ".[train]"' in training.stderr
