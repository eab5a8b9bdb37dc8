"""Finds a request's policy and its episode."""

import math
from typing import NamedTuple

from fawac.errors import InvalidRequestError
from fawac.pilot.routing import Assignment, check_ids
from fawac.v1.policy_pb2 import EndEpisodeRequest, GetActionRequest
from fawac_serving.acting.catalog import Catalog, Served
from fawac_serving.acting.episode import Episode
from fawac_serving.acting.fleet import Fleet, key_of
from fawac_serving.experiments.routing import Router


class Seat(NamedTuple):
    policy: Served
    assignment: Assignment
    episode: Episode | None


def check_reports(rewards: float, *costs: float) -> None:
    if not math.isfinite(rewards + sum(costs)) or min(costs) < 0:
        raise InvalidRequestError("Rewards, costs and limits must be finite; costs not negative.")


def check_ending(request: EndEpisodeRequest) -> None:
    if not (request.robot_id or request.episode_id):
        raise InvalidRequestError("Give the robot_id and episode_id that the episode's steps had.")
    check_ids(request.robot_id, request.episode_id)
    check_reports(request.last_reward + request.total_reward, request.last_cost, request.total_cost)
    if max(abs(request.total_reward), request.total_cost) > 1e30:
        raise InvalidRequestError("An episode's totals must be under 1e30.")


class Admission:
    def __init__(self, catalog: Catalog, router: Router, fleet: Fleet) -> None:
        self._catalog, self._router, self._fleet = catalog, router, fleet

    def find(self, request: GetActionRequest) -> Seat:
        """It changes nothing, so the request can still be refused."""
        robot_id, episode_id = request.robot_id, request.episode_id
        check_reports(
            request.last_reward, request.last_cost, request.cost_so_far, request.cost_limit
        )
        episode = self._fleet.find(key_of(robot_id, episode_id))
        if episode is not None and episode.episode_id != episode_id:
            episode = None
        # An episode keeps its policy and its version. A robot that names no episode has neither
        # to keep, and follows reloads and ramps at once.
        if episode is not None and episode_id and request.policy in ("", episode.policy.name):
            return Seat(episode.policy, episode.assignment, episode)
        check_ids(robot_id, episode_id)
        return Seat(*self._route(request), episode)

    def follow(self, request: GetActionRequest, seat: Seat, now: float) -> Episode | None:
        """Goes on with the seat's episode, or begins one if the request has an identity."""
        policy, assignment, episode = seat
        if episode is not None:
            if policy is not episode.policy:
                self._fleet.withdraw(episode)
                episode.use(policy, assignment)
            self._fleet.heard(episode, now)
            return episode
        ids = (request.robot_id, request.episode_id)
        late = request.step and request.episode_id and ids in self._fleet.ended
        if any(ids) and not late:
            episode = Episode(*ids, policy, assignment)
            self._fleet.begin(episode)
        return episode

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
