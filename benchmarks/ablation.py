"""Trains FAWAC-P with one part of the search switched off, for docs/results/ablation.md.

    python -m benchmarks.ablation OUT LOG MODULE:ID LIMIT PARTS [MAP]

PARTS are names from the table below, with commas between them. "nothing" leaves all parts on.
"""

import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from fawac.data.reader import Dataset, read_dataset
from fawac_training.config import load_config
from fawac_training.config.search import CandidatesConfig
from fawac_training.search.behavior.returns import ExpectedOutcome
from fawac_training.search.world.residuals import ResidualCorrector
from fawac_training.sweep.job import Cell, Job, Result, run_job

SEED = 100  # No reported result uses it.
EPISODES = 100
SEARCH = "fawac_training.search"


@dataclass(frozen=True)
class Switch:
    """How a part is switched off: by settings, or by replacing a name in the code."""

    settings: dict[str, Any] = field(default_factory=dict)
    patch: Callable[[], AbstractContextManager[object]] = nullcontext


def _replacing(name: str, value: object) -> Switch:
    return Switch(patch=lambda: mock.patch(name, value))


def _zeroing(residuals: str) -> Switch:
    def corrector(*arguments: Any) -> ResidualCorrector:
        made = ResidualCorrector(*arguments)
        getattr(made, residuals).zero_()
        return made

    return _replacing(f"{SEARCH}.training.ResidualCorrector", corrector)


PARTS = {
    "nothing": Switch(),
    "history": Switch({"history": "off"}),
    "expected-returns": Switch(
        patch=lambda: mock.patch.object(
            ExpectedOutcome, "expected", property(lambda outcome: outcome.realized)
        )
    ),
    "behavior-values": _replacing(
        "fawac_training.sweep.job.train_behavior_advantages",
        lambda context, behavior, of_critics: of_critics,
    ),
    "grid": Switch({"candidates": {"grid": CandidatesConfig().grid[1:5]}}),
    "blends": Switch({"search": {"blend_partners": ()}}),
    "residuals": _zeroing("errors"),
    "cost-residuals": _zeroing("cost_errors"),
    "pull": Switch({"rollouts": {"pull": 0}}),
    "set-points": _replacing(f"{SEARCH}.world.set_points._is_set_point", lambda *_: False),
    "unclipping": _replacing(f"{SEARCH}.behavior.replay.unclipped_mean", lambda mean, _: mean),
    "neighbors": _replacing(f"{SEARCH}.evaluator._dynamics_are_useless", lambda *_: False),
    "wide-neighborhood": _replacing(f"{SEARCH}.behavior.neighbors.WIDE_SHARE", 0),
    "mid-episode-starts": Switch({"improvement": {"logged_share": 0}}),
    "pessimism": Switch({"improvement": {"pessimism": 0}}),
    "opening-steps": Switch({"improvement": {"opening_steps": 0}}),
}


def _run(dataset: Dataset, switch: Switch, checkpoints: Path, **flags: Any) -> Result:
    cell = Cell("p", load_config(seed=SEED, **flags, **switch.settings))
    with switch.patch():
        return run_job(Job(dataset, [cell], EPISODES, False, checkpoints))[0]


def _row(part: str, result: Result) -> str:
    assert result.promise
    promised = " to ".join(np.char.mod("%.1f", result.promise.cost))
    real = f"{result.reward:.4g} / {result.cost:.1f}"
    return f"| {part} | {result.task} | {real} | {result.promise.verdict} | {promised} |"


def main(out: str, log: str, env: str, limit: str, parts: str, map_file: str | None = None) -> None:
    dataset = read_dataset([log], None, Path(map_file) if map_file else None)
    flags = {"env": env, "cost_limit": float(limit)}
    print(_row("nothing", _run(dataset, PARTS["nothing"], Path(out), **flags)), flush=True)
    for part in parts.split(","):
        with tempfile.TemporaryDirectory() as copy:
            # A checkpoint's key does not see a patch, so the actors are trained again.
            actors = shutil.ignore_patterns("actors*")
            shutil.copytree(out, copy, ignore=actors, dirs_exist_ok=True)
            print(_row(part, _run(dataset, PARTS[part], Path(copy), **flags)), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
