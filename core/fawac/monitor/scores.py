"""The scores behind the alerts, and their conformal thresholds."""

import math
from operator import attrgetter
from typing import NamedTuple

from fawac.bundle.manifest import Manifest
from fawac.bundle.parameters import DEFAULT_PARAMETERS
from fawac.monitor.alert_rules import ALERT_RULES, RULE_OF, Signals
from fawac.monitor.alert_rules import UNEXPECTED as UNEXPECTED

_read_signals = attrgetter(*(rule.signal for rule in ALERT_RULES))
_SUSTAINED_ROWS = [index for index, rule in enumerate(ALERT_RULES) if rule.is_sustained]


class Scores(NamedTuple):
    """A score, or a threshold, for each kind of alert that every bundle is calibrated for.

    `unexpected_response` is not among them, since the first release's bundles have no surprise.
    """

    infeasible: float
    out_of_distribution: float
    budget_at_risk: float


class Scorer:
    """Turns one episode's signals into scores, remembering as many steps as the rules need.

    Args:
        sustained_steps: Steps over which a sustained rule takes its signal's least value.
    """

    __slots__ = ("_recent", "sustained_steps")

    def __init__(self, sustained_steps: int = DEFAULT_PARAMETERS.sustained_steps) -> None:
        self.sustained_steps = sustained_steps
        # Tuples, since a deque takes ten times the memory and a server holds thousands of these.
        self._recent = dict.fromkeys(_SUSTAINED_ROWS, (0.0,) * sustained_steps)

    def score(self, signals: Signals) -> list[float]:
        """Take in one step, and return a score for each row of `ALERT_RULES`."""
        scores = list(_read_signals(signals))
        for index, older in self._recent.items():
            recent = self._recent[index] = older[1:] + (scores[index],)  # noqa: RUF005  Quicker.
            scores[index] = min(recent)
        return scores


def has_response_model(manifest: Manifest) -> bool:
    """Return whether the bundle's graph gives a surprise."""
    return manifest.monitor is not None and UNEXPECTED in manifest.monitor.alerts.scores


def calibrated_kind_count(manifest: Manifest) -> int:
    """Return how many kinds of alert share the false-alert rate: those it was calibrated for."""
    calibrated = manifest.monitor.alerts.scores.keys() & RULE_OF if manifest.monitor else set()
    return len(calibrated.union(Scores._fields))


def episodes_needed(rate: float, kinds: int = len(Scores._fields)) -> int:
    """Return the fewest calibration episodes that can support this false-alert rate."""
    return math.ceil(kinds / rate) - 1


def threshold(manifest: Manifest, rate: float, kind: str, floor: float) -> tuple[float, bool]:
    """Find the threshold at which one kind of alert uses its equal share of the false-alert rate.

    With too few calibration episodes the conformal threshold is infinite. A silent monitor is
    worse than a loud one, so the highest score seen stands in for it.

    Args:
        manifest: Holds the highest score of each safe calibration episode.
        rate: The share of safe episodes that may raise an alert of any kind.
        kind: The alert's.
        floor: The threshold is at least this.

    Returns:
        The threshold, and whether the rate is guaranteed.
    """
    if manifest.monitor is None:
        return floor, False
    calibration = manifest.monitor.alerts
    scores = sorted(calibration.scores.get(kind, []))
    rank = math.ceil((len(scores) + 1) * (1 - rate / calibrated_kind_count(manifest)) - 1e-9)
    is_guaranteed = calibration.source != "model" and rank <= len(scores)
    return max([floor, *scores[:rank]]), is_guaranteed


def thresholds(manifest: Manifest, rate: float) -> tuple[Scores, bool]:
    """Return `threshold` for each kind in `Scores`, and whether all of them are guaranteed."""
    found = [
        threshold(manifest, rate, kind, RULE_OF[kind].least_threshold(manifest))
        for kind in Scores._fields
    ]
    return Scores(*(value for value, _ in found)), all(guaranteed for _, guaranteed in found)
