"""The page of a replay: each log's signals with its alerts drawn on them, and the first close up.

A long log is drawn as the range of its values in each of a bounded number of buckets, so neither
the page nor the memory grows with it.
"""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fawac.arrays import Floats, Indices
from fawac.bundle.manifest import Manifest
from fawac.bundle.memory import signal_names
from fawac.display.pages import render
from fawac.display.plots import COLOURS, LIMIT_COLOUR, data_uri, figure
from fawac.display.wording import printable
from fawac.files import write_atomically
from fawac.monitor.alert_rules import KINDS, UNEXPECTED
from fawac.monitor.settings import MonitorSettings
from fawac.replay.result import Replay, ReplayedAlert
from fawac.replay.run import Trace

MOST_BUCKETS = 2000
MOST_DRAWN_LOGS = 12
MOST_CLOSE_UPS = 12
MOST_LISTED_ALERTS = 500
DRAWN_SIGNALS = 8
CLOSE_UP_SIGNALS = 4
CLOSE_UP_STEPS = 100  # On each side of an alert's first.
SCORES = ("V_c", "novelty", "surprise")  # They follow the signals, as in `Trace.scores`.
SHADES = ("#d55e00", "#cc79a7", "#e69f00", "#b3261e", "#555555", "#009e73")
SHADE_OF = {kind: SHADES[index % len(SHADES)] for index, kind in enumerate(KINDS)}


class _Ranges:
    """The least and the most of each column, in buckets of rows that double as the log goes on."""

    def __init__(self, columns: int) -> None:
        self.rows_per_bucket = 1
        self.low = np.full((MOST_BUCKETS, columns), np.nan)
        self.high = self.low.copy()

    def add(self, rows: Indices, values: Floats) -> None:
        while rows.max() // self.rows_per_bucket >= MOST_BUCKETS:
            self.rows_per_bucket *= 2
            for ends, merge in ((self.low, np.fmin), (self.high, np.fmax)):
                ends[: MOST_BUCKETS // 2] = merge(ends[::2], ends[1::2])
                ends[MOST_BUCKETS // 2 :] = np.nan
        np.fmin.at(self.low, rows // self.rows_per_bucket, values)
        np.fmax.at(self.high, rows // self.rows_per_bucket, values)

    def lines(self) -> tuple[Indices, Floats]:
        """Return rows and values that pass through both ends of each bucket's range."""
        rows = np.repeat(np.arange(MOST_BUCKETS) * self.rows_per_bucket, 2)
        values = np.stack([self.low, self.high], axis=1).reshape(len(rows), -1)
        is_used = ~np.isnan(values).all(axis=1)
        return rows[is_used], values[is_used]


@dataclass
class _DrawnLog:
    name: str
    ranges: _Ranges
    alerts: int = 0


class ReplayPage:
    """Gathers a replay's traces, and writes its page.

    Args:
        manifest: The bundle's.
        alert_rate: The replay's, for the thresholds that are drawn.
    """

    def __init__(self, manifest: Manifest, alert_rate: float) -> None:
        self._signals = signal_names(manifest)
        thresholds = MonitorSettings.of(manifest, alert_rate).threshold_of
        self._thresholds = {
            "surprise": thresholds[UNEXPECTED],
            "novelty": thresholds["out_of_distribution"],
        }
        if manifest.has_cost:
            self._thresholds["V_c"] = thresholds["infeasible"]
        self._logs: list[_DrawnLog] = []
        self._close_ups: list[tuple[ReplayedAlert, Indices, Floats]] = []

    def add(self, trace: Trace) -> None:
        """Take in a stretch of steps."""
        stretch = trace.stretch
        values = np.hstack([stretch.observations, stretch.actions, trace.scores])
        if not self._logs or self._logs[-1].name != stretch.source:
            self._keep_the_most_alerted()
            self._logs.append(_DrawnLog(stretch.source, _Ranges(values.shape[1])))
        self._logs[-1].ranges.add(stretch.rows, values)

        for alert in trace.alerts[: MOST_CLOSE_UPS - len(self._close_ups)]:
            at = int(np.argmax(stretch.rows == alert.first_step))
            near = slice(max(at - CLOSE_UP_STEPS, 0), at + CLOSE_UP_STEPS)
            self._close_ups.append((alert, stretch.rows[near].copy(), values[near].copy()))
        self._logs[-1].alerts += len(trace.alerts)

    def _keep_the_most_alerted(self) -> None:
        if len(self._logs) > MOST_DRAWN_LOGS:
            self._logs.remove(min(reversed(self._logs), key=lambda log: log.alerts))

    def write(self, path: Path, replay: Replay) -> None:
        """Write the page of a finished replay."""
        self._keep_the_most_alerted()
        alerts_of: dict[str, list[ReplayedAlert]] = {}
        for alert in replay.alerts:
            alerts_of.setdefault(alert.log, []).append(alert)

        overviews = []
        for log in sorted(self._logs, key=lambda log: -log.alerts):
            alerts = alerts_of.get(log.name, [])
            overviews.append((log.name, self._picture(*log.ranges.lines(), alerts, DRAWN_SIGNALS)))
        close_ups = [
            (alert, self._picture(rows, values, [alert], CLOSE_UP_SIGNALS))
            for alert, rows, values in self._close_ups
        ]
        page = render(
            "fawac",
            "replay.html",
            replay=replay,
            listed_alerts=replay.alerts[:MOST_LISTED_ALERTS],
            overviews=overviews,
            close_ups=close_ups,
        )
        write_atomically(path, page)

    def _picture(
        self, rows: Indices, values: Floats, alerts: list[ReplayedAlert], most: int
    ) -> str:
        """Draw the scores, and the signals that the alerts name most often, with those shaded."""
        blame = Counter(name for alert in alerts for name in alert.signals[:CLOSE_UP_SIGNALS])
        signals = sorted(self._signals, key=lambda name: -blame[name])[:most]
        panels = [(name, len(self._signals) + SCORES.index(name)) for name in self._thresholds]
        panels += [(name, self._signals.index(name)) for name in signals]

        drawn = figure(height=0.8 + 0.75 * len(panels))
        all_axes = drawn.subplots(len(panels), sharex=True)
        for axes, (name, column) in zip(all_axes, panels, strict=True):
            is_score = column >= len(self._signals)
            axes.plot(rows, values[:, column], lw=0.8, color="#1f2328" if is_score else COLOURS[0])
            axes.set_ylabel(printable(name)[-24:], rotation=0, ha="right", va="center")
            axes.tick_params(labelsize=8)
            if is_score:
                threshold = self._thresholds[name]
                axes.axhline(threshold, color=LIMIT_COLOUR, ls="--", lw=0.8)
                axes.set_ylim(0, min(axes.get_ylim()[1], 5 * threshold or 1))
            _shade(axes, alerts)
        all_axes[-1].set(
            xlabel="row of the log", xlim=(rows.min(), max(rows.max(), rows.min() + 1))
        )
        if alerts:
            drawn.legend(
                *all_axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3
            )
        return data_uri(drawn)


def _shade(axes: Any, alerts: list[ReplayedAlert]) -> None:
    for kind in dict.fromkeys(alert.kind for alert in alerts):
        spans = [(a.first_step, a.last_step - a.first_step) for a in alerts if a.kind == kind]
        transform = axes.get_xaxis_transform()
        # `lw` draws an edge, so that a brief alert shows in a long log.
        axes.broken_barh(
            spans, (0, 1), transform=transform, color=SHADE_OF[kind], alpha=0.18, lw=1, label=kind
        )
