"""The node's step for a bundle with no actor. It hears another controller, and sends nothing."""

from collections.abc import Sequence

from fawac.data.mapping.streams import STALE_PERIODS, stale_limit
from fawac.monitor.faults import observation_fault
from fawac.names import listed
from fawac.v1.policy_pb2 import Policy
from fawac_client.client import Client
from fawac_client.ros.controller import ERROR, WARN, Controller, Send, Status, status_of
from fawac_client.ros.signal_map import SignalMap, StepReader


class Watcher(Controller):
    """Takes a step whenever the other controller has sent a whole action, as a bag is read.

    A timer would see some commands twice and miss others, which looks like a fault. With no action,
    the first observed signal sets the steps. The arguments are `Controller`'s.
    """

    _between_episodes = "The episode has ended."

    def __init__(
        self, client: Client, policy: Policy, signal_map: SignalMap, step_period: float
    ) -> None:
        super().__init__(client, policy, signal_map, {}, step_period)
        self._pacing = signal_map.sources(self._actions or policy.observation_names[:1])
        self._heard: set[str] = set()  # Of those, since the last step.
        self._stepped_at: int | None = None
        self._own_action: dict[str, float] | None = None  # Of the last step.

    def hear(self, topic: str, now: int) -> Status | None:
        """Note a message that the cache has recorded, and take a step if it completes an action."""
        prefix = topic.lstrip("/").lower() + "."
        self._heard.update(n for n in self._pacing if n.lstrip("/").lower().startswith(prefix))
        if len(self._heard) < len(self._pacing):
            return None
        self._heard.clear()
        self.check_pause(now)
        self._stepped_at = now
        return self.step(now, send=lambda _: None)

    def check_pause(self, now: int) -> Status | None:
        """End the episode if the steps have stopped, and return a status while they have."""
        last = self._stepped_at
        if last is not None and 0 <= now - last <= self._longest_pause:
            return None
        self.end_episode()
        return Status(WARN, f"Waiting for {listed(self._pacing)}.")

    @property
    def _longest_pause(self) -> float:
        limits = (stale_limit(self._signal_map.given, name) for name in self._pacing)
        return next(filter(None, limits), STALE_PERIODS * self._step_period)

    def _answer(
        self, reader: StepReader, observation: dict[str, float], problems: str, now: int, send: Send
    ) -> Status:
        own_action = {name: reader.signal(name) for name in self._actions}
        # With what was applied, so that a policy which an experiment routes here is not charged.
        decision = self._client.act(
            observation, *self._last_reward_and_cost, self._applied(), own_action or None
        )
        self._own_action = None if observation_fault(own_action) else own_action or None
        return Status(ERROR, f"{problems}.", decision) if problems else status_of(decision)

    def _applied(self) -> dict[str, float] | None:
        return self._own_action if self._steps else None

    def fall_back(
        self, now: int | None, send: Send, status: Status, undelivered: Sequence[str] = ()
    ) -> Status:
        """Return the status. It has no fallback to send."""
        return status
