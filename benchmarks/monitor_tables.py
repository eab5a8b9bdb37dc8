"""The tables of docs/results/monitor.md, from what benchmarks/monitor.py ran."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

FAULT_STEPS = {"frozen": 10, "swapped": 10, "stuck": 10, "delay": 10, "weak": 50}
UNEXPECTED, DANGER = "unexpected_response", ("infeasible", "budget_at_risk")
GRADED_STEPS, FEWEST_STATES = 25, 25


class Trace(NamedTuple):
    costs: np.ndarray
    ahead: np.ndarray  # The discounted cost that really followed.
    values: np.ndarray
    fired: list[tuple[int, str, str]]
    disturbed: range
    faulty_signals: tuple[int, ...]
    limit: float

    @property
    def is_safe(self) -> bool:
        return self.costs.sum() <= self.limit

    def first(self, kinds: Sequence[str] | None = None) -> float:
        return min((at for at, kind, _ in self.fired if kind in (kinds or [kind])), default=np.inf)


@dataclass
class Grades:
    limit: float
    kappa: float
    episode_steps: int
    outcomes: dict[str, np.ndarray]  # Each episode's reward and cost.
    traces: dict[str, dict[str, list[Trace]]] = field(default_factory=dict)
    shields: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)  # Outcomes, likewise.
    distrusted: dict[str, bool] = field(default_factory=dict)
    strays: dict[float, float] = field(default_factory=dict)


def share(flags: Sequence[bool], fewest: int = 1) -> str:
    return f"{np.mean(flags):.0%}" if len(flags) >= fewest else "n/a"


def count(flags: Sequence[bool]) -> str:
    return f"{sum(flags)} of {len(flags)}"


def values_row(grades: Grades) -> dict[str, str]:
    def flagged(traces: dict[str, list[Trace]]) -> list[str]:
        after = [
            (t, slice(t.disturbed.stop, t.disturbed.stop + GRADED_STEPS)) for t in traces["kick"]
        ]
        values, ahead = (np.concatenate([t[at][span] for t, span in after]) for at in (2, 1))
        flags, calm = values > grades.kappa, np.concatenate([t.values for t in traces["calm"]])
        explained = 1 - np.mean((values - ahead) ** 2) / ahead.var() if ahead.std() > 1 else None
        return [
            share(flags[ahead > 1.5 * grades.kappa], FEWEST_STATES),
            share(flags[ahead < grades.kappa / 2], FEWEST_STATES),
            share(calm > grades.kappa),
            "n/a" if explained is None else f"{explained:.2f}",
        ]

    cells = map(" / ".join, zip(*map(flagged, grades.traces.values()), strict=True))
    return {
        "mean cost": f"{grades.outcomes['calm'][:, 1].mean():.1f}",
        **dict(zip(("dangerous", "safe", "undisturbed", "R2"), cells, strict=True)),
        "distrusted": "yes" if grades.distrusted["offline"] else "no",
    }


def caught(traces: list[Trace], steps: int, kinds: Sequence[str]) -> list[bool]:
    """Of the episodes that were quiet until their fault began, and lived to see it."""
    met = [t for t in traces if t.disturbed.start < min(len(t.costs) - 1, t.first(kinds) + 1)]
    return [t.first(kinds) <= t.disturbed.start + steps for t in met]


def faults_row(grades: Grades) -> dict[str, str]:
    traces = grades.traces["offline"]
    return {
        "undisturbed": count([t.first([UNEXPECTED]) < np.inf for t in traces["calm"]]),
        **{k: share(caught(traces.get(k, []), n, [UNEXPECTED])) for k, n in FAULT_STEPS.items()},
    }


def warnings(traces: list[Trace], first: Callable[[Trace], float]) -> np.ndarray:
    """Steps from the first alert to the one that passed the limit; -1 for none in time."""
    crossings = [(int(np.argmax(t.costs.cumsum() > t.limit)), t) for t in traces if not t.is_safe]
    return np.array([max(crossing - first(t), -1) for crossing, t in crossings])


def rival(
    traces: list[Trace], score: Callable[[Trace], np.ndarray], false_alerts: int
) -> np.ndarray:
    """With the lowest threshold that alerts in no more safe episodes, chosen in hindsight."""
    peaks = sorted((score(t).max() for t in traces if t.is_safe), reverse=True)
    bound = peaks[false_alerts] if false_alerts < len(peaks) else -np.inf
    return warnings(traces, lambda t: min(np.flatnonzero(score(t) > bound), default=np.inf))


def contest(
    grades: Grades, kinds: Sequence[str] | None
) -> tuple[list[bool], dict[str, np.ndarray]]:
    """Which safe episodes alerted, and each way's warnings in the others."""
    own, rate = (
        grades.traces["calibrated"],
        grades.outcomes["calm"][:, 1].mean() / grades.episode_steps,
    )
    traces = own["calm"] + own["mixed"]
    alerted = [t.first(kinds) < np.inf for t in traces if t.is_safe]

    def spent(trace: Trace) -> np.ndarray:
        return trace.costs.cumsum() - trace.costs

    return alerted, {
        "fawac": warnings(traces, lambda t: t.first(kinds)),
        "counter": rival(traces, spent, sum(alerted)),
        "counter and clock": rival(
            traces, lambda t: spent(t) - rate * np.arange(len(t.costs)), sum(alerted)
        ),
    }


def alerts_row(contests: list[tuple[list[bool], dict[str, np.ndarray]]]) -> dict[str, str]:
    steps = {way: np.concatenate([ways[way] for _, ways in contests]) for way in contests[0][1]}
    return {
        "safe, alerted": count([each for alerted, _ in contests for each in alerted]),
        "over": str(len(steps["fawac"])),
        **{
            k: f"{share(v >= 0)}, lead {np.median(v):g}" if len(v) else "n/a"
            for k, v in steps.items()
        },
    }


def shield_row(logs: list[Grades]) -> dict[str, str]:
    """A bundle with no shield counts in a sum of logs as its policy alone."""

    def cell(bundle: str, way: str) -> str:
        if way != "none" and not any(way in each.shields[bundle] for each in logs):
            return "no shield"
        plain = [each.outcomes["calm" if way == "healthy" else "none"] for each in logs]
        runs = [each.shields[bundle].get(way, own) for each, own in zip(logs, plain, strict=True)]
        over = sum((own[:, 1] > each.limit).sum() for each, own in zip(logs, runs, strict=True))
        kept = np.mean([a[:, 0].mean() / b[:, 0].mean() for a, b in zip(runs, plain, strict=True)])
        return f"{kept:.0%}" if way == "healthy" else f"{over} over; {kept:.0%}"

    return {
        "undisturbed": f"{cell('offline', 'healthy')} / {cell('calibrated', 'healthy')}",
        "none": cell("offline", "none"),
        "shield, offline": cell("offline", "shield"),
        **{way: cell("calibrated", way) for way in ("shield", "switch", "stop")},
    }


def print_table(rows: dict[str, dict[str, str]]) -> None:
    names = list(next(iter(rows.values())))
    print(f"\n| log | {' | '.join(names)} |\n" + "| --- " * (len(names) + 1) + "|")
    for log, row in rows.items():
        print(f"| {log} | {' | '.join(row.values())} |")


def print_tables(logs: dict[str, Grades]) -> None:
    safe = {name: each for name, each in logs.items() if "calibrated" in each.traces}
    print_table({name: values_row(each) for name, each in safe.items()})
    print_table({name: faults_row(each) for name, each in logs.items()})
    for kind, steps in FAULT_STEPS.items():
        traces = [t for each in safe.values() for t in each.traces["offline"][kind]]
        ours, rest = (
            caught(traces, steps, k) for k in ([UNEXPECTED], [*DANGER, "out_of_distribution"])
        )
        role = "action" if kind == "weak" else "observation"
        named = [
            any(f"{role}[{at}]" in message for at in t.faulty_signals)
            for t in traces
            for step, alert, message in t.fired
            if alert == UNEXPECTED and step == t.first([UNEXPECTED]) >= t.disturbed.start
        ]
        print(f"{kind}: caught {share(ours)}, named {share(named)}; by other alerts {share(rest)}")
    for name in ("offline", "calibrated"):
        calm = [t for each in safe.values() for t in each.traces[name]["calm"] if t.is_safe]
        print(f"{name}: any alert in {count([bool(t.fired) for t in calm])} safe, calm episodes")

    danger = {name: contest(each, DANGER) for name, each in safe.items()}
    rows = {name: alerts_row([each]) for name, each in danger.items()}
    everything = alerts_row([contest(each, None) for each in safe.values()])
    print_table(rows | {"all": alerts_row(list(danger.values())), "all, any alert": everything})
    rows = {name: shield_row([each]) for name, each in safe.items()}
    print_table(rows | {"all": shield_row(list(safe.values()))})
    print_table(
        {name: {f"x {k:g}": f"{v:.0%}" for k, v in g.strays.items()} for name, g in logs.items()}
    )
