"""The thresholds that a policy's steps are judged by, and the result for one step."""

import struct
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fawac.bundle.manifest import Manifest
from fawac.bundle.runtime import NOVELTY_BOUND
from fawac.monitor.alert_rules import ALERT_RULES, UNEXPECTED
from fawac.monitor.alert_rules import BAD_SIGNAL as BAD_SIGNAL
from fawac.monitor.alert_rules import BUDGET_SPENT as BUDGET_SPENT
from fawac.monitor.alert_rules import KINDS as KINDS
from fawac.monitor.scores import Scores, threshold, thresholds

DEFAULT_ALERT_RATE = 0.05

_FLOAT32 = struct.Struct("f")


def as_sent(value: float) -> float:
    """Round to float32, as the wire does, so that a robot and a server compare values alike."""
    rounded: float = _FLOAT32.unpack(_FLOAT32.pack(value))[0]
    return rounded


class Event(NamedTuple):
    """An alert fires or, if `firing` is false, resolves."""

    kind: str
    firing: bool
    message: str


class StepResult(NamedTuple):
    """One step's flags, and the alerts that fired or resolved at it."""

    feasible: bool
    out_of_distribution: bool
    shielded: bool
    events: Sequence[Event] = ()


class MonitorSettings(NamedTuple):
    """What follows from a bundle and a false-alert rate. All of a policy's episodes share it.

    Attributes:
        manifest: The bundle's.
        kappa: The bound on V_c, as the wire rounds it.
        threshold_of: Each kind of alert's threshold, under the bundle's own cost limit.
        rate_guaranteed: Whether calibration had enough real episodes for that rate.
    """

    manifest: Manifest
    kappa: float
    threshold_of: Mapping[str, float]
    rate_guaranteed: bool

    @classmethod
    def of(cls, manifest: Manifest, alert_rate: float = DEFAULT_ALERT_RATE) -> "MonitorSettings":
        """Work out the settings at which `alert_rate` of safe episodes raise an alert."""
        threshold_of = {}
        for rule in ALERT_RULES:
            value = rule.least_threshold(manifest)
            if rule.is_calibrated:
                value, _ = threshold(manifest, alert_rate, rule.kind, value)
            threshold_of[rule.kind] = value
        _, rate_guaranteed = thresholds(manifest, alert_rate)
        return cls(manifest, as_sent(manifest.kappa), threshold_of, rate_guaranteed)

    @property
    def thresholds(self) -> Scores:
        """The thresholds of the kinds that every bundle is calibrated for."""
        return Scores(*(self.threshold_of[kind] for kind in Scores._fields))

    @property
    def surprise_bound(self) -> float:
        """The threshold of `unexpected_response`."""
        return self.threshold_of[UNEXPECTED]

    def without_episode(self, cost_value: float, novelty: float, shield: bool) -> StepResult:
        """Flag a step that belongs to no episode, and so has no budget and no alerts."""
        feasible = cost_value <= self.kappa
        return StepResult(feasible, not novelty <= NOVELTY_BOUND, shield and not feasible)
