"""An experiment's report as tables, and as a page with the intervals over time."""

from dataclasses import dataclass

from fawac.display.wording import number, percent
from fawac_serving.experiments.statistics.analysis import Interval
from fawac_serving.experiments.statistics.verdict import Report

Table = list[list[str]]
WIDTH = 400
HEIGHT = 150


def _format_interval(interval: Interval | None) -> str:
    if interval is None:
        return "n/a"
    if interval.low is None:
        return f"{number(interval.mean)} (too few for an interval)"
    if interval.high is None:
        return f"{number(interval.mean)} (at least {number(interval.low)})"
    return f"{number(interval.mean)} ({number(interval.low)} to {number(interval.high)})"


def remarks_on(report: Report) -> list[str]:
    """What follows the verdict's sentence."""
    remarks = [*([report.forecast.sentence] if report.forecast else []), *report.notes]
    if report.reward_range:
        low, high = map(number, report.reward_range)
        remarks.append(
            f"An episode is taken to earn {low} to {high}, and to cost at most "
            f"{number(report.cost_bound)}. Rewards within {number(report.margin)} are a tie."
        )
    return remarks


def tables_of(report: Report) -> list[Table]:
    """Each table's first row is its header."""
    by_robot = report.experiment.unit == "robot"
    header = ["arm", *["robots"] * by_robot, "episodes", "abandoned", "reward", "cost", "limit"]
    arms = [[*header, "flagged", "safety"]] + [
        [
            arm.policy,
            *[str(arm.units)] * by_robot,
            str(arm.episodes),
            str(arm.abandoned),
            number(arm.reward),
            _format_interval(arm.cost),
            number(arm.cost_limit),
            percent(arm.infeasible_share),
            "stopped" if arm.policy in report.experiment.stopped else arm.safety,
        ]
        for arm in report.arms
    ]
    differences = [
        [
            f"{each.policy} minus {each.against}",
            _format_interval(each.reward),
            _format_interval(each.cost),
        ]
        for each in report.differences
    ]
    return [arms, [["difference", "reward", "cost"], *differences]] if differences else [arms]


@dataclass(frozen=True)
class Chart:
    """In SVG coordinates. `mark` is the height of the limit, or of no difference."""

    title: str
    band: str
    line: str
    mark: float
    mark_label: str
    low: float
    high: float
    episodes: int


def _chart(title: str, looks: list[tuple[int, Interval]], mark: float, label: str) -> Chart:
    bands = [(n, i.low, i.high) for n, i in looks if i.low is not None and i.high is not None]
    # Early intervals are huge; scaled to them, the late ones that matter would be a hairline.
    shown = [mark, *(i.mean for _, i in looks)]
    shown += [edge for _, *edges in bands[len(bands) // 4 :] for edge in edges]
    margin = (max(shown) - min(shown)) / 10 or 1.0
    low = min(shown) - margin
    high = max(shown) + margin
    last = looks[-1][0]

    def height(value: float) -> float:
        return HEIGHT * (high - min(max(value, low), high)) / (high - low)

    def path(points: list[tuple[int, float]]) -> str:
        return " ".join(f"{WIDTH * n / last:.1f},{height(value):.1f}" for n, value in points)

    band = [(n, top) for n, _, top in bands] + [(n, bottom) for n, bottom, _ in reversed(bands)]
    line = [(n, interval.mean) for n, interval in looks]
    return Chart(title, path(band), path(line), height(mark), label, low, high, last)


def html_of(report: Report) -> str:
    """Return the report's page, which needs no other file."""
    from fawac.display.pages import render

    series: dict[tuple[str, float, str], list[tuple[int, Interval]]] = {}
    for look in report.history:
        for arm in look.arms:
            if arm.cost:
                key = (f"Mean cost of {arm.policy}", arm.cost_limit, f"limit {arm.cost_limit:g}")
                series.setdefault(key, []).append((look.episodes, arm.cost))
        for each in look.differences:
            for name, interval in (("Reward", each.reward), ("Cost", each.cost)):
                key = (f"{name}: {each.policy} minus {each.against}", 0.0, "no difference")
                series.setdefault(key, []).append((look.episodes, interval))
    ordered = sorted(series.items(), key=lambda item: not item[0][0].startswith("Mean"))
    charts = [_chart(title, looks, mark, label) for (title, mark, label), looks in ordered]
    values = {"report": report, "remarks": remarks_on(report), "tables": tables_of(report)}
    return render(
        "fawac_serving", "experiment.html", charts=charts, width=WIDTH, height=HEIGHT, **values
    )
