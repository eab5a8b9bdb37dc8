"""The thresholds that a policy's steps are judged by, and the result for one step."""

import struct
from collections.abc import Mapping, Sequence
from operator import le
from typing import NamedTuple

from fawac.bundle.manifest import CostRecord, Manifest
from fawac.bundle.runtime import NOVELTY_BOUND, ModelOutput
from fawac.errors import ConflictError, InvalidRequestError
from fawac.monitor.alert_rules import ALERT_RULES, UNEXPECTED
from fawac.monitor.alert_rules import BAD_SIGNAL as BAD_SIGNAL
from fawac.monitor.alert_rules import BUDGET_SPENT as BUDGET_SPENT
from fawac.monitor.alert_rules import KINDS as KINDS
from fawac.monitor.faults import observation_fault
from fawac.monitor.scores import Scores, threshold, thresholds
from fawac.names import in_order, listed

DEFAULT_ALERT_RATE = 0.05

_FLOAT32 = struct.Struct("f")


def as_sent(value: float) -> float:
    """Round to float32, as the wire does, so that a robot and a server compare values alike."""
    rounded: float = _FLOAT32.unpack(_FLOAT32.pack(value))[0]
    return rounded


class Peak(NamedTuple):
    """The step at which an alert's score has been highest, since it fired.

    Attributes:
        score: At that step.
        threshold: The one that the score passed.
        message: The alert's, with that step's figures.
        signals: The names of the signals at fault, the worst first.
        costs: The named costs that were over the threshold.
    """

    score: float
    threshold: float
    message: str
    signals: Sequence[str] = ()
    costs: Sequence[str] = ()

    @property
    def severity(self) -> float:
        """The score as a multiple of its threshold, if that is not 0."""
        return self.score / (self.threshold or 1)


class Event(NamedTuple):
    """An alert fires or, if `firing` is false, resolves."""

    kind: str
    firing: bool
    message: str
    peak: Peak | None = None


class StepResult(NamedTuple):
    """One step's flags, and the alerts that fired or resolved at it."""

    feasible: bool
    out_of_distribution: bool
    shielded: bool
    events: Sequence[Event] = ()


class CostValue(NamedTuple):
    """The V_c of one named cost at a step, and the bound on it."""

    value: float
    kappa: float

    @property
    def feasible(self) -> bool:
        """Whether `value <= kappa`."""
        return self.value <= self.kappa


def nearest_to_kappa(costs: Mapping[str, CostValue]) -> str:
    """Return the name of the cost whose V_c is the largest share of its kappa; "" with none."""

    def nearness(name: str) -> tuple[bool, float]:
        value, kappa = costs[name]
        return not value <= kappa, value / kappa if kappa else 1.0

    return max(costs, key=nearness, default="")


class MonitorSettings(NamedTuple):
    """What follows from a bundle and a false-alert rate. All of a policy's episodes share it.

    Attributes:
        manifest: The bundle's.
        kappa: The bound on V_c, as the wire rounds it.
        threshold_of: Each kind of alert's threshold, under the bundle's own cost limit.
        rate_guaranteed: Whether calibration had enough real episodes for that rate.
        costs: The manifest's `all_costs`.
        kappa_of: Each named cost's kappa, as the wire rounds it. It is empty if there is no name.
        has_actor: The manifest's, which is slower to read.
    """

    manifest: Manifest
    kappa: float
    threshold_of: Mapping[str, float]
    rate_guaranteed: bool
    costs: Sequence[CostRecord]
    kappa_of: Mapping[str, float]
    has_actor: bool = True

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
        costs = manifest.all_costs
        kappa_of = {cost.limit.name: as_sent(cost.kappa) for cost in costs if cost.limit.name}
        kappa = as_sent(manifest.kappa)
        return cls(
            manifest, kappa, threshold_of, rate_guaranteed, costs, kappa_of, manifest.has_actor
        )

    @property
    def thresholds(self) -> Scores:
        """The thresholds of the kinds that every bundle is calibrated for."""
        return Scores(*(self.threshold_of[kind] for kind in Scores._fields))

    @property
    def surprise_bound(self) -> float:
        """The threshold of `unexpected_response`."""
        return self.threshold_of[UNEXPECTED]

    def named_values(self, output: ModelOutput) -> dict[str, CostValue]:
        """Return each named cost's V_c in the graph's output, with its kappa."""
        values = output.cost_values or [output.cost_value]
        return dict(zip(self.kappa_of, map(CostValue, values, self.kappa_of.values()), strict=True))

    def is_feasible(self, cost_value: float, cost_values: Sequence[float] = ()) -> bool:
        """Return whether each V_c is at most its kappa. The arguments are a `ModelOutput`'s."""
        if cost_values:
            return all(map(le, cost_values, self.kappa_of.values()))
        return cost_value <= self.kappa

    def without_episode(
        self, cost_value: float, novelty: float, shield: bool, cost_values: Sequence[float] = ()
    ) -> StepResult:
        """Flag a step that belongs to no episode, and so has no budget and no alerts."""
        feasible = self.is_feasible(cost_value, cost_values)
        shielded = shield and not feasible and self.manifest.has_shield
        return StepResult(feasible, not novelty <= NOVELTY_BOUND, shielded)

    def require_names(self, named_costs: Mapping[str, float] | None, policy: str) -> None:
        """Raise InvalidRequestError if a step's reported cost lacks one that the policy names."""
        if missing := [name for name in self.kappa_of if name not in (named_costs or ())]:
            raise InvalidRequestError(
                f"{policy} has a limit on each of {listed(self.kappa_of)}, and got no "
                f"{listed(missing)}. Give the cost as a mapping with each of those names."
            )

    def checked_own_action(
        self, given: list[float] | Mapping[str, float], policy: str, is_arm: bool
    ) -> list[float]:
        """Return a robot's own action in the bundle's order; none, for one that watches no action.

        Args:
            given: As the robot gave it. It may be empty.
            policy: The bundle's name.
            is_arm: Whether an experiment chose the bundle.

        Raises:
            InvalidRequestError: It has the wrong length or names; or the bundle has no actor, and
                it is absent or not finite.
            ConflictError: It is absent for an arm. That is not the robot's doing, so its fallback
                may act.
        """
        size = self.manifest.action_dim
        if not self.has_actor and observation_fault(given):
            raise InvalidRequestError(f"{policy} expects an own_action of finite numbers.")
        if not size or (self.has_actor and not given):
            return []
        if not given:
            raise (ConflictError if is_arm else InvalidRequestError)(
                f"{policy} has no actor, and only watches your controller. Give that controller's "
                f"{size} numbers as own_action."
            )
        if isinstance(given, Mapping):
            given = in_order(given, self.manifest.action_names, f"In own_action, {policy}")
        if len(given) != size:
            raise InvalidRequestError(f"{policy} expects an own_action of {size} numbers.")
        return given

    def require_one_cost(self, policy: str) -> None:
        """Raise InvalidRequestError if a robot's own cost limit could be for any of several."""
        if len(self.costs) > 1:
            raise InvalidRequestError(
                f"{policy} has a limit on each of {listed(self.kappa_of)}, so one cost_limit "
                "cannot replace them. Leave it out."
            )
