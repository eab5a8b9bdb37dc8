"""A running episode as the server holds it: whose it is, its pilot, and its open alerts."""

import math
import time
from collections.abc import Iterable
from dataclasses import replace

from fawac.monitor.blackbox import COLUMNS, BlackBox, Clip
from fawac.monitor.faults import printable
from fawac.monitor.routing import Assignment
from fawac.monitor.safety import Pilot
from fawac.monitor.settings import Event
from fawac.monitor.totals import Tally
from fawac.v1.policy_pb2 import EndEpisodeRequest, GetActionRequest
from fawac_serving.acting.catalog import Served
from fawac_serving.acting.connections import Connection
from fawac_serving.store.episode_buffer import Tape
from fawac_serving.store.incident import Incident, Scene
from fawac_serving.store.outcome import Outcome
from fawac_serving.watch.alerts import Alert, Alerts

# What the fleet holds an episode under: its robot's id; its own, if it has no robot; or both, for
# a second episode of a robot whose id is used twice.
Key = str | tuple[str] | tuple[str, str]


def key_of(robot_id: str, episode_id: str) -> Key:
    return robot_id or (episode_id,)


class Episode:
    __slots__ = (
        "alerts", "assignment", "began", "box", "connection", "cost_value", "episode_id",
        "incidents", "key", "own_limit", "pilot", "policy", "robot_id", "routed_by", "seen", "tape",
        "token", "version", "window_end",
    )  # fmt: skip

    def __init__(
        self, robot_id: str, episode_id: str, policy: Served, assignment: Assignment
    ) -> None:
        self.robot_id, self.episode_id = robot_id, episode_id
        self.key = key_of(robot_id, episode_id)
        self.connection: Connection | None = None  # Of a robot that acts by itself.
        self.began = self.seen = time.monotonic()
        self.cost_value = 0.0
        self.pilot = Pilot(policy.rules, assignment.window and replace(assignment.window.before))
        self.pilot.reckon()  # So that the cost from before a window is not taken for its own.
        self.policy = policy
        self.routed_by: object = None
        self.own_limit: float | None = None
        self.alerts: dict[str, Alert] = {}
        self.tape: Tape | None = None
        self.box: BlackBox | None = None  # A robot that acts by itself keeps its own.
        self.incidents: dict[str, Incident] = {}  # The latest of each kind.
        self.use(policy, assignment)

    def use(self, policy: Served, assignment: Assignment) -> None:
        if policy.dimensions != self.policy.dimensions:
            self.box = None
        self.policy, self.assignment = policy, assignment
        self.token = ""  # The assignment, once it has been sent to the robot or heard from it.
        self.window_end = assignment.first_step + policy.manifest.episode_steps
        self.version = policy.version  # Of the policy that acts, which on a robot may be older.
        self.pilot.use(policy.rules, self.own_limit)

    def limit_to(self, cost_limit: float) -> None:
        self.own_limit = cost_limit
        self.pilot.use(self.pilot.rules, cost_limit)

    def step_of(self, request: GetActionRequest) -> int:
        return request.step if request.HasField("step") else self.pilot.tally.steps

    def heard_to(self, request: GetActionRequest) -> Tally:
        """What `hear` would make of the tally."""
        tally = replace(self.pilot.tally)
        _hear(tally, request)
        return tally

    def hear(self, request: GetActionRequest) -> None:
        """Takes in what the robot reports of the steps before this one."""
        pilot = self.pilot
        _hear(pilot.tally, request)
        if request.HasField("cost_limit") and request.cost_limit != self.own_limit:
            self.limit_to(request.cost_limit)
        if request.shield_until > pilot.shield_until:
            pilot.shield_until = request.shield_until

    def note(
        self,
        request: GetActionRequest,
        observation: list[float],
        action: list[float],
        judged: tuple[float, float, float, bool],
        hub: Alerts,
    ) -> None:
        """Adds a step that has been counted to the black box. `judged` ends its COLUMNS."""
        box = self.box = self.box or BlackBox(*self.policy.dimensions)
        box.add(self.pilot.tally, *_last(request), self.pilot.spent, judged, observation, action)
        if box.due:
            for clip in box.ripe(self.pilot.tally.steps - 1):
                self.keep(clip, hub)

    def close_box(self, hub: Alerts) -> None:
        for clip in self.box.ripe(math.inf) if self.box else ():
            self.keep(clip, hub)

    def keep(self, clip: Clip, hub: Alerts) -> None:
        (sensed, acted), names = self.policy.dimensions, self.policy.names
        fits = not len(clip.rows) % (4 * (len(COLUMNS) + sensed + acted))
        if fits and hub.incidents and clip.kind in self.incidents:
            scene = Scene(
                step=clip.step,
                policy_version=self.version,
                kappa=self.policy.kappa,
                cost_limit=self.pilot.cost_limit,
                observation_names=list(names.observation) or [f"obs_{n}" for n in range(sensed)],
                action_names=list(names.action) or [f"action_{n}" for n in range(acted)],
            )
            hub.incidents.attach(self.incidents[clip.kind], scene, clip.rows)

    def publish(self, events: Iterable[Event], hub: Alerts, age: float = 0.0) -> None:
        for kind, firing, message in events:
            (self.fire if firing else self.resolve)(kind, message, hub, age)

    def fire(self, kind: str, message: str, hub: Alerts, age: float = 0.0) -> None:
        if kind not in self.alerts:
            ids, moment = (self.robot_id, self.episode_id), time.time() - age
            self.alerts[kind] = Alert(kind, self.policy.name, message, *ids, unix_time=moment)
            if incident := hub.fire(self.alerts[kind]):
                self.incidents[kind] = incident
                if self.box:
                    self.keep(self.box.mark(kind, self.pilot.tally.steps - 1), hub)

    def resolve(self, kind: str, why: str, hub: Alerts, age: float = 0.0) -> None:
        if kind in self.alerts:
            hub.resolve(self.alerts.pop(kind), why, age)

    def outcome(self, status: str, tally: Tally | None = None) -> Outcome:
        ids = (self.robot_id, self.episode_id)
        return Outcome.of(*ids, self.assignment, tally or self.pilot.tally, status)

    def finish(self, request: EndEpisodeRequest, hub: Alerts) -> Outcome:
        self.pilot.tally.hear(*_last(request))
        if request.HasField("total_cost"):
            self.pilot.tally.cost = request.total_cost
        if request.fault:
            self.publish(self.pilot.blame(printable(request.fault)), hub)
        # A robot that acts by itself has judged its window, with every step in sight.
        if self.box or not self.assignment.window:
            self.publish(self.pilot.check_budget(), hub)
        return self.outcome("running").finished(request)


def _hear(tally: Tally, request: GetActionRequest) -> None:
    has = request.HasField
    if has("step"):
        tally.steps = request.step
    tally.hear(*_last(request))
    if has("cost_so_far"):
        tally.cost, tally.cost_reports = request.cost_so_far, tally.steps
    if has("reward_so_far"):
        tally.reward, tally.reward_reports = request.reward_so_far, tally.steps


def _last(report: GetActionRequest | EndEpisodeRequest) -> tuple[float | None, float | None]:
    has = report.HasField
    return (
        report.last_reward if has("last_reward") else None,
        report.last_cost if has("last_cost") else None,
    )
