"""Follows every robot's episode, in bounded memory."""

import time
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice, takewhile

from fawac.monitor.routing import Assignment
from fawac.monitor.runner import Changes
from fawac.monitor.settings import Event, Peak, as_sent
from fawac.v1.policy_pb2 import EndEpisodeRequest
from fawac_serving.acting.catalog import LoadedPolicy
from fawac_serving.acting.duplicates import DuplicateIds
from fawac_serving.acting.episode import Episode, Key, key_of
from fawac_serving.config import ServeConfig
from fawac_serving.operations.trends import OTHER_VERSION, Trends
from fawac_serving.store.incident import Ending
from fawac_serving.store.outcome import OVERRIDDEN, Outcome
from fawac_serving.store.recording.recorder import Recorder
from fawac_serving.store.robot import Robot
from fawac_serving.watch.alerts import SILENT, Alerts
from fawac_serving.watch.drift import DriftWatch
from fawac_serving.watch.metrics import Metrics

REMEMBERED_OUTCOMES = 2_000
MAX_CHANGES_PER_SWEEP = 100  # So that a whole fleet going quiet at once never stalls the others.
STALL_SECONDS = 0.5  # A longer time between two sweeps means that the server itself was stalled.
RENEWALS_BEFORE_ABANDONING = 3  # So that one or two may be lost.
# A running robot's row is renewed this often, or less often where that would be too many at once.
NOTING_SECONDS = 1.5
MAX_NOTED_AT_ONCE = 200
LEFT_FOR_ANOTHER = "The robot began another episode."


class Fleet:
    """The running episodes: it begins and ends them, and notices those that go silent.

    Args:
        config: The server's settings.
        metrics: Where episodes are counted.
        alerts: Where alerts are raised.
        note: Is told of an experiment's episodes that begin or are abandoned, and of its windows.
        recorder: Keeps the steps, where the server records.
        claim: Is told of a robot that may have come from another replica.
        is_current: Says whether a policy's version is the one that is loaded.
        note_robot: Is told of each robot's state as it changes, and now and then while it runs.
        trends: Is told of each finished episode.

    Attributes:
        ended: The latest outcomes, by robot_id and episode_id, so that a repeat gets the same one.
        renewal_seconds: How often `renew` should be called.
    """

    def __init__(
        self,
        config: ServeConfig,
        metrics: Metrics,
        alerts: Alerts,
        note: Callable[[Outcome], None],
        recorder: Recorder | None,
        claim: Callable[[str], None] = lambda _: None,
        is_current: Callable[[str, str], bool] = lambda *_: True,
        note_robot: Callable[[Robot], None] = lambda _: None,
        trends: Trends | None = None,
    ) -> None:
        self._config = config
        self._metrics = metrics
        self._alerts = alerts
        self._queue_outcome = note
        self._recorder = recorder
        self.claim = claim
        self._is_current = is_current
        self._note_robot = note_robot
        self._trends = trends
        # The monotonic time at which each episode's robot was last noted, the oldest first.
        self._noted_at: OrderedDict[Episode, float] = OrderedDict()
        # Both are ordered by their last call, the oldest first.
        self._active: OrderedDict[Key, Episode] = OrderedDict()
        self._silent: OrderedDict[Key, Episode] = OrderedDict()
        self._drift = DriftWatch(alerts)
        self._duplicates = DuplicateIds(config, alerts)
        self.ended: OrderedDict[tuple[str, str], Outcome] = OrderedDict()
        self.renewal_seconds = config.abandon_seconds / RENEWALS_BEFORE_ABANDONING
        self._swept_at = time.monotonic()
        self._grace_seconds = 0.0
        metrics.robots.set_function(self.__len__)

    def __len__(self) -> int:
        return len(self._active) + len(self._silent)

    def episodes(self) -> list[Episode]:
        """Return all running episodes, the longest idle first."""
        return [*self._silent.values(), *self._active.values()]

    def find(self, key: Key) -> Episode | None:
        """Return the episode under this key, or None."""
        return self._active.get(key) or self._silent.get(key)

    def running(self, robot_id: str, episode_id: str) -> Episode | None:
        """Return that episode, if it is being followed."""
        episode = self.find(key_of(robot_id, episode_id))
        if episode is not None and episode.episode_id == episode_id:
            return episode
        return self.find((robot_id, episode_id))

    def knows(self, robot_id: str, episode_id: str) -> bool:
        """Return whether that episode is running here, or has lately ended here."""
        is_running = self.running(robot_id, episode_id) is not None
        return is_running or (robot_id, episode_id) in self.ended

    def idle_episodes(self, seconds: float) -> Iterator[Episode]:
        """Yield the episodes with no call for these seconds; those not yet silent first."""
        moment = time.monotonic() - seconds
        yield from takewhile(lambda episode: episode.last_seen < moment, self._active.values())
        yield from reversed(self._silent.values())

    def release(self, episode: Episode) -> None:
        """Stop following an episode whose robot has moved to another replica."""
        if self.find(episode.key) is not episode or self._duplicates.is_confirmed(episode.robot_id):
            return
        self._drop(episode.key, "The robot is with another replica.", "ended")
        if self._recorder and episode.buffer:
            self._recorder.discard(episode.buffer, "abandoned")
        if episode.connection:
            self._duplicates.on_leave(episode, episode.connection)

    def mark_seen(self, episode: Episode, now: float) -> None:
        """Note a call at the monotonic time `now`, which also ends a `silent` alert."""
        key = episode.key
        if key in self._active:
            episode.last_seen = now
            self._active.move_to_end(key)
        else:
            self._active[key] = self._silent.pop(key)
            episode.note_peak(SILENT, _time_without_a_call(episode, now), self._alerts)
            episode.resolve(SILENT, "The robot is back.", self._alerts)
            episode.last_seen = now
            self._note_running(episode)
        if self._duplicates.suspects:
            self._duplicates.on_call(episode)

        # It ran beside another episode with the same robot_id. Once that one is gone, it takes over
        # the plain key, under which the robot's next episode will look for it.
        if episode.robot_id and key != episode.robot_id and not self.find(episode.robot_id):
            episode.key = episode.robot_id
            self._active[episode.key] = self._active.pop(key)

    def begin(self, episode: Episode) -> None:
        """Follow a new episode. Its robot's last one is abandoned, unless the id is used twice."""
        other = self.find(episode.key)
        is_shared = self._duplicates.on_begin(episode, other)
        if other and is_shared and other.key in self._active:
            episode.key = (episode.robot_id, episode.episode_id)
        elif other:
            self._abandon(other.key, LEFT_FOR_ANOTHER, "ended")
            self._duplicates.on_leave(other)

        if len(self) >= self._config.max_robots:
            longest_idle = next(iter(self._silent or self._active))
            self._abandon(longest_idle, "Forgotten: too many robots.")

        self._active[episode.key] = episode
        self.claim(episode.robot_id)
        self._record_start(episode)
        self._note_running(episode)

    def _note_running(self, episode: Episode) -> None:
        if episode.robot_id:
            self._noted_at.pop(episode, None)
            self._noted_at[episode] = time.monotonic()
            if not episode.is_closed:
                self._note_robot(episode.as_robot("running"))

    async def note_robots(self) -> None:
        """Note again some of the running robots, those that were noted longest ago."""
        noted_before = time.monotonic() - NOTING_SECONDS
        for episode, noted_at in list(islice(self._noted_at.items(), MAX_NOTED_AT_ONCE)):
            if noted_at < noted_before:
                self._note_running(episode)

    def check_in(self, robot: Robot) -> None:
        """Note a call from a robot that is outside an episode: it is idle, or it has closed."""
        episode = self._active.get(robot.robot_id)
        if robot.state == "closed":
            if episode := self.find(robot.robot_id):
                episode.is_closed = True
        elif episode and not episode.is_closed:  # The call was late, or only about its policies.
            robot.state = "running"
            robot.pages_if_missing = bool(episode.episode_id)
        if robot.robot_id:
            self._note_robot(robot)

    def _record_start(self, episode: Episode) -> None:
        """Give a new episode or window its recording buffer, and store it as running."""
        if self._recorder:
            episode.buffer = self._recorder.new_buffer(
                episode.assignment.first_step, episode.policy.manifest.cost_names
            )
        self._store_status(episode, "running")

    def end_window(self, episode: Episode, outcome: Outcome, ending: EndEpisodeRequest) -> None:
        """End a window of a run that goes on. Its alerts, shield and budget go on with it."""
        self._record_ending(episode, outcome, ending)
        if episode.assignment.experiment:
            self._queue_outcome(outcome)

    def begin_window(self, episode: Episode, policy: LoadedPolicy, assignment: Assignment) -> None:
        """Begin the run's next window, under this policy."""
        if self._recorder and episode.buffer:
            self._recorder.discard(episode.buffer, "abandoned")
        episode.use(policy, assignment)
        self._record_start(episode)

    def withdraw(self, episode: Episode) -> None:
        """Leave out of the experiment an episode that changes policy midway."""
        self._store_status(episode, "withdrawn")
        if episode.buffer:
            episode.buffer.invalidate("changed_policy")

    def end(self, request: EndEpisodeRequest) -> Outcome | None:
        """End an episode and return its outcome, the same each time; or None if it is unknown."""
        ids = (request.robot_id, request.episode_id)
        episode = self.running(*ids)
        idle = Robot(request.robot_id, "idle", time.time(), pages_if_missing=request.checks_in)
        if episode is None:
            self.claim(request.robot_id)
            self.check_in(idle)
            return None if request.continues else self.ended.get(ids)

        if request.continues:  # Only a window ends, and the run goes on.
            if episode.assignment != Assignment.decode(request.assignment, *ids):
                return None  # Sent again, after the next window began.
            outcome = episode.outcome("running").finished(request)
            self._record_ending(episode, outcome, request)
            return outcome

        outcome = episode.finish(request, self._alerts)
        if not outcome.episode_id:
            outcome = replace(outcome, episode_id=uuid.uuid4().hex)
        self._record_ending(episode, outcome, request)
        self._drop(episode.key, "The episode ended.", "ended", episode.report_age)
        if episode.robot_id:
            episode.monitor.window_cost()  # So that the last step's cost is in its figures.
            self._note_robot(episode.as_robot("idle"))
            self.check_in(idle)
        self.ended[ids] = outcome
        if len(self.ended) > REMEMBERED_OUTCOMES:
            self.ended.popitem(last=False)
        return outcome

    def _record_ending(self, episode: Episode, outcome: Outcome, ending: EndEpisodeRequest) -> None:
        """Hand an ended episode or window to the recorder, and to all that counts it."""
        name = episode.policy.name
        manifest = episode.policy.manifest
        if self._recorder and episode.buffer:
            self._recorder.enqueue(episode.buffer, name, episode.version, manifest, ending)
            episode.buffer = None

        self._metrics.episodes.labels(name, self._count_costs(episode, outcome)).inc()

        if outcome.status != "finished":
            return
        is_current = self._is_current(name, episode.version)
        if self._trends:
            version = episode.version if is_current else OTHER_VERSION
            budgets = episode.monitor.budgets if manifest.has_cost else ()
            limits = {budget.name: budget.limit for budget in budgets}
            self._trends.add_episode(name, version, outcome, limits, episode.has_alerted)
        # An episode that outlived a reload, or a robot's older bundle, had other thresholds.
        if is_current:
            policy = (name, episode.version, episode.policy.settings)
            self._drift.add(*policy, episode.robot_id, episode.plant_alerts, outcome.steps)

    def _count_costs(self, episode: Episode, outcome: Outcome) -> str:
        """Count each named cost of an outcome in the metrics, and return how it ended."""
        if outcome.status in ("abandoned", OVERRIDDEN):
            return outcome.status

        ending = "within_limit"
        for budget in episode.monitor.budgets:
            total = outcome.cost_of(budget.name)
            if total is None:
                return "unreported"
            own_ending = "within_limit" if as_sent(total) <= budget.limit else "over_limit"
            if own_ending == "over_limit":
                ending = own_ending
            if budget.name:
                labels = (episode.policy.name, budget.name)
                self._metrics.named_cost.labels(*labels).inc(total)
                self._metrics.named_episodes.labels(*labels, own_ending).inc()
        return ending

    def sweep(self) -> None:
        """Raise `silent` for the episodes that have gone quiet, and abandon the long silent."""
        now = time.monotonic()
        self._update_grace(now)
        cutoff = now - self._grace_seconds
        self._duplicates.sweep(cutoff)

        abandon_before = cutoff - self._config.abandon_seconds
        silent_before = cutoff - self._config.silent_seconds
        for _ in range(MAX_CHANGES_PER_SWEEP):
            if (key := _oldest_idle_key(self._silent, abandon_before)) is not None:
                self._abandon(key, "The episode was given up as abandoned.")
            elif (key := _oldest_idle_key(self._active, silent_before)) is not None:
                self._mark_silent(key, now)
            else:
                return

    def _update_grace(self, now: float) -> None:
        """Give robots extra time after the server has stalled, since their calls are still unread.

        The grace is twice the stall, and then shrinks by half a second each second.
        """
        elapsed = now - self._swept_at
        self._swept_at = now
        remaining_grace = self._grace_seconds - elapsed / 2
        new_grace = 2 * elapsed if elapsed > STALL_SECONDS else 0.0
        self._grace_seconds = max(remaining_grace, new_grace)

    def _mark_silent(self, key: Key, now: float) -> None:
        episode = self._active.pop(key)
        self._silent[key] = episode
        self._noted_at.pop(episode, None)
        if self._duplicates.has_moved_on(episode):
            self._abandon(key, LEFT_FOR_ANOTHER, "ended")
            return

        if episode.robot_id and not episode.is_closed:
            # With no episode ids, a robot cannot say that it means to pause.
            self._note_robot(episode.as_robot("missing" if episode.episode_id else "idle"))
        if episode.episode_id:
            peak = _time_without_a_call(episode, now)
            clips = episode.runner.start_clips([SILENT])
            episode.apply(
                Changes([Event(SILENT, True, peak.message, peak)], (), clips), self._alerts
            )

    async def renew(self) -> None:
        """Tell the database which episodes still run, so that it can abandon a dead server's."""
        cutoff = time.monotonic() - self.renewal_seconds
        for episode in self._active.values():
            if episode.started_at < cutoff:
                self._store_status(episode, "running")

    def _store_status(self, episode: Episode, status: str) -> None:
        """Queue an episode's status for the database, if it is part of an experiment."""
        if episode.assignment.experiment:
            self._queue_outcome(episode.outcome(status))

    def _abandon(self, key: Key, why: str, ending: Ending = "lost") -> None:
        episode = self._drop(key, why, ending)
        self._metrics.episodes.labels(episode.policy.name, "abandoned").inc()
        if self._recorder and episode.buffer:
            self._recorder.discard(episode.buffer, "abandoned")
        self._store_status(episode, "abandoned")

    def _drop(self, key: Key, why: str, ending: Ending, age: float = 0.0) -> Episode:
        """Forget an episode, and resolve its alerts as of `age` seconds ago."""
        episode = self._active.pop(key, None) or self._silent.pop(key)
        episode.flush_black_boxes(self._alerts)
        self._noted_at.pop(episode, None)
        if SILENT in episode.alerts:
            episode.note_peak(SILENT, _time_without_a_call(episode, time.monotonic()), self._alerts)
            is_back = ending == "ended"
            episode.resolve(SILENT, why, self._alerts, age, "recovered" if is_back else ending)
        for kind in list(episode.alerts):
            episode.resolve(kind, why, self._alerts, age, ending)
        return episode


def _time_without_a_call(episode: Episode, now: float) -> Peak:
    """Return the figures of an episode's `silent` alert, at a monotonic time."""
    seconds = now - episode.last_seen
    message = f"No call for {seconds:.1f} s, at step {episode.monitor.totals.steps}."
    closed = " It closed its client without ending the episode." * episode.is_closed
    return Peak(seconds, 0, message + closed)


def _oldest_idle_key(episodes: OrderedDict[Key, Episode], moment: float) -> Key | None:
    """Return the first episode's key if its last call was before `moment`, or else None."""
    key = next(iter(episodes), None)
    return key if key is not None and episodes[key].last_seen < moment else None
