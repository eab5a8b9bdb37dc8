"""An incident for people and for programs: a page with one time line, a table row, and data."""

import csv
import io
import math
from datetime import datetime, timezone
from typing import Any, NamedTuple

import numpy as np

from fawac.arrays import Floats
from fawac.bundle.runtime import NOVELTY_BOUND
from fawac.display.wording import span
from fawac.monitor.blackbox import COLUMNS
from fawac_serving.store.incident import Incident

# Of a panel, in pixels:
WIDTH = 720
TALL = 90
SHORT = 40
MARGIN = 4


class Panel(NamedTuple):
    """One signal's plot. `path` is an SVG path; `low`, `high` and `at_alert` are labels."""

    name: str
    height: int
    path: str
    low: str
    high: str
    at_alert: str
    bound: float | None  # As a height.
    gaps: list[float]  # Where a value is unknown.


def format_time(unix_time: float) -> str:
    """Return a Unix time as a date and time in UTC."""
    return f"{datetime.fromtimestamp(unix_time, timezone.utc):%Y-%m-%d %H:%M:%S} UTC"


def format_duration(incident: Incident) -> str:
    """Return "open", or how long the incident lasted."""
    if incident.resolved_at is None:
        return "open"
    return f"after {max(incident.resolved_at - incident.fired_at, 0):.1f} s"


def _panel(name: str, xs: Floats, values: Floats, at: int, bound: float | None = None) -> Panel:
    known = np.isfinite(values)
    height = SHORT if bound is None else TALL
    shown = [*values[known].tolist(), *([] if bound is None else [0.0, bound])] or [0.0]
    low = min(shown)
    high = max(shown)

    def y(value: float) -> float:
        share = (value - low) / (high - low) if high > low else 0.5
        return height - MARGIN - share * (height - 2 * MARGIN)

    is_joined = np.append(False, known[:-1])
    path = " ".join(
        f"{'L' if joined else 'M'}{x:.1f} {y(float(value)):.1f}h0"
        for joined, x, value in zip(is_joined[known], xs[known], values[known], strict=True)
    )
    line = None if bound is None else y(bound)
    return Panel(
        name, height, path, *span(low, high), f"{values[at]:.6g}", line, xs[~known].tolist()
    )


def _timeline(incident: Incident) -> dict[str, Any] | None:
    columns = incident.columns()
    scene = incident.scene
    if not columns or scene is None:
        return None
    own = dict(columns[: len(COLUMNS)])
    signals = columns[len(COLUMNS) :]
    steps = np.nan_to_num(own["step"].astype(float), posinf=0, neginf=0)
    first = steps.min()
    last = steps.max()
    pitch = WIDTH / (last - first + 1)
    xs = (steps - first + 0.5) * pitch
    at = int(np.abs(steps - scene.step).argmin())
    bounded = (
        (f"V_c, against kappa {scene.kappa:.3g}", "cost_value", scene.kappa),
        (f"cost so far, against the limit {scene.cost_limit:.3g}", "cost_so_far", scene.cost_limit),
        (f"novelty, against {NOVELTY_BOUND:g}", "novelty", NOVELTY_BOUND),
        ("surprise, against 1", "surprise", 1.0),
    )
    panels = [_panel(name, xs, values, at) for name, values in signals]
    sensed = len(scene.observation_names)
    every = max(1, 10 * math.ceil((last - first) / 100))
    ticks = range(math.ceil(first / every) * every, int(last) + 1, every)
    return {
        "width": WIDTH,
        "pitch": pitch,
        "alert": xs[at],
        "shielded": xs[own["shielded"] > 0].tolist(),
        "ticks": [(step, (step - first + 0.5) * pitch) for step in ticks],
        "groups": {
            "The monitor": [_panel(name, xs, own[key], at, bound) for name, key, bound in bounded],
            "Observation": panels[:sensed],
            "Action": panels[sensed:],
        },
    }


def html_of(incident: Incident) -> str:
    """Return the incident's page, which needs no other file."""
    from fawac.display.pages import render

    said = {"fired": format_time(incident.fired_at), "ending": format_duration(incident)}
    return render(
        "fawac_serving", "incident.html", incident=incident, line=_timeline(incident), **said
    )


def json_of(incident: Incident) -> dict[str, Any]:
    """Return the incident as data. `rows` has a list a step, with None for what is not finite."""
    columns = incident.columns()
    rows = zip(*(values.tolist() for _, values in columns), strict=True)
    return incident.model_dump(exclude={"box"}) | {
        "columns": [name for name, _ in columns],
        "rows": [[x if math.isfinite(x) else None for x in row] for row in rows],
    }


def csv_of(incident: Incident) -> str:
    """Return the black box as a log that `fawac` can read.

    Each row has its own action's reward and cost, so the last step is left out.
    """
    columns = incident.columns()
    own = dict(columns[: len(COLUMNS)])
    later = [
        (name.removeprefix("last_"), own.pop(name)[1:]) for name in ("last_reward", "last_cost")
    ]
    earlier = [(name, values[:-1]) for name, values in (*own.items(), *columns[len(COLUMNS) :])]
    names, values = zip(earlier[0], *later, *earlier[1:], strict=True)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    # A spreadsheet would run a name that begins like a formula.
    writer.writerow(["episode", *("'" * (name.lstrip()[:1] in "=+-@") + name for name in names)])
    writer.writerows([0, *map(str, row)] for row in zip(*values, strict=True))
    return text.getvalue()
