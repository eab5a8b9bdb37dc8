"""Writes the HTML report of a training run."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from fawac.bundle import Bundle
from fawac.bundle.manifest import Evaluation
from fawac.costs.limits import CostLimit
from fawac.data.advice import shortcomings
from fawac.display import plots
from fawac.display.pages import render
from fawac.files import write_atomically
from fawac_training.export.comparison import same_start_figure
from fawac_training.fitting import Curve
from fawac_training.networks import StackedMLP
from fawac_training.search.backtest import BacktestResult
from fawac_training.search.context import TrainingContext
from fawac_training.search.evaluator import OffPolicyEvaluator


def write_report(
    path: Path,
    context: TrainingContext,
    evaluations: Mapping[str, Evaluation],
    evaluator: OffPolicyEvaluator | None = None,
    bundles: Sequence[Bundle] = (),
    actors: Mapping[str, StackedMLP] | None = None,
) -> None:
    """Write one self-contained page with the verdicts, candidates and learning curves.

    Args:
        path: The HTML file.
        context: The run's data, settings and curves.
        evaluations: Each bundle's evaluation, by the bundle's name.
        evaluator: Its backtest is shown, if it has one.
        bundles: Their monitors' warnings are shown.
        actors: By their bundles' names. They are drawn beside a logged episode, where the
            evaluator's dynamics are fit for that.
    """
    comparison = same_start_figure(evaluator, actors) if evaluator and actors else None
    dataset = context.dataset
    page = render(
        "fawac_training",
        "run.html",
        dataset=dataset,
        config=context.config,
        evaluations=evaluations,
        shortcomings=shortcomings(dataset, context.config.cost_limit),
        space=plots.data_uri(_cost_reward_space(context, evaluations)),
        evaluator=evaluator,
        bundles=bundles,
        comparison=comparison and plots.data_uri(comparison),
        backtest=plots.data_uri(_backtest(evaluator.backtest, evaluator.limit))
        if evaluator and evaluator.backtest
        else None,
        curves=plots.data_uri(_curves(context.fitter.curves)),
    )
    write_atomically(path, page)


def _cost_reward_space(context: TrainingContext, evaluations: Mapping[str, Evaluation]) -> Figure:
    figure = plots.figure()
    axes = figure.subplots()
    plots.draw_episodes(axes, context.data.episodes, CostLimit(total=context.config.cost_limit))
    for (name, evaluation), colour in zip(evaluations.items(), plots.COLOURS, strict=False):
        costs, bounds, rewards = zip(
            *((each.cost, each.cost_bound, each.reward) for each in evaluation.candidates),
            strict=True,
        )
        axes.hlines(rewards, costs, bounds, color=colour, lw=0.8, alpha=0.7)
        axes.scatter(costs, rewards, s=24, color=colour, label=f"{name} candidates")
        chosen = evaluation.chosen
        star: dict[str, Any] = {"marker": "*", "s": 280, "edgecolor": "black", "zorder": 3}
        axes.scatter(chosen.cost, chosen.reward, color=colour, label=f"{name} chosen", **star)
    axes.legend(loc="lower right")
    return figure


def _backtest(backtest: BacktestResult, limit: float) -> Figure:
    figure = plots.figure(height=4.4)
    routes = {"learned dynamics": backtest.dynamics, "nearest neighbors": backtest.neighbors}
    for axes, outcome in zip(figure.subplots(1, 2), ("cost", "reward"), strict=True):
        logged = getattr(backtest.logged, outcome)
        for (name, predicted), colour, marker in zip(
            routes.items(), plots.COLOURS, "ox", strict=False
        ):
            axes.scatter(getattr(predicted, outcome), logged, c=colour, marker=marker, label=name)
        ends = [logged.min(), logged.max()]
        axes.plot(ends, ends, color="#9aa0a6", zorder=0, label="no error")
        axes.set(xlabel=f"{outcome} predicted", ylabel=f"{outcome} logged")
        axes.locator_params(nbins=5)
        if outcome == "cost":
            axes.axhline(limit, color=plots.LIMIT_COLOUR, ls="--", label=f"cost limit {limit:g}")
            figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def _curves(curves: Mapping[str, Curve]) -> Figure:
    rows = math.ceil(len(curves) / 3)
    figure = plots.figure(height=2.3 * rows)
    for place, (stage, curve) in enumerate(curves.items(), start=1):
        axes = figure.add_subplot(rows, 3, place)
        for loss in dict.fromkeys(name for _, name, _ in curve):
            points = [(step, value) for step, name, value in curve if name == loss]
            axes.plot(*zip(*points, strict=True), lw=1, label=loss)
        axes.set_title(stage, fontsize=10)
        axes.tick_params(labelsize=8)
        axes.legend(fontsize=7)
    return figure
