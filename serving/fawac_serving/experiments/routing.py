"""Gives each new episode a policy."""

import hashlib
import math
from collections.abc import Mapping

from fawac.errors import ConflictError
from fawac_serving.acting.catalog import Catalog, Served
from fawac_serving.store.experiment import Experiment
from fawac_serving.store.outcome import Assignment


def arm_of(salt: str, unit: str, shares: Mapping[str, float]) -> str:
    """Weighted rendezvous hashing: each arm draws a time for the unit, and the earliest wins.

    More weight only makes that arm's own times earlier, so units move into it and nowhere else.
    """

    def time_of(arm: str) -> float:
        digest = hashlib.sha256(f"{salt}\0{arm}\0{unit}".encode()).digest()
        return -math.log((int.from_bytes(digest[:6], "big") + 0.5) / 2**48) / shares[arm]

    return min(shares, key=time_of)


class Router:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self.experiment: Experiment | None = None
        self._shares: dict[str, float] = {}

    def follow(self, experiment: Experiment | None) -> None:
        self.experiment, self._shares = experiment, experiment.shares if experiment else {}

    def default(self) -> str:
        """For requests with no identity: never an arm that is stopped, retired or weightless."""
        default, experiment = self._catalog.default, self.experiment
        if experiment is None or default in self._shares:
            return default
        return next(iter(self._shares), default)

    def route(self, robot_id: str, episode_id: str) -> tuple[Served, Assignment]:
        experiment = self.experiment
        if experiment and not self._shares:
            raise ConflictError(
                f"The guardrail has stopped every arm of {experiment.name}. Name a policy in the "
                "request, or start an experiment with a safe one."
            )
        if experiment and experiment.state == "running":
            by_robot = experiment.unit == "robot"
            if robot_id if by_robot else episode_id:
                unit = robot_id if by_robot else f"{robot_id}\0{episode_id}"
                arm = arm_of(experiment.name, unit, self._shares)
                policy = self._catalog.get(arm)
                counted = experiment.name if episode_id else ""
                share = self._shares[arm]
                return policy, Assignment(arm, policy.version, counted, experiment.epoch, share)
        policy = self._catalog.get(self.default())
        return policy, Assignment(policy.name, policy.version)
