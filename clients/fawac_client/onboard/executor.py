"""Answers each step in the robot's own process, as the server would, and notes it for reporting."""

import atexit
from dataclasses import replace
from math import nan

import grpc
import numpy as np

from fawac.errors import ConflictError, InferenceError, InvalidRequestError, NotFoundError
from fawac.monitor.faults import NO_ANSWER, observation_fault
from fawac.monitor.routing import Assignment, Window
from fawac.monitor.runner import Changes, EpisodeRunner, StepInput
from fawac.names import in_order
from fawac.v1.on_robot_pb2 import Progress
from fawac.v1.policy_pb2 import EndEpisodeRequest, GetActionRequest, Policy
from fawac_client.backend import run_blocking
from fawac_client.connection import CallError
from fawac_client.decision import Decision
from fawac_client.episode import EpisodeState
from fawac_client.fallback.handler import FallbackHandler
from fawac_client.onboard.report_buffer import EpisodeLog
from fawac_client.onboard.runtime import OnboardRuntime
from fawac_client.onboard.snapshot import CachedPolicy, PolicySnapshot


class LocalExecutor:
    """The `Backend` whose policy runs on the robot. A step never waits for the network or the disk.

    Args:
        runtime: The threads that fetch bundles and send reports. It closes them.
        options: The robot's id, and any cost limit and shield setting of its own.
        fallback_handler: Answers the steps that the policy cannot, if there is a fallback.
        deadline: The seconds that `deliver` may wait.
        is_async: Whether it waits by awaiting, or by blocking.
    """

    def __init__(
        self,
        runtime: OnboardRuntime,
        options: GetActionRequest,
        fallback_handler: FallbackHandler | None,
        deadline: float,
        is_async: bool,
    ) -> None:
        self.runtime = runtime
        self._address = runtime.address
        self._options = options
        self._fallback_handler = fallback_handler
        self.deadline = deadline
        self._is_async = is_async
        self._log: EpisodeLog | None = None  # Of the current episode, or of its current window.
        self._window: Window | None = None
        self._policy: CachedPolicy | None = None

    async def act(self, episode: EpisodeState, inputs: StepInput) -> Decision:
        if not self.runtime.is_ready:
            await self.start()
        if self.runtime.is_closed:
            raise ValueError("This client is closed, so its alerts would reach nobody.")
        log = self._log
        if log is None or not log.is_in_buffer or episode.totals.steps >= log.runner.window_end:
            try:
                log = self._begin(episode, inputs)
            except CallError as failure:
                return self._hand_over(episode, inputs, failure)

        try:
            ordered = self._in_policy_order(inputs)
        except ConflictError as conflict:
            error = CallError(self._address, grpc.StatusCode.FAILED_PRECONDITION, str(conflict))
            return self._hand_over(episode, inputs, error)
        settings = self._settings
        if inputs.fault:
            fault = observation_fault(ordered.observation, self._names.observation) or inputs.fault
            return self._fall_back(log, episode, ordered, fault, inputs)
        try:
            answer = log.runner.step(ordered, self._model, self._shield)
        except InferenceError:
            return self._fall_back(log, episode, ordered, NO_ANSWER, inputs)

        action, feasible, is_ood, shielded, output, changes = answer
        episode.last_usable_observation = inputs.observation
        if self._fallback_handler and self._fallback_handler.needs_memory:
            self._fallback_handler.follow_step(inputs, action)
        log.cost_value = output.cost_value
        log.counts.add(output.cost_value, feasible, is_ood, shielded)
        if log.rows is not None:
            reward = nan if inputs.reward is None else inputs.reward
            costs = [nan if inputs.cost is None else inputs.cost]
            if settings.kappa_of:
                costs = [(inputs.named_costs or {}).get(name, nan) for name in settings.kappa_of]
            log.add_row(inputs.applied, [reward, *costs, *ordered.observation, *action])
        if changes or log.is_idle:
            self._report(log, changes)

        decision = Decision(  # In the order of its fields, since keywords would slow every step.
            np.array(action, np.float32),
            "robot",
            output.cost_value,
            settings.kappa,
            feasible,
            is_ood,
            shielded,
            output.risk,
            self._name,
            self._version,
            tuple(log.monitor.firing),
            None,
            self._names.action,
            output.novelty,
            output.surprise,
        )
        if settings.kappa_of:
            decision = decision.with_costs(settings.named_values(output))
            log.counts.add_named(decision.costs)
        return decision if settings.has_actor else replace(decision, is_own_action=True)

    def _hand_over(self, episode: EpisodeState, inputs: StepInput, error: CallError) -> Decision:
        """Let the fallback answer a step that no policy can, or else raise the error."""
        if self._fallback_handler is None:
            raise error from None
        return self._fallback_handler.take_over(episode, inputs, error)

    def _in_policy_order(self, inputs: StepInput) -> StepInput:
        """Return the inputs with their observation as a list. Raise CallError if one is wrong."""
        try:
            if self._settings.kappa_of:
                self._check_costs(inputs)
            if (inputs.own_action or not self._settings.has_actor) and not inputs.fault:
                check = self._settings.checked_own_action
                own_action = check(inputs.own_action, self._name, self._is_arm)
                inputs = inputs._replace(own_action=own_action)
            if isinstance(inputs.observation, dict):
                listed = in_order(inputs.observation, self._names.observation, self._name)
                return inputs._replace(observation=listed)
            if len(inputs.observation) != self._size:
                wanted = f"{self._name} expects an observation of {self._size} numbers"
                raise InvalidRequestError(f"{wanted}; got {len(inputs.observation)}.")
        except InvalidRequestError as error:
            raise CallError(self._address, grpc.StatusCode.INVALID_ARGUMENT, str(error)) from None
        return inputs

    def _check_costs(self, inputs: StepInput) -> None:
        if inputs.cost is not None:
            self._settings.require_names(inputs.named_costs, self._name)
        if self._options.HasField("cost_limit"):
            self._settings.require_one_cost(self._name)

    def _fall_back(
        self,
        log: EpisodeLog,
        episode: EpisodeState,
        ordered: StepInput,
        fault: str,
        given: StepInput,
    ) -> Decision:
        """Leave a step with an unusable signal to the fallback, or raise if there is none."""
        code = grpc.StatusCode.INVALID_ARGUMENT if given.fault else grpc.StatusCode.INTERNAL
        error = CallError(self._address, code, f"A signal is unusable: {fault}.")
        if self._fallback_handler is None:
            raise error from None
        decision, changes = self._fallback_handler.answer(
            episode, given._replace(fault=fault), error, in_order=ordered.observation
        )
        if changes or log.is_idle:
            self._report(log, changes)
        return decision

    def _begin(self, episode: EpisodeState, inputs: StepInput) -> EpisodeLog:
        """Begin an episode, or the next window of a run that has outlasted the trained length."""
        previous = self._log if self._log and self._log.is_in_buffer else None
        if previous and (window := previous.runner.next_window(inputs)):
            # A step that went unreported makes its own window's totals unknown, and no later one's.
            window.before.reward_reports = window.before.cost_reports = window.before.steps
            self._window = window

        snapshot = self.runtime.cache.snapshot
        ids = (self._options.robot_id, episode.episode_id)
        assignment = self._assign(snapshot, episode)
        shield = self._shield_setting(snapshot, assignment.policy)
        if previous:
            previous.cut(episode.ending(self._options.robot_id, inputs, terminated=False))
            totals = episode.totals
            totals.reward_reports = totals.steps - (inputs.reward is not None)
            totals.cost_reports = totals.steps - (inputs.cost is not None)

        self._name = assignment.policy
        self._version = assignment.policy_version
        self._is_arm = bool(assignment.experiment)
        if snapshot.policies[self._name] is not self._policy:
            self.runtime.cache.replaced.append(self._policy)
        _, manifest, self._model = self._policy = snapshot.policies[self._name]
        self._names = manifest.names
        self._size = manifest.observation_dim
        self._shield = shield
        if self._fallback_handler:
            self._fallback_handler.note_policy(self._name, self._names.action, shield)

        settings = self._settings = snapshot.settings[self._name]
        limit = self._options.cost_limit if self._options.HasField("cost_limit") else None
        # A local fallback may have begun the episode, in which case its runner goes on.
        runner = episode.runner = episode.runner or EpisodeRunner(settings, episode.totals)
        runner.keeps_black_box = True
        runner.use(settings, limit, assignment.first_step)
        episode.assignment = assignment.encode(*ids)
        head = Progress(
            robot_id=self._options.robot_id,
            episode_id=episode.episode_id,
            assignment=episode.assignment,
            cost_limit=limit,
            by_name=isinstance(inputs.observation, dict),
        )
        self._log = EpisodeLog(head, runner, snapshot.briefing.record)
        return self._log

    def _assign(self, snapshot: PolicySnapshot, episode: EpisodeState) -> Assignment:
        """Route the episode or its window, or raise the CallError that the server would."""
        try:
            assignment = snapshot.assign(self._options.robot_id, episode.episode_id, self._window)
        except ConflictError as error:
            code = grpc.StatusCode.FAILED_PRECONDITION
            raise CallError(self._address, code, str(error)) from None
        except NotFoundError as error:
            raise CallError(self._address, grpc.StatusCode.NOT_FOUND, str(error)) from None
        if assignment is None:
            raise self.runtime.no_policy_error()
        return assignment

    def _shield_setting(self, snapshot: PolicySnapshot, policy: str) -> bool:
        """Return whether the shield is on. Raise CallError if it may not be for this policy."""
        options = self._options
        shield = options.shield if options.HasField("shield") else snapshot.briefing.shield
        refusal = snapshot.policies[policy].manifest.shield_refusal(policy)
        if shield and refusal and not snapshot.briefing.allow_harmful_shield:
            raise CallError(self._address, grpc.StatusCode.FAILED_PRECONDITION, refusal)
        return shield

    def _report(self, log: EpisodeLog, changes: Changes | None) -> None:
        """Hand a step's changes to the uploader, and wake it unless they can wait."""
        if not log.is_in_buffer:  # Only now, since a first step that raises begins nothing.
            log.is_in_buffer = True
            self.runtime.reports.episode_logs.append(log)
        events, completed_clips, new_clips = changes or Changes()
        log.clips.extend(completed_clips)
        log.changes.extend(events)
        log.clips.extend(new_clips)
        if events or log.is_idle:
            log.is_idle = False
            self.runtime.uploader.wake()

    def end(self, ending: EndEpisodeRequest) -> None:
        log = self._log
        self._log = None
        self._window = None
        # An episode that a fallback drove from end to end is no policy's outcome.
        if log is None or self.runtime.is_closed:
            return

        # The server would raise these alerts too, but it has no black box to go with them.
        has_cost = ending.HasField("total_cost")
        log.runner.note_applied(ending.applied_action)
        if has_cost:
            log.runner.monitor.totals.cost = ending.total_cost
            log.runner.monitor.totals.named_costs = dict(ending.total_named_costs)
        changes = log.runner.finish(ending.fault, check_budget=has_cost)
        if changes.events:
            self._report(log, changes)
        log.clips.extend(log.runner.complete_clips())
        log.end(ending)

    @property
    def is_rate_limited(self) -> bool:
        return bool(self._settings.manifest.rate_limits)

    @property
    def unsent_outcomes(self) -> int:
        return self.runtime.uploader.unsent_outcomes

    @property
    def refused_reports(self) -> int:
        return self.runtime.uploader.refused.count

    async def start(self) -> None:
        if not self.runtime.is_ready:
            await run_blocking(self._is_async, self.runtime.get_ready)

    async def deliver(self) -> bool:
        return await run_blocking(self._is_async, self.runtime.wait_until_sent, self.deadline)

    async def flush(self) -> bool:
        return await run_blocking(self._is_async, self.runtime.flush)

    async def policies(self) -> list[Policy]:
        await self.start()
        return self.runtime.policies()

    async def close(self, on_purpose: bool = True) -> None:
        await run_blocking(self._is_async, lambda: self.runtime.close(on_purpose))

    def disable_after_fork(self) -> None:
        atexit.unregister(self.runtime.close)
