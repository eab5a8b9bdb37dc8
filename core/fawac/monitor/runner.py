"""The order of one step, for the server, a robot, a local fallback and calibration alike.

It has no network, clock, thread or disk: numbers go in, and an action, flags and alerts come out.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from math import inf, isclose, nan
from typing import Any, NamedTuple

from fawac.arrays import Floats
from fawac.bundle.runtime import ModelOutput
from fawac.errors import InferenceError
from fawac.monitor.blackbox import NO_MODEL_OUTPUT, BlackBox, Clip
from fawac.monitor.faults import NO_ANSWER
from fawac.monitor.overrides import Overrides
from fawac.monitor.routing import Window
from fawac.monitor.safety import SafetyMonitor
from fawac.monitor.settings import Event, MonitorSettings
from fawac.monitor.totals import EpisodeTotals

# A robot's totals come as float32. In a longer run, the sum of each step's cost is the finer.
LONG_RUN_STEPS = 100_000
ROUNDING = 2**-22  # How far apart the two can then be, as a share.

# Runs a bundle's graph on one observation, with the memory from the step before.
Model = Callable[[Sequence[float], Floats | None], ModelOutput]


class StepInput(NamedTuple):
    """What a controller gives for one step.

    Attributes:
        observation: For the runner, a list in the bundle's order. A client may hold it as a dict
            by name until then.
        reward: What the previous step earned, or None if that is unknown.
        cost: What the previous step cost, or None if that is unknown.
        fault: Names a signal that is unusable, if any is.
        applied: The previous action, if the motors got another than the answer.
        step: The robot's own count of the steps before this one. Like the next two, it replaces
            the runner's count, which misses calls that were lost or went to another replica.
        cost_so_far: The robot's own total, `cost` included.
        reward_so_far: The robot's own total, `reward` included.
        named_costs: The parts of `cost`, if the robot names them.
        named_costs_so_far: The parts of `cost_so_far`, likewise.
        own_action: What the robot's own controller would do now. A bundle with no actor answers
            with it. A client may hold it as a dict, as it does the observation.
    """

    observation: Any
    reward: float | None
    cost: float | None
    fault: str = ""
    applied: Sequence[float] = ()
    step: int | None = None
    cost_so_far: float | None = None
    reward_so_far: float | None = None
    named_costs: Mapping[str, float] | None = None
    named_costs_so_far: Mapping[str, float] | None = None
    own_action: Any = ()


class Changes(NamedTuple):
    """What a step, or an episode's end, did to the alerts and their black box.

    Attributes:
        events: The alerts that fired or resolved.
        completed_clips: The whole black box of each earlier alert whose later steps are now in.
        new_clips: The steps that led up to each alert that fired.
    """

    events: Sequence[Event] = ()
    completed_clips: Sequence[Clip] = ()
    new_clips: Sequence[Clip] = ()


class StepOutput(NamedTuple):
    """One step's answer.

    Attributes:
        action: The policy's, or the recovery actor's if `shielded`. With no actor, the robot's own.
        feasible: Whether V_c is at most kappa.
        out_of_distribution: Whether the observation is unlike the training data.
        shielded: Whether the shield acted.
        model: The graph's outputs.
        changes: None if nothing changed, as at most steps.
    """

    action: list[float]
    feasible: bool
    out_of_distribution: bool
    shielded: bool
    model: ModelOutput
    changes: Changes | None


class EpisodeRunner:
    """Runs the steps of one episode, or of one run that never ends.

    Args:
        settings: The policy's thresholds.
        totals: The totals so far, which it goes on adding to. By default, none.
        keeps_black_box: Whether to remember the last steps, for the alerts' incidents.

    Attributes:
        monitor: Holds the totals, the alerts that fire and the shield's state.
        black_box: None until a step has been added to it.
        overrides: Counts the steps of the present window that something else drove.
        window_end: The step at which the next window of a long run begins.
    """

    __slots__ = ("black_box", "keeps_black_box", "monitor", "overrides", "window_end")

    def __init__(
        self,
        settings: MonitorSettings,
        totals: EpisodeTotals | None = None,
        keeps_black_box: bool = False,
    ) -> None:
        self.monitor = SafetyMonitor(settings, totals)
        self.keeps_black_box = keeps_black_box
        self.black_box: BlackBox | None = None
        self.overrides = Overrides()
        self.window_end = settings.manifest.episode_steps

    def use(
        self, settings: MonitorSettings, cost_limit: float | None = None, first_step: int = 0
    ) -> None:
        """Go on with this policy. The alerts, the budget and the shield carry over.

        Args:
            settings: The policy's thresholds.
            cost_limit: The robot's own, in place of the bundle's.
            first_step: The step at which the current window began.
        """
        old = self.monitor.settings.manifest
        new = settings.manifest
        is_alike = (new.observation_dim, new.action_dim) == (old.observation_dim, old.action_dim)
        if not is_alike or new.cost_names != old.cost_names:
            self.black_box = None
        self.monitor.use(settings, cost_limit)
        self.overrides.steps = 0
        self.overrides.answer = ()
        self.window_end = first_step + new.episode_steps

    def next_window(self, inputs: StepInput) -> Window | None:
        """Return the window that this step begins, or None if it begins none. Nothing changes.

        The caller routes that window as it would an episode, and calls `use` before `step`.
        """
        monitor = self.monitor
        before = replace(monitor.totals)
        _take_in(before, inputs)
        if before.steps < self.window_end:
            return None
        limits = {budget.name: budget.limit for budget in monitor.budgets if budget.name}
        return Window(before, monitor.settings.manifest.episode_steps, monitor.cost_limit, limits)

    def memory_for(self, inputs: StepInput) -> Floats | None:
        """Return the memory that `step` would give the model, for running steps in a batch."""
        number = self.monitor.totals.steps if inputs.step is None else inputs.step
        return self.monitor.memory_for(number, inputs.applied)

    def step(self, inputs: StepInput, model: Model | ModelOutput, shield: bool) -> StepOutput:
        """Take one observation to its action and flags.

        Args:
            inputs: With usable signals; for others, call `step_with_fault`.
            model: The policy's graph, or its output if that was run with `memory_for`.
            shield: Whether the shield is on.

        Raises:
            InferenceError: The graph's output is not finite. The step is not counted.
        """
        monitor = self.monitor

        # 1. Run the model.
        output = model(inputs.observation, self.memory_for(inputs)) if callable(model) else model
        if not output.is_finite():
            raise InferenceError(NO_ANSWER)

        # 2. Take in what the last step earned and cost, and who drove it.
        _take_in(monitor.totals, inputs)
        overrides = self.overrides
        overrides.note(inputs.applied, monitor.settings.manifest, bool(monitor.firing))

        # 3. Set the flags, apply the alert rules, and choose between the policy and the shield.
        feasible, is_ood, shielded, events = monitor.step(output, shield)
        action = output.recovery_action if shielded else output.action
        if not monitor.settings.has_actor:
            action = list(inputs.own_action)
            monitor.note_action(action)
        overrides.answer = action
        overrides.own_action = inputs.own_action

        # 4. Note the step in the black box.
        columns = (output.cost_value, output.novelty, output.surprise, shielded)
        changes = self._note(inputs, columns, action, events)
        return StepOutput(action, feasible, is_ood, shielded, output, changes)

    def step_with_fault(self, inputs: StepInput, shielded: bool = False) -> Changes | None:
        """Count a step that a fallback answers, since `inputs.fault` names an unusable signal.

        It counts as infeasible, and raises `bad_signal`.

        Args:
            inputs: The step's.
            shielded: Whether that fallback gave the recovery actor's action.
        """
        _take_in(self.monitor.totals, inputs)
        self.note_applied(inputs.applied)
        self.overrides.answer = ()
        events = self.monitor.fault(inputs.fault, shielded).events
        unknown = [nan] * self.monitor.settings.manifest.action_dim
        return self._note(inputs, NO_MODEL_OUTPUT, unknown, events)

    def note_applied(self, applied: Sequence[float]) -> None:
        """Take in what was applied at the last step, if that was not the answer."""
        self.overrides.note(applied, self.monitor.settings.manifest, bool(self.monitor.firing))

    def finish(self, fault: str = "", check_budget: bool = True) -> Changes:
        """Raise the alerts that the episode's last step calls for, once the totals have its cost.

        Args:
            fault: Names that reward or cost, if it was unusable.
            check_budget: Whether the total cost is known well enough to judge.
        """
        events = self.monitor.report_bad_signal(fault) if fault else []
        if check_budget:
            events += self.monitor.check_budget()
        return Changes(events, new_clips=self.start_clips([event.kind for event in events]))

    def start_clips(self, kinds: Sequence[str]) -> list[Clip]:
        """Return the steps that led up to alerts of these kinds, which fire now."""
        step = self.monitor.totals.steps - 1
        return [self.black_box.mark(kind, step) for kind in kinds] if self.black_box else []

    def complete_clips(self) -> list[Clip]:
        """Return the black box of each alert that still awaits later steps, which will not come."""
        return self.black_box.completed(inf) if self.black_box else []

    def _note(
        self,
        inputs: StepInput,
        columns: tuple[float, float, float, bool],
        action: list[float],
        events: Sequence[Event],
    ) -> Changes | None:
        monitor = self.monitor
        completed: Sequence[Clip] = ()
        if self.keeps_black_box:
            box = self.black_box
            named = monitor.settings.kappa_of
            if box is None:
                box = self.black_box = BlackBox(len(inputs.observation), len(action), len(named))
            if named:
                action = action + self._named_columns(inputs)
            totals = monitor.totals
            forecast = nan if inputs.fault else monitor.cost_forecast
            box.add(
                totals,
                inputs.reward,
                inputs.cost,
                monitor.spent,
                columns,
                inputs.observation,
                action,
                forecast,
            )
            if box.due:
                completed = box.completed(totals.steps - 1)
        if not (events or completed):
            return None
        return Changes(events, completed, self.start_clips([e.kind for e in events if e.firing]))

    def _named_columns(self, inputs: StepInput) -> list[float]:
        """Return the black box's `NAMED_COLUMNS` for each cost."""
        totals = self.monitor.totals
        is_known = totals.cost_reports or totals.steps == 1
        columns = []
        for budget in self.monitor.budgets:
            columns.append((inputs.named_costs or {}).get(budget.name, nan))
            columns.append(budget.spent if is_known else nan)
            columns.append(nan if inputs.fault else budget.cost_value)
        return columns


def step_without_episode(
    settings: MonitorSettings,
    observation: Sequence[float],
    model: Model | ModelOutput,
    shield: bool,
    own_action: Sequence[float] = (),
) -> StepOutput:
    """Do as `EpisodeRunner.step` does for a lone step, which has no memory, budget or alerts."""
    output = model(observation, None) if callable(model) else model
    if not output.is_finite():
        raise InferenceError(NO_ANSWER)
    feasible, is_ood, shielded, _ = settings.without_episode(
        output.cost_value, output.novelty, shield, output.cost_values
    )
    action = output.recovery_action if shielded else output.action
    if not settings.has_actor:
        action = list(own_action)
    return StepOutput(action, feasible, is_ood, shielded, output, None)


def _take_in(totals: EpisodeTotals, inputs: StepInput) -> None:
    """Add what the robot reports of the steps before this one."""
    has_finer_totals = totals.steps > LONG_RUN_STEPS and inputs.step == totals.steps
    if inputs.step is not None:
        totals.steps = inputs.step
    totals.record(inputs.reward, inputs.cost, inputs.named_costs)
    if inputs.cost_so_far is not None:
        totals.cost_reports = totals.steps
        if not (has_finer_totals and isclose(totals.cost, inputs.cost_so_far, rel_tol=ROUNDING)):
            totals.cost = inputs.cost_so_far
            if inputs.named_costs_so_far:
                totals.named_costs = inputs.named_costs_so_far
    if inputs.reward_so_far is not None:
        totals.reward = inputs.reward_so_far
        totals.reward_reports = totals.steps
