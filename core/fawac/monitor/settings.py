"""What a policy's steps are judged by, and what can be said of one."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from fawac.bundle.manifest import Manifest
from fawac.bundle.runtime import NOVELTY_BOUND
from fawac.monitor.scores import LEAST_SURPRISE, UNEXPECTED, Scores, threshold, thresholds

DEFAULT_ALERT_RATE = 0.05
BUDGET_SPENT, BAD_SIGNAL = "budget_spent", "bad_signal"
KINDS = (*Scores._fields, UNEXPECTED, BUDGET_SPENT, BAD_SIGNAL)

_FLOAT32 = struct.Struct("f")


def as_sent(value: float) -> float:
    """Rounded as the wire rounds it, so that a robot and a server draw every line alike."""
    rounded: float = _FLOAT32.unpack(_FLOAT32.pack(value))[0]
    return rounded


class Event(NamedTuple):
    """An alert fires or resolves."""

    kind: str
    firing: bool
    message: str


class StepResult(NamedTuple):
    feasible: bool
    out_of_distribution: bool
    shielded: bool
    events: Sequence[Event] = ()


class MonitorSettings(NamedTuple):
    manifest: Manifest
    kappa: float
    thresholds: Scores
    rate_guaranteed: bool
    surprise_bound: float

    @classmethod
    def of(cls, manifest: Manifest, alert_rate: float = DEFAULT_ALERT_RATE) -> "MonitorSettings":
        surprise, _ = threshold(manifest, alert_rate, UNEXPECTED, LEAST_SURPRISE)
        return cls(manifest, as_sent(manifest.kappa), *thresholds(manifest, alert_rate), surprise)

    def without_episode(self, cost_value: float, novelty: float, shield: bool) -> StepResult:
        """For a step of no episode, which has no budget and no alerts."""
        feasible = cost_value <= self.kappa
        return StepResult(feasible, not novelty <= NOVELTY_BOUND, shield and not feasible)
