"""A running episode as the robot holds it."""

import uuid
from dataclasses import dataclass, field, replace

from fawac.monitor.safety import SafetyMonitor
from fawac.monitor.totals import EpisodeTotals
from fawac.v1.policy_pb2 import EndEpisodeRequest, GetActionRequest
from fawac_client.values import Numbers, StepInput

NOT_HEARD = "?"  # So that the server says it again, if its first answer was lost.


@dataclass(slots=True)
class EpisodeState:
    """It has a monitor where a policy runs on the robot, or stands by there."""

    episode_id: str = field(default_factory=lambda: uuid.uuid4().hex)
    assignment: str = ""
    totals: EpisodeTotals = field(default_factory=EpisodeTotals)
    monitor: SafetyMonitor | None = None
    shield_until: int = 0  # As a fallback's steps left it, which the server may not have seen.
    last_sound: Numbers | None = None  # The last observation without a fault.

    def describe(self, request: GetActionRequest, inputs: StepInput) -> None:
        """Adds to a request all that a server needs to take the episode over."""
        totals, (_, reward, cost, request.fault, applied) = self.totals, inputs
        request.applied_action.extend(applied)
        request.episode_id, request.assignment = self.episode_id, self.assignment or NOT_HEARD
        request.step, request.shield_until = totals.steps, self.shield_until
        if reward is not None:
            request.last_reward = reward
        if cost is not None:
            request.last_cost = cost
        if not totals.steps:
            request.cost_so_far = 0
        elif cost is not None and totals.cost_reports + 1 == totals.steps:
            request.cost_so_far = totals.cost + cost
        if reward is not None and totals.reward_reports + 1 == totals.steps:
            request.reward_so_far = totals.reward + reward

    def ending(self, robot_id: str, last: StepInput, terminated: bool) -> EndEpisodeRequest:
        totals, final = replace(self.totals), last.observation  # Reports may yet read the first.
        totals.record(last.reward, last.cost)
        total_reward, total_cost = totals.known_totals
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
            steps=totals.steps,
            infeasible_steps=totals.infeasible_steps,
            out_of_distribution_steps=totals.out_of_distribution_steps,
            shielded_steps=totals.shielded_steps,
            assignment=self.assignment,
            fault=last.fault,
            applied_action=last.applied,
        )
