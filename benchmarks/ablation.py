"""Trains FAWAC-P with one part of the search switched off, for docs/results/ablation.md.

    python -m benchmarks.ablation OUT LOG MODULE:ID LIMIT EPISODES PARTS [MAP]

PARTS are names from the table below, with commas between them.
"""

import math
import shutil
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from unittest import mock

from fawac.data.reader import read_dataset
from fawac.settings import merge
from fawac_training.config import load_config
from fawac_training.config.search import CandidatesConfig
from fawac_training.search.world.residuals import ResidualCorrector
from fawac_training.sweep.job import Cell, Job, Result, run_job

SEED = 100  # A tuning seed. The policies' results are from others.


@dataclass(frozen=True)
class Switch:
    """How a part is switched off.

    Attributes:
        settings: Fields of the training's config.
        patches: What to put in the place of names in the code, by path from `fawac_training`.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    patches: dict[str, object] = field(default_factory=dict)


def _zeroing(residuals: str) -> Switch:
    def corrector(*arguments: Any) -> ResidualCorrector:
        made = ResidualCorrector(*arguments)
        getattr(made, residuals).zero_()
        return made

    return Switch(patches={"search.training.ResidualCorrector": corrector})


def _never(*_: object) -> bool:
    return False


PARTS = {
    "expected-returns": Switch(
        patches={
            "search.behavior.returns.ExpectedOutcome.expected": property(lambda own: own.realized),
            "search.behavior.returns.ExpectedReturns.fewest_episodes": 0,
        }
    ),
    "behavior-values": Switch(
        patches={"sweep.job.train_behavior_advantages": lambda _, __, of_critics: of_critics}
    ),
    "half-of-the-grid": Switch({"candidates": {"grid": CandidatesConfig().grid[1:5]}}),
    "blends": Switch({"search": {"blend_partners": ()}}),
    "good-episodes": Switch({"world_model": {"good_episode_weight": 1}}),
    "state-residuals": _zeroing("residuals"),
    "cost-residuals": _zeroing("cost_residuals"),
    "pull": Switch({"rollouts": {"pull": 0}}),
    "distance-bound": Switch({"rollouts": {"max_data_distance": 1e6}}),
    "set-points": Switch(patches={"search.world.set_points._is_set_point": _never}),
    "limit-price": Switch({"search": {"limit_price": 0}}),
    "motor-offset": Switch(patches={"search.estimates.ACTION_OFFSET": 0}),
    "ending-odds": Switch(patches={"search.estimates.ENDING_ODDS_RATIO": 1}),
    "unclipping": Switch(
        patches={
            "search.behavior.replay.unclipped_mean": lambda mean, _: mean,
            "search.behavior.replay.AT_THE_BOUND": math.inf,
        }
    ),
    "neighbors": Switch(
        patches={
            "search.evaluator._dynamics_are_useless": _never,
            "search.evaluator._misranks_rewards": _never,
        }
    ),
    "wide-neighborhood": Switch(patches={"search.behavior.returns.WIDE_SHARE": 0}),
    "state-noise": Switch({"candidates": {"state_noise": 0}}),
    "mid-episode-starts": Switch({"improvement": {"logged_share": 0}}),
    "pessimism": Switch({"improvement": {"pessimism": 0}}),
    "opening-steps": Switch({"improvement": {"opening_steps": 0}}),
}


def _run(job: Job, switch: Switch) -> Result:
    """Train and score the job's one cell, with a part switched off."""
    settings = merge(job.cells[0].config.model_dump(exclude_defaults=True), switch.settings)
    with ExitStack() as patched:
        for name, value in switch.patches.items():
            patched.enter_context(mock.patch(f"fawac_training.{name}", value))
        return run_job(replace(job, cells=[Cell("p", load_config(**settings))]))[0]


def _row(part: str, result: Result) -> str:
    assert result.promise
    low, high = result.promise.cost
    real = f"{result.reward:.4g} / {result.cost:.1f}"
    return (
        f"| {part} | {result.task} | {real} | {result.promise.verdict} | {low:.1f} to {high:.1f} |"
    )


def main(
    out: str, log: str, env: str, limit: str, episodes: str, parts: str, map_file: str | None = None
) -> None:
    dataset = read_dataset([log], None, Path(map_file) if map_file else None)
    cell = Cell("p", load_config(env=env, cost_limit=float(limit), seed=SEED))
    job = Job(dataset, [cell], int(episodes), tempting=False, checkpoints=Path(out))
    switches = {part: PARTS[part] for part in parts.split(",")}

    print(_row("all parts on", _run(job, Switch())), flush=True)
    for part, switch in switches.items():
        with tempfile.TemporaryDirectory() as copy:
            # A checkpoint's key does not see a patch, so the actors are trained again.
            actors = shutil.ignore_patterns("actors*")
            shutil.copytree(out, copy, ignore=actors, dirs_exist_ok=True)
            print(_row(part, _run(replace(job, checkpoints=Path(copy)), switch)), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
