"""A running episode as the server holds it: whose it is, its runner, and its open alerts."""

import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from fawac.bundle.manifest import NO_LIMIT
from fawac.bundle.memory import signal_names
from fawac.display.wording import number
from fawac.monitor.alert_rules import ALERT_RULES
from fawac.monitor.blackbox import Clip, row_width
from fawac.monitor.faults import printable
from fawac.monitor.routing import Assignment
from fawac.monitor.runner import Changes, EpisodeRunner, StepInput
from fawac.monitor.settings import Event, Peak, as_sent
from fawac.monitor.totals import EpisodeTotals
from fawac.v1.policy_pb2 import EndEpisodeRequest, GetActionRequest
from fawac_serving.acting.catalog import LoadedPolicy
from fawac_serving.acting.on_robot.connections import Connection
from fawac_serving.store.incident import BlackBoxHeader, Ending, Incident, NamedCost
from fawac_serving.store.outcome import Outcome
from fawac_serving.store.recording.episode_buffer import FLOAT32_BYTES, EpisodeBuffer
from fawac_serving.store.robot import Robot, State
from fawac_serving.watch.alerts import Alert, Alerts
from fawac_serving.watch.drift import PLANT_KINDS

# What the fleet holds an episode under: its robot's id; its own, if it has no robot; or both, for
# a second episode of a robot whose id is used twice.
Key = str | tuple[str] | tuple[str, str]
CALIBRATED_KINDS = {rule.kind for rule in ALERT_RULES if rule.is_calibrated}
MOST_PLANT_ALERTS = 200  # That one window keeps.


def key_of(robot_id: str, episode_id: str) -> Key:
    """Return the key of an episode whose robot runs no other."""
    return robot_id or (episode_id,)


def input_of(
    request: GetActionRequest,
    observation: list[float],
    fault: str = "",
    own_action: Sequence[float] = (),
) -> StepInput:
    """Return a request as the runner takes it, given its observation in the policy's order."""
    has = request.HasField
    return StepInput(
        observation,
        request.last_reward if has("last_reward") else None,
        request.last_cost if has("last_cost") else None,
        fault,
        request.applied_action,
        request.step if has("step") else None,
        request.cost_so_far if has("cost_so_far") else None,
        request.reward_so_far if has("reward_so_far") else None,
        None,
        None,
        own_action,
    )


@dataclass(slots=True)
class _LatestAlert:
    """An episode's latest alert of one kind.

    Attributes:
        fired_at: Unix time.
        black_box: Its header and rows, until they are given to the incident.
    """

    incident: Incident
    fired_at: float
    peak: Peak | None
    black_box: tuple[BlackBoxHeader, bytes] | None = None

    def hand_over_black_box(self, alerts: Alerts) -> None:
        """Give the incident this alert's black box, if it is the worst of its repeats."""
        if self.black_box and alerts.incidents and self.incident.worst_at == self.fired_at:
            alerts.incidents.attach(self.incident, *self.black_box)
            self.black_box = None


class Episode:
    """One episode, or one run that never ends, whether the server or the robot runs its policy.

    Args:
        robot_id: May be empty, if `episode_id` is not.
        episode_id: May be empty, if `robot_id` is not.
        policy: The one that it was routed to.
        assignment: Its place in the experiment, and its window if it is taken over in mid-run.

    Attributes:
        runner: Runs its steps. For a robot that acts by itself, it only holds the reported totals.
        monitor: The runner's.
        alerts: Those now firing, by kind.
        plant_alerts: The messages of the alerts about the plant that fired in this window.
        has_alerted: Whether an alert that shares the false-alert rate fired in this window.
        latest: The latest alert of each kind, firing or not.
        is_closed: Whether its robot has closed its client.
        buffer: Its steps so far, where the server records.
        started_at: The monotonic time of its first call.
        last_seen: The monotonic time of its last call.
        cost_value: V_c at its last step.
        own_limit: The robot's own cost limit, if it has one.
        routing_inputs: For an episode with no id, what its route depended on.
        token: The assignment, encoded, once it has been sent to the robot or received from it.
        version: Of the policy that acts, which on a robot may be older than the server's.
        connection: The stream of a robot that acts by itself.
        report_age: How late that robot's last report came, in seconds.
    """

    __slots__ = (
        "alerts",
        "assignment",
        "buffer",
        "connection",
        "cost_value",
        "episode_id",
        "has_alerted",
        "is_closed",
        "key",
        "last_seen",
        "latest",
        "monitor",
        "own_limit",
        "plant_alerts",
        "policy",
        "report_age",
        "robot_id",
        "routing_inputs",
        "runner",
        "started_at",
        "token",
        "version",
    )

    def __init__(
        self, robot_id: str, episode_id: str, policy: LoadedPolicy, assignment: Assignment
    ) -> None:
        self.robot_id = robot_id
        self.episode_id = episode_id
        self.key = key_of(robot_id, episode_id)
        self.started_at = time.monotonic()
        self.last_seen = self.started_at
        self.cost_value = 0.0
        self.routing_inputs: object = None
        self.own_limit: float | None = None
        self.alerts: dict[str, Alert] = {}
        self.latest: dict[str, _LatestAlert] = {}
        self.is_closed = False
        self.buffer: EpisodeBuffer | None = None
        self.connection: Connection | None = None
        self.report_age = 0.0

        # A copy, since the runner adds to the totals that it is given.
        totals = replace(assignment.window.before) if assignment.window else None
        self.runner = EpisodeRunner(policy.settings, totals, keeps_black_box=True)
        self.monitor = self.runner.monitor
        # This call notes the cost so far, so that it is not counted towards the present window.
        self.monitor.window_cost()
        self.use(policy, assignment)

    def use(self, policy: LoadedPolicy, assignment: Assignment) -> None:
        """Switch to this policy and assignment, as at the start of a new window."""
        self.policy = policy
        self.assignment = assignment
        self.token = ""
        self.version = policy.version
        self.plant_alerts: list[str] = []
        self.has_alerted = False
        self.runner.use(policy.settings, self.own_limit, assignment.first_step)

    def input_of(
        self,
        request: GetActionRequest,
        observation: list[float],
        fault: str = "",
        own_action: Sequence[float] = (),
    ) -> StepInput:
        """Return the runner's input for a request, with its named costs if the policy has any."""
        inputs = input_of(request, observation, fault, own_action)
        if not self.policy.has_named_costs:  # Even an empty map takes long to read.
            return inputs
        return inputs._replace(
            named_costs=dict(request.last_named_costs),
            named_costs_so_far=dict(request.named_costs_so_far),
        )

    def set_cost_limit(self, cost_limit: float) -> None:
        """Judge it by the robot's own cost limit from now on."""
        self.own_limit = cost_limit
        self.monitor.use(self.monitor.settings, cost_limit)

    def apply_robot_settings(self, request: GetActionRequest) -> None:
        """Take over the robot's own cost limit, and any shield that its fallback raised."""
        if request.HasField("cost_limit") and request.cost_limit != self.own_limit:
            self.set_cost_limit(request.cost_limit)
        if request.shield_until > self.monitor.shield_until:
            self.monitor.shield_until = request.shield_until

    def apply(self, changes: Changes, alerts: Alerts) -> None:
        """Publish a step's alerts, and attach each black box to its incident."""
        # First, since an alert that fires again now replaces its kind's earlier incident.
        self._attach_black_boxes(changes.completed_clips, alerts)
        self.publish(changes.events, alerts)
        self._attach_black_boxes(changes.new_clips, alerts)

    def flush_black_boxes(self, alerts: Alerts) -> None:
        """Attach the black boxes that still await later steps, without those steps."""
        self._attach_black_boxes(self.runner.complete_clips(), alerts)

    def _attach_black_boxes(self, clips: Iterable[Clip], alerts: Alerts) -> None:
        for clip in clips:
            self.attach_black_box(clip, alerts)

    def attach_black_box(self, clip: Clip, alerts: Alerts) -> None:
        """Keep a black box for the latest alert of its kind, if its rows fit the policy."""
        manifest = self.policy.manifest
        observation_dim, action_dim = self.policy.dimensions
        named = [budget for budget in self.monitor.budgets if budget.name]
        row_bytes = FLOAT32_BYTES * row_width(observation_dim, action_dim, len(named))
        latest = self.latest.get(clip.kind)
        if latest is None or len(clip.rows) % row_bytes:
            return

        thresholds = self.monitor.threshold_of
        if latest.peak and clip.kind in thresholds:  # A robot's own bundle may be an older one.
            thresholds[clip.kind] = latest.peak.threshold
        has_forecasts = len(clip.forecasts) == len(clip.rows) // row_bytes
        names = signal_names(manifest)
        header = BlackBoxHeader(
            step=clip.step,
            policy_version=self.version,
            kappa=self.policy.kappa,
            cost_limit=self.monitor.cost_limit,
            observation_names=names[:observation_dim],
            action_names=names[observation_dim:],
            costs=[NamedCost(name=each.name, kappa=each.kappa, limit=each.limit) for each in named],
            thresholds={kind: as_sent(min(value, NO_LIMIT)) for kind, value in thresholds.items()},
            forecasts=[float(f"{x:.4g}") if math.isfinite(x) else None for x in clip.forecasts]
            if has_forecasts
            else [],
        )
        latest.black_box = header, clip.rows
        latest.hand_over_black_box(alerts)

    def publish(self, events: Iterable[Event], alerts: Alerts, age: float = 0.0) -> None:
        """Fire or resolve each event's alert, which happened `age` seconds ago."""
        for kind, firing, message, peak in events:
            if firing:
                self.fire(kind, message, alerts, age, peak)
            else:
                self.note_peak(kind, peak, alerts)
                self.resolve(kind, message, alerts, age)

    def fire(
        self, kind: str, message: str, alerts: Alerts, age: float = 0.0, peak: Peak | None = None
    ) -> None:
        """Raise an alert, dated `age` seconds ago. If that kind is firing, only note its peak."""
        if kind in self.alerts:
            self.note_peak(kind, peak, alerts)
            return
        ids = (self.robot_id, self.episode_id)
        alert = Alert(kind, self.policy.name, message, *ids, unix_time=time.time() - age)
        self.take_over(alert, alerts.fire(alert, peak), peak)

    def take_over(self, alert: Alert, incident: Incident | None, peak: Peak | None) -> None:
        """Follow an alert that has just been raised."""
        kind = alert.kind
        self.alerts[kind] = alert
        if incident:
            self.latest[kind] = _LatestAlert(incident, alert.unix_time, peak)
        self.has_alerted |= kind in CALIBRATED_KINDS
        if kind in PLANT_KINDS and len(self.plant_alerts) < MOST_PLANT_ALERTS:
            self.plant_alerts.append(alert.message)

    def note_peaks(self, alerts: Alerts) -> None:
        """Pass on any score of the runner's that has risen since its alert fired."""
        for kind, event in self.monitor.firing.items():
            self.note_peak(kind, event.peak, alerts)

    def note_peak(self, kind: str, peak: Peak | None, alerts: Alerts) -> None:
        """Pass on a firing alert's highest score, which may make it its incident's worst."""
        latest = self.latest.get(kind)
        if peak and latest and peak is not latest.peak and kind in self.alerts:
            latest.peak = peak
            alerts.note_peak(self.alerts[kind], peak)
            latest.hand_over_black_box(alerts)

    def resolve(
        self, kind: str, why: str, alerts: Alerts, age: float = 0.0, ending: Ending = "recovered"
    ) -> None:
        """End an alert, dated `age` seconds ago, if that kind is firing."""
        if kind in self.alerts:
            alerts.resolve(self.alerts.pop(kind), why, age, ending)

    def as_robot(self, state: State) -> Robot:
        """Return its robot as of this episode's last call, for the list of robots."""
        is_reported = self.monitor.totals.cost_reports > 0 and self.policy.manifest.has_cost
        budgets = self.monitor.budgets if is_reported else ()
        return Robot(
            self.robot_id,
            state,
            last_contact=time.time() - (time.monotonic() - self.last_seen),
            pages_if_missing=bool(self.episode_id),
            policy=printable(self.assignment.policy),
            version=self.version,
            step=self.monitor.totals.steps,
            cost_value=self.cost_value,
            kappa=self.policy.kappa,
            costs=", ".join(
                f"{x.name} {number(x.spent)} of {number(x.limit)}".strip() for x in budgets
            ),
        )

    def outcome(self, status: str, totals: EpisodeTotals | None = None) -> Outcome:
        """Return the outcome of its current window, with this status; by default, as it stands."""
        ids = (self.robot_id, self.episode_id)
        return Outcome.of(*ids, self.assignment, totals or self.monitor.totals, status)

    def finish(self, request: EndEpisodeRequest, alerts: Alerts) -> Outcome:
        """Take in the last step, raise any alert that it calls for, and return the outcome."""
        has = request.HasField
        totals = self.monitor.totals
        totals.record(
            request.last_reward if has("last_reward") else None,
            request.last_cost if has("last_cost") else None,
            request.last_named_costs,
        )
        if has("total_cost"):
            totals.cost = request.total_cost
            totals.named_costs = dict(request.total_named_costs) or totals.named_costs
        if self.policy.has_named_costs:
            totals.charge_unnamed_cost(self.policy.settings.kappa_of)

        # A robot that acts by itself has judged its window, with every step in sight.
        saw_the_cost = self.runner.black_box is not None or not self.assignment.window
        self.apply(self.runner.finish(printable(request.fault), saw_the_cost), alerts)
        self.note_peaks(alerts)
        self.runner.note_applied(request.applied_action)
        return self.outcome("running").finished(request, self.runner.overrides.steps)
