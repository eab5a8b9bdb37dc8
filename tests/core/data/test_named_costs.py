"""Several costs by name, from the map and from an HDF5 file."""

import json

import h5py
import numpy as np
import pytest
import tomli

from fawac.data.hdf5 import write_hdf5
from fawac.data.mapping.file import Map, read_map
from fawac.data.reader import read_dataset, starter_map
from fawac.data.summary import summarize
from fawac.errors import ConfigError, DataError
from tests.logs import EPISODE, ROVER, table, write_csv
from tests.support import fawac

SPEEDING = ROVER.costs
SWERVING = np.abs(ROVER.actions[:, 0] - ROVER.actions[:, 1])
COSTS = {"speeding": "obs_speed > 0.6005", "swerving": "abs(act_left - act_right)"}


@pytest.fixture
def log(tmp_path):
    return write_csv(tmp_path / "log.csv", table("cost", terminal=ROVER.terminals * 1))


def assert_both(episodes, ending_cost=0):
    assert episodes.cost_names == ("speeding", "swerving")
    expected = np.column_stack([SPEEDING, SWERVING]) + ending_cost * ROVER.terminals[:, None]
    np.testing.assert_allclose(episodes.cost_columns, expected, atol=1e-5)
    np.testing.assert_allclose(episodes.costs, expected.sum(axis=1), atol=1e-5)


def test_the_map_names_each_cost_in_any_letter_case(log, tmp_path):
    text = '[Cost]\nSpeeding = "obs_speed > 0.6005"\nSWERVING = "abs(act_left - act_right)"'
    (tmp_path / "map.toml").write_text(text)
    assert_both(read_dataset([log], None, tmp_path / "map.toml").episodes)
    kept = tomli.loads(starter_map([log], tmp_path / "map.toml"))
    assert kept["cost"] == COSTS


def test_an_ending_costs_each_of_them(log):
    dataset = read_dataset([log], None, Map(cost=COSTS, ending_cost=5))
    assert_both(dataset.episodes, ending_cost=5)
    assert_both(dataset.with_ending_cost(0).episodes)


def test_they_survive_hdf5_whose_costs_are_their_sum_for_other_tools(log, tmp_path):
    dataset = read_dataset([log], None, Map(cost=COSTS))
    write_hdf5(tmp_path / "log.hdf5", dataset.episodes)
    again = read_dataset([tmp_path / "log.hdf5"]).episodes
    assert_both(again)
    assert again.digest() == dataset.episodes.digest() != again.only_cost("").digest()
    with h5py.File(tmp_path / "log.hdf5") as file:
        np.testing.assert_allclose(file["costs"], SPEEDING + SWERVING, atol=1e-5)


def write_own_hdf5(path, **costs):
    with h5py.File(path, "w", track_order=True) as file:
        for name, array in ROVER.arrays().items():
            if name != "costs":
                file[name] = array
        group = file.create_group("named_costs", track_order=True)
        for name, array in costs.items():
            group[name] = array
    return path


def test_files_are_matched_by_the_costs_names_and_not_by_their_order(tmp_path):
    first = write_own_hdf5(tmp_path / "a.hdf5", speeding=SPEEDING, swerving=SWERVING)
    second = write_own_hdf5(tmp_path / "b.hdf5", Swerving=SWERVING, speeding=SPEEDING)
    both = read_dataset([first, second]).episodes
    assert_both(both.select(np.arange(both.count) >= ROVER.count))

    other = write_own_hdf5(tmp_path / "c.hdf5", speeding=SPEEDING)
    with pytest.raises(DataError, match=r"c.hdf5 are 'speeding', but those of .* 'swerving'"):
        read_dataset([first, other])


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('cost."a\\"} b" = "x"', "cannot name a cost"),
        ('cost.tip = "x"\ncost.TIP = "y"', "'tip' is given twice"),
        ("".join(f'cost.c{n} = "x"\n' for n in range(9)), "there are 9 costs"),
    ],
)
def test_bad_names_are_refused(tmp_path, text, said):
    (tmp_path / "map.toml").write_text(text)
    with pytest.raises(ConfigError, match=said):
        read_map(tmp_path / "map.toml")


def test_limits_that_no_episode_meets_together_are_named(tmp_path):
    columns = table("cost", even=EPISODE % 2 == 0, odd=EPISODE % 2 == 1)
    given = Map(cost={"idle": "0", "even": "even", "odd": "odd"})
    dataset = read_dataset([write_csv(tmp_path / "log.csv", columns)], None, given)
    advice = " ".join(summarize(dataset, {"idle": 1, "even": 2, "odd": 3}).advice)
    assert "no episode is within the limits of 2 on even and 3 on odd together" in advice
    assert "No step has any idle" in advice


def test_inspect_shows_each_cost_and_its_limit(log, tmp_path):
    (tmp_path / "map.toml").write_text("".join(f'cost.{k} = "{v}"\n' for k, v in COSTS.items()))
    command = ("data", "inspect", log, "--map", tmp_path / "map.toml")
    assert "Give it a limit with --cost-limit swerving=N" in fawac(*command).stdout

    limits = ("--cost-limit", "speeding=0", "--cost-limit", "swerving=8")
    summary = json.loads(fawac(*command, *limits, "--json", "--plot", tmp_path / "a.png").stdout)
    is_within = [
        np.add.reduceat(SPEEDING, ROVER.starts) == 0,
        np.add.reduceat(SWERVING, ROVER.starts) <= 8,
    ]
    assert [cost["episodes_within_limit"] for cost in summary["costs"]] == np.sum(
        is_within, 1
    ).tolist()
    assert summary["episodes_within_limit"] == np.all(is_within, axis=0).sum()
    assert "no limit on 'swerving'" in fawac(*command, *limits[:2], status=2).stderr
