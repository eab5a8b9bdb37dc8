"""How an episode went."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from fawac.pilot.routing import Assignment
from fawac.v1.policy_pb2 import EndEpisodeRequest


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
