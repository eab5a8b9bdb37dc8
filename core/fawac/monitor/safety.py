"""Judges one episode's steps: the flags, the cost budget, the alerts and the shield."""

from collections.abc import Sequence
from operator import gt

from fawac.arrays import Floats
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
from fawac.monitor.history import CostHistory
from fawac.monitor.scores import Scorer, Scores, cost_ahead, has_response_model
from fawac.monitor.settings import Event, MonitorSettings, StepResult, as_sent
from fawac.monitor.totals import EpisodeTotals

NO_SCORES = (0.0,) * len(ALERT_RULES)


class SafetyMonitor:
    """One episode's flags, alerts and shield. `EpisodeRunner` calls its methods in order.

    Args:
        settings: The policy's thresholds.
        totals: The episode's totals so far, which it goes on adding to. By default, none.

    Attributes:
        firing: The alerts now firing, by kind.
        cost_limit: The robot's own, or else the bundle's.
        spent: What `window_cost` last returned.
        shield_until: The shield, if it is on, acts at every step before this one.
    """

    __slots__ = (
        "_calm_steps",
        "_largest_ahead",
        "_limit",
        "_memory",
        "_memory_step",
        "_scorer",
        "_scores",
        "_shield_budget",
        "_shield_steps",
        "_surprise_bound",
        "_thresholds",
        "cost_limit",
        "firing",
        "history",
        "settings",
        "shield_until",
        "spent",
        "totals",
    )

    def __init__(self, settings: MonitorSettings, totals: EpisodeTotals | None = None) -> None:
        self.settings = settings
        self.totals = totals or EpisodeTotals()
        self.history = CostHistory(settings.manifest.episode_steps)
        self.firing: dict[str, Event] = {}
        self.shield_until = 0
        self.spent = 0.0
        self._scorer = Scorer(settings.manifest.parameters.sustained_steps)
        self._scores: Sequence[float] = NO_SCORES
        self._calm_steps: dict[str, int] = {}
        self._memory: Floats | None = None
        self._memory_step = 0  # The step that the memory is for.
        self.use(settings)

    @property
    def score_of(self) -> dict[str, float]:
        """The last step's score for each kind of alert."""
        return dict(zip(KINDS, self._scores, strict=True))

    @property
    def scores(self) -> Scores:
        """The last step's scores for the kinds that every bundle is calibrated for."""
        return Scores(*(self.score_of[kind] for kind in Scores._fields))

    def use(self, settings: MonitorSettings, cost_limit: float | None = None) -> None:
        """Go on under these settings, and under the robot's own `cost_limit` if it has one."""
        manifest = settings.manifest
        if manifest is not self.settings.manifest:
            self._memory = None
        parameters = manifest.parameters
        if parameters.sustained_steps != self._scorer.sustained_steps:
            self._scorer = Scorer(parameters.sustained_steps)
        self.settings = settings
        self.history.length = manifest.episode_steps
        self.cost_limit = manifest.cost_limit if cost_limit is None else cost_limit
        self._limit = as_sent(self.cost_limit)
        self._thresholds = [self._threshold_of(rule) for rule in ALERT_RULES]
        self._surprise_bound = settings.surprise_bound

        reserve = parameters.shield_reserve
        if not has_response_model(manifest):
            reserve = parameters.shield_reserve_without_response_model
        self._shield_budget = (1 - reserve) * self._limit
        self._shield_steps = max(1, round(parameters.shield_hold * manifest.episode_steps))

        # Spreading V_c evenly stretches each of its spikes over the episode, so that is capped.
        knows_usual_cost = manifest.monitor and manifest.monitor.usual
        capped = (1 - parameters.least_budget_share) * self._limit
        self._largest_ahead = float("inf") if knows_usual_cost else capped

    def _threshold_of(self, rule: AlertRule) -> float:
        if rule.kind == BUDGET_SPENT:
            return self._limit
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
        if memory is not None:
            if step == 0 and self.settings.manifest.history_size:
                return None  # A robot that gives no episode ids has begun to count again.
            size = self.settings.manifest.action_dim
            if step != self._memory_step:
                memory[size] = 0  # A step was missed: the evidence stands, but this adds none.
            if len(applied) == size:
                memory[:size] = applied
        return memory

    def step(self, output: ModelOutput, shield: bool) -> StepResult:
        """Judge and count one step.

        Args:
            output: The graph's, for this step's observation. It must be finite.
            shield: Whether the shield is on.
        """
        _, cost_value, _, novelty, recovery_action, surprise, memory = output
        self._memory = memory
        self._memory_step = self.totals.steps + 1
        events = self.watch(cost_value, novelty, surprise)

        feasible = cost_value <= self.settings.kappa
        is_ood = not novelty <= NOVELTY_BOUND
        shielded = shield and self.totals.steps < self.shield_until
        if shielded and memory is not None:
            memory[: len(recovery_action)] = recovery_action
        self.totals.count(feasible, is_ood, shielded)
        return StepResult(feasible, is_ood, shielded, events)

    def watch(self, cost_value: float, novelty: float, surprise: float) -> list[Event]:
        """Update the alerts and the shield for one step, and return the alerts that changed."""
        spent = self.window_cost()
        step = self.totals.steps
        length = self.history.length
        ahead = cost_ahead(self.settings.manifest, cost_value, step % length)
        if step < length:
            scored_cost = spent
            shield_forecast = spent + ahead
        else:
            # The alert scores each window as an episode, since its threshold was calibrated on
            # episodes. A sliding window would get many more chances to pass that threshold.
            scored_cost = self.history.latest(step % length)
            shield_forecast = max(spent, self._sliding_forecast(cost_value))

        if not (
            cost_value <= self.settings.kappa
            and surprise <= self._surprise_bound
            and shield_forecast <= self._shield_budget
        ):
            self._raise_shield()

        forecast = scored_cost + (self._largest_ahead if self._largest_ahead < ahead else ahead)
        self._scores = self._scorer.score(Signals(cost_value, novelty, surprise, forecast, spent))
        if self.firing or any(map(gt, self._scores, self._thresholds)):
            return self._apply_rules()
        return []

    def _apply_rules(self) -> list[Event]:
        resolving_share = self.settings.manifest.parameters.resolving_share
        events = []
        for rule, score, threshold in zip(ALERT_RULES, self._scores, self._thresholds, strict=True):
            if rule.kind in self.firing:
                events += self._cool_down(rule.kind, score <= resolving_share * threshold)
            elif score > threshold:
                events += self._fire(rule, score=score, threshold=threshold)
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
        """Raise `budget_spent` if the cost is over the limit, outside a step that is judged."""
        cost = self.window_cost()
        return [] if cost <= self._limit else self._fire(RULE_OF[BUDGET_SPENT], score=cost)

    def window_cost(self) -> float:
        """Note the totals' cost in the history, and return the part of it that the limit bounds.

        That is the cost so far, or that of the last `episode_steps` steps in a longer run.
        """
        totals = self.totals
        history = self.history
        total = totals.cost and as_sent(totals.cost)
        history.note(totals.steps, total)
        self.spent = total if totals.steps <= history.length else history.latest(history.length)
        return self.spent

    def _sliding_forecast(self, cost_value: float) -> float:
        """Return the cost that the sliding window will hold half a window from now."""
        half = self.history.length // 2
        return self.history.latest(half) + cost_ahead(self.settings.manifest, cost_value, half)

    def _raise_shield(self) -> None:
        self.shield_until = self.totals.steps + self._shield_steps

    def _fire(self, rule: AlertRule, **values: object) -> list[Event]:
        self._calm_steps[rule.kind] = 0
        if rule.kind in self.firing:
            return []

        length = self.history.length
        span = f"The window of {length} steps" if self.totals.steps > length else "The episode"
        message = rule.message.format(span=span, limit=self.cost_limit, **values)
        if rule.suspects and self._memory is not None:
            message += f" Look at {rule.suspects(self.settings.manifest, self._memory)}."
        self.firing[rule.kind] = Event(rule.kind, True, message)
        return [self.firing[rule.kind]]

    def _cool_down(self, kind: str, is_calm: bool) -> list[Event]:
        self._calm_steps[kind] = self._calm_steps[kind] + 1 if is_calm else 0
        if self._calm_steps[kind] < self.settings.manifest.parameters.resolving_steps:
            return []
        del self.firing[kind]
        return [Event(kind, False, "Back to normal.")]
