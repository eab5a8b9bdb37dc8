"""A stage whose result changes must change its version, so that no stale checkpoint is resumed.

stage_results.json holds a few statistics of what each stage learns in a tiny run. After raising a
version in fawac_training/stages.py, bring it up to date with

    python -m tests.training.test_stage_versions

which leaves alone the entry of any stage whose versions are unchanged.
"""

import json
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import torch

from fawac_training import stages
from fawac_training.config import load_config
from fawac_training.fitting import Fitter
from fawac_training.search.candidates import CandidateConfig, ExpectedPrior
from fawac_training.search.context import TrainingContext
from fawac_training.search.families import family
from fawac_training.search.training import train_critics
from fawac_training.train import train
from tests.training import cart

RECORDED = Path(__file__).with_name("stage_results.json")
LOG = cart.logged(np.linspace(0, 0.8, 24))
# So few steps, and in float32, that processors' rounding errors stay within the tolerance.
FEW_STEPS = {
    name: {"hidden": 8, "batch": 32, "steps": 8, "bfloat16": False}
    for name in ("critics", "multiplier", "actors", "dynamics", "monitor")
}


def stage_results(out):
    """For each stage of a run with the search and one without: its versions and statistics."""
    results = {}
    fit = Fitter.fit

    def recording_fit(fitter, stage, *arguments):
        learner = fit(fitter, stage, *arguments)
        weights = torch.cat([each.flatten() for each in learner.parameters()])
        curve = fitter.curves[stage.label]
        last_losses = [loss for step, _, loss in curve if step == curve[-1][0]]
        statistics = [weights.abs().sum().item(), *last_losses]
        results[f"{stage.label}, select {select}"] = {
            "versions": " ".join(str(each.version) for each in stage.lineage()),
            "statistics": [float(f"{each:.6g}") for each in statistics],
        }
        return learner

    with patch.object(Fitter, "fit", recording_fit), patch("fawac_training.train.write_report"):
        for select in ("offline", "none"):
            config = cart.settings(variants=["m"], select=select, **FEW_STEPS)
            train(LOG, config, out / select, show_progress=False)
    return results


def test_no_stage_learns_something_else_under_the_same_version(tmp_path):
    results = stage_results(tmp_path)
    recorded = json.loads(RECORDED.read_text())
    assert results.keys() == recorded.keys(), "Record the stages, as this file's docstring says."
    for name, result in results.items():
        assert result["versions"] == recorded[name]["versions"], f"Record the new version: {name}"
        expected = pytest.approx(recorded[name]["statistics"], rel=2e-3, abs=1e-5)
        assert result["statistics"] == expected, f"Raise the version in stages.py: {name}"


def test_a_new_version_of_a_stage_or_of_one_it_needs_resumes_nothing(tmp_path, monkeypatch):
    context = TrainingContext(LOG, cart.settings(**FEW_STEPS), tmp_path, show_progress=False)
    first = stages.CRITICS
    for stage, checkpoints in (
        (first, 1),
        (replace(first, label="renamed"), 1),
        (replace(first, version=first.version + 1), 2),
        (
            replace(
                first, needs=(replace(stages.REWARD_COST, needs=(replace(first, version=99),)),)
            ),
            3,
        ),
    ):
        monkeypatch.setattr(stages, "CRITICS", stage)
        train_critics(context)
        assert len(list(tmp_path.iterdir())) == checkpoints


def test_a_setting_retrains_only_the_stages_that_it_shapes(tmp_path):
    def checkpoints(**settings):
        config = cart.settings(**FEW_STEPS, **settings)
        with patch("fawac_training.train.write_report"):
            (bundle,) = train(LOG, config, tmp_path, show_progress=False)
        return bundle.graph, set((tmp_path / ".checkpoints").iterdir())

    def retrained(files):
        return {file.name.rpartition("-")[0] for file in files}

    graph, usual = checkpoints()
    _, second = checkpoints(recovery={"action_weight": 2})
    assert retrained(second - usual) == {"recovery-p"}

    other_graph, third = checkpoints(behavior={"code_size": 2})
    assert other_graph != graph
    assert retrained(third - second) == {
        *("drivers", "driver-values", "actors-p", "monitor-p", "second-monitor-p", "recovery-p")
    }

    _, fourth = checkpoints(response={"good_episode_weight": 2})
    assert retrained(fourth - third) == {"response"}


def test_the_candidates_are_those_of_the_grid_in_the_settings(tmp_path):
    file = tmp_path / "train.toml"
    file.write_text("cost_limit = 10\nkappa = 4\ncandidates.grid = [[0.5, 0.2, [[2, 3, 0.25]]]]")
    (candidate,) = family("p", load_config(file))
    assert candidate == CandidateConfig("p", 2, 3, threshold=1, prior=ExpectedPrior(5, 0.2))


if __name__ == "__main__":
    old = json.loads(RECORDED.read_text()) if RECORDED.exists() else {}
    with tempfile.TemporaryDirectory() as folder:
        new = stage_results(Path(folder))
    lines = []
    for name, result in new.items():
        is_same_version = name in old and old[name]["versions"] == result["versions"]
        lines.append(
            f"  {json.dumps(name)}: {json.dumps(old[name] if is_same_version else result)}"
        )
    RECORDED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
