"""An episode's last steps, for showing what led to an alert and what came of it."""

import struct
from array import array
from collections import deque
from collections.abc import Sequence
from math import inf, nan
from typing import NamedTuple

from fawac.monitor.totals import EpisodeTotals

STEPS_BEFORE = 100
STEPS_AFTER = 50
MOST_NUMBERS = 8192  # Of long observations, fewer steps are kept.
# A row is these as little-endian float32, then the observation and the action. The reward and the
# cost are the previous step's, as a robot reports them. NaN is unknown.
COLUMNS = (
    *("step", "last_reward", "last_cost", "cost_so_far"),
    *("cost_value", "novelty", "surprise", "shielded"),
)
NAMED_COLUMNS = ("last_cost", "cost_so_far", "cost_value")  # They end a row, for each named cost.
NO_MODEL_OUTPUT = (nan, nan, nan, False)  # For a step that a fallback answered.


def row_width(observation_dim: int, action_dim: int, named_costs: int) -> int:
    """Return how many numbers a row has."""
    return len(COLUMNS) + observation_dim + action_dim + len(NAMED_COLUMNS) * named_costs


class Clip(NamedTuple):
    """The rows around the step at which an alert fired.

    Attributes:
        kind: The alert's.
        step: The one at which it fired.
        rows: One for each step, laid out as `COLUMNS` says.
        forecasts: The score of `budget_at_risk` at each of those steps. Earlier releases keep none.
    """

    kind: str
    step: int
    rows: bytes
    forecasts: Sequence[float] = ()


class BlackBox:
    """A ring of an episode's last steps.

    Args:
        observation_dim: The observation's length.
        action_dim: The action's length.
        named_costs: How many the policy has.
    """

    __slots__ = ("_after", "_forecasts", "_next", "_pack", "_rows", "due", "width")

    def __init__(self, observation_dim: int, action_dim: int, named_costs: int = 0) -> None:
        width = self.width = row_width(observation_dim, action_dim, named_costs)
        steps = max(3, min(STEPS_BEFORE + STEPS_AFTER, MOST_NUMBERS // width))
        self._after = steps * STEPS_AFTER // (STEPS_BEFORE + STEPS_AFTER)
        self._pack = struct.Struct(f"<{width}f").pack
        self._rows: deque[bytes] = deque(maxlen=steps)
        self._forecasts = array("f", [nan]) * steps  # A ring, whose oldest is at `_next`.
        self._next = 0
        self.due: dict[str, int] = {}  # The alerts that await later steps, and when each fired.

    def add(
        self,
        totals: EpisodeTotals,
        reward: float | None,
        cost: float | None,
        spent: float,
        model_columns: tuple[float, float, float, bool],
        observation: list[float],
        action: list[float],
        forecast: float = nan,
    ) -> None:
        """Add a step that has been counted.

        Args:
            totals: The episode's, with this step in them.
            reward: What the previous step earned, or None.
            cost: What the previous step cost, or None.
            spent: The cost that the limit bounds.
            model_columns: V_c, novelty, surprise, and whether the shield acted.
            observation: In the policy's order.
            action: The one that was answered, followed by the `NAMED_COLUMNS`.
            forecast: The score of `budget_at_risk`.
        """
        self._forecasts[self._next] = forecast
        self._next = (self._next + 1) % len(self._forecasts)
        reward = nan if reward is None else reward
        cost = nan if cost is None else cost
        spent = spent if totals.cost_reports or totals.steps == 1 else nan
        row = (totals.steps - 1, reward, cost, spent, *model_columns, *observation, *action)
        try:
            self._rows.append(self._pack(*row))
        except OverflowError:
            self._rows.append(self._pack(*(x if abs(x) < 3e38 else x * inf for x in row)))

    def mark(self, kind: str, step: int) -> Clip:
        """Return the steps that led up to an alert. `completed` later adds those that follow."""
        self.due[kind] = step
        return self._clip(kind, step)

    def completed(self, step: float) -> list[Clip]:
        """Return the clips whose later steps are all in by this step; every one, for infinity."""
        kinds = [kind for kind, fired in self.due.items() if step >= fired + self._after]
        return [self._clip(kind, self.due.pop(kind)) for kind in kinds]

    def _clip(self, kind: str, step: int) -> Clip:
        forecasts = self._forecasts[self._next :] + self._forecasts[: self._next]
        return Clip(kind, step, b"".join(self._rows), forecasts[len(forecasts) - len(self._rows) :])
