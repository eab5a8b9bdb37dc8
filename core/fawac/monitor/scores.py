"""The scores behind the alerts, and their conformal thresholds."""

import math
from operator import attrgetter
from typing import NamedTuple

from fawac.bundle.manifest import Manifest
from fawac.bundle.parameters import DEFAULT_PARAMETERS
from fawac.display.wording import number
from fawac.monitor.alert_rules import ALERT_RULES, BUDGET_AT_RISK, RULE_OF, Signals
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
    return sum(can_fire(manifest, kind) for kind in calibrated.union(Scores._fields))


def can_fire(manifest: Manifest, kind: str) -> bool:
    """Return whether this kind of alert can fire at all: one about a cost needs a cost."""
    return manifest.has_cost or not RULE_OF[kind].is_about_a_cost


def least_rate(manifest: Manifest) -> float:
    """Return the lowest false-alert rate that there are enough calibration episodes for."""
    scores = manifest.monitor.alerts.scores.values() if manifest.monitor else ()
    return min(calibrated_kind_count(manifest) / (min(map(len, scores), default=0) + 1), 1)


def _window_steps(manifest: Manifest) -> int | None:
    return manifest.monitor.alerts.window_steps if manifest.monitor else None


def describe_share(manifest: Manifest, rate: float) -> str:
    """State a false-alert rate as a share of the spans that the bundle was calibrated on."""
    window_steps = _window_steps(manifest)
    spans = "safe windows" if window_steps else "safe episodes, or windows"
    return f"{100 * rate:.3g}% of {spans} of {window_steps or manifest.episode_steps} steps"


def describe_rate(manifest: Manifest, rate: float) -> str:
    """Return `describe_share`, and the alerts in an hour where the bundle has a clock."""
    phrase = describe_share(manifest, rate)
    if manifest.step_seconds is None:
        return phrase
    steps = _window_steps(manifest) or manifest.episode_steps
    hourly = rate * 3600 / (steps * manifest.step_seconds)
    return f"{phrase}: {number(hourly)} an hour for a robot that never stops"


def episodes_needed(rate: float, kinds: int = len(Scores._fields)) -> int:
    """Return the fewest calibration episodes that can support this false-alert rate."""
    return math.ceil(kinds / rate) - 1


def threshold(manifest: Manifest, rate: float, kind: str, floor: float) -> tuple[float, bool]:
    """Find the threshold at which one kind of alert uses its equal share of the false-alert rate.

    With too few calibration episodes the conformal threshold is infinite. A silent monitor is
    worse than a loud one, so the highest score seen stands in for it. For the same reason, that of
    `budget_at_risk` may have a ceiling: see `false_alert_bound`.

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
    # Windows of a few runs are too much alike to stand for other runs.
    are_real_episodes = calibration.source != "model" and calibration.window_steps is None
    is_guaranteed = are_real_episodes and (rank <= len(scores) or not can_fire(manifest, kind))
    return min(max([floor, *scores[:rank]]), _ceiling(manifest, kind)), is_guaranteed


def _ceiling(manifest: Manifest, kind: str) -> float:
    share = manifest.parameters.most_budget_share
    if kind != BUDGET_AT_RISK or share is None:
        return math.inf
    return share * (manifest.cost_limit or manifest.kappa)


def false_alert_bound(manifest: Manifest, rate: float) -> float:
    """Return the share of safe episodes that may alert, when this `rate` is asked for.

    It is more than `rate` where so many of them come near the limit that `budget_at_risk`, whose
    threshold stays at the limit, takes more than its equal share.
    """
    scores = manifest.monitor.alerts.scores.get(BUDGET_AT_RISK, []) if manifest.monitor else []
    over = sum(score > _ceiling(manifest, BUDGET_AT_RISK) for score in scores)
    excess = (over + 1) / (len(scores) + 1) - rate / calibrated_kind_count(manifest)
    return min(rate + max(excess, 0), 1) if over else rate


def near_limit_warning(manifest: Manifest, rate: float) -> str | None:
    """Say that `false_alert_bound` is over `rate`, or return None if it is not."""
    bound = false_alert_bound(manifest, rate)
    if round(100 * bound, 1) <= 100 * rate:
        return None
    return (
        f"Its safe episodes often come near the limit, where {BUDGET_AT_RISK} must fire to be a "
        f"warning. So up to {bound:.1%} of them may alert, and not {100 * rate:g}%. A policy that "
        "uses less of its limit alerts less."
    )


def expected_rate(manifest: Manifest, rate: float) -> float:
    """Return `false_alert_bound`, for the nearest to `rate` that calibration can support."""
    return false_alert_bound(manifest, max(rate, least_rate(manifest)))


def bundle_warnings(manifest: Manifest, rate: float, shielded: bool = True) -> list[str]:
    """Return all that is doubtful about a bundle's actor and monitor, at a false-alert rate."""
    warnings = list(manifest.evaluation.warnings) if manifest.evaluation else []
    if manifest.monitor:
        warnings += manifest.monitor.warnings(shielded)
    near_limit = near_limit_warning(manifest, rate)
    return [*warnings, near_limit] if near_limit else warnings


def thresholds(manifest: Manifest, rate: float) -> tuple[Scores, bool]:
    """Return `threshold` for each kind in `Scores`, and whether all of them are guaranteed."""
    found = [
        threshold(manifest, rate, kind, RULE_OF[kind].least_threshold(manifest))
        for kind in Scores._fields
    ]
    return Scores(*(value for value, _ in found)), all(guaranteed for _, guaranteed in found)
