"""One step of the node, without ROS: from what has been heard to an action and a status."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from fawac.data.mapping.lookup import MissingSignalError
from fawac.v1.policy_pb2 import Policy
from fawac_client.client import Client
from fawac_client.decision import Decision
from fawac_client.ros.row import Reader, Recipe
from fawac_client.ros.senses import Senses

OK, WARN, ERROR = range(3)  # As in diagnostic_msgs.


class Status(NamedTuple):
    level: int
    message: str
    decision: Decision | None = None

    def with_warnings(self, warnings: Sequence[str]) -> "Status":
        """Return the status with these sentences added, and then at least at the level WARN."""
        if not warnings:
            return self
        message = " ".join([f"{self.message.rstrip('.')}.", *warnings])
        return Status(max(self.level, WARN), message, self.decision)


class Controller:
    """`send` publishes an action, and has `senses` hear it, since a reward may depend on it."""

    def __init__(
        self,
        client: Client,
        policy: Policy,
        recipe: Recipe,
        fallback: Mapping[str, float],
        pace: float,
    ) -> None:
        self._client, self._recipe, self._pace = client, recipe, pace
        self.fallback, self.senses = fallback, Senses(recipe.given)
        self._ending_cost = policy.ending_cost
        self._reader: Reader | None = None
        self._steps, self._key = 0, list[object]()
        self._last: tuple[float | None, float | None] = (None, None)
        self._has_ended = self._has_begun = False

    def step(self, now: int, send: Callable[[Mapping[str, float]], None]) -> Status:
        try:
            if self._reader is None or self.senses.wanted is None:
                self._reader = Reader(self._recipe, self.senses, self._pace)
        except MissingSignalError as error:
            send(self.fallback)
            return Status(ERROR, str(error))
        reader = self._reader
        reader.look(now)
        key, observation = reader.episode_key(), reader.observation()
        flags = [reader.value(name) for name in ("reward", "cost", "terminal", "timeout")][2:]
        problems = "; ".join(reader.problems.values())
        if problems and not self._has_begun:
            send(self.fallback)
            return Status(ERROR, f"Waiting: {problems}.")
        is_another = bool(self._steps) and key not in (None, self._key)
        self._key = self._key if key is None else key
        self._has_ended = is_another or (self._has_ended and any(flags))
        if self._has_ended:
            send(self.fallback)
            self.end_episode()
            return Status(WARN, "The episode has ended. The fallback acts until the next.")

        decision = self._client.act(observation, *self._last)
        send(self.fallback if problems else decision.action_by_name)
        reader.look(now)
        is_terminal = reader.value("terminal") == 1
        cost = reader.value("cost") + self._ending_cost * is_terminal
        # The server hears of a signal outside the observation by an unknown cost.
        self._last = (reader.value("reward"), math.nan if problems else cost)
        self._steps, self._has_begun = self._steps + 1, True
        self._has_ended = is_terminal or reader.value("timeout") == 1
        if self._has_ended:  # Now, so that it arrives before the next one's first step.
            self.end_episode(is_terminal)
        if problems:
            return Status(ERROR, f"The fallback acts: {problems}.")
        return _status(decision)

    def end_episode(self, terminated: bool = False) -> None:
        if self._steps:
            self._client.end_episode(*self._last, terminated=terminated)
        self._steps, self._last = 0, (None, None)


def _status(decision: Decision) -> Status:
    if decision.error:
        return Status(ERROR, f"The fallback acts: {decision.error}", decision)
    flags = {
        "infeasible": not decision.feasible,
        "out_of_distribution": decision.out_of_distribution,
        "shielded": decision.shielded,
    } | dict.fromkeys(decision.alerts, True)
    raised = ", ".join(name for name, is_raised in flags.items() if is_raised)
    return Status(WARN if raised else OK, raised or "feasible", decision)
