"""A running episode as the server holds it: whose it is, its monitor, and its open alerts."""

import math
import time
from collections.abc import Iterable
from dataclasses import replace

from fawac.monitor.blackbox import COLUMNS, BlackBox, Clip
from fawac.monitor.faults import printable
from fawac.monitor.routing import Assignment
from fawac.monitor.safety import SafetyMonitor
from fawac.monitor.settings import Event
from fawac.monitor.totals import EpisodeTotals
from fawac.v1.policy_pb2 import EndEpisodeRequest, GetActionRequest
from fawac_serving.acting.catalog import LoadedPolicy
from fawac_serving.acting.connections import Connection
from fawac_serving.store.episode_buffer import EpisodeBuffer
from fawac_serving.store.incident import BlackBoxHeader, Incident
from fawac_serving.store.outcome import Outcome
from fawac_serving.watch.alerts import Alert, Alerts

# What the fleet holds an episode under: its robot's id; its own, if it has no robot; or both, for
# a second episode of a robot whose id is used twice.
Key = str | tuple[str] | tuple[str, str]


def key_of(robot_id: str, episode_id: str) -> Key:
    return robot_id or (episode_id,)


class Episode:
    __slots__ = (
        "alerts",
        "assignment",
        "began",
        "box",
        "buffer",
        "connection",
        "cost_value",
        "episode_id",
        "incidents",
        "key",
        "monitor",
        "own_limit",
        "policy",
        "report_age",
        "robot_id",
        "routed_by",
        "seen",
        "token",
        "version",
        "window_end",
    )  # fmt: skip

    def __init__(
        self, robot_id: str, episode_id: str, policy: LoadedPolicy, assignment: Assignment
    ) -> None:
        self.robot_id, self.episode_id = robot_id, episode_id
        self.key = key_of(robot_id, episode_id)
        self.connection: Connection | None = None  # Of a robot that acts by itself.
        self.report_age = 0.0  # How late that robot's last report came, in seconds.
        self.began = self.seen = time.monotonic()
        self.cost_value = 0.0
        self.monitor = SafetyMonitor(
            policy.settings, assignment.window and replace(assignment.window.before)
        )
        # So that the cost from before a window is not taken for its own.
        self.monitor.window_cost()
        self.policy = policy
        self.routed_by: object = None
        self.own_limit: float | None = None
        self.alerts: dict[str, Alert] = {}
        self.buffer: EpisodeBuffer | None = None
        self.box: BlackBox | None = None  # A robot that acts by itself keeps its own.
        self.incidents: dict[str, Incident] = {}  # The latest of each kind.
        self.use(policy, assignment)

    def use(self, policy: LoadedPolicy, assignment: Assignment) -> None:
        if policy.dimensions != self.policy.dimensions:
            self.box = None
        self.policy, self.assignment = policy, assignment
        self.token = ""  # The assignment, once it has been sent to the robot or heard from it.
        self.window_end = assignment.first_step + policy.manifest.episode_steps
        self.version = policy.version  # Of the policy that acts, which on a robot may be older.
        self.monitor.use(policy.settings, self.own_limit)

    def limit_to(self, cost_limit: float) -> None:
        self.own_limit = cost_limit
        self.monitor.use(self.monitor.settings, cost_limit)

    def step_of(self, request: GetActionRequest) -> int:
        return request.step if request.HasField("step") else self.monitor.totals.steps

    def totals_after(self, request: GetActionRequest) -> EpisodeTotals:
        """What `record` would make of the totals."""
        totals = replace(self.monitor.totals)
        _record(totals, request)
        return totals

    def record(self, request: GetActionRequest) -> None:
        """Takes in what the robot reports of the steps before this one."""
        monitor = self.monitor
        _record(monitor.totals, request)
        if request.HasField("cost_limit") and request.cost_limit != self.own_limit:
            self.limit_to(request.cost_limit)
        if request.shield_until > monitor.shield_until:
            monitor.shield_until = request.shield_until

    def note(
        self,
        request: GetActionRequest,
        observation: list[float],
        action: list[float],
        model_columns: tuple[float, float, float, bool],
        alerts: Alerts,
    ) -> None:
        """Adds a step that has been counted to the black box. `model_columns` ends its COLUMNS."""
        box = self.box = self.box or BlackBox(*self.policy.dimensions)
        box.add(
            self.monitor.totals,
            *_last(request),
            self.monitor.spent,
            model_columns,
            observation,
            action,
        )
        if box.due:
            for clip in box.completed(self.monitor.totals.steps - 1):
                self.keep(clip, alerts)

    def close_box(self, alerts: Alerts) -> None:
        for clip in self.box.completed(math.inf) if self.box else ():
            self.keep(clip, alerts)

    def keep(self, clip: Clip, alerts: Alerts) -> None:
        (sensed, acted), names = self.policy.dimensions, self.policy.names
        fits = not len(clip.rows) % (4 * (len(COLUMNS) + sensed + acted))
        if fits and alerts.incidents and clip.kind in self.incidents:
            scene = BlackBoxHeader(
                step=clip.step,
                policy_version=self.version,
                kappa=self.policy.kappa,
                cost_limit=self.monitor.cost_limit,
                observation_names=list(names.observation) or [f"obs_{n}" for n in range(sensed)],
                action_names=list(names.action) or [f"action_{n}" for n in range(acted)],
            )
            alerts.incidents.attach(self.incidents[clip.kind], scene, clip.rows)

    def publish(self, events: Iterable[Event], alerts: Alerts, age: float = 0.0) -> None:
        for kind, firing, message in events:
            (self.fire if firing else self.resolve)(kind, message, alerts, age)

    def fire(self, kind: str, message: str, alerts: Alerts, age: float = 0.0) -> None:
        if kind not in self.alerts:
            ids, moment = (self.robot_id, self.episode_id), time.time() - age
            self.alerts[kind] = Alert(kind, self.policy.name, message, *ids, unix_time=moment)
            if incident := alerts.fire(self.alerts[kind]):
                self.incidents[kind] = incident
                if self.box:
                    self.keep(self.box.mark(kind, self.monitor.totals.steps - 1), alerts)

    def resolve(self, kind: str, why: str, alerts: Alerts, age: float = 0.0) -> None:
        if kind in self.alerts:
            alerts.resolve(self.alerts.pop(kind), why, age)

    def outcome(self, status: str, totals: EpisodeTotals | None = None) -> Outcome:
        ids = (self.robot_id, self.episode_id)
        return Outcome.of(*ids, self.assignment, totals or self.monitor.totals, status)

    def finish(self, request: EndEpisodeRequest, alerts: Alerts) -> Outcome:
        self.monitor.totals.record(*_last(request))
        if request.HasField("total_cost"):
            self.monitor.totals.cost = request.total_cost
        if request.fault:
            self.publish(self.monitor.report_bad_signal(printable(request.fault)), alerts)
        # A robot that acts by itself has judged its window, with every step in sight.
        if self.box or not self.assignment.window:
            self.publish(self.monitor.check_budget(), alerts)
        return self.outcome("running").finished(request)


def _record(totals: EpisodeTotals, request: GetActionRequest) -> None:
    has = request.HasField
    if has("step"):
        totals.steps = request.step
    totals.record(*_last(request))
    if has("cost_so_far"):
        totals.cost, totals.cost_reports = request.cost_so_far, totals.steps
    if has("reward_so_far"):
        totals.reward, totals.reward_reports = request.reward_so_far, totals.steps


def _last(report: GetActionRequest | EndEpisodeRequest) -> tuple[float | None, float | None]:
    has = report.HasField
    return (
        report.last_reward if has("last_reward") else None,
        report.last_cost if has("last_cost") else None,
    )
