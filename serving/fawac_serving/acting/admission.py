"""Finds a request's policy and its episode."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from fawac.costs.names import require_few_and_short
from fawac.errors import InvalidRequestError
from fawac.monitor.faults import observation_fault
from fawac.monitor.routing import Assignment, Window, check_ids, missing_arm_error, window_id
from fawac.v1.policy_pb2 import EndEpisodeRequest, GetActionRequest
from fawac_serving.acting.catalog import Catalog, LoadedPolicy
from fawac_serving.acting.episode import Episode
from fawac_serving.acting.fleet import Fleet
from fawac_serving.experiments.routing import Router

# A window ends at the first step that arrives past its length. If that makes it more than this many
# times too long, it counts as abandoned: the policy did not drive all of it.
MAX_WINDOW_RATIO = 1.1
MAX_TOTAL = 1e30  # For the size of an episode's reward or cost.


class Route(NamedTuple):
    """Where a request belongs. `episode` is None if none has begun yet."""

    policy: LoadedPolicy
    assignment: Assignment
    episode: Episode | None


def check_reward_and_costs(reward: float, *costs: float) -> None:
    """Raise InvalidRequestError unless all are finite, and no cost is negative.

    To check several rewards, pass their sum: it is finite only if each one is.
    """
    if not math.isfinite(reward + sum(costs)) or min(costs) < 0:
        raise InvalidRequestError("Rewards, costs and limits must be finite; costs not negative.")


def check_named_costs(*reported: Mapping[str, float]) -> None:
    """Raise InvalidRequestError unless each holds only a few costs, all of them usable."""
    for costs in reported:
        require_few_and_short(costs)
        if not all(0 <= cost < MAX_TOTAL for cost in costs.values()):
            raise InvalidRequestError("Each named cost must be finite, and not negative.")


def check_ending(request: EndEpisodeRequest) -> None:
    """Raise InvalidRequestError for an outcome with no id, or with an unusable total."""
    if not (request.robot_id or request.episode_id):
        raise InvalidRequestError("Give the robot_id and episode_id that the episode's steps had.")
    check_ids(request.robot_id, request.episode_id)
    check_reward_and_costs(
        request.last_reward + request.total_reward, request.last_cost, request.total_cost
    )
    check_named_costs(request.last_named_costs, request.total_named_costs)
    if observation_fault(request.applied_action[:]):
        raise InvalidRequestError("An applied_action must be finite.")
    if max(abs(request.total_reward), request.total_cost) > MAX_TOTAL:
        raise InvalidRequestError("An episode's totals must be under 1e30.")


class Admission:
    """Routes each request, and begins its episode.

    Args:
        catalog: The loaded policies.
        router: The current routing.
        fleet: The running episodes.
    """

    def __init__(self, catalog: Catalog, router: Router, fleet: Fleet) -> None:
        self._catalog = catalog
        self._router = router
        self._fleet = fleet

    def find_route(self, request: GetActionRequest) -> Route:
        """Return a request's route. Nothing changes, so the request can still be refused.

        Raises:
            InvalidRequestError: An id, a reward or a cost is wrong.
            NotFoundError: It names an unknown policy.
            ConflictError: Its arm is not loaded, or every arm is stopped.
        """
        # A total that is too large is refused in the same words as an infinite reward.
        reward = request.last_reward if abs(request.reward_so_far) < MAX_TOTAL else math.inf
        check_reward_and_costs(reward, request.last_cost, request.cost_so_far, request.cost_limit)

        robot_id = request.robot_id
        episode_id = request.episode_id
        episode = self._fleet.running(robot_id, episode_id)
        if episode is not None and self._keeps_route(episode, request):
            return Route(episode.policy, episode.assignment, episode)

        # An episode that began on another replica, or before a restart, brings its assignment.
        check_ids(robot_id, episode_id)
        carried = Assignment.decode(request.assignment, robot_id, episode_id)
        may_resume = episode_id and not request.policy
        if carried and may_resume and carried.policy in self._catalog.policies:
            return Route(self._catalog.get(carried.policy), carried, episode)

        previous = episode.assignment if episode else carried
        policy, assignment = self._route(request, previous.window if previous else None)
        return Route(policy, assignment, episode)

    def _keeps_route(self, episode: Episode, request: GetActionRequest) -> bool:
        """Return whether a running episode goes on with its policy and version.

        One with an id does, unless the request names another policy. One without is routed again
        as soon as a reload or a ramp could change the answer.
        """
        if episode.episode_id:
            return request.policy in ("", episode.policy.name)
        return episode.routing_inputs == self._routing_inputs(request)

    def _routing_inputs(self, request: GetActionRequest) -> object:
        """Return all that a robot's route depends on, to compare with a later step's."""
        return request.policy, self._router.routing, self._catalog.policies

    def admit(self, request: GetActionRequest, route: Route, now: float) -> Episode | None:
        """Continue the route's episode, or begin one.

        Args:
            request: One that has passed its checks.
            route: What `find_route` returned for it.
            now: When it came, in monotonic seconds.

        Returns:
            None for a request with no ids, and for a late step of an episode that has ended.
        """
        policy, assignment, episode = route
        if episode is not None:
            if policy is not episode.policy:
                self._fleet.withdraw(episode)
                episode.use(policy, assignment)
            if not episode.episode_id:
                episode.routing_inputs = self._routing_inputs(request)
            if (
                request.step > episode.monitor.totals.steps
            ):  # Another replica may have had the rest.
                self._fleet.claim(request.robot_id)
            self._fleet.mark_seen(episode, now)
            return episode

        ids = (request.robot_id, request.episode_id)
        is_late = request.step and request.episode_id and ids in self._fleet.ended
        if any(ids) and not is_late:
            episode = Episode(*ids, policy, assignment)
            episode.routing_inputs = None if request.episode_id else self._routing_inputs(request)
            self._fleet.begin(episode)
        return episode

    def next_window(
        self, request: GetActionRequest, episode: Episode, observation: list[float]
    ) -> None:
        """If this step begins a new window of a long run, store the last one and route the new."""
        window = episode.runner.next_window(episode.input_of(request, observation))
        if window is None:
            return
        policy, assignment = self._route(request, window)

        totals = window.before
        steps_in_window = totals.steps - episode.assignment.first_step
        is_timely = steps_in_window <= MAX_WINDOW_RATIO * window.length
        ending = EndEpisodeRequest(
            last_reward=request.last_reward if request.HasField("last_reward") else None,
            last_cost=request.last_cost if request.HasField("last_cost") else None,
            last_named_costs=request.last_named_costs,
            final_observation=observation,
            steps=totals.steps,
            applied_action=request.applied_action,
        )
        outcome = episode.outcome("finished" if is_timely else "abandoned", totals)
        if is_timely:
            outcome = outcome.apart_if_overridden(episode.runner.overrides.steps)
        self._fleet.end_window(episode, outcome, ending)
        self._fleet.begin_window(episode, policy, assignment)

    def _route(
        self, request: GetActionRequest, window: Window | None
    ) -> tuple[LoadedPolicy, Assignment]:
        """Choose the policy that the request names, or else the one that the routing gives it."""
        if request.policy:
            routed = Assignment(request.policy, "")
        else:
            unit = window_id(request.episode_id, window)
            routed = self._router.routing.route(request.robot_id, unit)
            if routed.policy not in self._catalog.policies:
                raise missing_arm_error(routed.policy)
        policy = self._catalog.get(routed.policy)
        return policy, routed._replace(policy_version=policy.version, window=window)
