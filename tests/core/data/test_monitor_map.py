"""Logs for a monitor, which need no reward, cost or action."""

import numpy as np
import pytest

from fawac.data.mapping.file import Map, MonitorMap
from fawac.data.reader import read_dataset
from fawac.errors import DataError
from tests.logs import ACTED, OBSERVED, ROVER, SECONDS, table, write_csv


def read(path, **keys):
    return read_dataset([path], None, MonitorMap.of(Map(**keys)))


def test_sensors_alone_are_enough_and_training_still_refuses_them(tmp_path):
    path = write_csv(tmp_path / "log.csv", table("reward", "cost", *ACTED))
    dataset = read(path)
    assert dataset.absent == {"action", "reward", "cost"}
    assert dataset.episodes.actions.shape == (len(ROVER), 0)
    np.testing.assert_array_equal(dataset.episodes.observations, ROVER.observations)
    with pytest.raises(DataError, match="no 'actions'"):
        read_dataset([path])


def test_what_a_log_has_is_used_and_its_clock_gives_the_period(tmp_path):
    dataset = read(write_csv(tmp_path / "log.csv", table("reward", time=SECONDS)))
    assert dataset.absent == {"reward"}
    assert dataset.step_seconds == 0.1
    np.testing.assert_array_equal(dataset.episodes.costs, ROVER.costs)


def test_a_signal_that_the_map_names_must_be_there(tmp_path):
    with pytest.raises(DataError, match="current"):
        read(write_csv(tmp_path / "log.csv", table("cost")), cost="current > 30")


def test_with_no_action_the_first_sensor_sets_the_steps(tmp_path):
    slow = np.where(np.arange(len(ROVER)) % 2, "", ROVER.observations[:, 2].astype(str))
    columns = table("reward", "cost", *ACTED, time=SECONDS, obs_speed=slow)
    episodes = read(write_csv(tmp_path / "log.csv", columns), observation=OBSERVED).episodes
    assert len(episodes) == len(ROVER)
    np.testing.assert_array_equal(episodes.observations[1::2, 2], ROVER.observations[::2, 2])
