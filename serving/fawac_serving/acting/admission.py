"""Checks a request, and finds its policy and its episode."""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

from fawac.errors import InvalidRequestError
from fawac.names import in_order
from fawac.pilot.routing import Assignment
from fawac.v1.policy_pb2 import EndEpisodeRequest, GetActionRequest
from fawac_serving.acting.catalog import Catalog, Served
from fawac_serving.acting.episode import Episode
from fawac_serving.acting.fleet import Fleet, key_of
from fawac_serving.config import MAX_ID_LENGTH
from fawac_serving.experiments.routing import Router


class Step(NamedTuple):
    request: GetActionRequest
    observation: list[float]
    policy: Served
    episode: Episode | None
    arrived: float


def check_ids(robot_id: str, episode_id: str) -> None:
    for name, value in (("robot_id", robot_id), ("episode_id", episode_id)):
        if len(value) > MAX_ID_LENGTH or "\0" in value:
            raise InvalidRequestError(
                f"{name} may have at most {MAX_ID_LENGTH} characters, none of them NUL."
            )


def check_observation(policy: Served, observation: Sequence[float]) -> None:
    if len(observation) != policy.observation_dim:
        problem = f"got {len(observation)}"
    elif not math.isfinite(sum(observation)):
        index = next(i for i, value in enumerate(observation) if not math.isfinite(value))
        name = f" ({policy.names.observation[index]!r})" if policy.names.observation else ""
        problem = f"observation[{index}]{name} is {observation[index]}"
    else:
        return
    size = policy.observation_dim
    raise InvalidRequestError(
        f"{policy.name} expects an observation of shape [{size}], {size} finite numbers; {problem}."
    )


def observation_of(request: GetActionRequest, policy: Served) -> list[float]:
    observation = request.observation[:]
    if named := request.named_observation:
        if observation:
            raise InvalidRequestError("Give observation or named_observation, not both.")
        observation = in_order(named, policy.names.observation, policy.name)
        policy.asked_by_name = True
    check_observation(policy, observation)
    return observation


def _check_reports(rewards: float, *costs: float) -> None:
    if not math.isfinite(rewards + sum(costs)) or min(costs) < 0:
        raise InvalidRequestError("Rewards, costs and limits must be finite; costs not negative.")


def check_ending(request: EndEpisodeRequest) -> None:
    if not (request.robot_id or request.episode_id):
        raise InvalidRequestError("Give the robot_id and episode_id that the episode's steps had.")
    check_ids(request.robot_id, request.episode_id)
    final = sum(request.final_observation) + sum(request.named_final_observation.values())
    rewards = request.last_reward + request.total_reward + final
    _check_reports(rewards, request.last_cost, request.total_cost)
    if max(abs(request.total_reward), request.total_cost) > 1e30:
        raise InvalidRequestError("An episode's totals must be under 1e30.")


class Admission:
    def __init__(self, catalog: Catalog, router: Router, fleet: Fleet) -> None:
        self._catalog, self._router, self._fleet = catalog, router, fleet

    def admit(self, request: GetActionRequest) -> Step:
        """A request that is refused changes nothing."""
        now = time.monotonic()
        robot_id, episode_id, named = request.robot_id, request.episode_id, request.policy
        _check_reports(
            request.last_reward, request.last_cost, request.cost_so_far, request.cost_limit
        )
        key = key_of(robot_id, episode_id)
        episode = self._fleet.find(key)
        if episode is not None and episode.episode_id != episode_id:
            episode = None

        # An episode keeps its policy and its version. A robot that names no episode has neither
        # to keep, and follows reloads and ramps at once.
        if episode is not None and episode_id and named in ("", episode.policy.name):
            observation = observation_of(request, episode.policy)
            self._fleet.heard(key, episode, now)
            return Step(request, observation, episode.policy, episode, now)

        check_ids(robot_id, episode_id)
        policy, assignment = self._route(request)
        observation = observation_of(request, policy)
        late = request.step and episode_id and (robot_id, episode_id) in self._fleet.ended
        if episode is not None:
            if policy is not episode.policy:
                self._fleet.withdraw(episode)
                episode.use(policy, assignment)
            self._fleet.heard(key, episode, now)
        elif (robot_id or episode_id) and not late:
            episode = Episode(robot_id, episode_id, policy, assignment)
            self._fleet.begin(key, episode)
        return Step(request, observation, policy, episode, now)

    def _route(self, request: GetActionRequest) -> tuple[Served, Assignment]:
        robot_id, episode_id = request.robot_id, request.episode_id
        if request.policy:
            policy = self._catalog.get(request.policy)
            return policy, Assignment(policy.name, policy.version)
        earlier = Assignment.decode(request.assignment, robot_id, episode_id)
        if earlier and episode_id and earlier.policy in self._catalog.policies:
            return self._catalog.get(earlier.policy), earlier
        routed = self._router.routing.route(robot_id, episode_id)
        policy = self._catalog.get(routed.policy)
        return policy, routed._replace(policy_version=policy.version)
