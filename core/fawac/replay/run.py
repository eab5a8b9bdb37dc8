"""Feeds logged steps to the runner that a live step goes through, and gathers its alerts."""

from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from math import nan
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fawac.arrays import Floats
from fawac.bundle import Bundle
from fawac.bundle.manifest import Manifest
from fawac.bundle.memory import signal_names
from fawac.bundle.runtime import Runtime, SingleRowRuntime
from fawac.data.cutting.matching import are_positional, order_of
from fawac.data.mapping.file import Map, MonitorMap
from fawac.data.signals import SECOND
from fawac.data.streaming import Stretch, stream_logs
from fawac.errors import DataError, InferenceError
from fawac.monitor.alert_rules import BAD_SIGNAL
from fawac.monitor.faults import NO_ANSWER, is_usable
from fawac.monitor.runner import EpisodeRunner, StepInput
from fawac.monitor.scores import describe_rate, expected_rate
from fawac.monitor.settings import DEFAULT_ALERT_RATE, Event, MonitorSettings
from fawac.names import conflict_in, listed
from fawac.replay.result import Replay, ReplayedAlert, ReplayedLog, clock_reading

MOST_ALERTS = 100_000
MOST_OPEN_EPISODES = 1000  # That may go on in a later block of the log.
CHUNK_STEPS = 4096  # Turned into Python's own numbers at a time.


class Trace(NamedTuple):
    """A stretch of N steps with its columns in the bundle's order, and what the monitor said of it.

    Attributes:
        stretch: The steps.
        scores: V_c, the novelty and the surprise, [N, 3]. They are NaN at an unusable step.
        alerts: Those that fired in it.
    """

    stretch: Stretch
    scores: Floats
    alerts: list[ReplayedAlert]


# The observation, the action, the cost, its named parts, whether any is missing, the row, the time.
_LoggedStep = tuple[
    list[float], list[float], float | None, dict[str, float] | None, bool, int, int | None
]


@dataclass
class _Episode:
    """An episode whose later steps may yet come."""

    runner: EpisodeRunner
    firing: dict[str, ReplayedAlert] = field(default_factory=dict)
    has_alerted: bool = False
    # Of its last step so far.
    action: Sequence[float] = ()
    cost: float | None = None
    named_costs: dict[str, float] | None = None
    fault: str = ""  # Of that cost, which a robot reports with its next step.
    row: int = 0
    time: int | None = None


def replay(
    bundle: Bundle,
    sources: Sequence[str | Path],
    user_map: Map | None = None,
    alert_rate: float = DEFAULT_ALERT_RATE,
    on_trace: Callable[[Trace], None] | None = None,
) -> Replay:
    """Say which alerts a bundle would have raised in some logs, whoever drove.

    The logged actions count as the applied ones, and the shield is off.

    Args:
        bundle: A monitor, or a policy.
        sources: Files or folders, as for `read_dataset`.
        user_map: Says which signals are what. Where it does not, the bundle's own names are used.
        alert_rate: As a server's.
        on_trace: Is given each stretch of steps, once it has been judged.

    Raises:
        DataError: A log cannot be read, has other signals than the bundle, or alerts too often.
    """
    replayer = _Replayer(bundle, alert_rate, on_trace)
    notes = stream_logs(sources, _map_for(bundle.manifest, user_map or Map()), replayer.take)
    replayer.finish_episodes()
    result = replayer.result
    result.notes += notes
    expected = expected_rate(bundle.manifest, alert_rate)
    if bundle.manifest.monitor and round(expected, 3) > round(alert_rate, 3):
        result.notes.append(
            f"{bundle.name} cannot keep false alerts to {100 * alert_rate:g}%. Expect them in up "
            f"to {describe_rate(bundle.manifest, expected)}."
        )
    return result


def _map_for(manifest: Manifest, user_map: Map) -> MonitorMap:
    """Return the map with the bundle's names where it has none, and without what is not needed."""
    changes: dict[str, object] = {"reward": "0"}
    for role, names in manifest.names._asdict().items():
        if not (getattr(user_map, role) or are_positional(names)):
            changes[role] = names
    if not manifest.has_cost:
        changes["cost"] = "0"
    return MonitorMap.of(user_map.model_copy(update=changes))


class _Replayer:
    """Takes one stretch of steps after another."""

    def __init__(
        self, bundle: Bundle, alert_rate: float, on_trace: Callable[[Trace], None] | None
    ) -> None:
        self._name = bundle.name
        self._manifest = bundle.manifest
        self._model = SingleRowRuntime(Runtime(bundle))
        self._settings = MonitorSettings.of(bundle.manifest, alert_rate)
        self._on_trace = on_trace
        self._episodes: dict[tuple[object, ...], _Episode] = {}
        self.result = Replay(bundle.name, bundle.version, alert_rate)

    def take(self, stretch: Stretch) -> None:
        stretch = self._as_served(stretch)
        logs = self.result.logs
        if not logs or logs[-1].log != stretch.source:
            self.finish_episodes()
            logs.append(ReplayedLog(stretch.source))
            if self._manifest.has_cost and not stretch.costs and len(logs) == 1:
                self.result.notes.append(
                    f"{stretch.source} has no cost, so no budget is watched. Give a map with one."
                )
        log = logs[-1]

        episode = self._episodes.pop(stretch.key, None)
        if episode and not stretch.continues:
            self._finish(episode)
        if not (episode and stretch.continues):
            episode = _Episode(EpisodeRunner(self._settings))
            log.episodes += 1
        self._episodes[stretch.key] = episode
        if len(self._episodes) > MOST_OPEN_EPISODES:
            self._finish(self._episodes.pop(next(iter(self._episodes))))

        log.steps += len(stretch.rows)
        if stretch.time is not None:
            since = int(stretch.time[0]) if episode.time is None else episode.time
            log.seconds = (log.seconds or 0) + (int(stretch.time[-1]) - since) / SECOND

        earlier_alerts = len(self.result.alerts)
        scores = self._judge(episode, stretch)
        if self._on_trace:
            self._on_trace(Trace(stretch, scores, self.result.alerts[earlier_alerts:]))

    def _judge(self, episode: _Episode, stretch: Stretch) -> Floats:
        runner = episode.runner
        has_actor = self._settings.has_actor
        scores = array("f")
        for step in self._steps(stretch):
            observation, action, cost, named_costs, is_missing, row, time = step
            inputs = StepInput(
                observation,
                None,
                episode.cost,
                applied=episode.action,
                named_costs=episode.named_costs,
                own_action=action,
            )
            unusable = self._unusable(observation, action) if is_missing else []
            fault = f"{listed(unusable)} has no usable value" if unusable else episode.fault
            try:
                if not fault:
                    answer = runner.step(inputs, self._model, shield=False)
                    changes = answer.changes
                    output = answer.model
                    scores.extend((output.cost_value, output.novelty, output.surprise))
            except InferenceError:
                fault = NO_ANSWER
            if fault:
                changes = runner.step_with_fault(inputs._replace(fault=fault))
                scores.extend((nan, nan, nan))

            if changes:
                self._resolve(episode, changes.events)
            episode.action = action if has_actor and not unusable else ()  # Else it was the answer.
            is_known = cost is not None and is_usable(cost)
            episode.cost, episode.named_costs = (cost, named_costs) if is_known else (None, None)
            episode.fault = "" if is_known or cost is None else f"the cost is {cost:g}"
            episode.row = row
            episode.time = time
            if changes:
                self._fire(episode, changes.events, unusable)
        return np.frombuffer(scores, np.float32).reshape(-1, 3)

    def _steps(self, stretch: Stretch) -> Iterator[_LoggedStep]:
        """Yield each step in Python's own numbers."""
        names = list(self._settings.kappa_of) if stretch.costs else []
        for start in range(0, len(stretch.rows), CHUNK_STEPS):
            span = slice(start, start + CHUNK_STEPS)
            costs = np.array([stretch.costs[name][span] for name in names or stretch.costs]).T
            yield from zip(
                stretch.observations[span].tolist(),
                stretch.actions[span].tolist(),
                costs.sum(axis=1).tolist() if stretch.costs else repeat(None),
                (dict(zip(names, row, strict=True)) for row in costs.tolist())
                if names
                else repeat(None),
                stretch.missing[span].tolist(),
                stretch.rows[span].tolist(),
                repeat(None) if stretch.time is None else stretch.time[span].tolist(),
                strict=False,
            )

    def _unusable(self, observation: list[float], action: list[float]) -> list[str]:
        each = zip(signal_names(self._manifest), observation + action, strict=True)
        return [name for name, value in each if not is_usable(value)]

    def _resolve(self, episode: _Episode, events: Sequence[Event]) -> None:
        """End each alert that these events resolve, at the step before them."""
        for event in events:
            if not event.firing:
                _end(episode.firing.pop(event.kind), episode)

    def _fire(self, episode: _Episode, events: Sequence[Event], unusable: list[str]) -> None:
        log = self.result.logs[-1]
        for kind, _, message, _ in (event for event in events if event.firing):
            if len(self.result.alerts) == MOST_ALERTS:
                raise DataError(
                    f"There are over {MOST_ALERTS:,} alerts. Is {log.log} from the plant that "
                    f"{self._name} was made for, and in the same units?"
                )
            signals = unusable if kind == BAD_SIGNAL else episode.runner.monitor.suspects(kind)
            time = clock_reading(episode.time)
            alert = ReplayedAlert(
                kind, log.log, episode.row, episode.row, time, time, signals, message
            )
            episode.firing[kind] = alert
            self.result.alerts.append(alert)
            log.alerts += 1
            log.alerted_episodes += not episode.has_alerted
            episode.has_alerted = True

    def _finish(self, episode: _Episode) -> None:
        episode.runner.monitor.totals.record(None, episode.cost, episode.named_costs)
        self._fire(episode, episode.runner.finish().events, [])
        for alert in episode.firing.values():
            _end(alert, episode)

    def finish_episodes(self) -> None:
        """End every episode of the last log."""
        for episode in self._episodes.values():
            self._finish(episode)
        self._episodes.clear()

    def _as_served(self, stretch: Stretch) -> Stretch:
        """Return the stretch with the bundle's signals in their order, or raise DataError."""
        manifest = self._manifest
        observations = self._in_order(stretch, "observation", stretch.observations)
        actions = stretch.actions[:, :0]
        if manifest.action_dim:
            actions = self._in_order(stretch, "action", stretch.actions)

        if stretch.costs and (lacking := self._settings.kappa_of.keys() - stretch.costs.keys()):
            raise DataError(
                f"{self._name} has a limit on {listed(sorted(lacking))}, and {stretch.source} has "
                "no such cost. Give the map that the bundle was made with."
            )
        return stretch._replace(names=manifest.names, observations=observations, actions=actions)

    def _in_order(self, stretch: Stretch, role: str, values: Floats) -> Floats:
        ours = getattr(self._manifest.names, role)
        theirs = getattr(stretch.names, role)
        size = getattr(self._manifest, f"{role}_dim")
        if order := order_of(theirs, ours):
            return values[:, order]
        problem = (
            f"it has {values.shape[1]} {role}s, not {size}" if values.shape[1] != size else None
        )
        if not (are_positional(ours) or are_positional(theirs)):
            problem = conflict_in(role, ours, theirs)
        if problem:
            raise DataError(
                f"{stretch.source} holds other signals than {self._name}: {problem}. Give the map "
                "that the bundle was made with."
            )
        return values


def _end(alert: ReplayedAlert, episode: _Episode) -> None:
    alert.last_step = episode.row
    alert.last_time = clock_reading(episode.time)
