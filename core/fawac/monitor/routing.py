"""Gives each new episode a policy. A server and a robot work it out alike."""

import hashlib
import json
import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from fawac.errors import ConflictError, InvalidRequestError
from fawac.monitor.totals import EpisodeTotals

MAX_ID_LENGTH = 128
MAX_TOKEN_LENGTH = 2048


def check_ids(robot_id: str, episode_id: str) -> None:
    """Raise InvalidRequestError for an id that is too long, or that no database takes."""
    for name, value in (("robot_id", robot_id), ("episode_id", episode_id)):
        if len(value) > MAX_ID_LENGTH or "\0" in value:
            raise InvalidRequestError(
                f"{name} may have at most {MAX_ID_LENGTH} characters, none of them NUL."
            )


class Window(NamedTuple):
    """A part of a run that outlasts the trained episode, after its first. It counts as an episode.

    `before` is the run's totals where it began. `named_limits` has the limit on each named cost.
    """

    before: EpisodeTotals
    length: int
    cost_limit: float
    named_limits: Mapping[str, float] = {}

    def fields(self) -> list[Any]:
        """Return it as an assignment's token holds it."""
        fields: list[Any] = [self.length, self.cost_limit, *self.before.numbers()]
        if self.named_limits:
            totals = self.before.named_costs
            fields.append({k: [totals.get(k, 0.0), v] for k, v in self.named_limits.items()})
        return fields

    @classmethod
    def read(cls, fields: Sequence[Any]) -> "Window":
        """Return the window that has these `fields`, or raise ValueError or TypeError."""
        named = fields[-1] if isinstance(fields[-1], dict) else {}
        length, limit, steps, reward, cost, *counts = fields[:-1] if named else fields
        totals = {name: float(total) for name, (total, _) in named.items()}
        limits = {name: float(limit) for name, (_, limit) in named.items()}

        if not (all(abs(x) < 2**32 for x in (length, steps, *counts)) and min(length, steps) > 0):
            raise ValueError("a count is out of range")
        amounts = (reward, cost, limit, *totals.values(), *limits.values())
        if not sum(map(abs, amounts)) < 1e30 or len(counts) != 5:
            raise ValueError("a total is out of range")
        numbers: list[Any] = [int(steps), float(reward), float(cost), *map(int, counts), totals]
        before = EpisodeTotals(*numbers)
        return cls(before, int(length), float(limit), limits)

    def is_exceeded_by(self, cost: float, named_costs: Mapping[str, float]) -> bool:
        """Return whether a window with this cost, and these named ones, is over a limit."""
        if not self.named_limits:
            return cost > self.cost_limit
        return any(named_costs.get(name, 0) > limit for name, limit in self.named_limits.items())


def window_id(episode_id: str, window: Window | None) -> str:
    """Return the id that an episode, or this window of it, is routed by and stored under."""
    return f"{episode_id}#{window.before.steps}" if window and episode_id else episode_id


class Assignment(NamedTuple):
    """The policy that an episode, or a window, was given.

    Attributes:
        policy: Its name.
        policy_version: Its version.
        experiment: The name under which the outcome is counted; empty if it is not.
        epoch: How often that experiment had changed by then.
        share: The chance of this policy, from 0 to 1.
        window: None for an episode, and for the first window of a long run.
    """

    policy: str
    policy_version: str
    experiment: str = ""
    epoch: int = 0
    share: float = 1.0
    window: Window | None = None

    @property
    def first_step(self) -> int:
        """The step at which its episode or window began."""
        return self.window.before.steps if self.window else 0

    def encode(self, robot_id: str, episode_id: str) -> str:
        """Return a token that holds for this episode alone. It stops mix-ups, not forgery."""
        fields = list(self[:-1])
        if self.window:
            fields += self.window.fields()
        body = json.dumps(fields, separators=(",", ":"))
        return _checksum(robot_id, episode_id, body) + body

    @classmethod
    def decode(cls, token: str, robot_id: str, episode_id: str) -> "Assignment | None":
        """Return what a token holds, or None if it is damaged or is another episode's."""
        if not token or len(token) > MAX_TOKEN_LENGTH:
            return None
        try:
            policy, version, experiment, epoch, share, *rest = json.loads(token[8:])
            found = cls(str(policy), str(version), str(experiment), int(epoch), float(share))
            found = found._replace(window=Window.read(rest) if rest else None)
            "".join(found[:3]).encode()  # JSON can spell text that no database takes.
        except (ValueError, TypeError, OverflowError, RecursionError):
            return None
        sound = 0 < found.share <= 1 and 0 <= found.epoch < 2**31 and "\\u0000" not in token
        # Of the body as it is, since a client in another language may write its numbers otherwise.
        return found if sound and token[:8] == _checksum(robot_id, episode_id, token[8:]) else None


def _checksum(robot_id: str, episode_id: str, body: str) -> str:
    return f"{zlib.crc32(f'{robot_id} {episode_id} {body}'.encode()):08x}"


def arm_of(salt: str, unit: str, shares: Mapping[str, float]) -> str:
    """Choose an arm by weighted rendezvous hashing: each draws a time, and the earliest wins.

    More weight only makes that arm's own times earlier, so units move into it and nowhere else.

    Args:
        salt: The experiment's name, so that each experiment splits the units anew.
        unit: The id of the robot or the episode.
        shares: Each arm's, over 0.
    """

    def time_of(arm: str) -> float:
        digest = hashlib.sha256(f"{salt}\0{arm}\0{unit}".encode()).digest()
        return -math.log((int.from_bytes(digest[:6], "big") + 0.5) / 2**48) / shares[arm]

    return min(shares, key=time_of)


def missing_arm_error(policy: str) -> ConflictError:
    """Return the error for an episode that is routed to a policy which its server lacks."""
    return ConflictError(
        f"This episode is routed to {policy!r}, which this replica has not loaded. Give the "
        "replica that bundle, or roll the experiment back."
    )


class Routing(NamedTuple):
    """How new episodes are shared among the policies.

    Attributes:
        default: The policy for a request that is not counted.
        experiment: The name under which episodes are counted. It also salts the hash.
        epoch: How often that experiment has changed.
        unit: "robot" or "episode" while episodes are counted, and else empty.
        shares: Each arm's, summing to 1; empty if the guardrail has stopped them all.
    """

    default: str
    experiment: str = ""
    epoch: int = 0
    unit: str = ""
    shares: Mapping[str, float] = {}

    def route(self, robot_id: str, episode_id: str) -> Assignment:
        """Return an episode's assignment, with no version: whoever holds the policy adds that.

        Raises:
            ConflictError: The guardrail has stopped every arm.
        """
        if self.experiment and not self.shares:
            raise ConflictError(
                f"The guardrail has stopped every arm of {self.experiment}. Name a policy in the "
                "request, or start an experiment with a safe one."
            )
        by_robot = self.unit == "robot"
        if not (self.unit and (robot_id if by_robot else episode_id)):
            return Assignment(self.default, "")
        unit = robot_id if by_robot else f"{robot_id}\0{episode_id}"
        arm = arm_of(self.experiment, unit, self.shares)
        counted = self.experiment if episode_id else ""
        return Assignment(arm, "", counted, self.epoch, self.shares[arm])
