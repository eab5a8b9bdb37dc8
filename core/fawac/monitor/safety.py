"""Follows one episode: its flags, its budget, its alerts and its shield."""

from collections.abc import Sequence

from fawac.arrays import Floats
from fawac.bundle.memory import out_of_distribution_signals, unexpected_signals
from fawac.bundle.runtime import NOVELTY_BOUND, ModelOutput
from fawac.monitor.history import CostHistory
from fawac.monitor.scores import UNEXPECTED, Scorer, Scores, cost_ahead, has_response_model
from fawac.monitor.settings import (
    BAD_SIGNAL,
    BUDGET_SPENT,
    Event,
    MonitorSettings,
    StepResult,
    as_sent,
)
from fawac.monitor.totals import EpisodeTotals

# Hysteresis: an alert resolves after this many steps under this share of its threshold.
RESOLVING_STEPS = 10
RESOLVING_SHARE = 0.8
# The shield holds back this share of the limit; more in a bundle that cannot sense a disturbance.
SHIELD_RESERVE, RESERVE_WITHOUT_RESPONSE_MODEL = 0.1, 0.5
# It stays for this share of an episode, since two actors taking turns do worse than either.
SHIELD_HOLD = 0.15
MESSAGES = {
    "infeasible": "V_c has stayed at {:.3g} or more; the threshold is {:.3g}.",
    "out_of_distribution": "Novelty has stayed at {:.3g} or more; the threshold is {:.3g}.",
    "budget_at_risk": "The episode is heading for a cost of {:.3g}; the threshold is {:.3g}.",
    UNEXPECTED: "The plant does not respond as it did: surprise {:.3g}; the threshold is {:.3g}.",
}
SUSPECTS = {"out_of_distribution": out_of_distribution_signals, UNEXPECTED: unexpected_signals}
NO_SCORES = Scores(0.0, 0.0, 0.0)


class SafetyMonitor:
    """For each step: `totals.record` what the last one earned and cost, then `step` or `fault`.

    The graph's reading for `step` is taken with the memory that `memory_for` gives.
    """

    __slots__ = (
        "_calm_steps",
        "_cap",
        "_limit",
        "_memory",
        "_memory_step",
        "_room",
        "_scorer",
        "_thresholds",
        "cost_limit",
        "firing",
        "history",
        "scores",
        "settings",
        "shield_until",
        "spent",
        "totals",
    )  # fmt: skip

    def __init__(self, settings: MonitorSettings, totals: EpisodeTotals | None = None) -> None:
        self.totals = totals or EpisodeTotals()
        self.firing: dict[str, Event] = {}
        self.scores, self.shield_until, self.spent = NO_SCORES, 0, 0.0
        self._calm_steps: dict[str, int] = {}
        self._scorer, self.history = Scorer(), CostHistory(settings.manifest.episode_steps)
        self.settings, self._memory_step = settings, 0
        self._memory: Floats | None = None
        self.use(settings)

    def use(self, settings: MonitorSettings, cost_limit: float | None = None) -> None:
        """With a `cost_limit` of its own, the budget's threshold keeps its share of the limit."""
        usual = settings.manifest.cost_limit
        if settings.manifest is not self.settings.manifest:
            self._memory = None
        self.settings, self._thresholds = settings, settings.thresholds
        self.history.length = settings.manifest.episode_steps
        self.cost_limit = usual if cost_limit is None else cost_limit
        self._limit, monitor = as_sent(self.cost_limit), settings.manifest.monitor
        self._cap = None if monitor and monitor.usual else self._limit
        reserve = (
            SHIELD_RESERVE
            if has_response_model(settings.manifest)
            else RESERVE_WITHOUT_RESPONSE_MODEL
        )
        self._room = (1 - reserve) * self._limit
        if self.cost_limit != usual:
            share = settings.thresholds.budget_at_risk / usual if usual else 1.0
            self._thresholds = settings.thresholds._replace(budget_at_risk=share * self.cost_limit)

    def memory_for(self, step: int, applied: Sequence[float] = ()) -> Floats | None:
        """`applied` is what the motors were given at the step before, if not the answer."""
        memory = self._memory
        if memory is not None:
            size = self.settings.manifest.action_dim
            if step != self._memory_step:  # The evidence stands, but this step adds none.
                memory[size] = 0
            elif len(applied) == size:
                memory[:size] = applied
        return memory

    def step(self, output: ModelOutput, shield: bool) -> StepResult:
        _, cost_value, _, novelty, recovery, surprise, memory = output
        self._memory, self._memory_step = memory, self.totals.steps + 1
        events = self.watch(cost_value, novelty, surprise)
        feasible, is_ood = cost_value <= self.settings.kappa, not novelty <= NOVELTY_BOUND
        shielded = shield and self.totals.steps < self.shield_until
        if shielded and memory is not None:
            memory[: len(recovery)] = recovery
        self.totals.count(feasible, is_ood, shielded)
        return StepResult(feasible, is_ood, shielded, events)

    def watch(self, cost_value: float, novelty: float, surprise: float) -> list[Event]:
        """`step` without its flags or its count, to keep up with a monitor that rules elsewhere."""
        settings, limit = self.settings, self._limit
        spent, step, length = self.window_cost(), self.totals.steps, self.history.length
        ahead = cost_ahead(settings.manifest, cost_value, step % length)
        if step < length:
            scored_cost = spent
            forecast = spent + ahead
        else:
            # The alert scores each window as an episode, since its threshold was calibrated on
            # episodes. A sliding window would get many more chances to pass that threshold.
            scored_cost = self.history.latest(step % length)
            forecast = max(spent, self._sliding_forecast(cost_value))
        bounds, is_usual = self._thresholds, surprise <= settings.surprise_bound
        if not (cost_value <= settings.kappa and is_usual and forecast <= self._room):
            self._raise_shield()
        scores = self._scorer.score(cost_value, novelty, scored_cost, ahead, self._cap)
        self.scores = scores
        within = scores[0] <= bounds[0] and scores[1] <= bounds[1] and scores[2] <= bounds[2]
        if within and is_usual and spent <= limit and not self.firing:
            return []
        events = []
        model_columns = zip(
            MESSAGES, (*scores, surprise), (*bounds, settings.surprise_bound), strict=True
        )
        for kind, score, bound in model_columns:
            if kind in self.firing:
                events += self._cool(kind, score <= RESOLVING_SHARE * bound)
            elif score > bound:
                events += self._fire(kind, MESSAGES[kind].format(score, bound) + self._clue(kind))
        if BAD_SIGNAL in self.firing:
            events += self._cool(BAD_SIGNAL, is_calm=True)
        if BUDGET_SPENT in self.firing:
            events += self._cool(BUDGET_SPENT, spent <= RESOLVING_SHARE * limit)
        return events + self.check_budget()

    def fault(self, fault: str, shield: bool = False) -> StepResult:
        """For a step that a fallback answers since a signal is unusable. It is never feasible."""
        events = self.report_bad_signal(fault) + self.check_budget()
        self._raise_shield()
        self.totals.count(False, False, shield)
        return StepResult(False, False, shield, events)

    def report_bad_signal(self, fault: str) -> list[Event]:
        return self._fire(BAD_SIGNAL, f"A signal is unusable: {fault}.")

    def check_budget(self) -> list[Event]:
        """Each step does it. At the end, call it once the last step's cost has been heard."""
        cost, length = self.window_cost(), self.history.length
        if cost <= self._limit:
            return []
        span = f"The window of {length} steps" if self.totals.steps > length else "The episode"
        message = f"{span} has cost {cost:.3g}; its limit is {self.cost_limit:.3g}."
        return self._fire(BUDGET_SPENT, message)

    def window_cost(self) -> float:
        """The cost that the limit bounds: past the trained episode, that of a sliding window."""
        totals, history = self.totals, self.history
        total = totals.cost and as_sent(totals.cost)
        history.note(totals.steps, total)
        self.spent = total if totals.steps <= history.length else history.latest(history.length)
        return self.spent

    def _sliding_forecast(self, cost_value: float) -> float:
        """Return the cost that the sliding window will hold half a window from now."""
        half = self.history.length // 2
        return self.history.latest(half) + cost_ahead(self.settings.manifest, cost_value, half)

    def _clue(self, kind: str) -> str:
        if self._memory is None or kind not in SUSPECTS:
            return ""
        return f" Look at {SUSPECTS[kind](self.settings.manifest, self._memory)}."

    def _raise_shield(self) -> None:
        hold = max(1, round(SHIELD_HOLD * self.settings.manifest.episode_steps))
        self.shield_until = self.totals.steps + hold

    def _fire(self, kind: str, message: str) -> list[Event]:
        self._calm_steps[kind] = 0
        if kind in self.firing:
            return []
        self.firing[kind] = Event(kind, True, message)
        return [self.firing[kind]]

    def _cool(self, kind: str, is_calm: bool) -> list[Event]:
        self._calm_steps[kind] = self._calm_steps[kind] + 1 if is_calm else 0
        if self._calm_steps[kind] < RESOLVING_STEPS:
            return []
        del self.firing[kind]
        return [Event(kind, False, "Back to normal.")]
