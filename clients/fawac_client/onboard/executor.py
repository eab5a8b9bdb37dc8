"""Takes an observation to a decision on the robot, as the server would."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf, nan

import grpc
import numpy as np

from fawac.errors import ConflictError, InvalidRequestError, NotFoundError
from fawac.monitor.blackbox import NO_MODEL_OUTPUT
from fawac.monitor.faults import NO_ANSWER, observation_fault
from fawac.monitor.routing import Window
from fawac.monitor.safety import SafetyMonitor
from fawac.monitor.settings import Event
from fawac.names import in_order
from fawac.v1.on_robot_pb2 import Progress
from fawac.v1.policy_pb2 import EndEpisodeRequest, GetActionRequest
from fawac_client.connection import CallError
from fawac_client.decision import Decision
from fawac_client.episode import EpisodeState
from fawac_client.fallback_handler import FallbackHandler
from fawac_client.onboard.bundle_cache import BundleCache
from fawac_client.onboard.report_buffer import EpisodeLog, ReportBuffer
from fawac_client.onboard.snapshot import PolicySnapshot
from fawac_client.onboard.uploader import ReportUploader
from fawac_client.values import StepInput

INVALID, UNAVAILABLE = grpc.StatusCode.INVALID_ARGUMENT, grpc.StatusCode.UNAVAILABLE


class LocalExecutor:
    """`options` holds the robot's id, and any cost limit and shield setting of its own."""

    def __init__(
        self,
        address: str,
        options: GetActionRequest,
        fallback_handler: FallbackHandler | None,
        cache: BundleCache,
        buffer: ReportBuffer,
        uploader: ReportUploader,
    ) -> None:
        self._address, self._options, self._fallback_handler = address, options, fallback_handler
        self._cache, self._buffer, self._uploader = cache, buffer, uploader
        self._episode_log: EpisodeLog | None = None
        self._window: Window | None = None
        self._is_stopped = False

    def act(self, episode: EpisodeState, inputs: StepInput) -> Decision:
        """A step that raises is not counted."""
        given, reward, cost, fault, applied = inputs
        episode_log = self._episode_log
        if (
            episode_log is None
            or not episode_log.is_entered
            or episode.totals.steps >= self._window_end
        ):
            try:
                episode_log = self._begin(episode, inputs)
            except CallError as error:
                return self._fall_back(episode, inputs, error)
        observation = given if isinstance(given, list) else self._in_order(given)
        if len(observation) != self._size:
            wanted = f"{self._name} expects an observation of {self._size} numbers"
            raise CallError(self._address, INVALID, f"{wanted}; got {len(observation)}.")
        if fault:
            fault = observation_fault(observation, self._names.observation) or fault
            return self._leave_to_fallback(
                episode, inputs._replace(fault=fault), observation, INVALID
            )
        monitor = episode_log.monitor
        output = self._run(observation, monitor.memory_for(monitor.totals.steps, applied))
        if not output.is_finite():
            inputs = inputs._replace(fault=NO_ANSWER)
            return self._leave_to_fallback(episode, inputs, observation, grpc.StatusCode.INTERNAL)

        action, value, risk, novelty, recovery, surprise, _ = output
        monitor.totals.record(reward, cost)
        feasible, is_ood, shielded, events = monitor.step(output, self._shield)
        action = recovery if shielded else action
        episode.last_sound, episode_log.cost_value = given, value
        episode_log.counts.add(value, feasible, is_ood, shielded)
        model_columns = (value, novelty, surprise, shielded)
        episode_log.box.add(
            monitor.totals, reward, cost, monitor.spent, model_columns, observation, action
        )
        if episode_log.box.due:
            episode_log.clips.extend(episode_log.box.completed(monitor.totals.steps - 1))
        if episode_log.rows is not None:
            reward, cost = nan if reward is None else reward, nan if cost is None else cost
            episode_log.tape(applied, [reward, cost, *observation, *action])
        if events or episode_log.is_idle:
            self._report(episode_log, events)
        return Decision(
            np.array(action, np.float32),
            "robot",
            value,
            monitor.settings.kappa,
            feasible,
            is_ood,
            shielded,
            risk,
            self._name,
            self._version,
            tuple(monitor.firing),
            action_names=self._names.action,
        )

    def end(self, ending: EndEpisodeRequest) -> None:
        """An episode that a fallback drove from end to end is no policy's outcome."""
        episode_log, self._episode_log, self._window = self._episode_log, None, None
        if episode_log is None:
            return
        # The server would raise these too, but it has no black box to go with them.
        events = episode_log.monitor.report_bad_signal(ending.fault) if ending.fault else []
        if ending.HasField("total_cost"):
            episode_log.monitor.totals.cost = ending.total_cost
            events += episode_log.monitor.check_budget()
        if events:
            self._report(episode_log, events)
        episode_log.clips.extend(episode_log.box.completed(inf))
        episode_log.end(ending)

    def stop(self) -> None:
        self._is_stopped, self._episode_log = True, None

    def _begin(self, episode: EpisodeState, inputs: StepInput) -> EpisodeLog:
        """An episode, or the next window of one that has outlasted the trained length."""
        if self._is_stopped:
            raise ValueError("This client is closed, so its alerts would reach nobody.")
        snapshot, options = self._cache.snapshot, self._options
        ids = (options.robot_id, episode.episode_id)
        totals, last = (
            episode.totals,
            self._episode_log if self._episode_log and self._episode_log.is_entered else None,
        )
        if last:
            before = replace(totals, reward_reports=totals.steps - 1, cost_reports=totals.steps - 1)
            before.record(inputs.reward or 0.0, inputs.cost or 0.0)
            self._window = Window(before, last.monitor.history.length, last.monitor.cost_limit)
        try:
            assignment = snapshot.assign(*ids, self._window)
        except ConflictError as error:
            code = grpc.StatusCode.FAILED_PRECONDITION
            raise CallError(self._address, code, str(error)) from None
        except NotFoundError as error:
            raise CallError(self._address, grpc.StatusCode.NOT_FOUND, str(error)) from None
        if assignment is None:
            raise self.why_empty()
        shield = self._shield_setting(snapshot, assignment.policy)
        if last:
            last.cut(episode.ending(options.robot_id, inputs, terminated=False))
            # A step that went unreported spoils its own window, and no later one.
            totals.reward_reports = totals.steps - (inputs.reward is not None)
            totals.cost_reports = totals.steps - (inputs.cost is not None)
        self._name, self._version = assignment.policy, assignment.policy_version
        _, manifest, self._run = snapshot.held[self._name]
        self._names, self._size = manifest.names, manifest.observation_dim
        self._shield = shield
        if self._fallback_handler:
            self._fallback_handler.learn(self._name, self._names.action, self._shield)
        limit = options.cost_limit if options.HasField("cost_limit") else None
        monitor = episode.monitor = episode.monitor or SafetyMonitor(
            snapshot.settings[self._name], episode.totals
        )
        monitor.use(snapshot.settings[self._name], limit)
        episode.assignment = assignment.encode(*ids)
        self._window_end = assignment.first_step + manifest.episode_steps
        head = Progress(assignment=episode.assignment, cost_limit=limit)
        head.robot_id, head.episode_id, head.by_name = *ids, isinstance(inputs.observation, dict)
        self._episode_log = EpisodeLog(head, monitor, snapshot.briefing.record, self._episode_log)
        return self._episode_log

    def _shield_setting(self, snapshot: PolicySnapshot, policy: str) -> bool:
        """Return whether the shield is on. Raise CallError if it may not be for this policy."""
        shield = (
            self._options.shield if self._options.HasField("shield") else snapshot.briefing.shield
        )
        refusal = snapshot.held[policy].manifest.shield_refusal(policy)
        if shield and refusal and not snapshot.briefing.allow_harmful_shield:
            raise CallError(self._address, grpc.StatusCode.FAILED_PRECONDITION, refusal)
        return shield

    def why_empty(self) -> CallError:
        cause = self._uploader.failure or self._cache.failure
        if isinstance(cause, CallError):
            code, details = cause.code, cause.details
        else:
            code, details = UNAVAILABLE, str(cause or "It has not been fetched yet.")
        return CallError(self._address, code, f"This robot holds no policy to run. {details}")

    def _in_order(self, observation: dict[str, float]) -> list[float]:
        try:
            return in_order(observation, self._names.observation, self._name)
        except InvalidRequestError as error:
            raise CallError(self._address, INVALID, str(error)) from None

    def _leave_to_fallback(
        self,
        episode: EpisodeState,
        inputs: StepInput,
        observation: list[float],
        code: grpc.StatusCode,
    ) -> Decision:
        error = CallError(self._address, code, f"A signal is unusable: {inputs.fault}.")
        if not (self._fallback_handler and self._episode_log):
            raise error
        decision, events = self._fallback_handler.answer(episode, inputs, error)
        episode_log, unknown = (
            self._episode_log,
            [nan] * self._episode_log.monitor.settings.manifest.action_dim,
        )
        heard = (inputs.reward, inputs.cost, episode_log.monitor.spent)
        episode_log.box.add(episode.totals, *heard, NO_MODEL_OUTPUT, observation, unknown)
        episode_log.clips.extend(episode_log.box.completed(episode.totals.steps - 1))
        if events or episode_log.is_idle:
            self._report(episode_log, events)
        return decision

    def _fall_back(self, episode: EpisodeState, inputs: StepInput, error: CallError) -> Decision:
        if not (self._fallback_handler and self._fallback_handler.covers(error, inputs)):
            raise error
        decision = self._fallback_handler.answer(episode, inputs, error)[0]
        if not inputs.fault:
            episode.last_sound = inputs.observation
        return decision

    def _report(self, episode_log: EpisodeLog, events: Sequence[Event]) -> None:
        if not episode_log.is_entered:  # Only now, since a first step that raises begins nothing.
            episode_log.is_entered = True
            self._buffer.episode_logs.append(episode_log)
        episode_log.changes.extend(events)
        step = episode_log.monitor.totals.steps - 1
        episode_log.clips.extend(
            episode_log.box.mark(event.kind, step) for event in events if event.firing
        )
        episode_log.is_idle = False
        self._uploader.wake()
