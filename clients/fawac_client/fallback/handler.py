"""One client's use of its fallback: when it answers, and how it carries on the episode."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace

import grpc
import numpy as np

from fawac.arrays import Floats
from fawac.bundle.memory import set_applied_action
from fawac.bundle.runtime import ModelOutput
from fawac.errors import ConfigError
from fawac.monitor.faults import NO_ANSWER, is_usable
from fawac.monitor.runner import Changes, EpisodeRunner, StepInput
from fawac.monitor.safety import SafetyMonitor
from fawac.monitor.settings import BAD_SIGNAL, DEFAULT_ALERT_RATE, MonitorSettings, StepResult
from fawac.v1.policy_pb2 import GetActionResponse
from fawac_client.connection import CallError
from fawac_client.decision import Decision
from fawac_client.episode import EpisodeState
from fawac_client.fallback import Fallback, FixedAction, LocalPolicy
from fawac_client.values import Numbers

# How a server refuses an observation that has the right length and names.
NOT_FINITE = re.compile(r" is (nan|-?inf)\.$")

log = logging.getLogger(__name__)


def fallback_needs_memory(fallback: Fallback | None) -> bool:
    """Return whether a fallback is a `LocalPolicy` with a history or a rate limit."""
    return isinstance(fallback, LocalPolicy) and fallback.settings.manifest.needs_memory


class FallbackHandler:
    """Answers the steps that the policy does not, and counts them in the episode.

    Args:
        fallback: The user's.
        cost_limit: The robot's own, for a `LocalPolicy`'s alerts.
        shield: The robot's own setting, which holds until the policy has answered.
    """

    def __init__(self, fallback: Fallback, cost_limit: float | None, shield: bool | None) -> None:
        self._fallback = fallback
        self._cost_limit = cost_limit
        # A subclass with a call of its own is a fallback like any other.
        is_plain = type(fallback).__call__ is LocalPolicy.__call__
        self._local = fallback if is_plain and isinstance(fallback, LocalPolicy) else None
        self._settings = self._local.settings if self._local else None
        self._last_refusal = ""
        if self._settings and cost_limit is not None:
            self._settings.require_one_cost("The LocalPolicy")

        # Such a local policy keeps a memory of its own, and is shown every step.
        self.needs_memory = fallback_needs_memory(fallback)
        self._memory: Floats | None = None
        if self.needs_memory and not is_plain:
            raise ConfigError(
                "A LocalPolicy that uses the recent past cannot have a __call__ of its own."
            )

        # As the policy last gave them.
        self._action_names: tuple[str, ...] = ()
        self._shield = bool(shield)
        self._alert_rate = DEFAULT_ALERT_RATE

    @staticmethod
    def covers(error: CallError, inputs: StepInput) -> bool:
        """Return whether the fallback answers: for all but the program's own mistakes."""
        if error.code is grpc.StatusCode.INVALID_ARGUMENT:
            return bool(inputs.fault and NOT_FINITE.search(error.details))
        # A stopped arm is the plant's doing, through its costs.
        return error.transient or error.code is grpc.StatusCode.FAILED_PRECONDITION

    def prepare(self, episode: EpisodeState) -> None:
        """Give a new episode a runner, if the fallback is a policy that can carry it on."""
        self._memory = None
        if self._settings:
            episode.runner = EpisodeRunner(self._settings, episode.totals)
            episode.runner.use(self._settings, self._cost_limit)

    def note_policy(self, policy: str, action_names: tuple[str, ...], shield: bool) -> None:
        """Note how the policy answers. Raise InvalidRequestError if a FixedAction does not fit."""
        if action_names != self._action_names and isinstance(self._fallback, FixedAction):
            self._fallback.require_names(action_names, policy)
        self._action_names = action_names
        self._shield = shield

    def mirror_server(self, monitor: SafetyMonitor, response: GetActionResponse) -> None:
        """Follow a step that the server answered, so as to take over with the same alerts."""
        if response.alert_rate not in (0, self._alert_rate):
            self._alert_rate = response.alert_rate
            self._settings = MonitorSettings.of(monitor.settings.manifest, response.alert_rate)
            monitor.use(self._settings, self._cost_limit)
        settings = monitor.settings
        cost_value = response.cost_value
        named = {cost.name: cost.value for cost in response.costs[:]}
        if named and response.kappa:  # The monitor takes it as the graph scales it.
            cost_value *= settings.kappa / response.kappa
        has_same_costs = named.keys() == settings.kappa_of.keys()
        values = [named[name] for name in settings.kappa_of] if has_same_costs else []
        monitor.watch(cost_value, response.novelty, response.surprise, values)

    def follow_step(self, inputs: StepInput, action: Sequence[float]) -> None:
        """Show a step that the policy answered to the fallback. Call it only if `needs_memory`."""
        if self._local:
            self._keep_memory(
                self._local.read(inputs.observation, None, self._memory_for(inputs)), action
            )

    def _memory_for(self, inputs: StepInput) -> Floats | None:
        set_applied_action(self._memory, inputs.applied)
        return self._memory

    def _keep_memory(self, output: ModelOutput | None, action: Sequence[float]) -> None:
        if output is not None and output.memory is not None:
            self._memory = output.memory
            set_applied_action(self._memory, action)

    def take_over(self, episode: EpisodeState, inputs: StepInput, error: CallError) -> Decision:
        """Answer a step at which the policy could not be had, or raise `error` if not covered."""
        if not self.covers(error, inputs):
            raise error
        is_refused = error.code is grpc.StatusCode.FAILED_PRECONDITION
        if is_refused and error.details != self._last_refusal:
            self._last_refusal = error.details
            log.warning("The fallback acts. %s", error.details)

        if episode.runner:
            # These steps belong to no policy's window, and need not be in any policy's order.
            episode.runner.keeps_black_box = False
        decision, _ = self.answer(episode, inputs, error)
        if not inputs.fault:
            episode.last_usable_observation = inputs.observation
        return decision

    def answer(
        self,
        episode: EpisodeState,
        inputs: StepInput,
        error: CallError,
        alerts: Sequence[str] = (),
        in_order: list[float] | None = None,
    ) -> tuple[Decision, Changes | None]:
        """Ask the fallback, and count the step.

        Args:
            episode: The running one.
            inputs: As the controller gave them.
            error: Why the policy did not answer.
            alerts: The server's, where it has said.
            in_order: The observation in the policy's order, where a black box is kept.

        Returns:
            The decision, and what the step did to the robot's own alerts.
        """
        if inputs.fault:
            error = CallError.of_fault(error.address, inputs.fault)
        counted = inputs if in_order is None else inputs._replace(observation=in_order)
        if self._local:
            decision, changes = self._run_locally(self._local, episode, inputs, counted, error)
        else:
            given = inputs.observation
            observation = given if isinstance(given, dict) else np.array(given, np.float32)
            decision = self._fallback(observation, error)
            changes = _count(episode, counted, decision)

        if episode.runner:
            alerts = alerts or list(episode.runner.monitor.firing)
            episode.shield_until = episode.runner.monitor.shield_until
        firing = (*decision.alerts, *alerts, *([BAD_SIGNAL] if inputs.fault else []))
        # Neither with a bad signal, nor as the stand-in for a policy that the guardrail stopped.
        feasible = decision.feasible and error.transient
        decision = replace(decision, feasible=feasible, alerts=tuple(dict.fromkeys(firing)))
        return decision.arranged(self._action_names), changes

    def _run_locally(
        self,
        local: LocalPolicy,
        episode: EpisodeState,
        given: StepInput,
        counted: StepInput,
        error: CallError,
    ) -> tuple[Decision, Changes | None]:
        runner = episode.runner
        observation = _with_last_usable(given.observation, episode.last_usable_observation)
        if self.needs_memory:
            output = local.read(observation, error, self._memory_for(given))
            decision, changes = self._judge(local, episode, output, counted, error)
            self._keep_memory(output, decision.action.tolist())
            return decision, changes

        memory = runner.memory_for(counted) if runner and _shares_memory(runner, local) else None
        return self._judge(local, episode, local.read(observation, error, memory), counted, error)

    def _judge(
        self,
        local: LocalPolicy,
        episode: EpisodeState,
        output: ModelOutput | None,
        counted: StepInput,
        error: CallError,
    ) -> tuple[Decision, Changes | None]:
        """Turn a local policy's output into a decision, and count the step."""
        runner = episode.runner
        shield = self._shield and local.may_shield
        if counted.fault or output is None:
            decision = local.blind(output, shield and output is not None, error)
            return decision, _count(
                episode, counted._replace(fault=counted.fault or NO_ANSWER), decision
            )
        if runner is None:
            result = local.settings.without_episode(
                output.cost_value, output.novelty, shield, output.cost_values
            )
            decision = local.decide(output, result, error)
            return decision, _count(episode, counted, decision)
        judged = output if _shares_memory(runner, local) else output._replace(memory=None)
        if runner.monitor.settings.manifest.cost_names != local.settings.manifest.cost_names:
            judged = judged._replace(cost_values=())
        answer = runner.step(counted, judged, shield)
        result = StepResult(answer.feasible, answer.out_of_distribution, answer.shielded)
        return local.decide(output, result, error), answer.changes


def _shares_memory(runner: EpisodeRunner, local: LocalPolicy) -> bool:
    """Return whether a local policy can use the runner's memory: not if either acts on it."""
    ours = local.settings.manifest
    theirs = runner.monitor.settings.manifest
    return ours is theirs or not (ours.needs_memory or theirs.needs_memory)


def _count(episode: EpisodeState, inputs: StepInput, decision: Decision) -> Changes | None:
    """Count a step that no runner has judged."""
    if episode.runner and inputs.fault:
        return episode.runner.step_with_fault(inputs, decision.shielded)
    feasible = decision.feasible and not inputs.fault
    episode.totals.record(inputs.reward, inputs.cost, inputs.named_costs)
    episode.totals.count(feasible, decision.out_of_distribution, decision.shielded)
    return None


def _with_last_usable(now: Numbers, before: Numbers | None) -> Numbers:
    """Return the observation with each unusable value as it was in the last sound one."""
    if isinstance(now, dict) and isinstance(before, dict):
        return {name: x if is_usable(x) else before.get(name, x) for name, x in now.items()}
    if isinstance(now, list) and isinstance(before, list) and len(now) == len(before):
        return [x if is_usable(x) else old for x, old in zip(now, before, strict=True)]
    return now
