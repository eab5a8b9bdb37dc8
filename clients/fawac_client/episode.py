"""A running episode as the client holds it, and what it tells the server of it."""

import uuid
from dataclasses import dataclass, field, replace

from fawac.monitor.runner import EpisodeRunner, StepInput
from fawac.monitor.totals import EpisodeTotals
from fawac.v1.policy_pb2 import EndEpisodeRequest, GetActionRequest
from fawac_client.values import Numbers

NO_ASSIGNMENT = "?"  # So that the server sends it again, if its first answer was lost.


@dataclass(slots=True)
class EpisodeState:
    """What the client knows of its episode.

    Attributes:
        episode_id: Random.
        assignment: The token that holds its policy, experiment and window.
        totals: Of all its steps, whoever answered them.
        runner: Where the policy runs on the robot, or a `LocalPolicy` stands by there.
        shield_until: As a fallback's steps left it, which the server may not have seen.
        last_sound: The last observation without a fault.
    """

    episode_id: str = field(default_factory=lambda: uuid.uuid4().hex)
    assignment: str = ""
    totals: EpisodeTotals = field(default_factory=EpisodeTotals)
    runner: EpisodeRunner | None = None
    shield_until: int = 0
    last_usable_observation: Numbers | None = None

    def fill_request(self, request: GetActionRequest, inputs: StepInput) -> None:
        """Add to a request all that a server needs to take the episode over."""
        totals = self.totals
        request.episode_id = self.episode_id
        request.assignment = self.assignment or NO_ASSIGNMENT
        request.step = totals.steps
        request.shield_until = self.shield_until
        request.fault = inputs.fault
        request.applied_action.extend(inputs.applied)

        # A total is sent only while every step has been reported.
        if inputs.reward is not None:
            request.last_reward = inputs.reward
            if totals.reward_reports + 1 == totals.steps:
                request.reward_so_far = totals.reward + inputs.reward
        if inputs.cost is not None:
            request.last_cost = inputs.cost
            is_known = totals.cost_reports + 1 == totals.steps
            if is_known:
                request.cost_so_far = totals.cost + inputs.cost
            if inputs.named_costs:
                request.last_named_costs.update(inputs.named_costs)
                if is_known:
                    request.named_costs_so_far.update(totals.named_costs_with(inputs.named_costs))
        if not totals.steps:
            request.cost_so_far = 0

    def ending(self, robot_id: str, last: StepInput, terminated: bool) -> EndEpisodeRequest:
        """Return the episode's outcome, given what its last step earned, cost and led to."""
        totals = replace(self.totals)  # A copy, since the uploader may yet read the episode's own.
        totals.record(last.reward, last.cost, last.named_costs)
        total_reward, total_cost = totals.known_totals
        final = last.observation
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
            last_named_costs=last.named_costs,
            total_named_costs=None if total_cost is None else totals.named_costs,
        )
