"""What the sync and async clients share: an episode's bookkeeping, with no I/O."""

import hashlib
import logging
import time
import uuid
from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import dataclass, field

import grpc
import numpy as np

from fawac import DEFAULT_ADDRESS
from fawac.errors import ConfigError
from fawac.names import in_order
from fawac.v1.policy_pb2 import EndEpisodeRequest, GetActionRequest, GetActionResponse
from fawac_client.connection import CallError, Security
from fawac_client.decision import Decision
from fawac_client.fallback import Fallback, FixedAction
from fawac_client.values import Values, by_name, flat

ROUTING_HEADER = "fawac-robot"
MOST_UNSENT_OUTCOMES = 1000
RETRY_PAUSES_SECONDS = (0.0, 0.1, 0.4)
SLOW_CALL_SECONDS = 5.0

log = logging.getLogger(__name__)


@dataclass
class _Progress:
    episode_id: str = field(default_factory=lambda: uuid.uuid4().hex)
    assignment: str = ""
    steps: int = 0
    # None once a step has gone unreported.
    reward: float | None = 0.0
    cost: float | None = 0.0
    last_request: GetActionRequest | None = None
    flags: Counter[str] = field(default_factory=Counter)

    def after(self, reward: float | None, cost: float | None) -> tuple[float | None, float | None]:
        if not self.steps:
            return self.reward, self.cost
        return (
            None if reward is None or self.reward is None else self.reward + float(reward),
            None if cost is None or self.cost is None else self.cost + float(cost),
        )


class Session:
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
    ) -> None:
        """One robot's connection; not for use from several threads or tasks at once.

        With a `robot_id` the server follows its episodes and raises alerts. With no `policy` the
        server routes. `deadline` is in seconds, for each step; past it `fallback` answers, or
        CallError is raised. `stream=False` makes one GetAction call a step instead.
        """
        if not 0 < deadline < float("inf"):
            raise ConfigError("The deadline must be a positive number of seconds.")
        self.address, self.robot_id, self.deadline = address, robot_id, deadline
        self._fallback, self._streaming, self._security = fallback, stream, security or Security()
        self._template = GetActionRequest(
            robot_id=robot_id, policy=policy, cost_limit=cost_limit, shield=shield
        )
        self._metadata = self._security.metadata
        if robot_id:  # For a load balancer to hash; a digest, since headers must be ASCII.
            digest = hashlib.sha256(robot_id.encode()).hexdigest()[:16]
            self._metadata += ((ROUTING_HEADER, digest),)
        # With nothing to fall back on, a step may as well spend its time waiting for the server.
        self._wait_for_ready = fallback is None
        self._progress = _Progress()
        self._action_names: tuple[str, ...] = ()  # As the server last gave them.
        self._unsent: deque[EndEpisodeRequest] = deque(maxlen=MOST_UNSENT_OUTCOMES)

    @property
    def unsent_outcomes(self) -> int:
        return len(self._unsent)

    def _request(
        self, observation: Values, reward: float | None, cost: float | None
    ) -> GetActionRequest:
        request, progress = GetActionRequest(), self._progress
        request.CopyFrom(self._template)
        if isinstance(observation, Mapping):
            request.named_observation.update(by_name(observation))
        else:
            request.observation.extend(flat(observation))
        if self.robot_id:
            request.episode_id, request.step = progress.episode_id, progress.steps
            request.assignment = progress.assignment
            if reward is not None:
                request.last_reward = reward
            if cost is not None:
                request.last_cost = cost
            if (so_far := progress.after(reward, cost)[1]) is not None:
                request.cost_so_far = so_far
        return request

    @staticmethod
    def _worth_repeating(answer: GetActionResponse | CallError, due: float) -> bool:
        """A connection that closes, as in a rolling restart, need not cost the robot a step."""
        closed = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.CANCELLED)
        return isinstance(answer, CallError) and answer.code in closed and time.monotonic() < due

    def _if_timely(
        self, response: GetActionResponse | None, due: float
    ) -> GetActionResponse | CallError:
        if response is not None and time.monotonic() <= due:
            return response
        details = f"No answer within {self.deadline:g} s. Is `fawac serve` running there?"
        return CallError(self.address, grpc.StatusCode.DEADLINE_EXCEEDED, details)

    def _conclude(
        self,
        request: GetActionRequest,
        answer: GetActionResponse | CallError,
        reward: float | None,
        cost: float | None,
    ) -> Decision:
        """A step that raises is not counted, so the caller may try it again as it was."""
        progress = self._progress
        if isinstance(answer, GetActionResponse):
            decision = Decision.of(answer)
            progress.assignment = answer.assignment or progress.assignment
            if decision.action_names != self._action_names:
                if isinstance(self._fallback, FixedAction):
                    self._fallback.require_names(decision.action_names, decision.policy)
                self._action_names = decision.action_names
        elif answer.transient and self._fallback:
            named, listed = dict(request.named_observation), request.observation[:]
            decision = self._fallback(named or np.array(listed, np.float32), answer)
            decision = decision.arranged(self._action_names)
        else:
            raise answer
        progress.reward, progress.cost = progress.after(reward, cost)
        progress.steps += 1
        progress.last_request = request
        if not decision.feasible or decision.out_of_distribution or decision.shielded:
            progress.flags["infeasible_steps"] += not decision.feasible
            progress.flags["out_of_distribution_steps"] += decision.out_of_distribution
            progress.flags["shielded_steps"] += decision.shielded
        return decision

    def _close_episode(
        self,
        reward: float | None,
        cost: float | None,
        observation: Values | None,
        terminated: bool,
    ) -> None:
        """A mistake in `observation` raises before the episode is closed, so nothing is lost."""
        named, final = {}, []
        if isinstance(observation, Mapping):
            named, last = by_name(observation), self._progress.last_request
            if last and last.named_observation:
                in_order(named, list(last.named_observation), "The episode")
        elif observation is not None:
            final = flat(observation)
        progress, self._progress = self._progress, _Progress()
        if not (self.robot_id and progress.steps):
            return
        total_reward, total_cost = progress.after(reward, cost)
        if len(self._unsent) == MOST_UNSENT_OUTCOMES:
            log.warning("Dropped an outcome: %d await the server.", MOST_UNSENT_OUTCOMES)
        self._unsent.append(
            EndEpisodeRequest(
                robot_id=self.robot_id,
                episode_id=progress.episode_id,
                last_reward=reward,
                last_cost=cost,
                final_observation=final,
                named_final_observation=named,
                terminated=terminated,
                total_reward=total_reward,
                total_cost=total_cost,
                steps=progress.steps,
                infeasible_steps=progress.flags["infeasible_steps"],
                out_of_distribution_steps=progress.flags["out_of_distribution_steps"],
                shielded_steps=progress.flags["shielded_steps"],
                assignment=progress.assignment,
            )
        )

    def _outcome_failed(self, error: grpc.RpcError) -> None:
        """Keeps the outcome if it may yet be stored."""
        failure = CallError.of(self.address, error)
        if failure.transient:
            return
        self._unsent.popleft()
        # NOT_FOUND: the fallback drove the whole episode, so it is no policy's outcome.
        if failure.code is not grpc.StatusCode.NOT_FOUND:
            raise failure from None
