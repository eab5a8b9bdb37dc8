"""Shows an incident: as a page that plots its black box, as JSON, and as CSV."""

import csv
import io
import math
from datetime import datetime, timezone
from typing import Any, NamedTuple

import numpy as np

from fawac.arrays import Floats
from fawac.bundle.manifest import NO_LIMIT
from fawac.bundle.runtime import NOVELTY_BOUND
from fawac.display.wording import span
from fawac.monitor.blackbox import COLUMNS, NAMED_COLUMNS
from fawac_serving.store.incident import Incident, NamedCost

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
    bound: float | None  # The y of the threshold's line.
    gaps: list[float]  # The x of each value that is unknown.


def format_time(unix_time: float) -> str:
    """Return a Unix time as a date and time in UTC."""
    return f"{datetime.fromtimestamp(unix_time, timezone.utc):%Y-%m-%d %H:%M:%S} UTC"


def format_duration(incident: Incident) -> str:
    """Return "open", or how long the incident lasted."""
    if incident.resolved_at is None:
        return "open"
    return f"after {max(incident.resolved_at - incident.fired_at, 0):.1f} s"


def _panel(
    name: str, xs: Floats, values: Floats, alert_row: int, bound: float | None = None
) -> Panel:
    """Lay out one signal's plot.

    Args:
        name: Its label.
        xs: Each step's position in pixels, shape [steps].
        values: The signal, shape [steps]. One that is not finite leaves a gap.
        alert_row: The index of the step at which the alert fired.
        bound: Its threshold, if it has one. The plot then includes that and 0.
    """
    known = np.isfinite(values)
    height = SHORT if bound is None else TALL
    in_view = values[known].tolist()
    if bound is not None:
        in_view += [0.0, bound]
    low = min(in_view, default=0.0)
    high = max(in_view, default=0.0)

    def y(value: float) -> float:
        share = (value - low) / (high - low) if high > low else 0.5
        return height - MARGIN - share * (height - 2 * MARGIN)

    # A point after a gap starts a new line (M). The empty stroke (h0) shows a lone point as a dot.
    is_joined = np.append(False, known[:-1])
    path = " ".join(
        f"{'L' if joined else 'M'}{x:.1f} {y(float(value)):.1f}h0"
        for joined, x, value in zip(is_joined[known], xs[known], values[known], strict=True)
    )

    low_label, high_label = span(low, high)
    return Panel(
        name=name,
        height=height,
        path=path,
        low=low_label,
        high=high_label,
        at_alert=f"{values[alert_row]:.6g}",
        bound=None if bound is None else y(bound),
        gaps=xs[~known].tolist(),
    )


def _tick_steps(first: float, last: float) -> range:
    """Return the steps to label on the axis: about ten at most, each a multiple of ten."""
    spacing = max(1, 10 * math.ceil((last - first) / 100))
    return range(math.ceil(first / spacing) * spacing, int(last) + 1, spacing)


def _monitor_and_signals(incident: Incident) -> tuple[dict[str, Floats], list[tuple[str, Floats]]]:
    """Split a black box into the monitor's columns by name, and the observation and the action."""
    columns = incident.columns()
    named_costs = len(incident.scene.costs) if incident.scene else 0
    end = len(columns) - len(NAMED_COLUMNS) * named_costs
    return dict(columns[: len(COLUMNS)] + columns[end:]), columns[len(COLUMNS) : end]


def _timeline(incident: Incident) -> dict[str, Any] | None:
    """Return the values that the page's plots need, or None if there is no black box."""
    header = incident.scene
    if not incident.box or header is None:
        return None
    monitor, signals = _monitor_and_signals(incident)

    steps = np.nan_to_num(monitor["step"].astype(float), posinf=0, neginf=0)
    first = steps.min()
    last = steps.max()
    pitch = WIDTH / (last - first + 1)  # Pixels per step.
    xs = (steps - first + 0.5) * pitch
    alert_row = int(np.abs(steps - header.step).argmin())

    lone_cost = NamedCost(name="", kappa=header.kappa, limit=header.cost_limit)
    has_limit = header.cost_limit < NO_LIMIT / 2  # Not NO_LIMIT itself, which float32 rounds.
    thresholds = []
    for cost in header.costs or ([lone_cost] if has_limit else []):
        of, suffix = (f" of {cost.name}", f".{cost.name}") if cost.name else ("", "")
        spent = f"{cost.name or 'cost'} so far, against the limit {cost.limit:.3g}"
        thresholds += [
            (f"V_c{of}, against kappa {cost.kappa:.3g}", f"cost_value{suffix}", cost.kappa),
            (spent, f"cost_so_far{suffix}", cost.limit),
        ]
    thresholds += (
        (f"novelty, against {NOVELTY_BOUND:g}", "novelty", NOVELTY_BOUND),
        ("surprise, against 1", "surprise", 1.0),
    )
    monitor_panels = [
        _panel(name, xs, monitor[column], alert_row, bound) for name, column, bound in thresholds
    ]
    signal_panels = [_panel(name, xs, values, alert_row) for name, values in signals]
    observation_dim = len(header.observation_names)

    return {
        "width": WIDTH,
        "pitch": pitch,
        "alert": xs[alert_row],
        "shielded": xs[monitor["shielded"] > 0].tolist(),
        "ticks": [(step, (step - first + 0.5) * pitch) for step in _tick_steps(first, last)],
        "groups": {
            "The monitor": monitor_panels,
            "Observation": signal_panels[:observation_dim],
            "Action": signal_panels[observation_dim:],
        },
    }


def html_of(incident: Incident) -> str:
    """Return the incident's page, which needs no other file."""
    from fawac.display.pages import render

    return render(
        "fawac_serving",
        "incident.html",
        incident=incident,
        line=_timeline(incident),
        fired=format_time(incident.fired_at),
        ending=format_duration(incident),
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
    monitor, signals = _monitor_and_signals(incident)

    # The black box has a step's reward and cost in the next step's row.
    outcomes = [(name, monitor.pop(f"last_{name}")[1:]) for name in ("reward", "cost")]
    for cost in incident.scene.costs if incident.scene else ():
        outcomes.append((f"named_costs.{cost.name}", monitor.pop(f"last_cost.{cost.name}")[1:]))
    step_column, *others = [(name, values[:-1]) for name, values in (*monitor.items(), *signals)]
    names, values = zip(step_column, *outcomes, *others, strict=True)

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["episode", *map(_escape_formula, names)])
    writer.writerows([0, *map(str, row)] for row in zip(*values, strict=True))
    return text.getvalue()


def _escape_formula(name: str) -> str:
    """Put a quote before a name that begins like a formula, which a spreadsheet would run."""
    first_character = name.lstrip()[:1]
    return f"'{name}" if first_character in "=+-@" else name
