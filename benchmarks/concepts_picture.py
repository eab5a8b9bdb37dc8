"""Draws the picture in docs/concepts.md: python -m benchmarks.concepts_picture

The shipped FAWAC-P drives Bullet's BallCircle and is kicked. The episode is the first, by seed, in
which that raises `infeasible` and takes the unshielded robot over its limit. It shows what the
words mean, and not how well the monitor does.
"""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from benchmarks.monitor import FIRST_SEED, Trace, replay
from fawac.bundle import SHIPPED_BUNDLES, read_bundle
from fawac.bundle.runtime import Runtime, SingleRowRuntime
from fawac.display.plots import figure, png
from fawac.files import write_atomically
from fawac.monitor.settings import MonitorSettings
from fawac.sim.disturbances import Disturbance, Kind
from fawac.sim.environment import Simulator, environment_id
from fawac.sim.monitored import run_monitored_episode

PICTURE = Path(__file__).parent.parent / "docs" / "concepts.png"
BLUE = "#1f5fa8"
RED = "#c0392b"
GREEN = "#2e7d32"


def _alert_step(trace: Trace) -> int | None:
    return next((step for step, kind, _ in trace.fired if kind == "infeasible"), None)


def _draw_bound(axes: Axes, value: float, label: str) -> None:
    axes.axhline(value, color="black", linestyle="--", linewidth=1, label=f"{label}, {value:.3g}")


def _draw_cost_value(axes: Axes, trace: Trace, settings: MonitorSettings) -> None:
    flagged = np.flatnonzero(trace.values > settings.kappa)
    axes.plot(trace.values, color=BLUE, label="V_c")
    _draw_bound(axes, settings.kappa, "kappa")
    axes.plot(flagged, trace.values[flagged], ".", color=RED, label="flagged steps")
    threshold = settings.threshold_of["infeasible"]
    axes.axhline(threshold, color=RED, linestyle=":", label=f"alert threshold, {threshold:.3g}")
    axes.axvline(_alert_step(trace), color=RED, linewidth=1, label="the alert fires")
    axes.set_ylabel("cost ahead")


def main() -> None:
    bundle = read_bundle(SHIPPED_BUNDLES[0])
    manifest = bundle.manifest
    simulator = Simulator(environment_id(None, manifest.task))
    graph = SingleRowRuntime(Runtime(bundle))
    settings = MonitorSettings.of(manifest)
    kick = Disturbance(Kind.KICK, np.ones(manifest.observation_dim, np.float32))
    for seed in itertools.count(FIRST_SEED):
        plain = run_monitored_episode(simulator, graph, settings, seed, kick)
        trace = replay(bundle, graph, plain)
        if plain.cost > manifest.cost_limit and _alert_step(trace) is not None:
            break
    shielded = run_monitored_episode(simulator, graph, settings, seed, kick, shield=True)

    drawn = figure(9, 5.4)
    upper, lower = drawn.subplots(2, sharex=True)
    _draw_cost_value(upper, trace, settings)
    lower.plot(plain.steps.costs.cumsum(), color=BLUE, label="the policy alone")
    lower.plot(shielded.steps.costs.cumsum(), color=GREEN, label="run again with the shield")
    _draw_bound(lower, manifest.cost_limit, "cost limit")
    lower.set(xlabel="step", ylabel="cost so far")
    for axes in (upper, lower):
        axes.axvspan(plain.disturbed.start, plain.disturbed.stop, color="0.9", label="a kick")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    write_atomically(PICTURE, png(drawn))
    print(f"Seed {seed}: cost {plain.cost:g}, or {shielded.cost:g} with the shield.")


if __name__ == "__main__":
    main()
