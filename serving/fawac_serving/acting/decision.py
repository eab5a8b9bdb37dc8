"""Checks an observation, runs the graph on it, and has the monitor rule on the outputs."""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fawac.arrays import Floats
from fawac.bundle.runtime import ModelOutput
from fawac.errors import ConflictError, InferenceError, InvalidRequestError
from fawac.monitor.blackbox import NO_MODEL_OUTPUT
from fawac.monitor.faults import observation_fault, printable
from fawac.monitor.settings import BAD_SIGNAL, Event
from fawac.names import in_order
from fawac.v1.policy_pb2 import GetActionRequest, GetActionResponse
from fawac_serving.acting.admission import Admission
from fawac_serving.acting.batcher import Batcher
from fawac_serving.acting.catalog import LoadedPolicy
from fawac_serving.acting.episode import Episode
from fawac_serving.acting.shadow import Shadow
from fawac_serving.config import ServeConfig
from fawac_serving.watch.alerts import Alerts

Answer = GetActionResponse | InferenceError


class Step(NamedTuple):
    request: GetActionRequest
    observation: list[float]
    policy: LoadedPolicy
    episode: Episode | None
    arrived: float

    def memory(self) -> Floats | None:
        request, episode = self.request, self.episode
        if episode is None or episode.policy is not self.policy:
            return None
        return episode.monitor.memory_for(episode.step_of(request), request.applied_action)


def observation_of(request: GetActionRequest, policy: LoadedPolicy) -> list[float]:
    """Check that the policy can answer the request, and return the observation in its order."""
    if policy.shield_refusal and request.shield:
        raise ConflictError(policy.shield_refusal)
    observation = request.observation[:]
    if named := request.named_observation:
        if observation:
            raise InvalidRequestError("Give observation or named_observation, not both.")
        observation = in_order(named, policy.names.observation, policy.name)
        policy.asked_by_name = True
    check_observation(policy, observation, bool(request.fault))
    check_applied(policy, request.applied_action)
    return observation


def check_observation(
    policy: LoadedPolicy, observation: Sequence[float], may_be_faulty: bool = False
) -> None:
    if len(observation) != policy.observation_dim:
        problem = f"got {len(observation)}"
    elif not (may_be_faulty or math.isfinite(sum(observation))):
        problem = str(observation_fault(observation, policy.names.observation))
    else:
        return
    size = policy.observation_dim
    raise InvalidRequestError(
        f"{policy.name} expects an observation of shape [{size}], {size} finite numbers; {problem}."
    )


def check_applied(policy: LoadedPolicy, action: Sequence[float]) -> None:
    size = policy.manifest.action_dim
    if action and (len(action) != size or observation_fault(action[:])):
        raise InvalidRequestError(
            f"{policy.name} expects an applied_action of {size} finite numbers."
        )


class Decider:
    def __init__(
        self, admission: Admission, alerts: Alerts, config: ServeConfig, shadow: Shadow | None
    ) -> None:
        self._admission, self._alerts, self._shadow = admission, alerts, shadow
        self._shield, self._alert_rate = config.shield, config.alert_rate
        self._batcher = Batcher(self.decide)

    async def act(self, request: GetActionRequest) -> GetActionResponse:
        now, route = time.monotonic(), self._admission.find(request)
        policy, observation = route.policy, observation_of(request, route.policy)
        episode = self._admission.follow(request, route, now)
        if episode is not None and episode.step_of(request) >= episode.window_end:
            self._admission.next_window(request, episode, observation)
            policy, observation = episode.policy, observation_of(request, episode.policy)
        step = Step(request, observation, policy, episode, now)
        if request.fault:
            return self._leave_to_fallback(step)
        if not self._batcher.may_skip():
            return await self._batcher.submit(policy, step)
        (answer,) = self.decide(policy, [step])
        if isinstance(answer, InferenceError):
            raise answer
        return answer

    def decide(self, policy: LoadedPolicy, steps: Sequence[Step]) -> list[Answer]:
        """One inference for all of a policy's steps. A row that fails, fails alone."""
        if len(steps) == 1 and not self._shadow:
            return [self._answer(steps[0], policy.one(steps[0].observation, steps[0].memory()))]
        observations = np.array([step.observation for step in steps], np.float32)
        outputs, readings = policy.follow(observations, [step.memory() for step in steps])
        if self._shadow:
            self._shadow.offer(policy, observations, outputs)
        return list(map(self._answer, steps, readings))

    def _answer(self, step: Step, output: ModelOutput) -> Answer:
        request, observation, policy, episode, arrived = step
        action, value, risk, novelty, recovery, surprise, _ = output
        if not output.is_finite():
            return InferenceError(
                f"{policy.name} has no finite answer for this observation. Check its units."
            )
        shield = request.shield if request.HasField("shield") else self._shield
        if episode is None:
            feasible, is_ood, shielded, events = policy.settings.without_episode(
                value, novelty, shield
            )
        else:
            episode.record(request)
            feasible, is_ood, shielded, events = episode.monitor.step(output, shield)
        action = recovery if shielded else action

        response = GetActionResponse(
            action=action,
            cost_value=value,
            kappa=policy.kappa,
            feasible=feasible,
            policy=policy.name,
            policy_version=policy.version,
            out_of_distribution=is_ood,
            shielded=shielded,
            risk=risk,
            novelty=novelty,
            surprise=surprise,
            action_names=policy.names.action,
            shield_enabled=shield,
        )
        if episode is not None:
            episode.cost_value = value
            if episode.buffer:
                episode.buffer.add(episode.monitor.totals.steps - 1, request, observation, action)
            episode.note(
                request, observation, action, (value, novelty, surprise, shielded), self._alerts
            )
            self._add_episode(request, response, episode, events)
        policy.counts.add(value, feasible, is_ood, shielded)
        policy.counts.latency.observe(time.monotonic() - arrived)
        return response

    def _leave_to_fallback(self, step: Step) -> GetActionResponse:
        request, observation, policy, episode, _ = step
        response = GetActionResponse(
            policy=policy.name,
            policy_version=policy.version,
            action_names=policy.names.action,
            shield_enabled=request.shield if request.HasField("shield") else self._shield,
        )
        if episode is not None:
            episode.record(request)
            if episode.buffer:
                episode.buffer.invalidate(BAD_SIGNAL)
            fault = observation_fault(observation, policy.names.observation) or request.fault
            events = episode.monitor.fault(printable(fault)).events
            unknown = [math.nan] * policy.manifest.action_dim
            episode.note(request, observation, unknown, NO_MODEL_OUTPUT, self._alerts)
            self._add_episode(request, response, episode, events)
        return response

    def _add_episode(
        self,
        request: GetActionRequest,
        response: GetActionResponse,
        episode: Episode,
        events: Sequence[Event],
    ) -> None:
        if events:
            episode.publish(events, self._alerts)
        if episode.alerts:
            response.alerts.extend(episode.alerts)
        if not episode.token or request.assignment not in ("", episode.token):
            episode.token = episode.assignment.encode(episode.robot_id, episode.episode_id)
            response.assignment, response.alert_rate = episode.token, self._alert_rate
