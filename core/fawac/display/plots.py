"""Figures for pages and files, drawn without a display."""

import base64
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from fawac.costs.limits import CostLimit
from fawac.data.episodes import Episodes
from fawac.files import write_atomically

# Dataset and policy names are text, even with a dollar sign in them.
matplotlib.rcParams.update(
    {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}
)
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7")
LIMIT_COLOUR = "#b3261e"


def figure(width: float = 9, height: float = 4.8) -> Figure:
    """Return an empty figure of this size in inches."""
    return Figure((width, height), layout="constrained")


def png(drawn: Figure) -> bytes:
    """Return a figure as a PNG file's bytes."""
    buffer = io.BytesIO()
    drawn.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()


def data_uri(drawn: Figure) -> str:
    """Return a figure as a `data:` URI, for a page that needs no other file."""
    return "data:image/png;base64," + base64.b64encode(png(drawn)).decode()


def draw_episodes(axes: Any, episodes: Episodes, limit: CostLimit) -> None:
    """Plot each episode's reward against one cost on matplotlib axes, with a line at its limit."""
    costs = episodes.only_cost(limit.name).episode_costs
    rewards = episodes.episode_rewards
    axes.scatter(costs, rewards, s=9, color="#9aa0a6", alpha=0.6, lw=0, label="logged episodes")
    axes.axvline(limit.total, color=LIMIT_COLOUR, ls="--", label=f"cost limit {limit.total:g}")
    axes.set(xlabel=f"{limit.label} of an episode", ylabel="reward of an episode")


def write_episodes_plot(
    path: Path, name: str, episodes: Episodes, limits: Sequence[CostLimit]
) -> None:
    """Write a PNG of each episode's reward against each limited cost. `name` is its title."""
    drawn = figure(height=2 + 2.8 * len(limits))
    panels = drawn.subplots(len(limits), squeeze=False)[:, 0]
    for axes, limit in zip(panels, limits, strict=True):
        draw_episodes(axes, episodes, limit)
        axes.legend(loc="lower right")
    panels[0].set_title(name)
    write_atomically(path, png(drawn))
