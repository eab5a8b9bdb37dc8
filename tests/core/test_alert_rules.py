"""Each row of the table of alerts fires by its own signal, and is known to the rest."""

import pytest

from fawac.bundle import SHIPPED_BUNDLES, read_bundle
from fawac.monitor.alert_rules import ALERT_RULES, Signals
from fawac.monitor.scores import Scorer


@pytest.mark.parametrize("rule", ALERT_RULES, ids=lambda rule: rule.kind)
def test_a_score_is_its_own_signal_once_that_has_lasted_long_enough(rule):
    scorer = Scorer(sustained_steps=3)
    signals = Signals(0, 0, 0, 0, 0)._replace(**{rule.signal: 9})
    scores = [scorer.score(signals) for _ in range(3)]
    for steps, row in enumerate(scores, start=1):
        assert row == [
            9 * (each.signal == rule.signal and (steps == 3 or not each.is_sustained))
            for each in ALERT_RULES
        ]


def test_a_shipped_bundle_is_calibrated_for_the_kinds_that_share_the_rate():
    scores = read_bundle(SHIPPED_BUNDLES[0]).manifest.monitor.alerts.scores
    assert set(scores) == {rule.kind for rule in ALERT_RULES if rule.is_calibrated}
