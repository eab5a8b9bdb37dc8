"""Observations in; action, value and flags out. Every front end comes through here."""

import math
import time
from collections.abc import Sequence

import numpy as np

from fawac.errors import InferenceError
from fawac.v1.policy_pb2 import GetActionResponse
from fawac_serving.acting.admission import Step
from fawac_serving.acting.catalog import Served
from fawac_serving.acting.shadow import Shadow
from fawac_serving.watch.alerts import Alerts

Answer = GetActionResponse | InferenceError


class Decider:
    def __init__(self, alerts: Alerts, shield: bool, shadow: Shadow | None) -> None:
        self._alerts, self._shield, self._shadow = alerts, shield, shadow

    def decide(self, policy: Served, steps: Sequence[Step]) -> list[Answer]:
        """One inference for all of a policy's steps. A row that fails, fails alone."""
        observations = np.array([step.observation for step in steps], np.float32)
        outputs = policy(observations)
        if self._shadow:
            self._shadow.offer(policy, observations, outputs)
        return list(map(self._answer, steps, *[output.tolist() for output in outputs]))

    def _answer(
        self,
        step: Step,
        action: list[float],
        value: float,
        risk: float,
        novelty: float,
        recovery: list[float],
    ) -> Answer:
        request, observation, policy, episode, arrived = step
        if not math.isfinite(sum(action) + sum(recovery) + value + risk + novelty):
            return InferenceError(
                f"{policy.name} has no finite answer for this observation. Check its units."
            )
        shield = request.shield if request.HasField("shield") else self._shield
        if episode is None:
            feasible, strange, shielded, _ = policy.rules.alone(value, novelty, shield)
        else:
            episode.hear(request)
            feasible, strange, shielded, events = episode.pilot.step(value, novelty, shield)
            episode.publish(events, self._alerts)

        response = GetActionResponse(
            action=recovery if shielded else action,
            cost_value=value,
            kappa=policy.kappa,
            feasible=feasible,
            policy=policy.name,
            policy_version=policy.version,
            out_of_distribution=strange,
            shielded=shielded,
            risk=risk,
            novelty=novelty,
            action_names=policy.names.action,
        )
        if episode is not None:
            episode.cost_value = value
            if not episode.is_answered:
                episode.is_answered = True
                response.assignment = episode.assignment.encode(
                    request.robot_id, request.episode_id
                )
            if episode.alerts:
                response.alerts.extend(episode.alerts)
            if episode.tape:
                episode.tape.add(
                    episode.pilot.tally.steps - 1, request, observation, response.action
                )

        counts = policy.counts
        counts.actions += 1
        counts.infeasible += not feasible
        counts.out_of_distribution += strange
        counts.shielded += shielded
        counts.cost_value.observe(value)
        counts.latency.observe(time.monotonic() - arrived)
        return response
