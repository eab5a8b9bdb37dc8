"""`fawac data`, and --map on the other commands."""

import json
import subprocess
import sys

import h5py
import pytest

from tests.logs import ROVER, table, write_csv
from tests.support import EXAMPLES, fawac

MAP = 'observation = ["east", "north", "speed"]\ncost = "speed > 0.6005"\n'


@pytest.fixture
def folder(tmp_path):
    columns = table("cost", **{"note\x1b[2J": ["ok"] * len(ROVER)})
    write_csv(tmp_path / "log.csv", {name.removeprefix("obs_"): x for name, x in columns.items()})
    (tmp_path / "map.toml").write_text(MAP)
    return tmp_path


def test_convert_writes_dsrls_arrays_with_names_and_never_over_its_input(folder):
    refused = fawac("data", "convert", "log.csv", "--out=x.hdf5", cwd=folder, status=2)
    assert "fawac data map" in refused.stderr and not (folder / "x.hdf5").exists()
    fawac("data", "convert", "log.csv", "--map=map.toml", "--out=x.hdf5", cwd=folder)
    with h5py.File(folder / "x.hdf5") as file:
        assert set(file) == set(ROVER.arrays()) and (file["costs"][:] == ROVER.costs).all()
        assert list(file.attrs["observation_names"]) == ["east", "north", "speed"]
    for out in ("log.csv", "map.toml"):
        converting = ("data", "convert", "log.csv", "--map=map.toml", "--out", out)
        assert "is the input" in fawac(*converting, cwd=folder, status=2).stderr
    assert (folder / "map.toml").read_text() == MAP


def test_inspect_lists_each_signal_and_what_was_left_out_as_text(folder):
    inspecting = ("data", "inspect", "log.csv", "--map=map.toml")
    text = fawac(*inspecting, cwd=folder).stdout
    assert "observation 2   speed" in text and r"Left out: 'note\x1b[2J'" in text
    data = json.loads(fawac(*inspecting, "--json", cwd=folder).stdout)
    assert data["action_names"] == ["act_left", "act_right"] and data["left_out"] == ["note\x1b[2J"]


@pytest.mark.parametrize(
    "command",
    [
        "data map log.csv",
        "data tempting log.csv --out=x.hdf5",
        "train log.csv --out=run",
        "sweep log.csv --out=run",
    ],
)
def test_every_command_that_takes_data_takes_a_map(folder, command):
    (folder / "map.toml").write_text("cots = 1")
    assert (
        "did you mean 'cost'"
        in fawac(*command.split(), "--map=map.toml", cwd=folder, status=2).stderr
    )


def test_the_example_csv_needs_no_map(tmp_path):
    subprocess.run([sys.executable, EXAMPLES / "conveyor.py", tmp_path / "log.csv"], check=True)
    data = json.loads(
        fawac("data", "inspect", tmp_path / "log.csv", "--cost-limit=1", "--json").stdout
    )
    assert (data["episodes"], data["transitions"], data["advice"]) == (300, 18_000, [])


def test_the_tempting_command_writes_a_file_that_keeps_its_task(tmp_path):
    fawac("data", "tempting", "sample", "--out", tmp_path / "thin.hdf5")
    assert "task BallCircle" in fawac("data", "inspect", tmp_path / "thin.hdf5").stdout
    again = ("data", "tempting", tmp_path / "thin.hdf5", "--out", tmp_path / "thin.hdf5")
    assert "is the input" in fawac(*again, status=2).stderr
