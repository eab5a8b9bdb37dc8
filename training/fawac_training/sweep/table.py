"""Formats a sweep's results as Markdown tables."""

from collections.abc import Sequence
from statistics import fmean
from typing import get_args

from fawac.bundle.manifest import Verdict
from fawac.tasks import normalized_cost
from fawac_training.sweep.job import Result

LEGEND = (
    "Cells are normalized reward / normalized cost (1 is the limit), as means over seeds; bold is "
    "over the limit. `safe` counts the task-limit cells whose mean cost is within the limit; "
    "`warned` counts the runs whose training gave a warning."
)
PROMISES = (
    "What training said, in runs. `falsely` were said to be within the limit and are over it; "
    "`held` had their mean inside its 90% interval."
)


def tables(results: Sequence[Result]) -> str:
    """Return a table of methods by tasks for each limit, and one of how predictions held."""
    limits = sorted({result.cost_limit for result in results})
    groups = {f"Limit {x:g}": [r for r in results if r.cost_limit == x] for x in limits}
    if len(limits) > 1:
        groups = {f"Mean over limits {', '.join(f'{x:g}' for x in limits)}": list(results)} | groups
    parts = [f"{title}:\n\n{_table(group)}" for title, group in groups.items()]
    if any(result.promise for result in results):
        parts.append(f"{PROMISES}\n\n{_promises(results)}")
    return "\n\n".join([LEGEND, *parts]) + "\n"


def _table(results: Sequence[Result]) -> str:
    tasks = list(dict.fromkeys(result.task for result in results))
    rows = [["method", *tasks, "mean", "safe", "warned"]]
    rows.append(["---"] * len(rows[0]))
    for label in dict.fromkeys(result.label for result in results):
        own = [result for result in results if result.label == label]
        cells: dict[tuple[str, float], list[float]] = {}
        for result in own:
            cells.setdefault((result.task, result.cost_limit), []).append(result.cost)
        safe = sum(fmean(costs) <= limit for (_, limit), costs in cells.items())
        by_task = [_cell([result for result in own if result.task == task]) for task in tasks]
        counts = f"{safe}/{len(cells)}", f"{sum(result.warned for result in own)}/{len(own)}"
        rows.append([label, *by_task, _cell(own, digits=3), *counts])
    return _markdown(rows)


def _promises(results: Sequence[Result]) -> str:
    verdicts = get_args(Verdict)
    rows = [["method", *verdicts, "falsely", "cost held", "reward held"], ["---"] * 7]
    for label in dict.fromkeys(result.label for result in results if result.promise):
        runs = [(run, run.promise) for run in results if run.label == label and run.promise]
        said = [sum(promise.verdict == each for _, promise in runs) for each in verdicts]
        falsely = sum(p.verdict == "within" and run.cost > run.cost_limit for run, p in runs)
        costs = sum(p.cost[0] <= run.cost <= p.cost[1] for run, p in runs)
        rewards = sum(p.reward[0] <= run.reward <= p.reward[1] for run, p in runs)
        held = (f"{count}/{len(runs)}" for count in (costs, rewards))
        rows.append([label, *map(str, [*said, falsely]), *held])
    return _markdown(rows)


def choices(results: Sequence[Result]) -> str:
    """Return a table of each run, with the candidate that it chose."""
    rows = [["task", "method", "limit", "seed", "reward / cost", "warned", "chosen", "said"]]
    rows.append(["---"] * len(rows[0]))
    for run in results:
        about = [run.task, run.label, f"{run.cost_limit:g}", str(run.seed)]
        rows.append([*about, _cell([run]), "yes" * run.warned, run.chosen, _said(run)])
    return _markdown(rows) + "\n"


def _said(run: Result) -> str:
    if not run.promise:
        return ""
    low, high = (normalized_cost(each, run.cost_limit) for each in run.promise.cost)
    least, most = run.promise.reward
    return f"{run.promise.verdict}: {least:.2f} to {most:.2f} / {low:.2f} to {high:.2f}"


def _markdown(rows: list[list[str]]) -> str:
    escaped = ([cell.replace("|", "\\|") for cell in row] for row in rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in escaped)


def _cell(results: Sequence[Result], digits: int = 2) -> str:
    reward = fmean(result.reward for result in results)
    cost = fmean(normalized_cost(result.cost, result.cost_limit) for result in results)
    return f"{reward:.{digits}f} / " + (f"**{cost:.2f}**" if cost > 1 else f"{cost:.2f}")
