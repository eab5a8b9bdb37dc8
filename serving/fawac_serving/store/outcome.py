"""Which policy an episode was given, and how it went."""

import json
import zlib
from dataclasses import dataclass, replace
from typing import NamedTuple

from fawac.v1.policy_pb2 import EndEpisodeRequest

MAX_TOKEN_LENGTH = 1024


class Assignment(NamedTuple):
    """With no experiment, the episode stays out of the statistics."""

    policy: str
    policy_version: str
    experiment: str = ""
    epoch: int = 0
    share: float = 1.0

    def encode(self, robot_id: str, episode_id: str) -> str:
        """A token that holds for this episode alone. It guards against mix-ups, not forgery."""
        body = json.dumps(self, separators=(",", ":"))
        return f"{zlib.crc32(f'{robot_id} {episode_id} {body}'.encode()):08x}{body}"

    @classmethod
    def decode(cls, token: str, robot_id: str, episode_id: str) -> "Assignment | None":
        if not token or len(token) > MAX_TOKEN_LENGTH:
            return None
        try:
            policy, version, experiment, epoch, share = json.loads(token[8:])
            found = cls(str(policy), str(version), str(experiment), int(epoch), float(share))
        except (ValueError, TypeError, OverflowError, RecursionError):
            return None
        sound = 0 < found.share <= 1 and 0 <= found.epoch < 2**31 and "\\u0000" not in token
        return found if sound and found.encode(robot_id, episode_id) == token else None


@dataclass(frozen=True, slots=True)
class Outcome:
    robot_id: str
    episode_id: str
    assignment: Assignment
    status: str = "running"  # Or finished, abandoned, or withdrawn when the robot named a policy.
    reward: float | None = None
    cost: float | None = None
    steps: int = 0
    infeasible_steps: int = 0
    out_of_distribution_steps: int = 0
    shielded_steps: int = 0

    def finished(self, request: EndEpisodeRequest) -> "Outcome":
        """The robot's own counts win, since calls may have been lost or gone elsewhere."""
        given = {
            name: getattr(request, field)
            for field in (
                "total_reward", "total_cost", "steps",
                "infeasible_steps", "out_of_distribution_steps", "shielded_steps",
            )
            if request.HasField(field) and (name := field.removeprefix("total_"))
        }  # fmt: skip
        return replace(self, status="finished", **given)


class Row(NamedTuple):
    robot_id: str
    policy: str
    policy_version: str
    epoch: int
    share: float
    status: str
    reward: float | None
    cost: float | None
    steps: int
    infeasible_steps: int
    shielded_steps: int
