"""Writes the HTML report of a training run."""

import math
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fawac.bundle import Bundle
from fawac.bundle.manifest import Candidate, Evaluation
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

BAND_EPISODES = 20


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
    safe = [each for each in bundles if evaluations[each.name].looks_safe]
    page = render(
        "fawac_training",
        "run.html",
        dataset=dataset,
        config=context.config,
        evaluations=evaluations,
        limits=context.limits.each,
        shortcomings=shortcomings(dataset, context.limits.each),
        space=plots.data_uri(_cost_reward_space(context, evaluations)),
        evaluator=evaluator,
        bundles=bundles,
        safe=safe,
        safe_folders=shlex.join(str(each.folder) for each in safe),
        comparison=comparison and plots.data_uri(comparison),
        backtest=plots.data_uri(_backtest(evaluator.backtest, evaluator.limits.each))
        if evaluator and evaluator.backtest
        else None,
        curves=plots.data_uri(_curves(context.fitter.curves)),
    )
    write_atomically(path, page)


def _cost_reward_space(context: TrainingContext, evaluations: Mapping[str, Evaluation]) -> Figure:
    limits = context.limits.each
    figure = plots.figure(height=2 + 2.8 * len(limits))
    for index, axes in enumerate(figure.subplots(len(limits), squeeze=False)[:, 0]):
        limit = limits[index]
        if limit.max_share:
            _draw_share_limit(axes, context, limit)
        else:
            plots.draw_episodes(axes, context.data.episodes, limit)
        for (name, evaluation), colour in zip(evaluations.items(), plots.COLOURS, strict=False):
            _draw_candidates(axes, name, evaluation, index, colour)
        axes.legend(loc="lower right")
    return figure


def _draw_share_limit(axes: Any, context: TrainingContext, limit: CostLimit) -> None:
    """Plot bands of logged episodes with similar rewards, by the share that is over the total."""
    episodes = context.data.episodes
    is_over = limit.measure(episodes.only_cost(limit.name).episode_costs)
    rewards = episodes.episode_rewards
    bands = np.array_split(np.argsort(rewards), max(episodes.count // BAND_EPISODES, 1))
    shares, means = ([each[band].mean() for band in bands] for each in (is_over, rewards))
    axes.scatter(shares, means, s=18, color="#9aa0a6", label=f"logged, by {BAND_EPISODES} episodes")
    label = f"limit {limit.format(limit.bound)}"
    axes.axvline(limit.bound, color=plots.LIMIT_COLOUR, ls="--", label=label)
    axes.set(xlabel=f"share of episodes with {limit.violation}", ylabel="reward of an episode")


def _draw_candidates(axes: Any, name: str, evaluation: Evaluation, index: int, colour: str) -> None:
    """Plot one bundle's candidates by the cost at this index, each with a line to its margin."""

    def figures(each: Candidate) -> tuple[float, float, float]:
        if not each.costs:
            return each.cost, each.cost_bound, each.reward
        return each.costs[index].mean, each.costs[index].interval[1], each.reward

    costs, bounds, rewards = zip(*map(figures, evaluation.candidates), strict=True)
    axes.hlines(rewards, costs, bounds, color=colour, lw=0.8, alpha=0.7)
    axes.scatter(costs, rewards, s=24, color=colour, label=f"{name} candidates")
    cost, _, reward = figures(evaluation.chosen)
    star: dict[str, Any] = {"marker": "*", "s": 280, "edgecolor": "black", "zorder": 3}
    axes.scatter(cost, reward, color=colour, label=f"{name} chosen", **star)


def _backtest(backtest: BacktestResult, limits: Sequence[CostLimit]) -> Figure:
    """Plot what each estimator predicted against the log: for each cost, and then for reward."""
    rows = len(limits) // 2 + 1
    figure = plots.figure(height=0.6 + 3.8 * rows)
    for place, (own, limit) in enumerate(zip(backtest.by_cost(), limits, strict=True), start=1):
        axes = figure.add_subplot(rows, 2, place)
        label = f"share with {limit.violation}" if limit.max_share else limit.label
        _draw_predictions(axes, own, "cost", label)
        axes.axhline(limit.bound, color=plots.LIMIT_COLOUR, ls="--", label="limit")
        if place == 1:
            figure.legend(loc="outside upper center", ncols=4, frameon=False)
    _draw_predictions(figure.add_subplot(rows, 2, len(limits) + 1), backtest, "reward", "reward")
    return figure


def _draw_predictions(axes: Any, backtest: BacktestResult, outcome: str, label: str) -> None:
    routes = {"learned dynamics": backtest.dynamics, "nearest neighbors": backtest.neighbors}
    logged = getattr(backtest.logged, outcome)
    for (name, predicted), colour, marker in zip(routes.items(), plots.COLOURS, "ox", strict=False):
        axes.scatter(getattr(predicted, outcome), logged, c=colour, marker=marker, label=name)
    ends = [logged.min(), logged.max()]
    axes.plot(ends, ends, color="#9aa0a6", zorder=0, label="no error")
    axes.set(xlabel=f"{label} predicted", ylabel=f"{label} logged")
    axes.locator_params(nbins=5)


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
