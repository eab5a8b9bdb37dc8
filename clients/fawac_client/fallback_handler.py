"""One client's use of its fallback: when it answers, and how it carries on the episode."""

import re
from collections.abc import Sequence
from dataclasses import replace

import grpc
import numpy as np

from fawac.monitor.faults import NO_ANSWER, is_usable
from fawac.monitor.safety import Pilot
from fawac.monitor.settings import BAD_SIGNAL, DEFAULT_ALERT_RATE, Event, Rules
from fawac.v1.policy_pb2 import GetActionResponse
from fawac_client.connection import CallError
from fawac_client.decision import Decision
from fawac_client.episode import Journey
from fawac_client.fallback import Fallback, FixedAction, LocalPolicy
from fawac_client.values import Numbers, Sensed

# How a server refuses an observation that has the right length and names.
NOT_FINITE = re.compile(r" is (nan|-?inf)\.$")


class Standby:
    def __init__(self, fallback: Fallback, cost_limit: float | None, shield: bool | None) -> None:
        self._fallback, self._cost_limit = fallback, cost_limit
        # A subclass with a call of its own is a fallback like any other.
        plain = type(fallback).__call__ is LocalPolicy.__call__
        self._local = fallback if plain and isinstance(fallback, LocalPolicy) else None
        self._rules = self._local.rules if self._local else None
        # As the policy last gave them.
        self._action_names: tuple[str, ...] = ()
        self._shield, self._alert_rate = bool(shield), DEFAULT_ALERT_RATE

    @staticmethod
    def covers(error: CallError, sensed: Sensed) -> bool:
        """All but the program's own mistakes. The plant's costs are what stops an arm."""
        if error.code is grpc.StatusCode.INVALID_ARGUMENT:
            return bool(sensed.fault and NOT_FINITE.search(error.details))
        return error.transient or error.code is grpc.StatusCode.FAILED_PRECONDITION

    def prepare(self, journey: Journey) -> None:
        if self._rules:
            journey.pilot = Pilot(self._rules, journey.tally)
            journey.pilot.use(self._rules, self._cost_limit)

    def learn(self, policy: str, action_names: tuple[str, ...], shield: bool) -> None:
        if action_names != self._action_names and isinstance(self._fallback, FixedAction):
            self._fallback.require_names(action_names, policy)
        self._action_names, self._shield = action_names, shield

    def keep_up(self, pilot: Pilot, response: GetActionResponse) -> None:
        """So that it takes over with the same steps behind it as the server's pilot has."""
        if response.alert_rate not in (0, self._alert_rate):
            self._alert_rate = response.alert_rate
            self._rules = Rules.of(pilot.rules.manifest, response.alert_rate)
            pilot.use(self._rules, self._cost_limit)
        pilot.watch(response.cost_value, response.novelty, response.surprise)

    def answer(
        self, journey: Journey, sensed: Sensed, error: CallError, alerts: Sequence[str] = ()
    ) -> tuple[Decision, Sequence[Event]]:
        """Counts the step. `alerts` are the server's, where it has said."""
        if sensed.fault:
            error = CallError.of_fault(error.address, sensed.fault)
        if self._local:
            decision, events = self._fly(self._local, journey, sensed, error)
        else:
            given = sensed.observation
            decision = self._fallback(
                given if isinstance(given, dict) else np.array(given, np.float32), error
            )
            events = ()
            journey.tally.hear(sensed.reward, sensed.cost)
            if journey.pilot:
                events = journey.pilot.fault(sensed.fault).events
            else:
                feasible = decision.feasible and not sensed.fault
                journey.tally.count(feasible, decision.out_of_distribution, decision.shielded)
        if journey.pilot:
            alerts = alerts or list(journey.pilot.firing)
            journey.shield_until = journey.pilot.shield_until
        firing = (*decision.alerts, *alerts, *[BAD_SIGNAL] * bool(sensed.fault))
        # Neither with a bad signal, nor as the stand-in for a policy that the guardrail stopped.
        feasible = decision.feasible and error.transient
        decision = replace(decision, feasible=feasible, alerts=tuple(dict.fromkeys(firing)))
        return decision.arranged(self._action_names), events

    def _fly(
        self, local: LocalPolicy, journey: Journey, sensed: Sensed, error: CallError
    ) -> tuple[Decision, Sequence[Event]]:
        pilot = journey.pilot
        shield = self._shield and local.may_shield
        memory = pilot.recall(journey.tally.steps, sensed.applied) if pilot else None
        reading = local.read(_held(sensed.observation, journey.last_sound), error, memory)
        journey.tally.hear(sensed.reward, sensed.cost)
        if sensed.fault or reading is None:
            shielded = shield and reading is not None
            events = pilot.fault(sensed.fault or NO_ANSWER, shielded).events if pilot else ()
            return local.blind(reading, shielded, error), events
        if pilot:
            ruling = pilot.step(reading, shield)
        else:
            ruling = local.rules.alone(reading.cost_value, reading.novelty, shield)
        return local.decide(reading, ruling, error), ruling.events


def _held(now: Numbers, before: Numbers | None) -> Numbers:
    """With each unusable value as it was in the last sound observation."""
    if isinstance(now, dict) and isinstance(before, dict):
        return {name: x if is_usable(x) else before.get(name, x) for name, x in now.items()}
    if isinstance(now, list) and isinstance(before, list) and len(now) == len(before):
        return [x if is_usable(x) else old for x, old in zip(now, before, strict=True)]
    return now
