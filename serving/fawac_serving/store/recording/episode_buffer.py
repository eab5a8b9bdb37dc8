"""One episode's steps, held compactly in memory until it ends."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fawac.bundle.manifest import Manifest
from fawac.data.episodes import Episodes, one_episode
from fawac.v1.policy_pb2 import EndEpisodeRequest, GetActionRequest

FLOAT32_BYTES = 4


@dataclass
class MemoryBudget:
    """How many more numbers all buffers together may hold."""

    numbers: int


class EpisodeBuffer:
    """One episode's steps, until the recorder takes them.

    Args:
        budget: Bounds the memory of all buffers together.
        first_step: The number of its first step, which is over 0 for a later window.
        cost_names: Those of the policy.

    Attributes:
        invalid_reason: Why it cannot be recorded, if so.
    """

    __slots__ = (
        "_action_dim",
        "_budget",
        "_cost_names",
        "_numbers",
        "first_step",
        "invalid_reason",
        "steps",
    )

    def __init__(
        self, budget: MemoryBudget, first_step: int = 0, cost_names: Sequence[str] = ("",)
    ) -> None:
        self._budget = budget
        self._cost_names = cost_names
        self.first_step = first_step
        self._numbers = array("f")  # Step after step: observation, action, reward, costs.
        self.steps = 0
        self._action_dim = 0
        self.invalid_reason: str | None = None

    def add(
        self, step: int, request: GetActionRequest, observation: list[float], action: list[float]
    ) -> None:
        """Add a step's observation and action, and what its request says of the step before."""
        if step != self.first_step + self.steps:
            self.invalidate("missing_steps")
        if self.steps:
            self.complete_step(request)
        if self._budget.numbers <= 0:
            self.invalidate("memory")
        self._write([*observation, *action])
        self._action_dim = len(action)
        self.steps += 1

    def add_rows(self, first: int, rows: bytes, manifest: Manifest) -> None:
        """Add steps that a robot buffered itself.

        Args:
            first: The index of the first row within this episode or window.
            rows: Little-endian float32. A row is the previous step's reward and costs, and then its
                own observation and action.
            manifest: Gives their sizes.
        """
        outcome_numbers = 1 + len(self._cost_names)
        row_numbers = outcome_numbers + manifest.observation_dim + manifest.action_dim
        steps, spare_bytes = divmod(len(rows), FLOAT32_BYTES * row_numbers)
        if first != self.steps or spare_bytes:
            self.invalidate("missing_steps")
        if self._budget.numbers <= 0:
            self.invalidate("memory")
        if self.invalid_reason:
            return

        numbers = np.frombuffer(rows, "<f4")
        if first == 0:  # The first step has no previous one.
            numbers = numbers[outcome_numbers:]
        if not np.isfinite(numbers).all():
            self.invalidate("unreported")
        self._write(numbers.tolist())
        self.steps += steps

    def complete_step(self, report: GetActionRequest | EndEpisodeRequest) -> None:
        """Complete the last step with its reward, its cost and any applied action."""
        costs = [report.last_cost]
        if any(self._cost_names):
            named = report.last_named_costs
            costs = [named[name] for name in self._cost_names if name in named]
        is_reported = report.HasField("last_reward") and report.HasField("last_cost")
        if not is_reported or len(costs) < len(self._cost_names):
            self.invalidate("unreported")
        if (
            (applied := report.applied_action)
            and len(applied) == self._action_dim
            and self._numbers
        ):
            self._numbers[-self._action_dim :] = array("f", applied)
        self._write([report.last_reward, *costs])

    def _write(self, numbers: list[float]) -> None:
        if not self.invalid_reason:
            self._numbers.extend(numbers)
            self._budget.numbers -= len(numbers)

    def invalidate(self, invalid_reason: str) -> None:
        """Give up on the episode, and free its memory. The first reason is the one counted."""
        self.invalid_reason = self.invalid_reason or invalid_reason
        self._budget.numbers += len(self._numbers)
        self._numbers = array("f")

    def episode(self, manifest: Manifest, ending: EndEpisodeRequest) -> Episodes:
        """Return the steps as an episode, whose final observation is that of `ending`."""
        observation_dim = manifest.observation_dim
        rows = np.frombuffer(self._numbers, np.float32).reshape(self.steps, -1)
        starts = [observation_dim, -1 - len(self._cost_names), -len(self._cost_names)]
        observations, actions, rewards, costs = np.split(rows, starts, axis=1)

        final = ending.final_observation[:]
        named = ending.named_final_observation
        if named and set(named) == set(manifest.observation_names):
            final = [named[name] for name in manifest.observation_names]
        # With no usable final observation, the last one is repeated.
        is_usable = len(final) == observation_dim
        states = np.vstack([observations, final if is_usable else observations[-1]])
        return one_episode(
            states, actions, rewards[:, 0], costs, ending.terminated, self._cost_names
        )
