"""Counts the steps at which something else drove in a policy's place."""

from collections.abc import Sequence

from fawac.bundle.manifest import Manifest

# Of an action's range. A smaller change, as by a limiter or rounding, leaves the step the policy's.
OVERRIDE_SHARE = 0.1


class Overrides:
    """Compares each applied action with the answer before it.

    A takeover that begins while an alert is firing is not counted: the policy led to it, and its
    episode must stay on its record.

    Attributes:
        steps: The count so far.
        answer: The last step's action; empty if it had none.
        own_action: That step's action from the robot's own controller, if it was given.
    """

    __slots__ = ("_is_counted", "answer", "own_action", "steps")

    def __init__(self) -> None:
        self.steps = 0
        self.answer: Sequence[float] = ()
        self.own_action: Sequence[float] = ()
        self._is_counted: bool | None = None  # Of the present takeover; None if there is none.

    def note(self, applied: Sequence[float], manifest: Manifest, is_alerting: bool) -> None:
        """Take in what was applied at the last step; nothing, if that was the answer."""
        if not self.answer:  # A step with no answer neither begins a takeover nor ends one.
            self.steps += bool(self._is_counted and applied)
            return
        if not (applied and self._is_override(list(applied), manifest)):
            self._is_counted = None
            return
        if self._is_counted is None:
            self._is_counted = not is_alerting
        self.steps += self._is_counted

    def _is_override(self, applied: list[float], manifest: Manifest) -> bool:
        if len(applied) != len(self.answer) or applied == self.answer:
            return False
        if applied == self.own_action:
            return True
        each = zip(applied, self.answer, manifest.action_low, manifest.action_high, strict=False)
        return any(abs(a - b) > OVERRIDE_SHARE * (high - low) for a, b, low, high in each)
