"""Lays out each policy's trends of cost, flags and alerts."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fawac.bundle.manifest import Manifest
from fawac.costs.limits import CostLimit
from fawac.display.svg import Scale
from fawac.display.wording import number, percent
from fawac_serving.store.sql.trend_store import HOUR, MINUTE, Totals, TrendStore


class Range(NamedTuple):
    """A stretch of time up to now, as a number of periods of some seconds."""

    period: int
    periods: int
    period_name: str


RANGES = {
    "hour": Range(MINUTE, 60, "minute"),
    "day": Range(HOUR, 24, "hour"),
    "week": Range(HOUR, 7 * 24, "hour"),
}


class Trend(NamedTuple):
    """One chart.

    Attributes:
        overall: Its figure over the whole range, as text.
        path: An SVG path, whose x counts periods.
        top: The label of its highest value. The lowest is 0.
        limit_y: The height of the limit's line, if there is one.
        limit: That line's label.
    """

    title: str
    overall: str
    path: str
    top: str
    limit_y: float | None
    limit: str


def ratio(totals: Totals, name: str, per: str) -> float | None:
    """Return one total for each of another, or None if there is none of that."""
    return totals.get(name, 0) / totals[per] if totals.get(per) else None


def measure(totals: Totals, limit: CostLimit) -> float | None:
    """Return what a limit bounds: the mean cost, or the share of episodes that were over."""
    return ratio(totals, f"{'over' if limit.max_share else 'cost'}:{limit.name}", "episodes")


def _trend(
    title: str,
    periods: list[Totals],
    figure: Callable[[Totals], float | None],
    show: Callable[[float | None], str],
    limit: float | None = None,
) -> Trend:
    values = np.array(list(map(figure, periods)), float)
    names = {name for totals in periods for name in totals}
    overall = figure({name: math.fsum(each.get(name, 0) for each in periods) for name in names})
    highest = Scale.around(values, [limit or 0]).high
    scale = Scale(0, highest or 1)
    return Trend(
        title,
        show(overall),
        scale.path(np.arange(len(values), dtype=float), values),
        show(highest) if highest else "",
        None if limit is None else scale.y(limit),
        "" if limit is None else show(limit),
    )


def _cost_trend(periods: list[Totals], limit: CostLimit) -> Trend:
    title = limit.quantity[0].upper() + limit.quantity[1:]
    return _trend(title, periods, lambda totals: measure(totals, limit), limit.format, limit.bound)


def trends_of(
    store: TrendStore, manifests: dict[str, Manifest], shown: Range
) -> dict[str, list[Trend]]:
    """Return each policy's charts. One that has served nothing in the range has none."""
    last = int(time.time() // shown.period)
    starts = [at * shown.period for at in range(last - shown.periods + 1, last + 1)]
    by_policy = store.by_period(shown.period, starts[0])

    def alerts(totals: Totals) -> float | None:
        return totals.get("alerts", 0) if totals else None

    found: dict[str, list[Trend]] = {name: [] for name in manifests}
    for name in manifests.keys() & by_policy.keys():
        periods = [by_policy[name].get(start, {}) for start in starts]
        limits = manifests[name].limits if manifests[name].has_cost else ()
        found[name] = [
            *(_cost_trend(periods, limit) for limit in limits),
            _trend("Steps flagged", periods, lambda x: ratio(x, "infeasible", "steps"), percent),
            _trend("Alerts", periods, alerts, number),
        ]
    return found
