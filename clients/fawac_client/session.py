"""What the sync and async clients share: their arguments, and an episode's bookkeeping."""

import atexit
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import grpc

from fawac import DEFAULT_ADDRESS, MAX_MESSAGE_BYTES
from fawac.errors import ConfigError, InvalidRequestError
from fawac.monitor.faults import observation_fault, screened
from fawac.names import in_order
from fawac.v1.policy_pb2 import EndEpisodeRequest, GetActionRequest, GetActionResponse
from fawac_client.alert_latch import AlertLatch
from fawac_client.connection import CallError, Security
from fawac_client.decision import Decision
from fawac_client.endpoint import REFUSALS, Endpoint
from fawac_client.episode import EpisodeState
from fawac_client.fallback import Fallback
from fawac_client.fallback_handler import FallbackHandler
from fawac_client.forking import ForkedError, disable_in_children
from fawac_client.outcome_queue import OutcomeQueue, state_folder
from fawac_client.values import Numbers, StepInput, Values, flat, numbers

if TYPE_CHECKING:
    from fawac_client.onboard.runtime import OnboardRuntime

LONGEST_EPISODE = 2**24  # Past this, steps and costs as float32 would be too coarse.
RETRY_PAUSES_SECONDS = (0.0, 0.1, 0.4)
SLOW_CALL_SECONDS = 5.0
# What `end_episode` may take, unless the deadline is longer; and once outcomes have begun to wait.
ENDING_SECONDS, HASTY_ENDING_SECONDS = 2.0, 0.5
NOT_LET_IN = (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED)


class Session:
    _may_block = False
    _is_inherited = False  # By a forked child.
    _is_astray = False  # The stream may be on another replica than the outcomes go to.

    def __init__(
        self,
        address: str = DEFAULT_ADDRESS,
        *,
        robot_id: str = "",
        policy: str = "",
        deadline: float = 1.0,
        fallback: Fallback | None = None,
        stream: bool = True,
        cost_limit: float | None = None,
        shield: bool | None = None,
        security: Security | None = None,
        on_robot: bool = False,
        state_dir: Path | str | None = None,
        spool_megabytes: float = 32.0,
        fall_back_on: Iterable[str] = (),
    ) -> None:
        """One robot's connection; not for use from several threads or tasks at once.

        With a `robot_id` the server follows its episodes and raises alerts. With no `policy` the
        server routes. `deadline` is in seconds, for each step; past it `fallback` answers, or
        CallError is raised. `stream=False` makes one GetAction call a step instead.

        `on_robot` fetches the policy and runs it in this process. Bundles are kept in `state_dir`.
        Either way, so are up to `spool_megabytes` of reports that the server has yet to get.

        Once an alert of a kind in `fall_back_on` fires, `fallback` acts in the policy's place,
        until `resume` or the episode's end.
        """
        if not 0 < deadline < float("inf"):
            raise ConfigError("The deadline must be a positive number of seconds.")
        self.address, self.robot_id, self.deadline = address, robot_id, deadline
        self._streaming = stream
        self._template = GetActionRequest(
            robot_id=robot_id, policy=policy, cost_limit=cost_limit, shield=shield
        )
        own_limit = None if cost_limit is None else self._template.cost_limit
        self._fallback_handler = FallbackHandler(fallback, own_limit, shield) if fallback else None
        self._latch = AlertLatch(fall_back_on, fallback, address) if fall_back_on else None
        if self._latch and not robot_id:
            raise ConfigError("fall_back_on needs a robot_id: without one there are no alerts.")
        self._last: Decision | None = None
        self._observation_size = 0  # Of the last step.
        self._action_size = 0  # As the policy last gave it.
        self._endpoint = Endpoint(address, robot_id, security or Security())
        # With nothing to fall back on, a step may as well spend its time waiting for the server.
        self._wait_for_ready = fallback is None
        self._episode = self._new_episode()
        if not spool_megabytes > 0:
            raise ConfigError("spool_megabytes must be a positive number.")
        folder = state_folder(address, robot_id, state_dir)
        self._unsent = OutcomeQueue(
            folder if robot_id and not on_robot else None, spool_megabytes * 1e6
        )
        self._onboard: OnboardRuntime | None = None
        disable_in_children(self)
        if on_robot:
            from fawac_client.onboard import runtime  # Some Pythons are built without sqlite3.

            endpoint = Endpoint(address, robot_id, security or Security())
            self._onboard = runtime.OnboardRuntime(
                endpoint, self._template, self._fallback_handler, folder, spool_megabytes
            )
            if self._may_block:
                self._onboard.get_ready()

    @property
    def unsent_outcomes(self) -> int:
        return self._onboard.uploader.unsent_outcomes if self._onboard else len(self._unsent)

    @property
    def refused_reports(self) -> int:
        """How many reports this client has set aside, since the server would never take them."""
        return (self._onboard.uploader if self._onboard else self._unsent).refused.count

    def resume(self) -> None:
        """Gives the robot back to its policy, if no alert in `fall_back_on` still fires."""
        if self._latch:
            self._latch.release()

    def _disable_after_fork(self) -> None:
        """Called in a forked child: from then on `close` does nothing, and other calls raise."""
        self._is_inherited = True
        if self._onboard:
            atexit.unregister(self._onboard.close)

    def _require_own_process(self) -> None:
        if self._is_inherited:
            raise ForkedError

    def _new_episode(self) -> EpisodeState:
        episode = EpisodeState()
        if self._fallback_handler and self.robot_id:
            self._fallback_handler.prepare(episode)
        return episode

    def _sense(
        self, observation: Values, reward: float | None, cost: float | None, applied: Values | None
    ) -> StepInput:
        values, last = numbers(observation), self._last
        if not self.robot_id:
            reward = cost = last = None
        reward = None if reward is None else float(reward)
        cost = None if cost is None else float(cost)
        is_changed = last and (last.error or applied is not None)
        action = self._applied(applied, last) if last and is_changed else ()
        if not (
            self._fallback_handler or self._onboard
        ):  # The server is left to refuse a bad signal.
            return StepInput(values, reward, cost, "", action)
        reward, cost, fault = screened(reward, cost)
        if action and observation_fault(action):
            action, fault = (), "the applied action is not finite"
        return StepInput(values, reward, cost, observation_fault(values) or fault, action)

    def _applied(self, given: Values | None, last: Decision) -> list[float]:
        """The server has not seen what a fallback did, and so is told of that too."""
        size = self._action_size
        if given is None:  # A fallback may answer in a form of its own.
            own = flat(last.action)
            return own if len(own) == size and not observation_fault(own) else []
        action = numbers(given)
        if not size:  # The policy has yet to answer, so there is no response to judge.
            return []
        if isinstance(action, dict):
            return in_order(action, last.action_names, "applied_action")
        if len(action) != size:
            raise InvalidRequestError(f"applied_action needs {size} numbers; got {len(action)}.")
        return action

    def _begin_step(
        self, observation: Values, reward: float | None, cost: float | None, applied: Values | None
    ) -> StepInput:
        self._require_own_process()
        if self._episode.totals.steps >= LONGEST_EPISODE:
            self._close_episode(reward, cost, observation, False, applied)
        return self._sense(observation, reward, cost, applied)

    def _end_step(self, inputs: StepInput, decision: Decision) -> Decision:
        if decision.error is None:
            self._action_size = len(decision.action)
        if self._latch:
            decision = self._latch.overrule(decision, inputs.observation)
        self._last = decision
        self._observation_size = len(inputs.observation)
        return decision

    def _request(self, inputs: StepInput) -> GetActionRequest:
        request = GetActionRequest()
        request.CopyFrom(self._template)
        if isinstance(inputs.observation, dict):
            request.named_observation.update(inputs.observation)
        else:
            request.observation.extend(inputs.observation)
        if self.robot_id:
            self._episode.describe(request, inputs)
        # Checked here, since a server's refusal in mid-message can leave a stream waiting.
        if request.ByteSize() > MAX_MESSAGE_BYTES:
            raise CallError(
                self.address,
                grpc.StatusCode.RESOURCE_EXHAUSTED,
                f"A step with an observation of {len(inputs.observation):,} numbers is over the "
                f"limit of {MAX_MESSAGE_BYTES >> 20} MiB. Give the policy's own observation.",
            )
        return request

    @staticmethod
    def _priority_repeating(answer: GetActionResponse | CallError, due: float) -> bool:
        """A connection that closes, as in a rolling restart, need not cost the robot a step."""
        closed = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.CANCELLED)
        return isinstance(answer, CallError) and answer.code in closed and time.monotonic() < due

    def _moves_on(self, answer: GetActionResponse | CallError) -> bool:
        """Whether to leave a replica that is full."""
        if not isinstance(answer, CallError):
            self._endpoint.refusals = 0
            return False
        return answer.code in REFUSALS and self._endpoint.move()

    def _if_timely(
        self, response: GetActionResponse | None, due: float
    ) -> GetActionResponse | CallError:
        if response is not None and time.monotonic() <= due:
            return response
        details = f"No answer within {self.deadline:g} s. Is `fawac serve` running there?"
        return CallError(self.address, grpc.StatusCode.DEADLINE_EXCEEDED, details)

    def _conclude(self, inputs: StepInput, answer: GetActionResponse | CallError) -> Decision:
        """A step that raises is not counted, so the caller may try it again as it was."""
        episode, fallback_handler = self._episode, self._fallback_handler
        if isinstance(answer, CallError):
            if not (fallback_handler and fallback_handler.covers(answer, inputs)):
                raise answer
            decision = fallback_handler.answer(episode, inputs, answer)[0]
        else:
            decision = Decision.of(answer)
            episode.assignment = answer.assignment or episode.assignment
            if fallback_handler:
                fallback_handler.learn(
                    decision.policy, decision.action_names, answer.shield_enabled
                )
            if fallback_handler and inputs.fault:
                error = CallError.of_fault(self.address, inputs.fault)
                return fallback_handler.answer(episode, inputs, error, decision.alerts)[0]
            episode.totals.record(inputs.reward, inputs.cost)
            if fallback_handler and episode.monitor:
                fallback_handler.mirror_server(episode.monitor, answer)
            episode.totals.count(decision.feasible, decision.out_of_distribution, decision.shielded)
        if not inputs.fault:
            episode.last_sound = inputs.observation
        return decision

    def _close_episode(
        self,
        reward: float | None,
        cost: float | None,
        observation: Values | None,
        terminated: bool,
        applied: Values | None,
    ) -> None:
        """A mistake in `observation` raises before the episode is closed, so nothing is lost."""
        self._require_own_process()
        last, episode = self._sense([], reward, cost, applied), self._episode
        final = [] if observation is None else numbers(observation)
        self._check_final_observation(final)
        self._episode, self._last = self._new_episode(), None
        if not (self.robot_id and episode.totals.steps):
            return
        ending = episode.ending(self.robot_id, last._replace(observation=final), terminated)
        if self._onboard:
            self._onboard.executor.end(ending)
            return
        self._keep(ending)

    def _check_final_observation(self, final: Numbers) -> None:
        episode = self._episode
        if isinstance(final, dict) and isinstance(episode.last_sound, dict):
            in_order(final, list(episode.last_sound), "The episode")
        if (
            final
            and self.robot_id
            and episode.totals.steps
            and len(final) != self._observation_size
        ):
            raise InvalidRequestError(
                f"The final observation needs {self._observation_size} numbers, as the episode's "
                f"steps had; got {len(final):,}. The episode is still open: end it again."
            )

    def _keep(self, ending: EndEpisodeRequest) -> None:
        self._unsent.add(ending)

    @property
    def _ending_seconds(self) -> float:
        return max(self.deadline, HASTY_ENDING_SECONDS if len(self._unsent) > 1 else ENDING_SECONDS)

    def _rounds(self) -> Iterator[float]:
        """The seconds for each round of a flush, which goes on while outcomes get through."""
        before = len(self._unsent) + 1
        while 0 < len(self._unsent) < before:
            before = len(self._unsent)
            yield max(self.deadline, SLOW_CALL_SECONDS)

    def _pauses(self, due: float) -> Iterator[float]:
        """One before each try at the outcomes."""
        for pause in RETRY_PAUSES_SECONDS:
            if self._unsent and time.monotonic() + pause < due:
                yield pause

    def _outcome_failed(self, error: grpc.RpcError) -> None:
        """Keeps the outcome if it may yet be stored."""
        failure, ending = CallError.of(self.address, error), self._unsent.first
        if failure.may_blame_message:
            self._unsent.postpone_first(str(failure))
        if failure.transient:
            self._is_astray = True
            return
        if failure.code in NOT_LET_IN:
            raise failure from None
        if observation_fault([*ending.final_observation, *ending.named_final_observation.values()]):
            # An older server refuses the whole outcome for that.
            ending.ClearField("final_observation")
            ending.ClearField("named_final_observation")
            return
        if failure.code is grpc.StatusCode.NOT_FOUND:
            # The fallback drove the whole episode, so it is no policy's outcome.
            self._unsent.drop_first()
            return
        self._unsent.set_aside_first(str(failure))
        raise failure from None
