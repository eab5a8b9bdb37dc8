"""Judges one episode's steps: the flags, the cost budget, the alerts and the shield."""

from collections.abc import Sequence
from operator import gt

from fawac.arrays import Floats
from fawac.bundle.memory import describe_suspects, resumed, set_applied_action
from fawac.bundle.runtime import NOVELTY_BOUND, ModelOutput
from fawac.monitor.alert_rules import (
    ALERT_RULES,
    BAD_SIGNAL,
    BUDGET_SPENT,
    KINDS,
    RULE_OF,
    AlertRule,
    Signals,
)
from fawac.monitor.budget import CostBudget
from fawac.monitor.scores import Scorer, Scores
from fawac.monitor.settings import Event, MonitorSettings, Peak, StepResult
from fawac.monitor.totals import EpisodeTotals

NO_SCORES = (0.0,) * len(ALERT_RULES)
ROUNDING = 1e-5
MOST_NAMED_SIGNALS = 8


class SafetyMonitor:
    """One episode's flags, alerts and shield. `EpisodeRunner` calls its methods in order.

    Args:
        settings: The policy's thresholds.
        totals: The episode's totals so far, which it goes on adding to. By default, none.

    Attributes:
        firing: The alerts now firing, by kind. Each one's `peak` is kept up to date.
        cost_forecast: The last step's score for `budget_at_risk`.
        cost_limit: The robot's own, or else the bundle's.
        budgets: One for each of the policy's costs.
        shield_until: The shield, if it is on, acts at every step before this one.
        shield_steps: For how long it stays once it is raised; 0 if there is none.
    """

    __slots__ = (
        "_calm_steps",
        "_memory",
        "_memory_step",
        "_named_as_spent",
        "_scorer",
        "_scores",
        "_surprise_bound",
        "_thresholds",
        "budgets",
        "cost_forecast",
        "cost_limit",
        "firing",
        "settings",
        "shield_steps",
        "shield_until",
        "totals",
    )

    def __init__(self, settings: MonitorSettings, totals: EpisodeTotals | None = None) -> None:
        self.settings = settings
        self.totals = totals or EpisodeTotals()
        self.budgets: list[CostBudget] = []
        self.firing: dict[str, Event] = {}
        self.shield_until = 0
        self.cost_forecast = 0.0
        self._named_as_spent: set[str] = set()  # The costs in the message of `budget_spent`.
        self._scorer = Scorer(settings.manifest.parameters.sustained_steps)
        self._scores: Sequence[float] = NO_SCORES
        self._calm_steps: dict[str, int] = {}
        self._memory: Floats | None = None
        self._memory_step = 0  # The step that the memory is for.
        self.use(settings)

    @property
    def spent(self) -> float:
        """The cost that `cost_limit` bounds. Of several, it is the worst one's, in those units."""
        if len(self.budgets) == 1:
            return self.budgets[0].spent
        return max(budget.spent * budget.forecast_weight for budget in self.budgets)

    @property
    def score_of(self) -> dict[str, float]:
        """The last step's score for each kind of alert."""
        return dict(zip(KINDS, self._scores, strict=True))

    @property
    def scores(self) -> Scores:
        """The last step's scores for the kinds that every bundle is calibrated for."""
        return Scores(*(self.score_of[kind] for kind in Scores._fields))

    @property
    def threshold_of(self) -> dict[str, float]:
        """Each kind of alert's threshold, under the robot's own cost limit if it has one."""
        return dict(zip(KINDS, self._thresholds, strict=True))

    def use(self, settings: MonitorSettings, cost_limit: float | None = None) -> None:
        """Go on under these settings, and under the robot's own `cost_limit` if it has one."""
        manifest = settings.manifest
        earlier = self.settings.manifest
        if manifest is not earlier and self._memory is not None:
            self._memory = resumed(manifest, self._memory[: earlier.action_dim])
        parameters = manifest.parameters
        if parameters.sustained_steps != self._scorer.sustained_steps:
            self._scorer = Scorer(parameters.sustained_steps)
        self.settings = settings
        self.cost_limit = manifest.cost_limit if cost_limit is None else cost_limit
        self._thresholds = [self._threshold_of(rule) for rule in ALERT_RULES]
        self._surprise_bound = settings.surprise_bound
        self.shield_steps = max(1, round(parameters.shield_hold * manifest.episode_steps))
        if not manifest.has_shield:
            self.shield_steps = self.shield_until = 0

        # A cost that the last policy had too keeps what was spent of it.
        kept = {budget.name: budget for budget in self.budgets}
        names = [cost.limit.name for cost in settings.costs]
        self.budgets = [kept.get(name) or CostBudget(name) for name in names]
        for budget, cost in zip(self.budgets, settings.costs, strict=True):
            budget.use(manifest, cost, cost_limit if len(names) == 1 else None)

    def _threshold_of(self, rule: AlertRule) -> float:
        threshold = self.settings.threshold_of[rule.kind]
        usual_limit = self.settings.manifest.cost_limit
        if not rule.follows_limit or self.cost_limit == usual_limit:
            return threshold
        return (threshold / usual_limit if usual_limit else 1.0) * self.cost_limit

    def memory_for(self, step: int, applied: Sequence[float] = ()) -> Floats | None:
        """Return the graph's `memory` input for a step, or None if it has none yet.

        Args:
            step: The step's number, from 0.
            applied: What the motors were given at the step before, if that was not the answer.
        """
        memory = self._memory
        manifest = self.settings.manifest
        if memory is None:
            return resumed(manifest, applied) if step else None
        if step == 0 and manifest.needs_memory:
            return None  # A robot that gives no episode ids has begun to count again.

        size = manifest.action_dim
        if step != self._memory_step:
            memory[size] = 0  # A step was missed: the evidence stands, but this adds none.
        if len(applied) == size:
            memory[:size] = applied
        return memory

    def note_action(self, action: Sequence[float]) -> None:
        """Note that the last step was answered with this action, and not with the graph's."""
        set_applied_action(self._memory, action)

    def step(self, output: ModelOutput, shield: bool) -> StepResult:
        """Judge and count one step.

        Args:
            output: The graph's, for this step's observation. It must be finite.
            shield: Whether the shield is on.
        """
        _, cost_value, _, novelty, recovery_action, surprise, memory, cost_values = output
        self._memory = memory
        self._memory_step = self.totals.steps + 1
        events = self.watch(cost_value, novelty, surprise, cost_values)

        feasible = self.settings.is_feasible(cost_value, cost_values)
        is_ood = not novelty <= NOVELTY_BOUND
        shielded = shield and self.totals.steps < self.shield_until
        if shielded and memory is not None:
            memory[: len(recovery_action)] = recovery_action
        self.totals.count(feasible, is_ood, shielded)
        return StepResult(feasible, is_ood, shielded, events)

    def watch(
        self, cost_value: float, novelty: float, surprise: float, cost_values: Sequence[float] = ()
    ) -> list[Event]:
        """Update the alerts and the shield for one step, and return the alerts that changed.

        The arguments are a `ModelOutput`'s. With no `cost_values`, every cost is taken to be as
        near to its kappa as `cost_value` is.
        """
        totals = self.totals
        if not (cost_value <= self.settings.kappa and surprise <= self._surprise_bound):
            self._raise_shield()

        forecast = limit_used = 0.0
        for index, budget in enumerate(self.budgets):
            value = cost_values[index] if cost_values else cost_value / budget.value_weight
            if budget.update(totals, value):
                self._raise_shield()
            if (weighted := budget.cost_forecast * budget.forecast_weight) > forecast:
                forecast = weighted
            if budget.limit_used > limit_used:
                limit_used = budget.limit_used

        self.cost_forecast = forecast
        self._scores = self._scorer.score(
            Signals(cost_value, novelty, surprise, forecast, limit_used)
        )
        if self.firing or any(map(gt, self._scores, self._thresholds)):
            return self._apply_rules()
        return []

    def _apply_rules(self) -> list[Event]:
        resolving_share = self.settings.manifest.parameters.resolving_share
        events = []
        for rule, score, threshold in zip(ALERT_RULES, self._scores, self._thresholds, strict=True):
            if score > threshold:
                events += self._fire(rule, score, threshold)
            elif rule.kind in self.firing:
                events += self._cool_down(rule.kind, score <= resolving_share * threshold)
        return events

    def fault(self, fault: str, shield: bool = False) -> StepResult:
        """Count a step that a fallback answers, since a signal is unusable. It is never feasible.

        Args:
            fault: Which signal, in words.
            shield: Whether the fallback gave the recovery action.
        """
        events = self.report_bad_signal(fault) + self.check_budget()
        self._raise_shield()
        self.totals.count(False, False, shield)
        return StepResult(False, False, shield, events)

    def report_bad_signal(self, fault: str) -> list[Event]:
        """Raise `bad_signal`, and return its event unless it was firing already."""
        return self._fire(RULE_OF[BAD_SIGNAL], fault=fault)

    def check_budget(self) -> list[Event]:
        """Raise `budget_spent` if a cost is over its limit, outside a step that is judged."""
        self.window_cost()
        used = max(budget.limit_used for budget in self.budgets)
        return self._fire(RULE_OF[BUDGET_SPENT], used, threshold=1.0) if used > 1 else []

    def window_cost(self) -> float:
        """Bring each budget up to date with the totals, and return `spent`."""
        for budget in self.budgets:
            budget.note(self.totals)
        return self.spent

    def _raise_shield(self) -> None:
        self.shield_until = self.totals.steps + self.shield_steps

    def _fire(
        self, rule: AlertRule, score: float = 0.0, threshold: float = 0.0, fault: str = ""
    ) -> list[Event]:
        """Return the events of an alert whose score is over its threshold; none if it is known."""
        self._calm_steps[rule.kind] = 0
        events = []
        if known := self.firing.get(rule.kind):
            if rule.kind != BUDGET_SPENT or self._spent_costs() <= self._named_as_spent:
                if known.peak and score > known.peak.score:
                    peak = self._describe(rule, score, threshold, fault)
                    self.firing[rule.kind] = known._replace(peak=peak)
                return []
            # It fires again, or a second cost would pass its limit with no page.
            why = "Another cost is over its limit too."
            events.append(Event(rule.kind, False, why, known.peak))
        if rule.kind == BUDGET_SPENT:
            self._named_as_spent = self._spent_costs()

        peak = self._describe(rule, score, threshold, fault)
        event = Event(rule.kind, True, peak.message, peak)
        self.firing[rule.kind] = event
        return [*events, event]

    def suspects(self, kind: str) -> list[str]:
        """Return the names of the signals that did most for this kind's score at the last step."""
        find = RULE_OF[kind].suspects
        if find is None or self._memory is None:
            return []
        return find(self.settings.manifest, self._memory)

    def _spent_costs(self) -> set[str]:
        return {budget.name for budget in self.budgets if budget.limit_used > 1}

    def _describe(self, rule: AlertRule, score: float, threshold: float, fault: str) -> Peak:
        """Return an alert's figures at this step, with their message."""
        manifest = self.settings.manifest
        length = manifest.episode_steps
        span = f"The window of {length} steps" if self.totals.steps > length else "The episode"
        if not rule.is_about_a_cost:
            message = rule.message.format(score=score, threshold=threshold, span=span, fault=fault)
            if suspects := self.suspects(rule.kind):
                message += f" Look at {describe_suspects(manifest, suspects)}."
            return Peak(score, threshold, message, suspects[:MOST_NAMED_SIGNALS])

        sentences = {}  # By the cost's name.
        for budget in self.budgets:
            weight = budget.weight_of(rule.signal)
            own_score = min(getattr(budget, rule.signal), score / weight)
            # With a tolerance, since the graph scales V_c in float32.
            tolerance = 0 if rule.kind == BUDGET_SPENT else ROUNDING
            if own_score * weight > (1 - tolerance) * threshold:
                values = {"score": own_score, "threshold": threshold / weight, "span": span}
                sentence = rule.message.format(spent=budget.spent, limit=budget.limit, **values)
                sentences[budget.name] = f"{budget.name}: {sentence}" if budget.name else sentence
        names = [name for name in sentences if name]
        return Peak(score, threshold, " ".join(sentences.values()), costs=names)

    def _cool_down(self, kind: str, is_calm: bool) -> list[Event]:
        self._calm_steps[kind] = self._calm_steps[kind] + 1 if is_calm else 0
        if self._calm_steps[kind] < self.settings.manifest.parameters.resolving_steps:
            return []
        return [Event(kind, False, "Back to normal.", self.firing.pop(kind).peak)]
