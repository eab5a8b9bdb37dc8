"""A running episode as the robot holds it."""

import uuid
from dataclasses import dataclass, field, replace

from fawac.monitor.safety import Pilot
from fawac.monitor.totals import Tally
from fawac.v1.policy_pb2 import EndEpisodeRequest, GetActionRequest
from fawac_client.values import Numbers, Sensed

NOT_HEARD = "?"  # So that the server says it again, if its first answer was lost.


@dataclass(slots=True)
class Journey:
    """It has a pilot where a policy runs on the robot, or stands by there."""

    episode_id: str = field(default_factory=lambda: uuid.uuid4().hex)
    assignment: str = ""
    tally: Tally = field(default_factory=Tally)
    pilot: Pilot | None = None
    shield_until: int = 0  # As a fallback's steps left it, which the server may not have seen.
    last_sound: Numbers | None = None  # The last observation without a fault.

    def describe(self, request: GetActionRequest, sensed: Sensed) -> None:
        """Adds to a request all that a server needs to take the episode over."""
        tally, (_, reward, cost, request.fault, applied) = self.tally, sensed
        request.applied_action.extend(applied)
        request.episode_id, request.assignment = self.episode_id, self.assignment or NOT_HEARD
        request.step, request.shield_until = tally.steps, self.shield_until
        if reward is not None:
            request.last_reward = reward
        if cost is not None:
            request.last_cost = cost
        if not tally.steps:
            request.cost_so_far = 0
        elif cost is not None and tally.cost_reports + 1 == tally.steps:
            request.cost_so_far = tally.cost + cost
        if reward is not None and tally.reward_reports + 1 == tally.steps:
            request.reward_so_far = tally.reward + reward

    def ending(self, robot_id: str, last: Sensed, terminated: bool) -> EndEpisodeRequest:
        tally, final = replace(self.tally), last.observation  # Reports may yet read the first.
        tally.hear(last.reward, last.cost)
        total_reward, total_cost = tally.totals
        return EndEpisodeRequest(
            robot_id=robot_id,
            episode_id=self.episode_id,
            last_reward=last.reward,
            last_cost=last.cost,
            final_observation=final if isinstance(final, list) else None,
            named_final_observation=final if isinstance(final, dict) else None,
            terminated=terminated,
            total_reward=total_reward,
            total_cost=total_cost,
            steps=tally.steps,
            infeasible_steps=tally.infeasible_steps,
            out_of_distribution_steps=tally.out_of_distribution_steps,
            shielded_steps=tally.shielded_steps,
            assignment=self.assignment,
            fault=last.fault,
            applied_action=last.applied,
        )
