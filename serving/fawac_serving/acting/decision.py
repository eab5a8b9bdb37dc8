"""Answers a GetAction: checks the request, and hands it to its episode's runner."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fawac.arrays import Floats
from fawac.bundle.runtime import ModelOutput
from fawac.errors import ConflictError, InferenceError, InvalidRequestError
from fawac.monitor.faults import observation_fault, printable
from fawac.monitor.routing import Assignment
from fawac.monitor.runner import Changes, Model, step_without_episode
from fawac.monitor.settings import BAD_SIGNAL, nearest_to_kappa
from fawac.names import in_order
from fawac.v1.policy_pb2 import GetActionRequest, GetActionResponse
from fawac_serving.acting.admission import Admission, check_named_costs
from fawac_serving.acting.batcher import Batcher
from fawac_serving.acting.catalog import LoadedPolicy
from fawac_serving.acting.episode import Episode
from fawac_serving.acting.shadow import Shadow
from fawac_serving.acting.stream_memory import StreamMemory, no_memory_error
from fawac_serving.config import ServeConfig
from fawac_serving.watch.alerts import Alerts

Answer = GetActionResponse | InferenceError


class Step(NamedTuple):
    """A checked request that awaits its answer.

    Attributes:
        request: The robot's message, unchanged.
        observation: Its values, in the policy's order.
        policy: The one that answers.
        episode: None for a request with neither a robot_id nor an episode_id.
        arrived: When it came, in monotonic seconds.
        own_action: That of the robot's own controller, in the policy's order, if it gave one.
    """

    request: GetActionRequest
    observation: list[float]
    policy: LoadedPolicy
    episode: Episode | None
    arrived: float
    own_action: Sequence[float] = ()

    def memory(self) -> Floats | None:
        """Return the graph's memory input, or None if there is none for this policy."""
        if self.episode is None or self.episode.policy is not self.policy:
            return None
        return self.episode.runner.memory_for(self.episode.input_of(self.request, self.observation))

    def own_output(self, output: ModelOutput) -> ModelOutput:
        """Return the output, less its memory if the episode has since gone to another policy."""
        if self.episode is None or self.episode.policy is self.policy:
            return output
        return output._replace(memory=None)


def observation_of(request: GetActionRequest, policy: LoadedPolicy) -> list[float]:
    """Check that the policy can answer the request, and return the observation in its order.

    Raises:
        InvalidRequestError: The observation, the applied action or the named costs are unusable.
        ConflictError: The request asks for a shield that the policy refuses.
    """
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
    if policy.has_named_costs:
        _check_costs(policy, request)
    return observation


def own_action_of(
    request: GetActionRequest, policy: LoadedPolicy, assignment: Assignment
) -> Sequence[float]:
    """Return the robot's own action in the policy's order. It raises as `checked_own_action`."""
    action = request.own_action[:]
    # Only a bundle with no actor reads the names, since even an empty map takes long to read.
    if (policy.settings.has_actor and not action) or request.fault:
        return ()
    named = dict(request.named_own_action)
    if action and named:
        raise InvalidRequestError("Give own_action or named_own_action, not both.")
    is_arm = bool(assignment.experiment)
    return policy.settings.checked_own_action(action or named, policy.name, is_arm)


def _check_costs(policy: LoadedPolicy, request: GetActionRequest) -> None:
    """Raise InvalidRequestError unless each sum of costs comes with the policy's named parts."""
    check_named_costs(request.last_named_costs, request.named_costs_so_far)
    if request.HasField("last_cost"):
        policy.settings.require_names(request.last_named_costs, policy.name)
    elif request.last_named_costs:
        raise InvalidRequestError("Set last_cost too, to the sum of last_named_costs.")
    if request.cost_so_far:
        policy.settings.require_names(request.named_costs_so_far, policy.name)
    if request.HasField("cost_limit"):
        policy.settings.require_one_cost(policy.name)


def _add_named_costs(
    response: GetActionResponse, policy: LoadedPolicy, output: ModelOutput
) -> None:
    """Add and count each cost's V_c. The one nearest to its kappa becomes `cost_value`."""
    costs = policy.settings.named_values(output)
    for name, (value, kappa) in costs.items():
        response.costs.add(name=name, value=value, kappa=kappa)
    response.cost_value, response.kappa = costs[nearest_to_kappa(costs)]
    policy.counts.add_named(costs)


def check_observation(
    policy: LoadedPolicy, observation: Sequence[float], may_be_faulty: bool = False
) -> None:
    """Raise InvalidRequestError for a wrong length or, unless `may_be_faulty`, a bad value."""
    problem: str | None = None
    if len(observation) != policy.observation_dim:
        problem = f"got {len(observation)}"
    elif not may_be_faulty:
        problem = observation_fault(observation, policy.names.observation)
    if problem is None:
        return
    size = policy.observation_dim
    raise InvalidRequestError(
        f"{policy.name} expects an observation of shape [{size}], {size} finite numbers; {problem}."
    )


def check_applied(policy: LoadedPolicy, action: Sequence[float]) -> None:
    """Raise InvalidRequestError for an applied action that is given, and is not a usable one."""
    size = policy.manifest.action_dim
    if action and size and (len(action) != size or observation_fault(action[:])):
        raise InvalidRequestError(
            f"{policy.name} expects an applied_action of {size} finite numbers."
        )


class Decider:
    """Takes each request from its admission to its response, alone or in a batch.

    Args:
        admission: Finds a request's policy and episode.
        alerts: Where alerts are raised.
        config: The server's settings.
        shadow: Is offered each batch, if there is a shadow policy.
    """

    def __init__(
        self, admission: Admission, alerts: Alerts, config: ServeConfig, shadow: Shadow | None
    ) -> None:
        self._admission = admission
        self._alerts = alerts
        self._shadow = shadow
        self._shield = config.shield
        self._alert_rate = config.alert_rate
        self._batcher = Batcher(self.decide)

    async def act(
        self, request: GetActionRequest, stream: StreamMemory | None = None
    ) -> GetActionResponse:
        """Answer one request, or raise one of the errors that policy.proto lists.

        Args:
            request: The robot's.
            stream: The memory of the stream that it came on, if it came on one.
        """
        now = time.monotonic()
        route = self._admission.find_route(request)
        policy = route.policy
        observation = observation_of(request, policy)
        own_action = own_action_of(request, policy, route.assignment)
        episode = self._admission.admit(request, route, now)

        # A long run is cut into windows, and each is routed anew. The robot's count of steps may be
        # ahead of the runner's, or behind it; `next_window` settles that.
        if episode and max(request.step, episode.monitor.totals.steps) >= episode.runner.window_end:
            self._admission.next_window(request, episode, observation)
            policy = episode.policy
            observation = observation_of(request, policy)
            own_action = own_action_of(request, policy, episode.assignment)

        step = Step(request, observation, policy, episode, now, own_action)
        if request.fault:
            return self._leave_to_fallback(step)
        if episode is None and policy.needs_memory:
            return self._answer_on_stream(step, stream)
        if not self._batcher.should_bypass():
            return await self._batcher.submit(policy, step)

        (answer,) = self.decide(policy, [step])
        if isinstance(answer, InferenceError):
            raise answer
        return answer

    def _answer_on_stream(self, step: Step, stream: StreamMemory | None) -> GetActionResponse:
        """Answer a step of no episode, for a policy that uses the recent past."""
        request = step.request
        # A step with an episode_id gets here only if it comes late, after its episode has ended.
        if stream is None and not request.episode_id:
            raise no_memory_error(step.policy)
        stream = stream or StreamMemory()
        output = stream.run(step.policy, request, step.observation)
        answer = self._answer(step, output)
        if isinstance(answer, InferenceError):
            raise answer
        stream.keep(output, answer.action)
        return answer

    def decide(self, policy: LoadedPolicy, steps: Sequence[Step]) -> list[Answer]:
        """Answer a policy's steps with one run of its graph.

        Returns:
            A response for each step, in order; or an error, for a step with no finite answer.
        """
        if len(steps) == 1 and not self._shadow:
            (step,) = steps
            # Given the model itself, the runner calls it with the episode's memory. An episode that
            # has changed policy since the step was queued has no memory for this one.
            if step.episode is not None and step.episode.policy is policy:
                return [self._answer(step, policy.single_row)]
            return [self._answer(step, step.own_output(policy.single_row(step.observation)))]

        observations = np.array([step.observation for step in steps], np.float32)
        batch_output, row_outputs = policy.run_with_memory(
            observations, [step.memory() for step in steps]
        )
        if self._shadow:
            if not policy.settings.has_actor:
                own_actions = np.array([step.own_action for step in steps], np.float32)
                batch_output = batch_output._replace(action=own_actions)
            self._shadow.offer(policy, observations, batch_output)
        return list(map(self._answer, steps, map(Step.own_output, steps, row_outputs)))

    def _answer(self, step: Step, model: Model | ModelOutput) -> Answer:
        """Have the monitor set a step's flags, and build and count the response.

        Args:
            step: The request.
            model: The graph's output for it, or the graph itself if that has yet to run.
        """
        request, observation, policy, episode, arrived, own_action = step
        shield = self._shield_for(request)
        try:
            if episode is not None:
                episode.apply_robot_settings(request)
                inputs = episode.input_of(request, observation, "", own_action)
                answer = episode.runner.step(inputs, model, shield)
            else:
                answer = step_without_episode(
                    policy.settings, observation, model, shield, own_action
                )
        except InferenceError:
            return InferenceError(
                f"{policy.name} has no finite answer for this observation. Check its units."
            )

        action, feasible, is_ood, shielded, output, changes = answer
        response = GetActionResponse(
            action=action,
            cost_value=output.cost_value,
            kappa=policy.kappa,
            feasible=feasible,
            policy=policy.name,
            policy_version=policy.version,
            out_of_distribution=is_ood,
            shielded=shielded,
            risk=output.risk,
            novelty=output.novelty,
            surprise=output.surprise,
            action_names=policy.names.action,
            shield_enabled=shield,
        )
        if policy.has_named_costs:
            _add_named_costs(response, policy, output)
        if policy.is_rate_limited:
            response.rate_limited = True
        if not policy.settings.has_actor:
            response.is_own_action = True
            if not action:  # It watches the sensors alone.
                named = dict(request.named_own_action)
                response.action.extend([*request.own_action, *named.values()])
                response.action_names.extend(named)

        if episode is not None:
            episode.cost_value = output.cost_value
            if episode.buffer:
                episode.buffer.add(episode.monitor.totals.steps - 1, request, observation, action)
            self._add_episode(request, response, episode, changes)
        policy.counts.add(output.cost_value, feasible, is_ood, shielded)
        policy.counts.latency.observe(time.monotonic() - arrived)
        return response

    def _shield_for(self, request: GetActionRequest) -> bool:
        return request.shield if request.HasField("shield") else self._shield

    def _leave_to_fallback(self, step: Step) -> GetActionResponse:
        """Count a step whose robot has found a signal unusable, and answer with no action."""
        request, observation, policy, episode, *_ = step
        response = GetActionResponse(
            policy=policy.name,
            policy_version=policy.version,
            action_names=policy.names.action,
            shield_enabled=self._shield_for(request),
        )
        if episode is not None:
            episode.apply_robot_settings(request)
            if episode.buffer:
                episode.buffer.invalidate(BAD_SIGNAL)
            fault = observation_fault(observation, policy.names.observation) or request.fault
            inputs = episode.input_of(request, observation, printable(fault))
            self._add_episode(request, response, episode, episode.runner.step_with_fault(inputs))
        return response

    def _add_episode(
        self,
        request: GetActionRequest,
        response: GetActionResponse,
        episode: Episode,
        changes: Changes | None,
    ) -> None:
        """Publish the step's alerts, and tell the robot of them and of its assignment."""
        if changes:
            episode.apply(changes, self._alerts)
        if episode.alerts:
            response.alerts.extend(episode.alerts)
            episode.note_peaks(self._alerts)

        # The assignment is sent once, and again if the robot shows that it holds another.
        if not episode.token or request.assignment not in ("", episode.token):
            episode.token = episode.assignment.encode(episode.robot_id, episode.episode_id)
            response.assignment = episode.token
            response.alert_rate = self._alert_rate
