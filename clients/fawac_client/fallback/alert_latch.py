"""Hands a robot to its own fallback once certain alerts fire, such as that of a failed motor."""

from collections.abc import Iterable
from dataclasses import replace

import grpc
import numpy as np

from fawac.errors import ConfigError
from fawac.monitor.settings import KINDS
from fawac_client.connection import CallError
from fawac_client.decision import Decision
from fawac_client.fallback import Fallback, LocalPolicy
from fawac_client.values import Numbers


class AlertLatch:
    """Keeps the fallback in control from an alert until it is released.

    The alert's end cannot release it, since a robot that has stopped shows no fault.

    Args:
        kinds: The alerts that set it.
        fallback: Acts while it is set.
        address: The server's, for the error's message.

    Raises:
        ConfigError: A kind is unknown, or there is no fallback besides a `LocalPolicy`.
    """

    def __init__(self, kinds: Iterable[str] | str, fallback: Fallback | None, address: str) -> None:
        self._kinds = {kinds} if isinstance(kinds, str) else set(kinds)
        if unknown := self._kinds.difference(KINDS):
            raise ConfigError(f"Unknown alert {unknown.pop()!r}. Choose from {', '.join(KINDS)}.")
        if fallback is None or isinstance(fallback, LocalPolicy):
            raise ConfigError(
                "fall_back_on needs a fallback of the robot's own, such as a FixedAction. A "
                "LocalPolicy would trust the same sensors and motors."
            )
        self._fallback = fallback
        self._address = address
        self._cause: CallError | None = None

    def release(self) -> None:
        """Give the robot back to its policy, until such an alert is next seen."""
        self._cause = None

    def overrule(self, decision: Decision, observation: Numbers) -> Decision:
        """Return the decision, with the fallback's action in its place if the latch is set."""
        if self._cause is None and (firing := self._kinds.intersection(decision.alerts)):
            details = f"{min(firing)} fired. The fallback acts until `resume` or `end_episode`."
            self._cause = CallError(self._address, grpc.StatusCode.ABORTED, details)
        if self._cause is None or decision.source not in ("server", "robot"):
            return decision
        given = observation if isinstance(observation, dict) else np.array(observation, np.float32)
        own = self._fallback(given, self._cause).arranged(decision.action_names)
        return replace(
            decision,
            action=own.action,
            source=own.source,
            is_own_action=own.is_own_action,
            feasible=False,
            shielded=False,
            error=self._cause,
        )
