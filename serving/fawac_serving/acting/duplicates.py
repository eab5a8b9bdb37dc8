"""Notices that two processes use one robot_id.

A robot never goes back to an episode that it has left. Taken for one robot, two would end each
other's episodes at every call: their alerts would fire again and again, or never build up at all.
"""

import time
from collections import OrderedDict
from dataclasses import dataclass
from typing import NamedTuple

from fawac_serving.acting.episode import Episode
from fawac_serving.acting.on_robot.connections import Connection
from fawac_serving.config import ServeConfig
from fawac_serving.watch.alerts import DUPLICATE_ID, Alert, Alerts

RETURNS_TO_ALERT = 4  # A call or two of an old episode may just have come late.


class _Departure(NamedTuple):
    """When, in monotonic seconds, a robot left an unfinished episode, and on which stream."""

    at: float
    connection: Connection | None


@dataclass
class _Suspect:
    """A robot_id that may be shared. A return is a call in an episode that it had left."""

    last_episode: str
    returned_at: float
    returns: int = 0
    alert: Alert | None = None


class DuplicateIds:
    """Tells the fleet when to follow a robot's episodes side by side, and raises one alert."""

    def __init__(self, config: ServeConfig, alerts: Alerts) -> None:
        self._config = config
        self._alerts = alerts
        # By robot_id and episode_id, the oldest first.
        self._departures: OrderedDict[tuple[str, str], _Departure] = OrderedDict()
        # By robot_id, ordered by their last return.
        self.suspects: OrderedDict[str, _Suspect] = OrderedDict()

    def on_leave(self, episode: Episode, connection: Connection | None = None) -> None:
        """Note an unfinished episode that its robot seems to have left.

        With a `connection`, it counts as coming back only if it does so on that connection.
        """
        ids = (episode.robot_id, episode.episode_id)
        self._departures.pop(ids, None)
        self._departures[ids] = _Departure(time.monotonic(), connection)
        if len(self._departures) > self._config.max_robots:
            self._departures.popitem(last=False)

    def on_begin(self, episode: Episode, other: Episode | None) -> bool:
        """Note a new episode, and return whether the robot's `other` one may still be running."""
        robot_id = episode.robot_id
        departure = self._departures.pop((robot_id, episode.episode_id), None)
        is_back = departure is not None and departure.connection in (None, episode.connection)
        other_connection = other.connection if other else None
        is_second_connection = (
            other_connection is not None
            and other_connection.is_open
            and other_connection is not episode.connection
        )
        if is_back or is_second_connection:
            self.suspects.setdefault(robot_id, _Suspect(episode.episode_id, time.monotonic()))
        if robot_id not in self.suspects:
            return False

        self.suspects[robot_id].last_episode = episode.episode_id
        if is_back:
            self._count_return(episode)
        return True

    def on_call(self, episode: Episode) -> None:
        """Note a call in a running episode."""
        suspect = self.suspects.get(episode.robot_id)
        if suspect and suspect.last_episode != episode.episode_id:
            suspect.last_episode = episode.episode_id
            self._count_return(episode)

    def is_confirmed(self, robot_id: str) -> bool:
        """Return whether `duplicate_id` is firing for this robot."""
        suspect = self.suspects.get(robot_id)
        return suspect is not None and suspect.alert is not None

    def has_moved_on(self, episode: Episode) -> bool:
        """Return whether a quiet episode was only left for another, by one and the same robot."""
        suspect = self.suspects.get(episode.robot_id)
        if suspect is None or suspect.alert is not None:
            return False
        return suspect.last_episode != episode.episode_id

    def sweep(self, now: float) -> None:
        """Forget what is too old to matter, and resolve the alerts of ids no longer shared."""
        oldest = now - self._config.silent_seconds
        while self._departures and next(iter(self._departures.values())).at < oldest:
            self._departures.popitem(last=False)

        oldest = now - self._config.abandon_seconds
        while self.suspects and next(iter(self.suspects.values())).returned_at < oldest:
            _, suspect = self.suspects.popitem(last=False)
            if suspect.alert:
                self._alerts.resolve(suspect.alert, "Only one process uses it now.")

    def _count_return(self, episode: Episode) -> None:
        suspect = self.suspects[episode.robot_id]
        suspect.returns += 1
        suspect.returned_at = time.monotonic()
        self.suspects.move_to_end(episode.robot_id)
        if suspect.returns == RETURNS_TO_ALERT:
            message = (
                "Two processes are using this robot_id; one of them runs the episode "
                f"{episode.episode_id!r}. Stop one, or give it an id of its own."
            )
            suspect.alert = Alert(DUPLICATE_ID, episode.policy.name, message, episode.robot_id)
            self._alerts.fire(suspect.alert)
