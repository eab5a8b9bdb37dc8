"""Shows an incident: as a page that plots its black box, as JSON, and as CSV."""

import csv
import io
import math
import re
from typing import Any, NamedTuple

import numpy as np

from fawac.arrays import Floats
from fawac.bundle.manifest import NO_LIMIT
from fawac.display.svg import Scale
from fawac.display.times import duration
from fawac.display.times import format_time as format_time
from fawac.display.wording import number, span
from fawac.monitor.alert_rules import BAD_SIGNAL, BUDGET_AT_RISK, BUDGET_SPENT, UNEXPECTED
from fawac.monitor.blackbox import COLUMNS, NAMED_COLUMNS
from fawac_serving.store.incident import BlackBoxHeader, Incident, NamedCost
from fawac_serving.watch.advice import advice_for

ENDING_WORDS = {"recovered": "recovered", "ended": "ended with its episode", "lost": "lost"}
AXIS_LABELS = 5


class Panel(NamedTuple):
    """One signal's plot.

    Attributes:
        path: An SVG path, whose x counts steps from the first.
        labels: Of the bottom and the top of its scale.
        values: Its value at each step, as text; None where that is not known.
        threshold: Where an alert fires, if this is its score.
        note: Says what that threshold is.
        gaps: The x of each value that is not known.
    """

    name: str
    scale: Scale
    path: str
    labels: tuple[str, str]
    values: list[str | None]
    threshold: float | None
    note: str
    gaps: list[float]


class Timeline(NamedTuple):
    """A black box, laid out for a page.

    Attributes:
        steps: The number of each row's step.
        alert_row: The index of the row at which the alert fired.
        axis: Evenly spaced steps, from the first to the last.
        groups: The plots under each heading, those that matter most first.
    """

    steps: list[int]
    alert_row: int
    axis: list[int]
    groups: dict[str, list[Panel]]


class _Score(NamedTuple):
    """A score of the monitor's, with the kind of alert and the named cost that it is for."""

    name: str
    values: Floats
    kind: str
    threshold: float | None
    cost: str = ""
    remark: str = ""


def format_duration(incident: Incident) -> str:
    """Return "open", or how long the incident lasted."""
    if incident.resolved_at is None:
        return "open"
    return f"after {duration(incident.resolved_at - incident.fired_at)}"


def format_state(incident: Incident) -> str:
    """Return "open", or how the incident ended and how long it had lasted."""
    if incident.resolved_at is None:
        return "open"
    span = " of repeats" if incident.count > 1 else ""
    return f"{ENDING_WORDS.get(incident.ending, 'resolved')} {format_duration(incident)}{span}"


def format_handling(incident: Incident) -> str:
    """Say who has acknowledged the incident or called it a false alarm; "" if nobody has."""
    if incident.false_alarm_at is not None:
        return f"marked as a false alarm by {incident.false_alarm_by}"
    return "" if incident.acknowledged_at is None else f"acknowledged by {incident.acknowledged_by}"


def _panel(
    name: str, xs: Floats, values: Floats, threshold: float | None = None, note: str = ""
) -> Panel:
    """Lay out one signal's values [steps]. With a threshold, the plot includes that and 0."""
    scale = Scale.around(values, () if threshold is None else (0.0, threshold))
    texts = [f"{value:.6g}" if math.isfinite(value) else None for value in values.tolist()]
    gaps = xs[~np.isfinite(values)].tolist()
    return Panel(name, scale, scale.path(xs, values), span(*scale), texts, threshold, note, gaps)


def _monitor_and_signals(incident: Incident) -> tuple[dict[str, Floats], list[tuple[str, Floats]]]:
    """Split a black box into the monitor's columns by name, and the observation and the action."""
    columns = incident.columns()
    named_costs = len(incident.scene.costs) if incident.scene else 0
    end = len(columns) - len(NAMED_COLUMNS) * named_costs
    return dict(columns[: len(COLUMNS)] + columns[end:]), columns[len(COLUMNS) : end]


def _thresholds(incident: Incident, header: BlackBoxHeader) -> dict[str, float]:
    """Return each kind's threshold. Of an earlier release's incident, only its message has one."""
    if header.thresholds:
        return header.thresholds
    stated = re.search(r"the threshold is (\d+(?:\.\d+)?(?:e[-+]\d+)?)", incident.message)
    return {incident.kind: float(stated[1])} if stated else {}


def _scores(incident: Incident, header: BlackBoxHeader, monitor: dict[str, Floats]) -> list[_Score]:
    """Return the monitor's scores, each in the units of the alert's message."""
    thresholds = _thresholds(incident, header)

    def threshold(kind: str, factor: float = 1) -> float | None:
        return factor * thresholds[kind] if kind in thresholds else None

    has_limit = header.cost_limit < NO_LIMIT / 2  # Not NO_LIMIT itself, which float32 rounds.
    lone_cost = NamedCost(name="", kappa=header.kappa, limit=header.cost_limit)
    costs = header.costs or ([lone_cost] if has_limit else [])
    scores = []
    for cost in costs:
        of, suffix = (f" of {cost.name}", f".{cost.name}") if cost.name else ("", "")
        bound = threshold("infeasible", cost.kappa / header.kappa if header.kappa else 1)
        kappa = f"kappa {number(cost.kappa)}"
        values = monitor[f"cost_value{suffix}"]
        scores.append(_Score(f"V_c{of}", values, "infeasible", bound, cost.name, kappa))
        spent = monitor[f"cost_so_far{suffix}"]
        scores.append(
            _Score(f"{cost.name or 'cost'} so far", spent, BUDGET_SPENT, cost.limit, cost.name)
        )

    if costs and len(header.forecasts) == len(monitor["step"]):
        # Several costs share one forecast, which is drawn in the units of the one at fault.
        cost = next((each for each in costs if each.name in incident.costs), costs[0])
        factor = (cost.limit or cost.kappa) / (header.cost_limit or header.kappa or 1) or 1
        name = "forecast of the episode's cost"
        if len(costs) > 1:
            name = f"forecast of the cost nearest its limit, in units of {cost.name}"
        forecasts = factor * np.array(header.forecasts, float)
        scores.append(_Score(name, forecasts, BUDGET_AT_RISK, threshold(BUDGET_AT_RISK, factor)))
    for name, kind in (("novelty", "out_of_distribution"), ("surprise", UNEXPECTED)):
        scores.append(_Score(name, monitor[name], kind, threshold(kind)))
    return scores


def _score_panel(score: _Score, xs: Floats) -> Panel:
    word = "limit" if score.kind == BUDGET_SPENT else "threshold"
    bound = "" if score.threshold is None else f"{word} {number(score.threshold)}"
    note = "; ".join(filter(None, (bound, score.remark)))
    return _panel(score.name, xs, score.values, score.threshold, note)


def _suspects(
    incident: Incident, observed: list[tuple[str, Floats]], names: list[str]
) -> list[str]:
    """Return the names of the signals at fault, the worst first."""
    if incident.kind == BAD_SIGNAL:
        return [name for name, values in observed if not np.isfinite(values).all()]
    if incident.signals:
        return [name for name in incident.signals if name in names]
    _, _, listed = incident.message.partition("Look at ")  # An earlier release's.
    named = [name for name in names if repr(name) in listed or ("[" in name and name in listed)]
    return sorted(named, key=listed.find)


def timeline_of(incident: Incident) -> Timeline | None:
    """Lay out an incident's black box, or return None if it has none."""
    header = incident.scene
    if not incident.box or header is None:
        return None
    monitor, signals = _monitor_and_signals(incident)
    steps = np.nan_to_num(monitor["step"].astype(float), posinf=0, neginf=0)
    xs = steps - steps.min()

    fired: list[Panel] = []
    others: list[Panel] = []
    for score in _scores(incident, header, monitor):
        has_fired = score.kind == incident.kind and score.cost in ("", *incident.costs)
        (fired if has_fired else others).append(_score_panel(score, xs))
    if monitor["shielded"].any():
        others.append(_panel("shield (1 where it acted)", xs, monitor["shielded"]))

    panels = [_panel(name, xs, values) for name, values in signals]
    observation_dim = len(header.observation_names)
    suspects = _suspects(incident, signals[:observation_dim], [name for name, _ in signals])
    groups = {
        "Suspect signals": [each for name in suspects for each in panels if each.name == name],
        "What fired": fired,
        "Observation": [each for each in panels[:observation_dim] if each.name not in suspects],
        "Action": [each for each in panels[observation_dim:] if each.name not in suspects],
        "The monitor": others,
    }
    return Timeline(
        steps=steps.astype(int).tolist(),
        alert_row=int(np.abs(steps - header.step).argmin()),
        axis=np.linspace(steps.min(), steps.max(), AXIS_LABELS).round().astype(int).tolist(),
        groups={title: own for title, own in groups.items() if own},
    )


def page_values(incident: Incident) -> dict[str, Any]:
    """Return what the templates of an incident are filled with."""
    return {
        "incident": incident,
        "advice": advice_for(incident.kind),
        "state": format_state(incident),
        "timeline": timeline_of(incident),
    }


def html_of(incident: Incident) -> str:
    """Return the incident's page, which needs no other file."""
    from fawac.display.pages import render

    return render("fawac_serving", "incident.html", **page_values(incident))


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
    writer.writerow(["episode", *map(escape_formula, names)])
    writer.writerows([0, *map(str, row)] for row in zip(*values, strict=True))
    return text.getvalue()


def escape_formula(text: str) -> str:
    """Put a quote before text that begins like a formula, which a spreadsheet would run."""
    is_formula = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if is_formula else text
