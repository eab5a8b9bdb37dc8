"""One episode's steps, held compactly in memory until it ends."""

from array import array
from dataclasses import dataclass

import numpy as np

from fawac.bundle.manifest import Manifest
from fawac.data.episodes import Episodes, one_episode
from fawac.v1.policy_pb2 import EndEpisodeRequest, GetActionRequest


@dataclass
class Allowance:
    """How many more numbers all tapes together may hold."""

    numbers: int


class Tape:
    __slots__ = ("_allowance", "_numbers", "_size", "first_step", "flaw", "steps")

    def __init__(self, allowance: Allowance, first_step: int = 0) -> None:
        self._allowance, self.first_step = allowance, first_step
        self._numbers = array("f")  # Step after step: observation, action, reward, cost.
        self.steps = self._size = 0
        self.flaw: str | None = None

    def add(
        self, step: int, request: GetActionRequest, seen: list[float], action: list[float]
    ) -> None:
        if step != self.first_step + self.steps:
            self.spoil("missing_steps")
        if self.steps:
            self.report(request)
        if self._allowance.numbers <= 0:
            self.spoil("memory")
        self._write([*seen, *action])
        self._size = len(action)
        self.steps += 1

    def add_rows(self, first: int, rows: bytes, manifest: Manifest) -> None:
        """Steps that a robot taped itself, each behind the reward and cost of the one before."""
        width = 2 + manifest.observation_dim + manifest.action_dim
        if first != self.steps or len(rows) % (4 * width):
            self.spoil("missing_steps")
        if self._allowance.numbers <= 0:
            self.spoil("memory")
        if self.flaw:
            return
        numbers = np.frombuffer(rows, "<f4")[0 if first else 2 :]
        if not np.isfinite(numbers).all():
            self.spoil("unreported")
        self._write(numbers.tolist())
        self.steps += len(rows) // (4 * width)

    def report(self, report: GetActionRequest | EndEpisodeRequest) -> None:
        if not (report.HasField("last_reward") and report.HasField("last_cost")):
            self.spoil("unreported")
        if (applied := report.applied_action) and len(applied) == self._size and self._numbers:
            self._numbers[-self._size :] = array("f", applied)
        self._write([report.last_reward, report.last_cost])

    def _write(self, numbers: list[float]) -> None:
        if not self.flaw:
            self._numbers.extend(numbers)
            self._allowance.numbers -= len(numbers)

    def spoil(self, flaw: str) -> None:
        """Gives back its memory. The first flaw is the one that is counted."""
        self.flaw = self.flaw or flaw
        self._allowance.numbers += len(self._numbers)
        self._numbers = array("f")

    def episode(self, manifest: Manifest, ending: EndEpisodeRequest) -> Episodes:
        observation_dim, named = manifest.observation_dim, ending.named_final_observation
        rows = np.frombuffer(self._numbers, np.float32).reshape(self.steps, -1)
        states = rows[:, :observation_dim]
        final = ending.final_observation[:]
        if named and set(named) == set(manifest.observation_names):
            final = [named[name] for name in manifest.observation_names]
        states = np.vstack([states, final if len(final) == observation_dim else states[-1]])
        actions, rewards, costs = rows[:, observation_dim:-2], rows[:, -2], rows[:, -1]
        return one_episode(states, actions, rewards, costs, ending.terminated)
