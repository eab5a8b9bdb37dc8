"""One client's use of its fallback: when it answers, and how it carries on the episode."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace

import grpc
import numpy as np

from fawac.monitor.faults import NO_ANSWER, is_usable
from fawac.monitor.safety import SafetyMonitor
from fawac.monitor.settings import BAD_SIGNAL, DEFAULT_ALERT_RATE, Event, MonitorSettings
from fawac.v1.policy_pb2 import GetActionResponse
from fawac_client.connection import CallError
from fawac_client.decision import Decision
from fawac_client.episode import EpisodeState
from fawac_client.fallback import Fallback, FixedAction, LocalPolicy
from fawac_client.values import Numbers, StepInput

# How a server refuses an observation that has the right length and names.
NOT_FINITE = re.compile(r" is (nan|-?inf)\.$")

log = logging.getLogger(__name__)


class FallbackHandler:
    def __init__(self, fallback: Fallback, cost_limit: float | None, shield: bool | None) -> None:
        self._fallback, self._cost_limit = fallback, cost_limit
        # A subclass with a call of its own is a fallback like any other.
        plain = type(fallback).__call__ is LocalPolicy.__call__
        self._local = fallback if plain and isinstance(fallback, LocalPolicy) else None
        self._settings = self._local.settings if self._local else None
        self._last_refusal = ""
        # As the policy last gave them.
        self._action_names: tuple[str, ...] = ()
        self._shield, self._alert_rate = bool(shield), DEFAULT_ALERT_RATE

    @staticmethod
    def covers(error: CallError, inputs: StepInput) -> bool:
        """All but the program's own mistakes. The plant's costs are what stops an arm."""
        if error.code is grpc.StatusCode.INVALID_ARGUMENT:
            return bool(inputs.fault and NOT_FINITE.search(error.details))
        return error.transient or error.code is grpc.StatusCode.FAILED_PRECONDITION

    def prepare(self, episode: EpisodeState) -> None:
        if self._settings:
            episode.monitor = SafetyMonitor(self._settings, episode.totals)
            episode.monitor.use(self._settings, self._cost_limit)

    def learn(self, policy: str, action_names: tuple[str, ...], shield: bool) -> None:
        if action_names != self._action_names and isinstance(self._fallback, FixedAction):
            self._fallback.require_names(action_names, policy)
        self._action_names, self._shield = action_names, shield

    def mirror_server(self, monitor: SafetyMonitor, response: GetActionResponse) -> None:
        """So that it takes over with the same steps behind it as the server's monitor has."""
        if response.alert_rate not in (0, self._alert_rate):
            self._alert_rate = response.alert_rate
            self._settings = MonitorSettings.of(monitor.settings.manifest, response.alert_rate)
            monitor.use(self._settings, self._cost_limit)
        monitor.watch(response.cost_value, response.novelty, response.surprise)

    def answer(
        self, episode: EpisodeState, inputs: StepInput, error: CallError, alerts: Sequence[str] = ()
    ) -> tuple[Decision, Sequence[Event]]:
        """Counts the step. `alerts` are the server's, where it has said."""
        is_refused = error.code is grpc.StatusCode.FAILED_PRECONDITION
        if is_refused and error.details != self._last_refusal:
            self._last_refusal = error.details
            log.warning("The fallback acts. %s", error.details)
        if inputs.fault:
            error = CallError.of_fault(error.address, inputs.fault)
        if self._local:
            decision, events = self._run_monitored_episode(self._local, episode, inputs, error)
        else:
            given = inputs.observation
            decision = self._fallback(
                given if isinstance(given, dict) else np.array(given, np.float32), error
            )
            events = ()
            episode.totals.record(inputs.reward, inputs.cost)
            if episode.monitor:
                events = episode.monitor.fault(inputs.fault).events
            else:
                feasible = decision.feasible and not inputs.fault
                episode.totals.count(feasible, decision.out_of_distribution, decision.shielded)
        if episode.monitor:
            alerts = alerts or list(episode.monitor.firing)
            episode.shield_until = episode.monitor.shield_until
        firing = (*decision.alerts, *alerts, *[BAD_SIGNAL] * bool(inputs.fault))
        # Neither with a bad signal, nor as the stand-in for a policy that the guardrail stopped.
        feasible = decision.feasible and error.transient
        decision = replace(decision, feasible=feasible, alerts=tuple(dict.fromkeys(firing)))
        return decision.arranged(self._action_names), events

    def _run_monitored_episode(
        self, local: LocalPolicy, episode: EpisodeState, inputs: StepInput, error: CallError
    ) -> tuple[Decision, Sequence[Event]]:
        monitor = episode.monitor
        shield = self._shield and local.may_shield
        memory = monitor.memory_for(episode.totals.steps, inputs.applied) if monitor else None
        output = local.read(_held(inputs.observation, episode.last_sound), error, memory)
        episode.totals.record(inputs.reward, inputs.cost)
        if inputs.fault or output is None:
            shielded = shield and output is not None
            events = monitor.fault(inputs.fault or NO_ANSWER, shielded).events if monitor else ()
            return local.blind(output, shielded, error), events
        if monitor:
            result = monitor.step(output, shield)
        else:
            result = local.settings.without_episode(output.cost_value, output.novelty, shield)
        return local.decide(output, result, error), result.events


def _held(now: Numbers, before: Numbers | None) -> Numbers:
    """With each unusable value as it was in the last sound observation."""
    if isinstance(now, dict) and isinstance(before, dict):
        return {name: x if is_usable(x) else before.get(name, x) for name, x in now.items()}
    if isinstance(now, list) and isinstance(before, list) and len(now) == len(before):
        return [x if is_usable(x) else old for x, old in zip(now, before, strict=True)]
    return now
