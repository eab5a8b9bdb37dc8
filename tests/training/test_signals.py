"""Names, offsets and shortcomings, from a log to its bundle."""

import dataclasses

import numpy as np
import pytest

from fawac.bundle.runtime import Runtime
from fawac.data.episodes import join, one_episode
from fawac.data.reader import Dataset
from fawac.errors import DataError
from fawac.names import Names
from fawac_training.config import load_config
from fawac_training.export import export_policy, import_policy
from fawac_training.monitor.calibration_data import from_dataset
from fawac_training.train import train
from tests.support import TINY
from tests.training.brief import brief_sample

CONFIG = load_config(variants=["p"], select="none", **TINY)
NAMES = Names((*(f"s{at} <b>" for at in range(8)), "pressure"), ("left", "right"))


def with_pressure(offset):
    """The sample, and a sensor that varies by 1 around `offset`."""
    episodes = brief_sample().episodes
    pressure = offset + np.random.default_rng(0).normal(size=len(episodes))
    observations = np.column_stack([episodes.observations, pressure])
    following = np.roll(observations, -1, axis=0)
    wider = dataclasses.replace(episodes, observations=observations, next_observations=following)
    return Dataset("log", wider, None, names=NAMES)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    out, dataset = tmp_path_factory.mktemp("run"), with_pressure(101_325)
    return train(dataset, CONFIG, out, show_progress=False)[0], dataset, out


def test_the_bundle_and_the_report_keep_the_names(trained):
    bundle, _, out = trained
    assert bundle.manifest.names == NAMES
    assert "s0 &lt;b&gt;, s1" in (out / "report.html").read_text()


def test_a_large_offset_neither_hides_its_own_signal_nor_blinds_novelty_to_the_others(trained):
    bundle, dataset, _ = trained
    assert bundle.manifest.observation_spread[-1] == pytest.approx(1, rel=0.05)

    def flagged(scale=1.0, shift=0.0):
        seen = dataset.episodes.observations[::4] * [*[scale] * 8, 1] + [*[0] * 8, shift]
        return (Runtime(bundle)(seen.astype(np.float32)).novelty > 1).mean()

    assert export_policy(import_policy(bundle), dataset.episodes.observations) == bundle.graph
    assert flagged() < 0.02
    assert min(flagged(shift=20), flagged(scale=10), flagged(scale=0.01)) > 0.95


def test_what_the_wire_cannot_carry_is_said_before_training_and_kept_for_the_server(
    tmp_path, caplog
):
    (bundle,) = train(with_pressure(5_400_000), CONFIG, tmp_path, show_progress=False)
    assert "cannot carry 'pressure'" in caplog.records[0].getMessage()
    assert any("cannot carry 'pressure'" in each for each in bundle.manifest.evaluation.warnings)


def test_calibration_takes_its_episodes_by_name_and_refuses_other_names(trained):
    bundle, dataset, _ = trained
    seen = dataset.episodes.observations[:51].astype(np.float32)
    actions, nothing = Runtime(bundle)(seen[:-1]).action, np.zeros(50)
    backward = join([one_episode(seen[:, ::-1], actions, nothing, nothing, False)] * 4)
    tape = Dataset(
        "tape", backward, None, names=NAMES._replace(observation=NAMES.observation[::-1])
    )
    assert (from_dataset(bundle, tape, 0).held_out.observations[:50] == seen[:-1]).all()
    other = dataclasses.replace(tape, names=NAMES._replace(action=("left", "up")))
    with pytest.raises(DataError, match="'up' in place of 'right'"):
        from_dataset(bundle, other, 0)


@pytest.mark.parametrize("reported", [0, 50])
def test_calibration_charges_an_ending_once_whether_or_not_the_robot_did(trained, reported):
    bundle, dataset, _ = trained
    priced = dataclasses.replace(
        bundle, manifest=bundle.manifest.model_copy(update={"ending_cost": 50})
    )
    seen = dataset.episodes.observations[:3].astype(np.float32)
    fall = one_episode(seen, Runtime(bundle)(seen[:-1]).action, [0, 0], [0, reported], True)
    evidence = from_dataset(priced, Dataset("tape", join([fall] * 4), None), 0)
    assert evidence.held_out.episode_costs.tolist() == [50, 50]
