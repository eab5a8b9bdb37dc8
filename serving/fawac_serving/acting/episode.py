"""One robot's running episode: its totals, its budget and its alerts."""

import time

from fawac.pilot.scores import Scorer, Scores
from fawac.v1.policy_pb2 import EndEpisodeRequest, GetActionRequest, GetActionResponse
from fawac_serving.acting.catalog import Served
from fawac_serving.store.outcome import Assignment, Outcome
from fawac_serving.store.tape import Tape
from fawac_serving.watch.alerts import BUDGET_SPENT, Alert, Alerts

# Hysteresis: an alert resolves after this many steps under this share of its threshold.
RESOLVING_STEPS = 10
RESOLVING_SHARE = 0.8
# V_c cannot foresee a disturbance, so the shield holds back this share of the limit for one. It
# then stays for this share of an episode, since two actors taking turns do worse than either.
SHIELD_RESERVE, SHIELD_HOLD = 0.5, 0.15
MESSAGES = {
    "infeasible": "V_c has stayed at {:.3g} or more; the threshold is {:.3g}.",
    "out_of_distribution": "Novelty has stayed at {:.3g} or more; the threshold is {:.3g}.",
    "budget_at_risk": "The episode is heading for a cost of {:.3g}; the threshold is {:.3g}.",
}


class Episode:
    __slots__ = (
        "alerts",
        "assignment",
        "calm_steps",
        "cost",
        "cost_limit",
        "cost_reports",
        "cost_value",
        "episode_id",
        "infeasible_steps",
        "out_of_distribution_steps",
        "policy",
        "reward",
        "reward_reports",
        "robot_id",
        "scorer",
        "seen",
        "served_steps",
        "shield_until",
        "shielded_steps",
        "steps",
        "tape",
        "thresholds",
    )  # fmt: skip

    def __init__(
        self, robot_id: str, episode_id: str, policy: Served, assignment: Assignment
    ) -> None:
        self.robot_id, self.episode_id = robot_id, episode_id
        self.steps = self.reward_reports = self.cost_reports = 0
        self.infeasible_steps = self.out_of_distribution_steps = self.shielded_steps = 0
        self.reward = self.cost = self.cost_value = 0.0
        self.seen, self.shield_until = time.monotonic(), 0
        self.scorer = Scorer()
        self.alerts: dict[str, Alert] = {}
        self.calm_steps: dict[str, int] = {}
        self.tape: Tape | None = None
        self.use(policy, assignment)

    def use(self, policy: Served, assignment: Assignment) -> None:
        self.policy, self.assignment, self.served_steps = policy, assignment, 0
        self.cost_limit, self.thresholds = policy.manifest.cost_limit, policy.thresholds

    def hear(self, request: GetActionRequest) -> None:
        """Takes in what the robot reports of the steps before this one."""
        has = request.HasField
        if has("step"):
            self.steps = request.step
        if self.steps:
            self._add(request)
        if has("cost_so_far"):
            self.cost, self.cost_reports = request.cost_so_far, self.steps
        if has("cost_limit") and request.cost_limit != self.cost_limit:
            self.cost_limit, own = request.cost_limit, self.policy.manifest.cost_limit
            share = self.policy.thresholds.budget_at_risk / own if own else 1.0
            self.thresholds = self.thresholds._replace(budget_at_risk=share * self.cost_limit)

    def _add(self, report: GetActionRequest | EndEpisodeRequest) -> None:
        if report.HasField("last_reward"):
            self.reward += report.last_reward
            self.reward_reports += 1
        if report.HasField("last_cost"):
            self.cost += report.last_cost
            self.cost_reports += 1

    def watch(self, scores: Scores, hub: Alerts) -> None:
        limits = self.thresholds
        if (
            self.alerts
            or scores[0] > limits[0]
            or scores[1] > limits[1]
            or scores[2] > limits[2]
            or self.cost > self.cost_limit
        ):
            for kind, score, threshold in zip(Scores._fields, scores, limits, strict=True):
                self._follow(kind, score, threshold, hub)
            self.check_budget(hub)

    def _follow(self, kind: str, score: float, threshold: float, hub: Alerts) -> None:
        if kind not in self.alerts:
            if score > threshold:
                self.fire(kind, MESSAGES[kind].format(score, threshold), hub)
        elif score > RESOLVING_SHARE * threshold:
            self.calm_steps[kind] = 0
        else:
            self.calm_steps[kind] += 1
            if self.calm_steps[kind] >= RESOLVING_STEPS:
                self.resolve(kind, "Back to normal.", hub)

    def needs_shield(self, feasible: bool, projected_cost: float) -> bool:
        if not feasible or projected_cost > (1 - SHIELD_RESERVE) * self.cost_limit:
            hold = max(1, round(SHIELD_HOLD * self.policy.manifest.episode_steps))
            self.shield_until = self.steps + hold
        return self.steps < self.shield_until

    def answered(
        self, request: GetActionRequest, observation: list[float], response: GetActionResponse
    ) -> None:
        """Counts the step, and adds to the response what the episode has to say."""
        if not self.served_steps:
            response.assignment = self.assignment.encode(self.robot_id, self.episode_id)
        if self.alerts:
            response.alerts.extend(self.alerts)
        if self.tape:
            self.tape.add(self.steps, request, observation, response.action)
        self.cost_value = response.cost_value
        self.steps += 1
        self.served_steps += 1
        self.infeasible_steps += not response.feasible
        self.out_of_distribution_steps += response.out_of_distribution
        self.shielded_steps += response.shielded

    def check_budget(self, hub: Alerts) -> None:
        if self.cost > self.cost_limit and BUDGET_SPENT not in self.alerts:
            message = f"The episode has cost {self.cost:.3g}; its limit is {self.cost_limit:.3g}."
            self.fire(BUDGET_SPENT, message, hub)

    def fire(self, kind: str, message: str, hub: Alerts) -> None:
        self.alerts[kind] = Alert(kind, self.policy.name, message, self.robot_id, self.episode_id)
        self.calm_steps[kind] = 0
        hub.fire(self.alerts[kind])

    def resolve(self, kind: str, why: str, hub: Alerts) -> None:
        if kind in self.alerts:
            hub.resolve(self.alerts.pop(kind), why)

    def outcome(self, status: str) -> Outcome:
        """A total with any step unreported is unknown: a missing cost is not a cost of 0."""
        return Outcome(
            self.robot_id,
            self.episode_id,
            self.assignment,
            status,
            reward=self.reward if self.reward_reports >= self.steps else None,
            cost=self.cost if self.cost_reports >= self.steps else None,
            steps=self.steps,
            infeasible_steps=self.infeasible_steps,
            out_of_distribution_steps=self.out_of_distribution_steps,
            shielded_steps=self.shielded_steps,
        )

    def finish(self, request: EndEpisodeRequest, hub: Alerts) -> Outcome:
        self._add(request)
        if request.HasField("total_cost"):
            self.cost = request.total_cost
        self.check_budget(hub)
        return self.outcome("running").finished(request)
