"""Observations in; action, value and flags out. Every front end comes through here."""

import math
import time
from collections.abc import Sequence

import numpy as np

from fawac.bundle.runtime import NOVELTY_BOUND
from fawac.errors import InferenceError
from fawac.pilot.scores import cost_ahead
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
        feasible, strange = value <= policy.kappa, novelty > NOVELTY_BOUND
        shield = request.shield if request.HasField("shield") else self._shield

        endangered = not feasible
        if episode is not None:
            episode.hear(request)
            spent, ahead = episode.cost, cost_ahead(policy.manifest, value, episode.steps)
            scores = episode.scorer.score(value, novelty, spent, ahead, episode.cost_limit)
            episode.watch(scores, self._alerts)
            endangered = episode.needs_shield(feasible, spent + ahead)
        shielded = shield and endangered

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
            episode.answered(request, observation, response)

        counts = policy.counts
        counts.actions += 1
        counts.infeasible += not feasible
        counts.out_of_distribution += strange
        counts.shielded += shielded
        counts.cost_value.observe(value)
        counts.latency.observe(time.monotonic() - arrived)
        return response
