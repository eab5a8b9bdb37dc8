"""Reading a log block by block gives the steps that reading it whole does."""

import h5py
import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from fawac.data.formats import arrays, arrow
from fawac.data.formats.text import delimited
from fawac.data.mapping.file import Map, MonitorMap
from fawac.data.streaming import stream_logs
from fawac.errors import DataError
from tests.logs import OBSERVED, rover, rows_of, table, write_csv

RUNS = rover(lengths=(150, 70, 150))
COLUMNS = table(episodes=RUNS, time=np.arange(len(RUNS)) / 10)


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 2000)
    monkeypatch.setattr(arrays, "BLOCK_ROWS", 40)
    monkeypatch.setattr(arrow, "BLOCK_ROWS", 40)


def stream(path, **keys):
    stretches = []
    stream_logs([path], MonitorMap.of(Map(**keys)), stretches.append)
    return stretches


def joined(stretches, field):
    return np.concatenate([getattr(each, field) for each in stretches])


def write(path, columns):
    if path.suffix == ".csv":
        write_csv(path, columns)
    elif path.suffix == ".parquet":
        parquet.write_table(pa.table(columns), path)
    else:
        with h5py.File(path, "w") as file:
            file.update(columns)
    return path


@pytest.mark.parametrize("name", ["log.csv", "log.parquet", "log.hdf5"])
def test_episodes_go_on_across_blocks(tmp_path, name):
    stretches = stream(write(tmp_path / name, COLUMNS))
    assert max(len(each.rows) for each in stretches) < 70
    assert [each.rows[0] for each in stretches if not each.continues] == [0, 150, 220]
    np.testing.assert_array_equal(joined(stretches, "rows"), np.arange(len(RUNS)))
    np.testing.assert_array_equal(joined(stretches, "observations"), RUNS.observations)


def test_a_log_that_is_newest_first_keeps_its_own_row_numbers(tmp_path):
    stretches = stream(write(tmp_path / "log.csv", rows_of(COLUMNS, slice(None, None, -1))))
    np.testing.assert_array_equal(joined(stretches, "rows"), np.arange(len(RUNS))[::-1])
    np.testing.assert_array_equal(joined(stretches, "observations"), RUNS.observations)


def test_previous_is_not_cut_at_a_block(tmp_path):
    keys = {"observation": [*OBSERVED, "before"], "computed": {"before": "previous(obs_east)"}}
    first, *_ = stream(write(tmp_path / "log.csv", COLUMNS), **keys)
    np.testing.assert_array_equal(first.observations[1:, 3], RUNS.observations[:149, 0])


def test_a_missing_value_stays_in_its_episode_and_a_bad_one_is_placed_in_the_file(tmp_path):
    east = COLUMNS["obs_east"].astype(str)
    east[300] = ""
    stretches = stream(write(tmp_path / "log.csv", COLUMNS | {"obs_east": east}))
    assert np.flatnonzero(joined(stretches, "missing")).tolist() == [300]
    assert sum(not each.continues for each in stretches) == 3

    east[300] = "1,234"
    with pytest.raises(DataError, match="line 302"):
        stream(write(tmp_path / "log.csv", COLUMNS | {"obs_east": east}))
