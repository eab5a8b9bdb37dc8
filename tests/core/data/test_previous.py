"""`previous` in a map: the step before in the same episode, wherever its row is in the file."""

import numpy as np
import pytest

from fawac.errors import ConfigError
from tests.logs import EPISODE, OBSERVED, ROVER, SECONDS, STEP, read, rows_of, table, write_csv

JERK = "abs(act_left - 2 * previous(act_left) + previous(previous(act_left)))"


def earlier(episodes, values):
    return np.where(episodes.step_numbers == 0, values, np.roll(values, 1))


@pytest.mark.parametrize(
    "order",
    [np.arange(len(ROVER)), np.arange(len(ROVER))[::-1], np.lexsort((EPISODE, STEP))],
    ids=["in order", "newest first", "episodes interleaved"],
)
def test_it_is_the_step_before_and_at_a_first_step_that_step(tmp_path, order):
    log = write_csv(tmp_path / "log.csv", rows_of(table(time=SECONDS), order))
    episodes = read(
        log,
        computed={"last_left": "previous(act_left)"},
        observation=[*OBSERVED, "last_left"],
        reward="-abs(act_left - last_left)",
        cost={"jerk": JERK},
    ).episodes

    assert sorted(episodes.lengths) == sorted(ROVER.lengths)
    left = episodes.actions[:, 0]
    last = earlier(episodes, left)
    np.testing.assert_allclose(episodes.observations[:, -1], last)
    np.testing.assert_allclose(episodes.rewards, -abs(left - last), atol=1e-6)
    jerk = abs(left - 2 * last + earlier(episodes, last))
    np.testing.assert_allclose(episodes.named_costs["jerk"], jerk, atol=1e-6)


def test_it_does_not_reach_across_a_missing_reading(tmp_path):
    columns = table(time=SECONDS)
    columns["obs_speed"] = np.where(np.arange(len(ROVER)) == 5, "", columns["obs_speed"])
    episodes = read(write_csv(tmp_path / "log.csv", columns), reward="previous(obs_speed)").episodes
    assert episodes.count == ROVER.count + 1
    np.testing.assert_allclose(episodes.rewards, earlier(episodes, episodes.observations[:, 2]))


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"terminal": "obs_speed > previous(obs_speed)"}, "terminal uses previous"),
        ({"computed": {"a": "previous(obs_speed)"}, "timeout": "a > 1"}, "timeout uses previous"),
        ({"cost": "previous(obs_speed, 2)"}, "gives previous 2 arguments"),
    ],
)
def test_a_use_that_has_no_meaning_is_refused(tmp_path, keys, said):
    with pytest.raises(ConfigError, match=said):
        read(write_csv(tmp_path / "log.csv", table()), **keys)
