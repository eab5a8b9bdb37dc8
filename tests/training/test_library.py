import subprocess
import sys

import pytest

import fawac_training
from fawac.errors import ConfigError, DataError
from tests.logs import rover, table, write_csv
from tests.support import TINY

EPISODES = rover([20] * 10)
SETTINGS = {"cost_limit": 5, "variants": ["p"], "select": "none", "show_progress": False} | TINY


def test_a_path_or_arrays_give_the_same_policy(tmp_path):
    columns, cost = table("cost", episodes=EPISODES), {"cost": "obs_speed > 0.6005"}
    log = write_csv(tmp_path / "log.csv", columns)
    (of_file,) = fawac_training.train(str(log), out=tmp_path / "a", map=cost, **SETTINGS)
    (of_arrays,) = fawac_training.train(EPISODES.arrays(), out=str(tmp_path / "b"), **SETTINGS)
    assert of_file.graph == of_arrays.graph and of_arrays.folder == tmp_path / "b/fawac-p"
    assert of_file.manifest.cost_limit == 5 and of_file.manifest.action_names[0] == "act_left"
    assert sys.float_info.min / 2 > 0  # The caller's arithmetic is as it was.


def test_mistakes_are_named(tmp_path):
    with pytest.raises(ConfigError, match="did you mean 'cost_limit'"):
        fawac_training.train("sample", out=tmp_path, cost_limt=5)
    with pytest.raises(DataError, match="has no 'costs'"):
        fawac_training.train(table("cost"), out=tmp_path)
    with pytest.raises(DataError, match="'actions' has rows of different lengths"):
        fawac_training.train(EPISODES.arrays() | {"actions": [[1], [1, 2]]}, out=tmp_path)


def test_the_package_loads_torch_only_for_train_which_is_still_a_module():
    script = (
        "import sys, fawac_training.config; assert 'torch' not in sys.modules; "
        "from fawac_training import train; from fawac_training.train import train as inner; "
        "assert callable(train) and train.train is inner"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
