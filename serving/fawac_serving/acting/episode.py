"""A running episode as the server holds it: whose it is, its pilot, and its open alerts."""

import time
from collections.abc import Iterable

from fawac.pilot.faults import printable
from fawac.pilot.pilot import Pilot
from fawac.pilot.routing import Assignment
from fawac.pilot.rules import Event
from fawac.v1.policy_pb2 import EndEpisodeRequest, GetActionRequest
from fawac_serving.acting.catalog import Served
from fawac_serving.store.outcome import Outcome
from fawac_serving.store.tape import Tape
from fawac_serving.watch.alerts import Alert, Alerts


class Episode:
    __slots__ = (
        "alerts", "assignment", "began", "cost_value", "episode_id", "is_answered",
        "pilot", "policy", "robot_id", "seen", "tape", "version",
    )  # fmt: skip

    def __init__(
        self, robot_id: str, episode_id: str, policy: Served, assignment: Assignment
    ) -> None:
        self.robot_id, self.episode_id = robot_id, episode_id
        self.began = self.seen = time.monotonic()
        self.cost_value = 0.0
        self.pilot = Pilot(policy.rules)
        self.alerts: dict[str, Alert] = {}
        self.tape: Tape | None = None
        self.use(policy, assignment)

    def use(self, policy: Served, assignment: Assignment) -> None:
        self.policy, self.assignment, self.is_answered = policy, assignment, False
        self.version = policy.version  # Of the policy that acts, which on a robot may be older.
        self.pilot.use(policy.rules)

    def hear(self, request: GetActionRequest) -> None:
        """Takes in what the robot reports of the steps before this one."""
        has, pilot, tally = request.HasField, self.pilot, self.pilot.tally
        if has("step"):
            tally.steps = request.step
        tally.hear(*_last(request))
        if has("cost_so_far"):
            tally.cost, tally.cost_reports = request.cost_so_far, tally.steps
        if has("cost_limit") and request.cost_limit != pilot.cost_limit:
            pilot.use(pilot.rules, request.cost_limit)
        if request.shield_until > pilot.shield_until:
            pilot.shield_until = request.shield_until

    def publish(self, events: Iterable[Event], hub: Alerts, age: float = 0.0) -> None:
        for kind, firing, message in events:
            (self.fire if firing else self.resolve)(kind, message, hub, age)

    def fire(self, kind: str, message: str, hub: Alerts, age: float = 0.0) -> None:
        if kind not in self.alerts:
            ids, moment = (self.robot_id, self.episode_id), time.time() - age
            self.alerts[kind] = Alert(kind, self.policy.name, message, *ids, unix_time=moment)
            hub.fire(self.alerts[kind])

    def resolve(self, kind: str, why: str, hub: Alerts, age: float = 0.0) -> None:
        if kind in self.alerts:
            hub.resolve(self.alerts.pop(kind), why, age)

    def outcome(self, status: str) -> Outcome:
        tally = self.pilot.tally
        return Outcome(
            self.robot_id,
            self.episode_id,
            self.assignment,
            status,
            *tally.totals,
            tally.steps,
            tally.infeasible_steps,
            tally.out_of_distribution_steps,
            tally.shielded_steps,
        )

    def finish(self, request: EndEpisodeRequest, hub: Alerts) -> Outcome:
        self.pilot.tally.hear(*_last(request))
        if request.HasField("total_cost"):
            self.pilot.tally.cost = request.total_cost
        if request.fault:
            self.publish(self.pilot.blame(printable(request.fault)), hub)
        self.publish(self.pilot.check_budget(), hub)
        return self.outcome("running").finished(request)


def _last(report: GetActionRequest | EndEpisodeRequest) -> tuple[float | None, float | None]:
    has = report.HasField
    return (
        report.last_reward if has("last_reward") else None,
        report.last_cost if has("last_cost") else None,
    )
