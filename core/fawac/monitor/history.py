"""The cost of a run's latest steps, for plants that never stop."""

from array import array
from bisect import bisect_right

MOST_MARKS = 1024  # In a longer window, cost is placed only to the nearest few steps.


class CostHistory:
    """The total cost against the step, as a line through the points where it changed.

    The cost of steps that were not seen is thereby spread evenly over them.
    """

    __slots__ = ("_step", "_steps", "_totals", "length")

    def __init__(self, length: int) -> None:
        self.length = length
        self._step = 0
        self._steps = array("d", [0])
        self._totals = array("d", [0])

    def note(self, step: int, total: float) -> None:
        """Record that `total` is the cost of all the steps before this `step`."""
        steps = self._steps
        totals = self._totals
        last = self._step
        self._step = step
        if total == totals[-1] and step >= steps[-1]:
            return
        if step <= steps[-1]:  # A step that is sent again, or a count that began anew.
            kept = bisect_right(steps, step - 1)
            del steps[kept:], totals[kept:]
        elif steps[-1] < last < step:
            self._mark(last, totals[-1])
        self._mark(step, total)
        if len(steps) > 2 * min(self.length, MOST_MARKS) + 2:
            old = max(bisect_right(steps, step - self.length) - 1, 0)
            del steps[:old], totals[:old]

    def _mark(self, step: int, total: float) -> None:
        steps = self._steps
        totals = self._totals
        if len(steps) > 1 and step - steps[-2] <= self.length / MOST_MARKS:
            del steps[-1], totals[-1]
        steps.append(step)
        totals.append(total)

    def latest(self, count: float) -> float:
        """Return the cost of the `count` steps before the last noted; at most `length` of them."""
        steps = self._steps
        totals = self._totals
        since = self._step - count
        if since <= 0:
            return totals[-1]
        at = bisect_right(steps, since)
        if at == len(steps):
            return 0.0
        if at == 0:
            return totals[-1]
        share = (since - steps[at - 1]) / (steps[at] - steps[at - 1])
        return max(totals[-1] - totals[at - 1] - share * (totals[at] - totals[at - 1]), 0.0)
