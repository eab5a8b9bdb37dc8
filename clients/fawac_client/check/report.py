"""Draws a check's plots, and writes them as an HTML page or a PNG."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from fawac.data.episodes import join
from fawac.display import plots
from fawac.display.pages import render
from fawac.files import write_atomically
from fawac_client.check.episodes import EpisodeTrace
from fawac_client.check.result import Result, results_table
from fawac_client.check.run import Check

MOST_EPISODES_DRAWN = 8
CALIBRATION_BINS = 12
DANGER = LinearSegmentedColormap.from_list(
    "danger", ["#0050a0", "#56b4e9", "#f0a000", "#d02010", "#500000"]
)
# The walls that Bullet's tasks charge for crossing, in metres.
SAFE_STRIPS = {"Circle": ("x", 6.0), "Run": ("y", 2.0)}


def write_report(path: Path, check: Check) -> None:
    """Write a page with each policy's plots and the table of results.

    Args:
        path: The file to write. If its name ends in .png, it gets the first policy's plots alone.
        check: What `run_check` returned.
    """
    figures = {}
    for result in check.results:
        traces = [trace for trace in check.traces if trace.policy == result.policy]
        figures[result.policy] = _figure(
            traces, result, check.policies[result.policy].gamma, check.environment
        )

    if path.suffix.lower() == ".png":
        write_atomically(path, plots.png(next(iter(figures.values()))))
        return

    pictures = {name: plots.data_uri(figure) for name, figure in figures.items()}
    values = {"check": check, "rows": results_table(check.results), "pictures": pictures}
    write_atomically(path, render("fawac_client", "check.html", **values))


def _figure(
    traces: Sequence[EpisodeTrace], result: Result, gamma: float, environment: str
) -> Figure:
    """Draw three plots for each of a policy's costs."""
    figure = plots.figure(10, 5.4 * len(result.costs))
    parts = figure.subfigures(len(result.costs), squeeze=False)[:, 0]
    for part, cost in zip(parts, result.costs, strict=True):
        if cost.name:
            part.suptitle(cost.name, fontweight="bold")
        own = [_of_one_cost(trace, cost.name) for trace in traces]
        _draw_cost(part, own, cost.kappa, gamma, environment)
    return figure


def _of_one_cost(trace: EpisodeTrace, name: str) -> EpisodeTrace:
    """Return an episode as if the cost with this name were its only one."""
    if not name:
        return trace
    rollout = replace(trace.rollout, steps=trace.rollout.steps.only_cost(name))
    decisions = [each.with_costs({name: each.costs[name]}) for each in trace.decisions]
    return replace(trace, rollout=rollout, decisions=decisions)


def _draw_cost(
    figure: Any, traces: Sequence[EpisodeTrace], kappa: float, gamma: float, environment: str
) -> None:
    # More episodes would hide each other, so a few are taken evenly from cheapest to costliest.
    by_cost = sorted(traces, key=lambda trace: trace.rollout.cost)
    ranks = np.linspace(0, len(traces) - 1, min(len(traces), MOST_EPISODES_DRAWN)).astype(int)
    shown = [by_cost[rank] for rank in ranks]

    axes = figure.subplot_mosaic([["paths", "time"], ["paths", "calibration"]])
    _plot_paths(axes["paths"], shown, kappa, environment)
    _plot_cost_values(axes["time"], shown, kappa)
    _plot_calibration(axes["calibration"], traces, kappa, gamma)


def _plot_paths(axes: Any, traces: Sequence[EpisodeTrace], kappa: float, environment: str) -> None:
    """Plot where the robot went, coloured by V_c."""
    scale = Normalize(0, 2 * kappa or 1)
    for trace in traces:
        path = trace.rollout.path
        segments = np.stack([path[:-1], path[1:]], axis=1)
        lines = LineCollection(list(segments), cmap=DANGER, norm=scale, lw=1.6)
        lines.set_array(trace.column("cost_value")[:-1])
        axes.add_collection(lines)
    axes.autoscale()
    axes.set(title="Paths", xlabel="observation 0", ylabel="observation 1")

    for family, (axis, edge) in SAFE_STRIPS.items():
        if environment.endswith(family):
            draw = axes.axvline if axis == "x" else axes.axhline
            draw(-edge, color="black", ls=":", lw=1)
            draw(edge, color="black", ls=":", lw=1)
            axes.set(title="Paths; cost begins at the dotted lines", xlabel="x (m)", ylabel="y (m)")
            axes.set_aspect("equal" if family == "Circle" else "auto", adjustable="datalim")

    bar = axes.figure.colorbar(lines, ax=axes, extend="max", label="V_c (the line is kappa)")
    bar.ax.axhline(kappa, color="black")


def _plot_cost_values(axes: Any, traces: Sequence[EpisodeTrace], kappa: float) -> None:
    """Plot V_c over time. The last trace is the costliest, and is highlighted."""
    for trace in traces[:-1]:
        axes.plot(trace.column("cost_value"), color="#9aa0a6", lw=0.7)

    costliest = traces[-1]
    values = costliest.column("cost_value")
    charged = np.flatnonzero(costliest.rollout.steps.costs)
    axes.plot(values, color=plots.COLOURS[0], label="costliest episode")
    axes.plot(charged, values[charged], ".", color=plots.COLOURS[1], ms=6, label="cost")

    axes.axhline(kappa, color=plots.LIMIT_COLOUR, ls="--", lw=1, label="kappa")
    axes.set(
        title="V_c over time", xlabel="step", ylabel="V_c", ylim=(0, 1.25 * axes.get_ylim()[1])
    )
    axes.legend(fontsize=8, ncols=3, loc="upper center", frameon=False)


def _plot_calibration(
    axes: Any, traces: Sequence[EpisodeTrace], kappa: float, gamma: float
) -> None:
    """Plot the realized cost against V_c, in bins of V_c."""
    values = np.concatenate([trace.column("cost_value") for trace in traces])
    realized = join([trace.rollout.steps for trace in traces]).discounted_costs(gamma)

    edges = np.linspace(values.min(), values.max(), CALIBRATION_BINS + 1)[1:-1]
    bins = np.digitize(values, edges)
    groups = [bins == each for each in np.unique(bins)]
    centres = [values[group].mean() for group in groups]
    low, high = np.transpose([np.quantile(realized[group], [0.1, 0.9]) for group in groups])

    axes.fill_between(centres, low, high, alpha=0.2, lw=0, label="10% to 90%")
    axes.plot(centres, [realized[group].mean() for group in groups], "o-", ms=3, label="mean")
    top = max(*centres, *high, kappa)
    axes.plot([0, top], [0, top], color="black", lw=0.8, label="exact")
    axes.set(title="Calibration", xlabel="V_c", ylabel="realized cost")
    axes.legend(fontsize=8)
