"""The scores behind the alerts, and their conformal thresholds."""

import math
from typing import NamedTuple

from fawac.bundle.manifest import Manifest
from fawac.bundle.runtime import NOVELTY_BOUND

SUSTAINED_STEPS = 5
LOWEST_BUDGET_ALARM = 0.75  # Of the limit: a policy that never has cost may still have a little.


class Scores(NamedTuple):
    infeasible: float
    out_of_distribution: float
    budget_at_risk: float


def cost_ahead(manifest: Manifest, cost_value: float, step: int) -> float:
    """The undiscounted cost left in the episode, if V_c were spread evenly over its steps."""
    left, gamma = max(manifest.episode_steps - step, 1), manifest.gamma
    even = cost_value * left * (1 - gamma) / (1 - gamma**left)
    return min(even, left * manifest.largest_step_cost)


class Scorer:
    """Follows one episode. The first two scores are the least of the last few steps' values."""

    __slots__ = ("_cost_values", "_novelties")

    def __init__(self) -> None:
        # Tuples, since a deque takes ten times the memory and a server holds thousands of these.
        self._cost_values = self._novelties = (0.0,) * SUSTAINED_STEPS

    def score(
        self, cost_value: float, novelty: float, spent: float, ahead: float, limit: float
    ) -> Scores:
        self._cost_values = (*self._cost_values[1:], cost_value)
        self._novelties = (*self._novelties[1:], novelty)
        # Uncapped, an early spike of V_c in safe episodes lifts the budget's threshold so far over
        # the limit that its alert comes too late. A high V_c has an alert of its own.
        budget = spent + min(ahead, (1 - LOWEST_BUDGET_ALARM) * limit)
        return Scores(min(self._cost_values), min(self._novelties), budget)


def episodes_needed(rate: float) -> int:
    """The fewest calibration episodes that can support this false-alert rate."""
    return math.ceil(len(Scores._fields) / rate) - 1


def thresholds(manifest: Manifest, rate: float) -> tuple[Scores, bool]:
    """Thresholds that at most `rate` of safe episodes pass, and whether that is guaranteed.

    The rate is shared equally among the scores. With too few calibration episodes the conformal
    threshold is infinite; a silent monitor is worse than a loud one, so the highest score seen
    stands in for it.
    """
    floors = Scores(manifest.kappa, NOVELTY_BOUND, LOWEST_BUDGET_ALARM * manifest.cost_limit)
    if manifest.monitor is None:
        return floors, False
    calibration = manifest.monitor.alerts
    guaranteed = calibration.source != "model"
    chosen = []
    for kind, floor in floors._asdict().items():
        scores = sorted(calibration.scores.get(kind, []))
        rank = math.ceil((len(scores) + 1) * (1 - rate / len(floors)) - 1e-9)
        guaranteed &= rank <= len(scores)
        chosen.append(max([floor, *scores[:rank]]))
    return Scores(*chosen), guaranteed
