"""One step of the node, without ROS: from the topics' latest values to an action and a status."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from fawac.data.mapping.lookup import MissingSignalError
from fawac.v1.policy_pb2 import Policy
from fawac_client.client import Client
from fawac_client.decision import Decision
from fawac_client.ros.publishing.fallback import FallbackCommand
from fawac_client.ros.publishing.fallback_plan import Hold
from fawac_client.ros.signal_map import SignalMap, StepReader
from fawac_client.ros.topic_cache import TopicCache
from fawac_client.values import Cost

OK, WARN, ERROR = range(3)  # As in diagnostic_msgs.
Send = Callable[[Mapping[str, float]], None]


class Status(NamedTuple):
    """How a step went: a diagnostic level, a sentence, and the decision if there was one."""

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
    """Runs a policy on the topics' latest values, and follows its episodes.

    Args:
        client: Gives the actions.
        policy: The policy, as its server describes it.
        signal_map: Says how the observation, the reward and the cost follow from the topics.
        fallback: For each of the action's names, a number or a position to hold.
        step_period: Nanoseconds between steps.

    Attributes:
        cache: The caller records each message in it. That includes the actions that it publishes,
            since a reward may depend on them.
    """

    _between_episodes = "The episode has ended. The fallback acts until the next."

    def __init__(
        self,
        client: Client,
        policy: Policy,
        signal_map: SignalMap,
        fallback: Mapping[str, float | Hold],
        step_period: float,
    ) -> None:
        self._client = client
        self._signal_map = signal_map
        self._step_period = step_period
        self.fallback = fallback
        self.cache = TopicCache(signal_map.given)
        self._actions = policy.action_names[:]
        self._fallback_command = FallbackCommand(
            fallback, self._actions, signal_map, self.cache, step_period
        )
        self._last_command: dict[str, float] = {}
        self._is_falling_back = False
        self._ending_cost = policy.ending_cost
        self._has_named_costs = any(cost.name for cost in policy.costs)
        self._reader: StepReader | None = None
        self._steps = 0
        self._episode_key = list[object]()
        self._last_reward_and_cost: tuple[float | None, Cost | None] = (None, None)
        self._has_ended = self._has_begun = False

    def step(self, now: int, send: Send) -> Status:
        """Read the signals, and send the policy's action or the fallback's.

        Args:
            now: The node's time, in nanoseconds.
            send: Publishes an action.
        """
        try:
            if self._reader is None or self.cache.wanted is None:
                self._reader = StepReader(self._signal_map, self.cache, self._step_period)
        except MissingSignalError as error:
            return self.fall_back(now, send, Status(ERROR, str(error)))
        reader = self._reader
        reader.start_step(now)
        key = reader.episode_key()
        observation = reader.observation()
        # These are read only so that a lost signal is among the problems before the policy acts.
        reader.value("reward")
        reader.costs()
        end_flags = [reader.value("terminal"), reader.value("timeout")]
        for name in self._signal_map.held:
            reader.signal(name)
        problems = "; ".join(reader.problems.values())
        if problems and not self._has_begun:
            return self.fall_back(now, send, Status(ERROR, f"Waiting: {problems}."))

        is_another = bool(self._steps) and key not in (None, self._episode_key)
        self._episode_key = self._episode_key if key is None else key
        self._has_ended = is_another or (self._has_ended and any(end_flags))
        if self._has_ended:
            status = self.fall_back(now, send, Status(WARN, self._between_episodes))
            self.end_episode()
            return status

        status = self._answer(reader, observation, problems, now, send)
        self._note_outcome(reader, now, has_problems=bool(problems))
        return status

    def _answer(
        self, reader: StepReader, observation: dict[str, float], problems: str, now: int, send: Send
    ) -> Status:
        """Ask the client, and send its action; or the fallback, if a signal has `problems`."""
        decision = self._client.act(
            observation, *self._last_reward_and_cost, applied_action=self._applied()
        )
        if problems:
            return self.fall_back(now, send, Status(ERROR, f"The fallback acts: {problems}."))
        if decision.source == "fixed":
            return self.fall_back(
                now, send, Status(ERROR, f"The fallback acts: {decision.error}", decision)
            )
        self._last_command = decision.action_by_name
        send(self._last_command)
        self._is_falling_back = False
        self._fallback_command.release()
        return status_of(decision)

    def _note_outcome(self, reader: StepReader, now: int, has_problems: bool) -> None:
        """Read what the step earned and cost, given its action, and whether it was the last."""
        reader.start_step(now)
        is_terminal = reader.value("terminal") == 1
        # The server hears of a signal outside the observation by an unknown cost.
        added = math.nan if has_problems else self._ending_cost * is_terminal
        costs = reader.costs()
        if costs and not self._has_named_costs:
            # A policy with one cost takes their sum, in which an ending must count once.
            added /= len(costs)
        costs = {name: cost + added for name, cost in costs.items()}
        self._last_reward_and_cost = (reader.value("reward"), costs.get("", costs or None))
        reader.finish_step()
        self._steps += 1
        self._has_begun = True
        self._has_ended = is_terminal or reader.value("timeout") == 1
        if self._has_ended:  # Now, so that it arrives before the next one's first step.
            self.end_episode(is_terminal)

    def fall_back(
        self, now: int | None, send: Send, status: Status, undelivered: Sequence[str] = ()
    ) -> Status:
        """Send the fallback, and return `status` with a note for each topic that got nothing.

        Args:
            now: The time in nanoseconds, or None if the clock stands still.
            send: Publishes the values.
            status: Why the fallback acts.
            undelivered: The topics that reach no subscriber. Their held positions are not kept,
                since the machine may be moved before its controller starts.
        """
        values, notes = self._fallback_command.values(now)
        send(values)
        self._fallback_command.release(undelivered)
        self._last_command = self._last_command | values
        self._is_falling_back = True
        return status.with_warnings(notes)

    def _applied(self) -> dict[str, float] | None:
        """Return the command in force after a fallback, which the client cannot know by itself."""
        is_known = all(name in self._last_command for name in self._actions)
        if not (self._steps and self._is_falling_back and is_known):
            return None
        return {name: self._last_command[name] for name in self._actions}

    def end_episode(self, terminated: bool = False) -> None:
        """Report the episode's outcome, if it had any steps, and start afresh."""
        if self._steps:
            self._client.end_episode(
                *self._last_reward_and_cost, terminated=terminated, applied_action=self._applied()
            )
        if self._reader:
            self._reader.start_episode()
        self._steps = 0
        self._last_reward_and_cost = (None, None)


def status_of(decision: Decision) -> Status:
    """Return the status that names a decision's flags and alerts, or its error."""
    if decision.error:
        return Status(ERROR, str(decision.error), decision)
    flags = {
        "infeasible": not decision.feasible,
        "out_of_distribution": decision.out_of_distribution,
        "shielded": decision.shielded,
    } | dict.fromkeys(decision.alerts, True)
    raised = ", ".join(name for name, is_raised in flags.items() if is_raised)
    return Status(WARN if raised else OK, raised or "feasible", decision)
