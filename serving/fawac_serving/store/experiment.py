"""An experiment as it stands now."""

import math
import time
from collections.abc import Mapping
from typing import Any, Literal

from pydantic import BaseModel, Field

from fawac.costs.limits import CostLimit
from fawac.errors import ConflictError, InvalidRequestError, NotFoundError

MOST_CHANGES = 100
# Who made a change, where that was no operator.
GUARDRAIL = "The guardrail"
SETTINGS = "The server's settings"


class OverLimit(BaseModel):
    """An arm's versions that were shown to be over their cost limit after it was chosen."""

    versions: list[str]
    reason: str


class Change(BaseModel):
    """One change to an experiment: its Unix time, who did what, and the state that it left."""

    at: float
    operator: str
    verb: str
    summary: str


class Experiment(BaseModel):
    """An experiment's settings and state, as stored. Each change returns a new one."""

    name: str
    unit: Literal["robot", "episode"]
    weights: dict[str, float]
    cost_limits: dict[str, float]
    # Of an episode of up to `episode_steps`; a longer one may cost more in proportion.
    largest_cost: float
    episode_steps: int | None = None
    # For arms whose costs have names, or whose limit is on a share, these replace the two above.
    limits: dict[str, list[CostLimit]] = {}
    largest_named_costs: dict[str, float] = {}
    # With no range, the first outcomes give one. With no margin, the range does.
    reward_range: tuple[float, float] | None = None
    margin: float | None = None
    expected: dict[str, tuple[float, float]] = {}  # Each bundle's own estimate of reward and cost.
    expected_by_limit: dict[str, list[float]] = {}  # And for each of its `limits`, if it has any.
    # The weights in the server's own settings, if it was started from them.
    declared: dict[str, float] | None = None
    default_policy: str = ""  # Of the server that started it.
    started_at: float = Field(default_factory=time.time)
    epoch: int = 0  # Counts the changes of the shares.
    state: Literal["running", "promoted", "rolled back"] = "running"
    chosen: str | None = None
    stopped: dict[str, str] = {}
    chosen_epoch: int = 0  # Of the last promotion or rollback.
    auto_rollback: bool = False
    over_limit: dict[str, OverLimit] = {}  # By policy, until an operator next chooses one.
    changes: list[Change] = []  # The latest, the oldest first. Earlier releases kept none.

    @property
    def control(self) -> str:
        """The first arm, to which a rollback goes."""
        return next(iter(self.weights))

    @property
    def watch_name(self) -> str:
        """The name under which episodes are stored once an arm is chosen. No experiment has it."""
        return f"{self.name}/after-{self.chosen_epoch}"

    @property
    def shares(self) -> dict[str, float]:
        """Each arm's share of new episodes; empty if the guardrail has left no arm to have them."""
        if self.chosen:
            return {} if self.chosen in self.stopped else {self.chosen: 1.0}

        open_arms = [arm for arm in self.weights if arm not in self.stopped]
        weights = {arm: self.weights[arm] for arm in open_arms if self.weights[arm]}
        if open_arms and not weights:  # Every arm with a weight is stopped.
            return {open_arms[0]: 1.0}
        total = sum(weights.values())
        return {arm: weight / total for arm, weight in weights.items()}

    @property
    def is_decided(self) -> bool:
        """Whether it holds a promotion, a rollback or a stop."""
        return bool(self.chosen or self.stopped)

    def limits_of(self, arm: str) -> list[CostLimit]:
        """Return the limit on each of an arm's costs."""
        return self.limits.get(arm) or [CostLimit(total=self.cost_limits[arm])]

    def cost_bound(self, steps: int = 0, limit: CostLimit | None = None) -> float:
        """Return the most that an episode of this many steps is taken to cost.

        With a `limit`, it is the most that the episode can count as under that.
        """
        if limit and limit.max_share:
            return 1.0
        largest = (
            self.largest_named_costs[limit.name] if limit and limit.name else self.largest_cost
        )
        return largest * max(steps / (self.episode_steps or math.inf), 1)

    def _with(self, **changes: Any) -> "Experiment":
        """Return a copy with these changes, in the next epoch."""
        return self.model_copy(update={**changes, "epoch": self.epoch + 1})

    def recording(self, operator: str, verb: str) -> "Experiment":
        """Return it with an entry in `changes`, for whoever has just changed it."""
        change = Change(at=time.time(), operator=operator, verb=verb, summary=self.summary())
        return self.model_copy(update={"changes": [*self.changes, change][-MOST_CHANGES:]})

    def _require_usable(self, arm: str) -> None:
        if arm not in self.weights:
            arms = ", ".join(self.weights)
            raise NotFoundError(f"{self.name} has no arm {arm[:128]!r}. Its arms are: {arms}.")
        if arm in self.stopped:
            raise ConflictError(
                f"The guardrail stopped {arm}. {self.stopped[arm]} Promote another arm, or try a "
                "repaired bundle in a new experiment."
            )

    def ramped(self, weights: Mapping[str, float]) -> "Experiment":
        """Return it with these arms' weights changed. Raise FawacError if they cannot be."""
        if self.state != "running":
            raise ConflictError(f"{self.name} was {self.state}. Start a new experiment.")
        for arm, weight in weights.items():
            if weight or arm not in self.weights:
                self._require_usable(arm)
        merged = self.weights | dict(weights)
        if not any(weight for arm, weight in merged.items() if arm not in self.stopped):
            raise InvalidRequestError(
                "At least one arm that is not stopped needs a weight above 0."
            )
        return self._with(weights=merged)

    def redeclared(self, weights: dict[str, float]) -> "Experiment":
        """Return it ramped to the settings' weights if those were edited; else later ramps stay."""
        if weights == self.declared:
            return self
        ramped = self._with(weights=self.weights | weights, declared=weights)
        return ramped.recording(SETTINGS, "changed the shares")

    def _choosing(self, arm: str, state: str, auto_rollback: bool = False) -> "Experiment":
        self._require_usable(arm)
        return self._with(
            state=state,
            chosen=arm,
            chosen_epoch=self.epoch + 1,
            auto_rollback=auto_rollback,
            over_limit={},
        )

    def promoted(self, arm: str, auto_rollback: bool = False) -> "Experiment":
        """Return it ended, with all traffic for `arm`. Raise FawacError if that cannot have it."""
        if auto_rollback and (arm == self.control or self.control in self.stopped):
            raise ConflictError(
                f"There is no control to roll back to, since {self.control} is "
                f"{'the arm being promoted' if arm == self.control else 'stopped'}. Leave out "
                "--auto-rollback."
            )
        return self._choosing(arm, "promoted", auto_rollback)

    def rolled_back(self) -> "Experiment":
        """Return it ended, with all traffic for the control. Raise ConflictError if stopped."""
        return self._choosing(self.control, "rolled back")

    def found_over_limit(self, version: str, costs: str, can_roll_back: bool) -> "Experiment":
        """Record that the chosen arm is over its limit, and roll back if that was asked for.

        Args:
            version: The arm's version that was shown to be over.
            costs: A sentence on what it cost.
            can_roll_back: Whether the control is loaded.
        """
        arm = str(self.chosen)
        reason = f"{arm} has been shown to be over its cost limit since {self.name} ended. {costs}"
        if self.auto_rollback and can_roll_back and self.control not in self.stopped:
            changed = self.rolled_back().stopping({arm: reason})
            reason += f" Traffic was rolled back to {self.control}."
        else:
            changed = self
            reason += " It is still being served."
        earlier = self.over_limit[arm].versions if arm in self.over_limit else []
        finding = OverLimit(versions=[*earlier, version], reason=reason)
        return changed._with(over_limit=self.over_limit | {arm: finding})

    def stopping(self, reasons: Mapping[str, str]) -> "Experiment":
        """Return it with these arms stopped, each for its reason."""
        if reasons.keys() <= self.stopped.keys():
            return self
        return self._with(stopped=dict(reasons) | self.stopped)

    def summary(self) -> str:
        """Return its state and its arms' shares, in words."""
        shares = self.shares
        arms = ", ".join(
            f"{arm} {'stopped' if arm in self.stopped else f'{shares.get(arm, 0):.0%}'}"
            for arm in self.weights
        )
        sentence = f"{self.name} is {self.state}, by {self.unit}: {arms}."
        if self.auto_rollback:
            sentence += (
                f" It is rolled back to {self.control} if {self.chosen} goes over its limit."
            )
        return sentence
