"""Follows the episodes that robots run themselves, from their reports."""

import math
import time
from collections import OrderedDict
from collections.abc import Iterable
from operator import add

from fawac.errors import InvalidRequestError
from fawac.pilot.blackbox import Clip
from fawac.pilot.counts import Counts
from fawac.pilot.faults import printable
from fawac.pilot.routing import Assignment, check_ids
from fawac.pilot.rules import BAD_SIGNAL, KINDS, Event
from fawac.pilot.tally import Tally
from fawac.v1.on_robot_pb2 import AlertChange, NewSteps, Progress
from fawac_serving.acting.admission import check_reports
from fawac_serving.acting.catalog import Catalog
from fawac_serving.acting.episode import Episode
from fawac_serving.acting.fleet import Fleet
from fawac_serving.watch.alerts import Alerts

OLDEST_SECONDS = 365 * 86_400  # An older report comes from a clock that was set since.


def _events(changes: Iterable[AlertChange]) -> list[Event]:
    """A kind becomes a label, so only our own pass."""
    return [Event(c.kind, c.firing, printable(c.message)) for c in changes if c.kind in KINDS]


class Reports:
    def __init__(self, catalog: Catalog, fleet: Fleet, alerts: Alerts, most_robots: int) -> None:
        self._catalog, self._fleet, self._alerts = catalog, fleet, alerts
        self._most_senders = 2 * most_robots
        self._latest: OrderedDict[int, int] = OrderedDict()  # Each sender's last sequence.

    def take(self, progress: Progress, sent_at: float) -> None:
        """`sent_at` is by the robot's clock."""
        if progress.sequence <= self._latest.get(progress.sender, 0):
            return
        new = progress.new_steps
        rewards = progress.reward + progress.cost_value + new.cost_value_sum
        check_reports(rewards, progress.cost, progress.cost_limit)
        episode = self._episode(progress)
        self._latest[progress.sender] = progress.sequence
        self._latest.move_to_end(progress.sender)
        if len(self._latest) > self._most_senders:
            self._latest.popitem(last=False)

        if progress.steps - sum(new.cost_value_counts) > episode.pilot.tally.steps:
            self._fleet.claim(progress.robot_id)
        episode.pilot.tally, episode.cost_value = _tally(progress), progress.cost_value
        episode.pilot.reckon()
        is_known = episode.policy.name == episode.assignment.policy
        if is_known:
            episode.policy.asked_by_name |= progress.by_name
            _count(episode.policy.counts, new)
        elif episode.tape:
            episode.tape.spoil("changed_policy")
        if episode.tape and new.rows:
            episode.tape.add_rows(new.first_row, new.rows, episode.policy.manifest)
        if progress.changes or progress.firing or episode.alerts:
            age = sent_at - progress.unix_time
            self._alert(episode, progress, age if 0 < age < OLDEST_SECONDS else 0.0)
        for clip in progress.clips if is_known else ():
            episode.keep(Clip(clip.kind, clip.step, clip.rows), self._alerts)

    def _episode(self, progress: Progress) -> Episode:
        ids = (progress.robot_id, progress.episode_id)
        episode = self._fleet.find(progress.robot_id)
        if episode is not None and episode.episode_id != progress.episode_id:
            episode = None
        if episode is not None:
            self._fleet.heard(episode, time.monotonic())
            if progress.assignment == episode.token:
                return episode
        check_ids(*ids)
        assignment = Assignment.decode(progress.assignment, *ids)
        if not (assignment and all(ids)):
            raise InvalidRequestError("A report needs a robot_id, an episode_id and an assignment.")
        # A robot may run a policy that is no longer here. Its alerts must page all the same.
        policies = self._catalog.policies
        policy = policies.get(assignment.policy) or policies[self._catalog.default]
        if episode is None:
            self._fleet.begin(episode := Episode(*ids, policy, assignment))
        else:
            self._fleet.go_on(episode, policy, assignment)
        episode.version, episode.token = printable(assignment.policy_version), progress.assignment
        if progress.HasField("cost_limit"):
            episode.limit_to(progress.cost_limit)
        return episode

    def _alert(self, episode: Episode, progress: Progress, age: float) -> None:
        """Then as they stand, since earlier changes may have been lost or gone elsewhere."""
        firing = _events(progress.firing)
        episode.publish(_events(progress.changes) + firing, self._alerts, age)
        if episode.tape and any(change.kind == BAD_SIGNAL for change in progress.changes):
            episode.tape.spoil(BAD_SIGNAL)
        for kind in episode.alerts.keys() - {event.kind for event in firing}:
            episode.resolve(kind, "Back to normal.", self._alerts, age)


def _tally(progress: Progress) -> Tally:
    reported, has = max(progress.steps - 1, 0), progress.HasField  # The last step's comes later.
    return Tally(
        progress.steps,
        progress.reward,
        progress.cost,
        reported if has("reward") else -1,
        reported if has("cost") else -1,
        progress.infeasible_steps,
        progress.out_of_distribution_steps,
        progress.shielded_steps,
    )


def _count(counts: Counts, new: NewSteps) -> None:
    buckets, added = counts.cost_value, new.cost_value_counts[:]
    if len(added) == len(buckets.counts) and math.isfinite(buckets.total + new.cost_value_sum):
        buckets.counts = list(map(add, buckets.counts, added))
        buckets.total += new.cost_value_sum
    counts.actions += sum(added)
    counts.infeasible += new.infeasible
    counts.out_of_distribution += new.out_of_distribution
    counts.shielded += new.shielded
