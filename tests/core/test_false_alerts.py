"""The stated false-alert rate holds for each window of a run that never ends."""

import numpy as np
import pytest

from fawac.bundle import SHIPPED_BUNDLES, read_bundle
from fawac.bundle.manifest import AlertCalibration, Usual
from fawac.bundle.parameters import MonitorParameters
from fawac.bundle.runtime import ModelOutput
from fawac.monitor.safety import SafetyMonitor
from fawac.monitor.scores import false_alert_bound, near_limit_warning
from fawac.monitor.settings import MonitorSettings

LENGTH, LIMIT, RATE = 50, 20, 0.06
SHIPPED = read_bundle(SHIPPED_BUNDLES[0]).manifest


def manifest_with(peaks):
    alerts = AlertCalibration(source="episodes", scores={"budget_at_risk": peaks})
    update = {"alerts": alerts, "usual": Usual(cost=0.3, cost_value=1)}
    monitor = SHIPPED.monitor.model_copy(update=update)
    return SHIPPED.model_copy(update={"monitor": monitor, "episode_steps": LENGTH})


def drive(settings, costs):
    """Yields each step's budget score, and whether budget_at_risk fired at it."""
    monitor = SafetyMonitor(settings)
    for cost in costs:
        events = monitor.step(ModelOutput([], 1.0, 0, 0, []), shield=False).events
        fired = any(event.firing and event.kind == "budget_at_risk" for event in events)
        yield monitor.scores.budget_at_risk, fired
        monitor.totals.record(None, cost)


@pytest.mark.slow
def test_safe_windows_alert_no_more_often_than_safe_episodes():
    rng = np.random.default_rng(0)
    episodes, windows = (rng.exponential(0.3, (count, LENGTH)) for count in (1500, 2000))
    safe_episodes = episodes[episodes.sum(axis=1) <= LIMIT]
    uncalibrated = MonitorSettings.of(manifest_with([]))
    peaks = [max(drive(uncalibrated, costs.tolist()))[0] for costs in safe_episodes]

    settings = MonitorSettings.of(manifest_with(peaks), RATE)
    fired = np.array([fired for _, fired in drive(settings, windows.ravel().tolist())])
    alerted = fired.reshape(-1, LENGTH).any(axis=1)
    is_safe = windows.sum(axis=1) <= LIMIT
    share = RATE / 3  # Of the three kinds of alert that this bundle has.
    assert share / 3 < alerted[is_safe].mean() < share + 0.01
    assert alerted[~is_safe].mean() > 0.8


def near_its_limit(**parameters):
    """Of 199 safe episodes, 19 were forecast to pass the limit of 20."""
    manifest = read_bundle(SHIPPED_BUNDLES[0]).manifest
    scores = manifest.monitor.alerts.scores | {"budget_at_risk": [16.0] * 180 + [23.0] * 19}
    alerts = manifest.monitor.alerts.model_copy(update={"scores": scores})
    monitor = manifest.monitor.model_copy(update={"alerts": alerts})
    update = {"monitor": monitor, "monitor_parameters": MonitorParameters(**parameters)}
    return manifest.model_copy(update=update)


def test_the_budgets_threshold_stays_at_the_limit_and_the_stated_rate_allows_for_that():
    manifest = near_its_limit(most_budget_share=1)
    assert MonitorSettings.of(manifest).thresholds.budget_at_risk == 20
    assert false_alert_bound(manifest, 0.04) == pytest.approx(0.03 + 20 / 200)
    assert "up to 13.0% of them may alert, and not 4%" in near_limit_warning(manifest, 0.04)

    assert MonitorSettings.of(manifest, 0.5).thresholds.budget_at_risk == 16
    assert near_limit_warning(manifest, 0.5) is None


def test_a_released_bundle_keeps_its_threshold_and_its_rate():
    manifest = near_its_limit()
    assert MonitorSettings.of(manifest).thresholds.budget_at_risk == 23
    assert false_alert_bound(manifest, 0.04) == 0.04
