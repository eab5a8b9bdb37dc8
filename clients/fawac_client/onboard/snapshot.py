"""The policies that a robot holds, and which of them an episode gets."""

from collections.abc import Mapping
from typing import NamedTuple

from fawac.bundle.manifest import Manifest
from fawac.bundle.runtime import SingleRowRuntime
from fawac.errors import NotFoundError
from fawac.monitor.routing import Assignment, Routing, Window, missing_arm_error, window_id
from fawac.monitor.settings import DEFAULT_ALERT_RATE, MonitorSettings
from fawac.v1.on_robot_pb2 import Briefing, Offer


class CachedPolicy(NamedTuple):
    """A policy that the robot holds, ready to run."""

    offer: Offer
    manifest: Manifest
    run: SingleRowRuntime


class PolicySnapshot:
    """A briefing and the policies held under it. It never changes, so it needs no lock.

    Args:
        briefing: The server's latest.
        policies: Those at hand, by name. Those that are no longer wanted are left out.
        named: The policy that the robot asks for; empty if the server routes.

    Attributes:
        missing: The offers that are wanted, and not held.
    """

    def __init__(
        self, briefing: Briefing, policies: Mapping[str, CachedPolicy], named: str
    ) -> None:
        self.briefing = briefing
        self._named = named
        wanted = {named} if named else {briefing.default_policy, *briefing.open_arms}
        stopped = set() if named else set(briefing.stopped_arms)
        wanted -= stopped
        self.missing = [
            offer
            for offer in briefing.offers
            if offer.policy in wanted
            and not (offer.policy in policies and policies[offer.policy].offer == offer)
        ]
        # One that is no longer wanted stands in until those that are have been fetched.
        kept = policies.keys() - stopped if self.missing else policies.keys() & wanted
        self.policies = {name: policies[name] for name in sorted(kept)}
        rate = briefing.alert_rate or DEFAULT_ALERT_RATE
        self.settings = {
            name: MonitorSettings.of(each.manifest, rate) for name, each in self.policies.items()
        }
        self._routing = Routing(
            briefing.default_policy,
            briefing.experiment,
            briefing.epoch,
            briefing.unit,
            dict(sorted(briefing.shares.items())),
        )

    @property
    def needed(self) -> list[Offer]:
        """Return those of `missing` that an episode could be routed to now."""
        routable = {self._named or self.briefing.default_policy, *self.briefing.shares}
        return [offer for offer in self.missing if offer.policy in routable]

    def assign(self, robot_id: str, episode_id: str, window: Window | None) -> Assignment | None:
        """Route an episode as the server would, or return None if there is nothing to run.

        Raises:
            NotFoundError: The server does not offer the named policy.
            ConflictError: Every arm is stopped, or the server lacks the one that it is routed to.
        """
        offered = [offer.policy for offer in self.briefing.offers]
        if not offered:
            return None
        if self._named and self._named not in offered:
            known = ", ".join(offered)
            raise NotFoundError(f"Unknown policy {self._named!r}. The policies are: {known}.")
        if self._named:
            routed = Assignment(self._named, "")
        else:
            routed = self._routing.route(robot_id, window_id(episode_id, window))
            if routed.policy not in offered:
                raise missing_arm_error(routed.policy)
            if routed.policy not in self.policies:  # A stand-in, which no experiment counts.
                routed = Assignment(next(iter(self.policies), ""), "")
        policy = self.policies.get(routed.policy)
        return policy and routed._replace(policy_version=policy.offer.version, window=window)
