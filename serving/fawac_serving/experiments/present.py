"""Shows an experiment's report as tables, and as a page with the intervals over time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fawac.costs.limits import CostLimit
from fawac.display.svg import HEIGHT
from fawac.display.wording import number, percent
from fawac_serving.experiments.statistics.analysis import Interval
from fawac_serving.experiments.statistics.verdict import Report

Table = list[list[str]]
Series = list[tuple[int, Interval]]  # An interval after each of several numbers of episodes.

WIDTH = 400  # Of a chart, in its own units.
LONG_FORECAST_EPISODES = 5000


def _format_interval(interval: Interval | None, show: Callable[[float], str] = number) -> str:
    if interval is None:
        return "n/a"
    if interval.low is None:
        return f"{show(interval.mean)} (too few for an interval)"
    if interval.high is None:
        return f"{show(interval.mean)} (at least {show(interval.low)})"
    return f"{show(interval.mean)} ({show(interval.low)} to {show(interval.high)})"


def remarks_on(report: Report) -> list[str]:
    """Return the sentences that follow the verdict: the forecast, the notes and the assumptions."""
    remarks = [report.forecast.sentence] if report.forecast else []
    is_slow = report.forecast and (report.forecast.episodes or 0) > LONG_FORECAST_EPISODES
    if is_slow and any(arm.safety == "not decided" for arm in report.arms):
        remarks.append(
            "An arm is shown to be within a limit sooner if it is trained under a lower one, or if "
            "the experiment is started with a true --largest-cost."
        )
    remarks += report.notes
    if report.reward_range:
        low, high = map(number, report.reward_range)
        remarks.append(
            f"An episode is taken to earn {low} to {high}, and to cost at most "
            f"{number(report.cost_bound)}. Rewards within {number(report.margin)} are a tie."
        )
    return remarks


def tables_of(report: Report) -> list[Table]:
    """Return the table of arms, and that of differences if there are any. Each has a header row."""
    tables = [_arms_table(report)]
    if report.differences:
        tables.append(_differences_table(report))
    return tables


def _arms_table(report: Report) -> Table:
    table = [
        ["arm", "robots", "episodes", "abandoned", "reward", "cost", "limit", "flagged", "safety"]
    ]
    for arm in report.arms:
        counts = [arm.policy, str(arm.units), str(arm.episodes), str(arm.abandoned)]
        shared = [*counts, number(arm.reward)]
        flagged = percent(arm.infeasible_share)
        for each in arm.figures:  # A row for each limit, with the arm's own cells in the first.
            cost = _format_interval(each.interval, each.limit.format)
            is_plain = not (each.limit.name or each.limit.max_share)
            limit = number(each.limit.total) if is_plain else str(each.limit)
            is_stopped = arm.policy in report.experiment.stopped and each.safety == arm.safety
            table.append([*shared, cost, limit, flagged, "stopped" if is_stopped else each.safety])
            shared = [""] * len(shared)
            flagged = ""

    if report.experiment.unit != "robot":
        robots_column = table[0].index("robots")
        for row in table:
            del row[robots_column]
    return table


def _differences_table(report: Report) -> Table:
    has_names = bool(report.experiment.largest_named_costs)
    table = [["difference", "reward", "sum of costs" if has_names else "cost"]]
    for each in report.differences:
        name = f"{each.policy} minus {each.against}"
        table.append([name, _format_interval(each.reward), _format_interval(each.cost)])
    return table


@dataclass(frozen=True)
class Chart:
    """The plot of one interval over time.

    Attributes:
        title: What the interval is on.
        band: The SVG points of the polygon between the interval's ends.
        line: The SVG points of the mean.
        mark: The SVG height of the reference line: the limit, or no difference.
        mark_label: That line's label.
        low: The value at the bottom of the plot.
        high: The value at its top.
        episodes: The number of episodes at its right edge.
    """

    title: str
    band: str
    line: str
    mark: float
    mark_label: str
    low: float
    high: float
    episodes: int


def _chart(title: str, series: Series, mark: float, label: str) -> Chart:
    """Lay out a chart, with a reference line at the value `mark`."""
    means = []
    lows = []
    highs = []
    for episodes, interval in series:
        means.append((episodes, interval.mean))
        if interval.low is not None and interval.high is not None:
            lows.append((episodes, interval.low))
            highs.append((episodes, interval.high))

    # Early intervals are huge; scaled to them, the late ones that matter would be a hairline.
    first_quarter = len(lows) // 4
    in_view = [*means, *lows[first_quarter:], *highs[first_quarter:]]
    values = [mark, *(value for _, value in in_view)]
    margin = (max(values) - min(values)) / 10 or 1.0
    low = min(values) - margin
    high = max(values) + margin
    last_episodes, _ = series[-1]

    def height(value: float) -> float:
        clipped = min(max(value, low), high)
        return HEIGHT * (high - clipped) / (high - low)

    def path(points: list[tuple[int, float]]) -> str:
        return " ".join(
            f"{WIDTH * episodes / last_episodes:.1f},{height(value):.1f}"
            for episodes, value in points
        )

    band = path([*highs, *reversed(lows)])
    return Chart(title, band, path(means), height(mark), label, low, high, last_episodes)


def _title(policy: str, limit: CostLimit) -> str:
    if limit.max_share:
        return f"Share of {policy}'s episodes with {limit.violation}"
    return f"Mean {limit.label} of {policy}"


def _charts(report: Report) -> list[Chart]:
    """Return a chart of each arm's cost, and then one of each difference."""
    costs: dict[tuple[str, CostLimit], Series] = {}  # By arm and limit.
    differences: dict[str, Series] = {}  # By title.
    for interim in report.history:
        for arm in interim.arms:
            for figures in arm.figures:
                if figures.interval:
                    series = costs.setdefault((arm.policy, figures.limit), [])
                    series.append((interim.episodes, figures.interval))
        for each in interim.differences:
            for name, interval in (("Reward", each.reward), ("Cost", each.cost)):
                title = f"{name}: {each.policy} minus {each.against}"
                differences.setdefault(title, []).append((interim.episodes, interval))

    charts = [
        _chart(_title(policy, limit), series, limit.bound, f"limit {limit.bound:g}")
        for (policy, limit), series in costs.items()
    ]
    charts += [_chart(title, series, 0.0, "no difference") for title, series in differences.items()]
    return charts


def page_values(report: Report) -> dict[str, Any]:
    """Return what the templates of a report are filled with."""
    return {
        "report": report,
        "remarks": remarks_on(report),
        "tables": tables_of(report),
        "charts": _charts(report),
        "width": WIDTH,
    }


def html_of(report: Report) -> str:
    """Return the report's page, which needs no other file."""
    from fawac.display.pages import render

    return render("fawac_serving", "experiment.html", **page_values(report))
