import csv
import sys
from dataclasses import replace

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

from fawac.bundle import SHIPPED_BUNDLES, read_bundle
from fawac.bundle.runtime import open_session
from fawac.data.hdf5 import write_hdf5
from fawac.data.reader import Dataset, read_dataset
from fawac.errors import ConfigError, TrainingError
from fawac.monitor.alert_rules import ALERT_RULES
from fawac_training.config import load_config
from fawac_training.export import export_policy, import_policy, require_match
from fawac_training.search.context import TrainingContext
from fawac_training.train import train
from tests.support import TINY, as_toml, background, eventually, fawac
from tests.training import cart
from tests.training.brief import brief_sample
from tests.training.pipeline import search_of


@pytest.fixture(scope="module")
def sample():
    return read_dataset(["sample"])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out, config = tmp_path_factory.mktemp("run"), load_config(variants=["p", "M", "t"], **TINY)
    named = replace(brief_sample(), name="<script>$x$")
    return out, train(named, config, out, show_progress=False)


def test_each_variant_gets_a_bundle_that_onnxruntime_alone_can_run(run):
    sample = brief_sample()
    assert [bundle.name for bundle in run[1]] == ["fawac-p", "fawac-m", "fawac-t"]
    for bundle in run[1]:
        session = onnxruntime.InferenceSession(bundle.folder / "policy.onnx")
        for rows in (1, 7):
            feed = {"observation": 50 * sample.episodes.observations[:rows]}
            action, value = session.run(["action", "cost_value"], feed)
            assert action.shape == (rows, 2) and np.abs(action).max() <= 1
            assert value.shape == (rows,) and value.min() >= 0
        manifest = bundle.manifest
        assert (manifest.cost_limit, manifest.kappa) == pytest.approx((20, 18.209), abs=0.001)
        assert manifest.monitor.no_shield or manifest.monitor.undisturbed_shield.episodes > 0
        assert manifest.monitor_parameters.most_budget_share == 1
        assert manifest.monitor_parameters.shield_hold == 0.15
        calibrated = {rule.kind for rule in ALERT_RULES if rule.is_calibrated}
        assert manifest.monitor.alerts.scores.keys() == calibrated
        assert manifest.dataset.sha256 == sample.episodes.digest()
        assert manifest.evaluation.chosen in manifest.evaluation.candidates
        assert manifest.evaluation.chosen.settings["variant"] == bundle.name[-1]


def test_a_run_leaves_curves_and_a_page_that_keeps_names_as_text(run):
    with (run[0] / "curves.csv").open() as file:
        assert {"critics", "multiplier", "actors p"} <= {r["stage"] for r in csv.DictReader(file)}
    page = (run[0] / "report.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 4
    assert "&lt;script&gt;" in page and "<script" not in page
    assert "fawac check" in page.partition("<h2>Next step</h2>")[2]


def test_a_seed_decides_the_result_whatever_else_is_trained(run, tmp_path):
    for seed, same in ((0, True), (1, False)):
        config = load_config(variants=["m"], seed=seed, **TINY)
        (bundle,) = train(brief_sample(), config, tmp_path / str(seed), show_progress=False)
        assert (bundle.graph == run[1][1].graph) is same


KILLABLE = """
import fawac_training.fitting, fawac_cli.main
fawac_training.fitting.SECONDS_BETWEEN_CHECKPOINTS = 0
fawac_cli.main.main()
"""


def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    config, log = tmp_path / "train.toml", tmp_path / "log.hdf5"
    write_hdf5(log, cart.logged(np.linspace(0, 0.8, 120)).episodes)
    config.write_text(as_toml(TINY | {"critics": TINY["critics"] | {"steps": 800}}))
    arguments = ["train", log, "--variant=p", "--config", config, "--out", tmp_path / "killed"]
    with background([sys.executable, "-c", KILLABLE, *arguments]):
        eventually(lambda: list(tmp_path.glob("killed/.checkpoints/critics-*.pt")), seconds=120)
    assert not (tmp_path / "killed" / "fawac-p").exists()
    assert "critics (resumed at step" in fawac(*arguments).stderr

    settings = load_config(config, variants=["p"])
    (whole,) = train(read_dataset([log]), settings, tmp_path / "whole", False)
    assert read_bundle(tmp_path / "killed" / "fawac-p").version == whole.version


def test_offline_selection_never_makes_a_simulator_and_warns_when_nothing_is_safe(
    sample, tmp_path, monkeypatch
):
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    costly = sample.episodes.select(sample.episodes.episode_costs > 40)
    config = load_config(variants=["p"], cost_limit=1, **TINY)
    (bundle,) = train(Dataset("costly", costly, sample.task), config, tmp_path, False)
    assert not bundle.manifest.evaluation.looks_safe
    assert "No candidate looks safe" in bundle.manifest.evaluation.warnings[0]
    assert "Too few safe episodes" in bundle.manifest.evaluation.warnings[1]


def test_a_winner_that_does_next_to_nothing_is_called_out(sample):
    untrained = TINY | {"actors": {"steps": 1, "learning_rate": 1e-9}, "dynamics": {"steps": 400}}
    config = load_config(variants=["p"], select="none", **untrained)
    choice = search_of(TrainingContext(sample, config, None, False)).offline()
    assert any("next to nothing" in warning for warning in choice.evaluation.warnings)


def test_a_diverged_run_exports_nothing(sample, tmp_path):
    config = load_config(**TINY | {"critics": {"learning_rate": 1e30}})
    with pytest.raises(TrainingError, match="critics diverged"):
        train(sample, config, tmp_path, show_progress=False)
    assert not list(tmp_path.glob("fawac-*"))


def test_the_paper_preset_adds_nothing():
    from fawac_training.search.candidates import CandidateConfig
    from fawac_training.search.families import family

    config = load_config(preset="paper", select="none")
    kappa = 20 * 0.99**100
    assert family("p", config) == [CandidateConfig("p", 2.0, 20.0, kappa, scaled=False)]
    assert not (config.scale or config.critics.anneal or config.actors.anneal)
    critics = config.critics
    assert (critics.hidden, critics.batch, critics.steps, critics.polyak) == (256, 1024, 5e5, 0.005)


def test_export_reads_back_whole_and_fails_on_a_mismatch(sample):
    shipped, observations = read_bundle(SHIPPED_BUNDLES[0]), sample.episodes.observations
    policy = import_policy(shipped)
    graphs = (export_policy(policy, observations), shipped.graph)
    ours, theirs = (
        {each.name: each for each in onnx.load_from_string(graph).graph.initializer}
        for graph in graphs
    )
    assert ours == theirs

    sessions, feed = list(map(open_session, graphs)), {}
    for row in observations[:20]:
        feed["observation"] = row[None]
        ours, theirs = (session.run(None, feed) for session in sessions)
        assert all(map(np.array_equal, ours, theirs))
        feed["memory"] = ours[-1]

    policy.actor.layers()[-1][1].add_(torch.tensor(1e-4))
    with pytest.raises(TrainingError, match="action differs"):
        require_match(shipped.graph, policy, observations[:500])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_win_over_a_config_file_however_it_was_saved(tmp_path, encoding):
    path = tmp_path / "train.toml"
    text = 'Cost-Limit = 5\r\nSeed = 1\r\npreset = "Quick"\r\n\r\n[Critics]\r\nHidden = 8\r\n'
    path.write_bytes(text.encode(encoding))
    config = load_config(path, seed=2, cost_limit=None)
    assert (config.cost_limit, config.seed, config.critics.hidden) == (5, 2, 8)
    assert config.critics.steps == load_config(preset="quick").critics.steps


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cost_limt = 5", "did you mean 'cost_limit'"),
        ("cost_limit = nan", "cost_limit: .*finite"),
        ("cost_limit = 2,5", "line 1"),
        ("action_low = [0]", "together"),
        ("variants = ['x']", "'p', 'm' or 't'"),
    ],
)
def test_a_bad_setting_is_named(tmp_path, text, message):
    (tmp_path / "train.toml").write_text(text)
    with pytest.raises(ConfigError, match=message):
        load_config(tmp_path / "train.toml")
