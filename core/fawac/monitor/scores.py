"""The scores behind the alerts, and their conformal thresholds."""

import math
from typing import NamedTuple

from fawac.bundle.manifest import Manifest
from fawac.bundle.runtime import NOVELTY_BOUND

UNEXPECTED = "unexpected_response"
SUSTAINED_STEPS = 5
LEAST_SURPRISE = 1.2
HEEDED_SHARE = 0.5  # V_c errs most where it is highest, and a bad sensor makes it leap.
LOWEST_BUDGET_ALARM = 0.75  # Of the limit: a policy that never has cost may still have a little.


class Scores(NamedTuple):
    infeasible: float
    out_of_distribution: float
    budget_at_risk: float


def cost_ahead(manifest: Manifest, cost_value: float, step: int) -> float:
    """The undiscounted cost left in the episode: the usual, and part of what V_c sees beyond it.

    A bundle that does not know the usual has V_c spread evenly over the steps.
    """
    left, gamma = max(manifest.episode_steps - step, 1), manifest.gamma
    if usual := manifest.monitor and manifest.monitor.usual:
        ahead = max(usual.cost * left + HEEDED_SHARE * (cost_value - usual.cost_value), 0)
    else:
        ahead = cost_value * left * (1 - gamma) / (1 - gamma**left)
    return min(ahead, left * manifest.largest_step_cost)


class Scorer:
    """Follows one episode. The first two scores are the least of the last few steps' values."""

    __slots__ = ("_cost_values", "_novelties")

    def __init__(self) -> None:
        # Tuples, since a deque takes ten times the memory and a server holds thousands of these.
        self._cost_values = self._novelties = (0.0,) * SUSTAINED_STEPS

    def score(
        self,
        cost_value: float,
        novelty: float,
        spent: float,
        ahead: float,
        limit: float | None,
    ) -> Scores:
        self._cost_values = (*self._cost_values[1:], cost_value)
        self._novelties = (*self._novelties[1:], novelty)
        # An even spread stretches each spike of V_c over the episode, so it is capped by `limit`.
        budget = spent + (ahead if limit is None else min(ahead, (1 - LOWEST_BUDGET_ALARM) * limit))
        return Scores(min(self._cost_values), min(self._novelties), budget)


def has_response_model(manifest: Manifest) -> bool:
    return manifest.monitor is not None and UNEXPECTED in manifest.monitor.alerts.scores


def alert_kinds(manifest: Manifest) -> int:
    """How many alerts share the rate. A bundle with no response model has one fewer."""
    return len(Scores._fields) + has_response_model(manifest)


def episodes_needed(rate: float, kinds: int = len(Scores._fields)) -> int:
    """The fewest calibration episodes that can support this false-alert rate."""
    return math.ceil(kinds / rate) - 1


def threshold(manifest: Manifest, rate: float, kind: str, floor: float) -> tuple[float, bool]:
    """One that this alert's equal share of `rate` of safe episodes pass, and if that is guaranteed.

    With too few calibration episodes the conformal threshold is infinite; a silent monitor is
    worse than a loud one, so the highest score seen stands in for it.
    """
    if manifest.monitor is None:
        return floor, False
    calibration = manifest.monitor.alerts
    scores = sorted(calibration.scores.get(kind, []))
    rank = math.ceil((len(scores) + 1) * (1 - rate / alert_kinds(manifest)) - 1e-9)
    return max([floor, *scores[:rank]]), calibration.source != "model" and rank <= len(scores)


def thresholds(manifest: Manifest, rate: float) -> tuple[Scores, bool]:
    floors = Scores(manifest.kappa, NOVELTY_BOUND, LOWEST_BUDGET_ALARM * manifest.cost_limit)
    found = [threshold(manifest, rate, *each) for each in floors._asdict().items()]
    return Scores(*(bound for bound, _ in found)), all(guaranteed for _, guaranteed in found)
