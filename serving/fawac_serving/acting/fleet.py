"""Follows every robot's episode, in bounded memory."""

import time
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import takewhile

from fawac.monitor.routing import Assignment
from fawac.monitor.runner import Changes
from fawac.monitor.settings import Event
from fawac.v1.policy_pb2 import EndEpisodeRequest
from fawac_serving.acting.catalog import LoadedPolicy
from fawac_serving.acting.duplicates import DuplicateIds
from fawac_serving.acting.episode import Episode, Key, key_of
from fawac_serving.config import ServeConfig
from fawac_serving.store.outcome import Outcome
from fawac_serving.store.recording.recorder import Recorder
from fawac_serving.watch.alerts import SILENT, Alerts
from fawac_serving.watch.metrics import Metrics

REMEMBERED_OUTCOMES = 2_000
MAX_CHANGES_PER_SWEEP = 100  # So that a whole fleet going quiet at once never stalls the others.
STALL_SECONDS = 0.5  # Between sweeps.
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
    """

    def __init__(
        self,
        config: ServeConfig,
        metrics: Metrics,
        alerts: Alerts,
        note: Callable[[Outcome], None],
        recorder: Recorder | None,
        claim: Callable[[str], None] = lambda _: None,
    ) -> None:
        """Begin with no episodes."""
        self._config = config
        self._metrics = metrics
        self._alerts = alerts
        self._queue_outcome = note
        self._recorder = recorder
        self.claim = claim
        # Both from the longest unheard to the most recently heard.
        self._active: OrderedDict[Key, Episode] = OrderedDict()
        self._silent: OrderedDict[Key, Episode] = OrderedDict()
        self._duplicates = DuplicateIds(config, alerts)
        self.ended: OrderedDict[tuple[str, str], Outcome] = OrderedDict()
        self.renewal_seconds = config.abandon_seconds / 3
        self._swept_at = time.monotonic()
        self._grace_seconds = 0.0
        metrics.robots.set_function(self.__len__)

    def __len__(self) -> int:
        return len(self._active) + len(self._silent)

    def episodes(self) -> list[Episode]:
        """Return all of them, the longest unheard first."""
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
        """Let go of an episode whose robot has gone on with another replica."""
        if self.find(episode.key) is not episode or self._duplicates.is_confirmed(episode.robot_id):
            return
        self._drop(episode.key, "The robot is with another replica.")
        if self._recorder and episode.buffer:
            self._recorder.discard(episode.buffer, "abandoned")
        if episode.connection:
            self._duplicates.on_leave(episode, episode.connection)

    def mark_seen(self, episode: Episode, now: float) -> None:
        """Note a call at the monotonic time `now`, which also ends a `silent` alert."""
        key = episode.key
        episode.last_seen = now
        if key in self._active:
            self._active.move_to_end(key)
        else:
            self._active[key] = self._silent.pop(key)
            episode.resolve(SILENT, "The robot is back.", self._alerts)
        if self._duplicates.suspects:
            self._duplicates.on_call(episode)
        if episode.robot_id and key != episode.robot_id and not self.find(episode.robot_id):
            # The other episode with its id is gone, so the robot's next one must find this one.
            episode.key = episode.robot_id
            self._active[episode.key] = self._active.pop(key)

    def begin(self, episode: Episode) -> None:
        """Follow a new episode. Its robot's last one is abandoned, unless the id is used twice."""
        other = self.find(episode.key)
        is_shared = self._duplicates.on_begin(episode, other)
        if other and is_shared and other.key in self._active:
            episode.key = (episode.robot_id, episode.episode_id)
        elif other:
            self._abandon(other.key, LEFT_FOR_ANOTHER)
            self._duplicates.on_leave(other)
        if len(self) >= self._config.max_robots:
            self._abandon(next(iter(self._silent or self._active)), "Forgotten: too many robots.")
        self._active[episode.key] = episode
        self.claim(episode.robot_id)
        self._record_start(episode)

    def _record_start(self, episode: Episode) -> None:
        if self._recorder:
            episode.buffer = self._recorder.new_buffer(episode.assignment.first_step)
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
        if episode is None:
            self.claim(request.robot_id)
            return None if request.continues else self.ended.get(ids)
        if request.continues:
            if episode.assignment != Assignment.decode(request.assignment, *ids):
                return None  # Sent again, after the next window began.
            outcome = episode.outcome("running").finished(request)
            self._record_ending(episode, outcome, request)
            return outcome
        outcome = episode.finish(request, self._alerts)
        if not outcome.episode_id:
            outcome = replace(outcome, episode_id=uuid.uuid4().hex)
        self._record_ending(episode, outcome, request)
        self._drop(episode.key, "The episode ended.", has_ended=True)
        self.ended[ids] = outcome
        if len(self.ended) > REMEMBERED_OUTCOMES:
            self.ended.popitem(last=False)
        return outcome

    def _record_ending(self, episode: Episode, outcome: Outcome, ending: EndEpisodeRequest) -> None:
        name = episode.policy.name
        manifest = episode.policy.manifest
        if self._recorder and episode.buffer:
            self._recorder.enqueue(episode.buffer, name, episode.version, manifest, ending)
            episode.buffer = None
        if outcome.status == "abandoned":
            how = outcome.status
        elif outcome.cost is None:
            how = "unreported"
        else:
            how = "within_limit" if outcome.cost <= episode.monitor.cost_limit else "over_limit"
        self._metrics.episodes.labels(name, how).inc()

    def sweep(self) -> None:
        """Raise `silent` for the episodes that have gone quiet, and abandon the long silent."""
        now = time.monotonic()
        config = self._config
        gap = now - self._swept_at
        self._swept_at = now
        # A server that was held up has calls still to read: that silence is its own.
        held_up = 2 * gap if gap > STALL_SECONDS else 0.0
        self._grace_seconds = max(self._grace_seconds - gap / 2, held_up)
        since = now - self._grace_seconds
        self._duplicates.sweep(since)
        for _ in range(MAX_CHANGES_PER_SWEEP):
            if (key := _oldest_idle_key(self._silent, since - config.abandon_seconds)) is not None:
                self._abandon(key, "The episode was given up as abandoned.")
            elif (key := _oldest_idle_key(self._active, since - config.silent_seconds)) is not None:
                episode = self._silent[key] = self._active.pop(key)
                if self._duplicates.has_moved_on(episode):
                    self._abandon(key, LEFT_FOR_ANOTHER)
                elif episode.episode_id:
                    seconds = now - episode.last_seen
                    step = episode.monitor.totals.steps
                    message = f"No call for {seconds:.1f} s, at step {step}."
                    clips = episode.runner.start_clips([SILENT])
                    changes = Changes([Event(SILENT, True, message)], new_clips=clips)
                    episode.apply(changes, self._alerts)
            else:
                return

    async def renew(self) -> None:
        """Tell the database which episodes still run, so that it can abandon a dead server's."""
        lately = time.monotonic() - self.renewal_seconds
        for episode in self._active.values():
            if episode.started_at < lately:
                self._store_status(episode, "running")

    def _store_status(self, episode: Episode, status: str) -> None:
        if episode.assignment.experiment:
            self._queue_outcome(episode.outcome(status))

    def _abandon(self, key: Key, why: str) -> None:
        episode = self._drop(key, why)
        self._metrics.episodes.labels(episode.policy.name, "abandoned").inc()
        if self._recorder and episode.buffer:
            self._recorder.discard(episode.buffer, "abandoned")
        self._store_status(episode, "abandoned")

    def _drop(self, key: Key, why: str, has_ended: bool = False) -> Episode:
        episode = self._active.pop(key, None) or self._silent.pop(key)
        episode.flush_black_boxes(self._alerts)
        for kind in list(episode.alerts):
            episode.resolve(kind, why, self._alerts, episode.report_age if has_ended else 0.0)
        return episode


def _oldest_idle_key(episodes: OrderedDict[Key, Episode], moment: float) -> Key | None:
    key = next(iter(episodes), None)
    return key if key is not None and episodes[key].last_seen < moment else None
