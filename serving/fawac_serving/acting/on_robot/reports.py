"""Follows the episodes that robots run themselves, from their reports."""

import math
import time
from collections import OrderedDict
from collections.abc import Iterable
from operator import add

from fawac.errors import InvalidRequestError
from fawac.monitor.blackbox import Clip
from fawac.monitor.counts import Counts
from fawac.monitor.faults import printable
from fawac.monitor.routing import Assignment, check_ids
from fawac.monitor.safety import MOST_NAMED_SIGNALS
from fawac.monitor.settings import BAD_SIGNAL, KINDS, Event, Peak
from fawac.monitor.totals import EpisodeTotals
from fawac.v1.on_robot_pb2 import AlertChange, NewSteps, Progress
from fawac_serving.acting.admission import check_named_costs, check_reward_and_costs
from fawac_serving.acting.catalog import Catalog, LoadedPolicy
from fawac_serving.acting.episode import Episode
from fawac_serving.acting.fleet import Fleet
from fawac_serving.acting.on_robot.connections import Connection, Connections
from fawac_serving.acting.on_robot.early_alerts import EarlyAlert, EarlyAlerts, OpenAlert
from fawac_serving.config import ServeConfig
from fawac_serving.watch.alerts import Alerts

# The greatest age of a report, as a share of the time for which incidents are kept. An older alert
# would soon be deleted, and more likely comes from a wrong clock than from so long an absence.
MAX_AGE_SHARE = 0.5
SECONDS_PER_DAY = 86_400
NEVER_REPORTED = -1  # A count of reported steps that makes a total unknown, even with no steps.


def _peak(change: AlertChange) -> Peak | None:
    """Return an alert's highest score, as bounded text and numbers. Earlier releases send none."""
    peak = change.peak
    if not (
        change.HasField("peak")
        and math.isfinite(peak.score / (peak.threshold or 1) + peak.threshold)
    ):
        return None
    signals, costs = (
        [printable(x) for x in names[:MOST_NAMED_SIGNALS]] for names in (peak.signals, peak.costs)
    )
    return Peak(peak.score, peak.threshold, printable(peak.message), signals, costs)


def _events(changes: Iterable[AlertChange]) -> list[Event]:
    """Return the changes as events. Unknown kinds are dropped, since a kind is a metric's label."""
    return [
        Event(change.kind, change.firing, printable(change.message), _peak(change))
        for change in changes
        if change.kind in KINDS
    ]


class Reports:
    """Takes robots' reports into the fleet, the metrics and the alerts, each report once.

    Args:
        catalog: The loaded policies.
        fleet: The running episodes.
        alerts: Where alerts are raised.
        most_robots: Bounds the senders whose last report is remembered.
        config: The server's settings; by default, the default ones.
        connections: Is told which policy each robot runs.
    """

    def __init__(
        self,
        catalog: Catalog,
        fleet: Fleet,
        alerts: Alerts,
        most_robots: int,
        config: ServeConfig | None = None,
        connections: Connections | None = None,
    ) -> None:
        self._catalog = catalog
        self._fleet = fleet
        self._alerts = alerts
        self._connections = connections
        config = config or ServeConfig()
        self.early = EarlyAlerts(alerts, config.abandon_seconds)
        self._max_age_seconds = MAX_AGE_SHARE * config.incident_days * SECONDS_PER_DAY
        self._max_senders = 2 * most_robots
        self._last_sequence: OrderedDict[int, int] = OrderedDict()  # Each sender's last sequence.

    def ingest(
        self, progress: Progress, sent_at: float, connection: Connection | None = None
    ) -> None:
        """Take in one report, or ignore it if it came before.

        Args:
            progress: The report.
            sent_at: When it was sent, by the robot's clock.
            connection: The stream that it came on.

        Raises:
            InvalidRequestError: It lacks an id or an assignment, or a total is unusable.
        """
        if progress.sequence <= self._last_sequence.get(progress.sender, 0):
            return
        new_steps = progress.new_steps
        must_be_finite = progress.reward + progress.cost_value + new_steps.cost_value_sum
        check_reward_and_costs(must_be_finite, progress.cost, progress.cost_limit)
        check_named_costs(progress.named_costs)
        episode = self._find_or_begin_episode(progress, sent_at, connection)

        self._last_sequence[progress.sender] = progress.sequence
        self._last_sequence.move_to_end(progress.sender)
        if len(self._last_sequence) > self._max_senders:
            self._last_sequence.popitem(last=False)

        earlier_steps = progress.steps - sum(new_steps.cost_value_counts)
        if earlier_steps > episode.monitor.totals.steps:  # Another replica may have had those.
            self._fleet.claim(progress.robot_id)
        episode.monitor.totals = _totals(progress)
        episode.cost_value = progress.cost_value
        episode.monitor.window_cost()  # This brings the monitor's record of the cost up to date.

        is_policy_loaded = episode.policy.name == episode.assignment.policy
        if is_policy_loaded:
            episode.policy.asked_by_name |= progress.by_name
            _add_step_counts(episode.policy.counts, new_steps)
        elif episode.buffer:
            episode.buffer.invalidate("changed_policy")
        if episode.buffer and new_steps.rows:
            episode.buffer.add_rows(new_steps.first_row, new_steps.rows, episode.policy.manifest)

        early = self.early.pop_up_to(progress.sender, progress.sequence)
        if progress.changes or progress.firing or episode.alerts or early:
            self._sync_alerts(episode, progress, sent_at, early)
        if is_policy_loaded:
            for clip in progress.clips:
                episode.attach_black_box(
                    Clip(clip.kind, clip.step, clip.rows, clip.forecasts), self._alerts
                )

    def ingest_urgent(self, progress: Progress, sent_at: float) -> None:
        """Raise the alerts of a report that is still behind its robot's backlog."""
        if progress.sequence <= self._last_sequence.get(progress.sender, 0):
            return
        _, policy = self._assignment(progress)
        age, remark = self._age(progress, sent_at)
        ids = (progress.robot_id, progress.episode_id)
        for kind, firing, message, peak in _events(progress.changes):
            if firing:
                alert = EarlyAlert(
                    kind, policy.name, message + remark, *ids, unix_time=time.time() - age
                )
                self.early.fire(progress.sender, progress.sequence, alert, peak)

    def _age(self, progress: Progress, sent_at: float) -> tuple[float, str]:
        """Return the report's age in seconds; or 0, with a remark for its alerts, if too old."""
        age = sent_at - progress.unix_time
        if age > self._max_age_seconds:
            days = age / SECONDS_PER_DAY
            return 0.0, f" By the robot's clock, it fired {days:.3g} days before this."
        return (age if age > 0 else 0.0), ""

    def _assignment(self, progress: Progress) -> tuple[Assignment, LoadedPolicy]:
        ids = (progress.robot_id, progress.episode_id)
        check_ids(*ids)
        assignment = Assignment.decode(progress.assignment, *ids)
        if not (assignment and all(ids)):
            raise InvalidRequestError("A report needs a robot_id, an episode_id and an assignment.")
        # A robot may run a policy that is no longer here. Its alerts must page all the same.
        policies = self._catalog.policies
        return assignment, policies.get(assignment.policy) or policies[self._catalog.default]

    def _find_or_begin_episode(
        self, progress: Progress, sent_at: float, connection: Connection | None
    ) -> Episode:
        ids = (progress.robot_id, progress.episode_id)
        episode = self._fleet.running(*ids)
        if episode is not None:
            episode.connection = connection
            self._fleet.mark_seen(episode, time.monotonic())
            if progress.assignment == episode.token:
                return episode

        assignment, policy = self._assignment(progress)
        if episode is None:
            episode = Episode(*ids, policy, assignment)
            episode.connection = connection
            self._fleet.begin(episode)
        else:
            self._fleet.begin_window(episode, policy, assignment)

        if self._connections and connection:
            age = max(sent_at - progress.unix_time, 0)
            self._connections.record_episode(connection, progress.robot_id, assignment, age)
            self._fleet.check_in(connection.as_robot("idle"))
        episode.version = printable(assignment.policy_version)
        episode.token = progress.assignment
        if progress.HasField("cost_limit"):
            episode.set_cost_limit(progress.cost_limit)
        return episode

    def _sync_alerts(
        self, episode: Episode, progress: Progress, sent_at: float, early: list[OpenAlert]
    ) -> None:
        """Publish a report's changes, and then its alerts as they stand, in case changes were lost.

        Args:
            episode: The report's.
            progress: The report.
            sent_at: When it was sent, by the robot's clock.
            early: The alerts already raised ahead of this report, or of earlier ones.
        """
        age, remark = self._age(progress, sent_at)
        episode.report_age = age
        firing = _events(progress.firing)
        early_by_kind = {
            each.alert.kind: each for each in early if each.alert.episode_id == episode.episode_id
        }

        for kind, is_firing, message, peak in _events(progress.changes) + firing:
            if not is_firing:
                episode.note_peak(kind, peak, self._alerts)
                episode.resolve(kind, message, self._alerts, age)
            elif kind in early_by_kind and kind not in episode.alerts:
                # It has fired already, so the episode only takes it over.
                open_alert = early_by_kind.pop(kind)
                early.remove(open_alert)
                episode.take_over(open_alert.alert, open_alert.incident, peak)
            else:
                episode.fire(kind, message + remark, self._alerts, age, peak)

        for left_over in early:  # The robot's spool dropped their reports.
            self._alerts.resolve(left_over.alert, "Back to normal.", age)
        if episode.buffer and any(change.kind == BAD_SIGNAL for change in progress.changes):
            episode.buffer.invalidate(BAD_SIGNAL)
        for kind in episode.alerts.keys() - {event.kind for event in firing}:
            episode.resolve(kind, "Back to normal.", self._alerts, age)


def _totals(progress: Progress) -> EpisodeTotals:
    reported_steps = max(progress.steps - 1, 0)  # The last step's reward and cost come later.
    return EpisodeTotals(
        steps=progress.steps,
        reward=progress.reward,
        cost=progress.cost,
        reward_reports=reported_steps if progress.HasField("reward") else NEVER_REPORTED,
        cost_reports=reported_steps if progress.HasField("cost") else NEVER_REPORTED,
        infeasible_steps=progress.infeasible_steps,
        out_of_distribution_steps=progress.out_of_distribution_steps,
        shielded_steps=progress.shielded_steps,
        named_costs=dict(progress.named_costs),
    )


def _add_step_counts(counts: Counts, new: NewSteps) -> None:
    """Add a report's steps to its policy's metrics; V_c only if its buckets match the server's."""
    buckets = counts.cost_value
    added = new.cost_value_counts[:]
    if len(added) == len(buckets.counts) and math.isfinite(buckets.total + new.cost_value_sum):
        buckets.counts = list(map(add, buckets.counts, added))
        buckets.total += new.cost_value_sum
    counts.actions += sum(added)
    counts.infeasible += new.infeasible
    counts.out_of_distribution += new.out_of_distribution
    counts.shielded += new.shielded
    for name in counts.infeasible_by_cost:  # Only the policy's own names, since they are labels.
        counts.infeasible_by_cost[name] += new.infeasible_by_cost.get(name, 0)
