"""Brings an experiment's stored summary up to date. It blocks, so it runs off the event loop."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from pydantic import TypeAdapter

from fawac_serving.experiments.statistics.analysis import Arm, analyse_arm, analysis_of
from fawac_serving.experiments.statistics.evidence import Evidence
from fawac_serving.experiments.statistics.summary import Summary, Unit
from fawac_serving.experiments.statistics.verdict import InterimAnalysis
from fawac_serving.store.experiment import Experiment

if TYPE_CHECKING:
    from fawac_serving.store.sql.aggregator import Batch, OutcomeAggregator

MAX_INTERIM_ANALYSES = 30
FIRST_STRIDE = 10
COUNTING_SECONDS = 0.4  # For one call, so that a backlog holds up no look.


@dataclass
class _Stored:
    summary: Summary = field(default_factory=Summary)
    looks: list[InterimAnalysis] = field(default_factory=list)
    stride: int = FIRST_STRIDE
    final_looks: list[InterimAnalysis] = field(
        default_factory=list
    )  # Taken as a version was replaced.


_STORED = TypeAdapter(_Stored)
_UNIT = TypeAdapter(Unit)


@dataclass(frozen=True)
class CountResult:
    """An experiment's evidence and earlier looks. `is_complete` is False while a backlog remains."""

    evidence: Evidence
    looks: list[InterimAnalysis]
    is_complete: bool


def count(
    aggregator: "OutcomeAggregator",
    experiment: Experiment,
    loaded: Mapping[str, str],
    abandon_seconds: float,
) -> CountResult:
    """Add new outcomes to the stored summary, for up to `COUNTING_SECONDS`, and return it.

    Args:
        aggregator: The database's side of the count.
        experiment: Whose outcomes to count.
        loaded: The version that each arm now is.
        abandon_seconds: A running episode with no news for this long counts as abandoned.
    """
    aggregator.abandon_stale(experiment.name, abandon_seconds)
    due = time.monotonic() + COUNTING_SECONDS
    is_complete = False
    while not is_complete and time.monotonic() < due:
        is_complete = aggregator.count(experiment, partial(_add_batch, experiment, loaded))
    body, running = aggregator.read(experiment)
    stored = _STORED.validate_json(body or "{}")
    evidence = Evidence(experiment, stored.summary, running, loaded)
    return CountResult(evidence, _history(evidence, stored), is_complete)


def _history(evidence: Evidence, stored: _Stored) -> list[InterimAnalysis]:
    """Return the regular looks, and one with all the episodes of each version that was replaced."""
    final_looks = stored.final_looks
    if any(evidence.versions[arm] != version for arm, version in stored.summary.versions.items()):
        final_looks = [*final_looks, _interim_analysis(evidence.experiment, stored.summary)]

    def with_late_episodes(arm: Arm) -> Arm:
        if arm.versions in ([], [evidence.versions.get(arm.policy)]):
            return arm
        replaced = {arm.policy: arm.versions[0]}
        return analyse_arm(
            Evidence(evidence.experiment, stored.summary, loaded=replaced), arm.policy
        )

    looks = {look.episodes: look for look in stored.looks}
    for look in final_looks:
        arms = [with_late_episodes(arm) for arm in look.arms]
        looks[look.episodes] = look.model_copy(update={"arms": arms})
    return [looks[episodes] for episodes in sorted(looks)]


def _add_batch(experiment: Experiment, loaded: Mapping[str, str], batch: "Batch") -> None:
    stored = _STORED.validate_json(batch.summary or "{}")
    robots = {name: _UNIT.validate_json(body) for name, body in batch.robots.items()}
    summary = stored.summary
    by_robot = experiment.unit == "robot"
    for row, counted in batch.rows:
        if row.policy not in experiment.weights:
            continue
        if counted != "running":
            summary.count(experiment, row._replace(status=counted), -1)
        if row.status != "running":
            if summary.is_replaced_by(row, loaded.get(row.policy)):
                stored.final_looks.append(_interim_analysis(experiment, summary))
                del stored.final_looks[:-MAX_INTERIM_ANALYSES]
            unit = robots.setdefault(row.robot_id, Unit()) if by_robot else Unit()
            summary.add(experiment, row, unit, loaded.get(row.policy))
        if summary.outcomes >= stored.stride * (len(stored.looks) + 1):
            _append_interim_analysis(experiment, stored)
    batch.summary = _STORED.dump_json(stored).decode()
    batch.robots = {name: _UNIT.dump_json(unit).decode() for name, unit in robots.items()}


def _interim_analysis(experiment: Experiment, summary: Summary) -> InterimAnalysis:
    return InterimAnalysis(
        **dict(analysis_of(Evidence(experiment, summary))), episodes=summary.outcomes
    )


def _append_interim_analysis(experiment: Experiment, stored: _Stored) -> None:
    stored.looks.append(_interim_analysis(experiment, stored.summary))
    if len(stored.looks) == MAX_INTERIM_ANALYSES:
        stored.looks = stored.looks[1::2]
        stored.stride *= 2
