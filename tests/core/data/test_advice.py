"""What a log cannot teach, and signals that float32 cannot hold."""

import re

import numpy as np
import pytest
import tomli

from fawac.data.hdf5 import write_hdf5
from fawac.data.summary import summarize
from tests.logs import OBSERVED, read, rover, table, write_csv

EPISODES = rover([14] * 60)
ROWS = np.arange(len(EPISODES))


def advice(path, limit=10, **keys):
    return summarize(read(path, **keys), limit).advice


def test_a_good_log_gets_no_advice(tmp_path):
    assert advice(write_csv(tmp_path / "log.csv", table(episodes=EPISODES))) == []


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"cost": 0 * ROWS}, "No step has a cost"),
        ({"cost": 1 + 0 * ROWS}, "no episode is within the limit of 10, and the cheapest costs 14"),
        ({"reward": 0 * ROWS}, "No step has a reward"),
        ({"act_left": 0.5 + 0 * ROWS}, "never varies: 'act_left'"),
        (
            {"act_right": EPISODES.actions[:, 1] > 0},
            "on/off, or has only a few levels: 'act_right'",
        ),
        ({"obs_volts": 12.1 + 0 * ROWS}, "constant: 'obs_volts'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_shortcoming_is_said_once(tmp_path, changes, said):
    (only,) = advice(write_csv(tmp_path / "log.csv", table(episodes=EPISODES, **changes)))
    assert said in only


def test_a_handful_of_episodes_and_a_clock_that_the_map_insists_on(tmp_path):
    log = write_csv(tmp_path / "log.csv", table(uptime=np.arange(74) / 10))
    few, clock = advice(log, 100, observation=[*OBSERVED, "uptime"])
    assert "only 6" in few and "'uptime'" in clock


@pytest.mark.parametrize(
    ("offset", "too_fine"), [(101_325, False), (5_400_000, True), (-5_400_000, True)]
)
def test_a_large_offset_is_kept_exactly_and_the_fix_for_the_wire_works(tmp_path, offset, too_fine):
    far = EPISODES.observations[:, 1].astype(float).round(3) * 4 + offset
    log = write_csv(tmp_path / "log.csv", table(episodes=EPISODES, obs_north=far))
    dataset = read(log)
    write_hdf5(tmp_path / "x.hdf5", dataset.episodes, names=dataset.names)
    assert (read(tmp_path / "x.hdf5").episodes.observations[:, 1] == far).all()
    said = advice(log)
    assert len(said) == too_fine
    if too_fine:
        assert "float32 cannot carry 'obs_north'" in said[0]
        fix = tomli.loads(re.search(r'computed\.local = ".*?"', said[0])[0])
        assert advice(log, observation=["obs_east", "local", "obs_speed"], **fix) == []
