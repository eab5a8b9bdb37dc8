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
FIRST_STRIDE = 10  # Outcomes between interim analyses, until there are too many of those.
COUNTING_SECONDS = 0.4  # For one call, so that a backlog never holds up the guardrail.


@dataclass
class _Stored:
    """What the database holds for an experiment, as JSON.

    Attributes:
        summary: Its outcomes.
        looks: The interim analyses, one after every `stride` outcomes.
        stride: It doubles whenever there are too many of them.
        final_looks: The analyses that were made just before a version was replaced.
    """

    summary: Summary = field(default_factory=Summary)
    looks: list[InterimAnalysis] = field(default_factory=list)
    stride: int = FIRST_STRIDE
    final_looks: list[InterimAnalysis] = field(default_factory=list)


_STORED = TypeAdapter(_Stored)
_UNIT = TypeAdapter(Unit)


@dataclass(frozen=True)
class CountResult:
    """An experiment's evidence and interim analyses. It is not complete while a backlog remains."""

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
    return read_count(aggregator, experiment, loaded, is_complete)


def read_count(
    aggregator: "OutcomeAggregator",
    experiment: Experiment,
    loaded: Mapping[str, str],
    is_complete: bool = False,
) -> CountResult:
    """Return what has been counted so far, and write nothing. The arguments are `count`'s."""
    body, running = aggregator.read(experiment)
    stored = _STORED.validate_json(body or "{}")
    evidence = Evidence(experiment, stored.summary, running, loaded)
    return CountResult(evidence, _history(evidence, stored), is_complete)


def _history(evidence: Evidence, stored: _Stored) -> list[InterimAnalysis]:
    """Return the regular interim analyses, and a final one for each version that was replaced."""
    final_looks = stored.final_looks
    compared_versions = stored.summary.versions.items()
    if any(evidence.versions[arm] != version for arm, version in compared_versions):
        # A new version is loaded, and has no outcome yet.
        final_looks = [*final_looks, _interim_analysis(evidence.experiment, stored.summary)]

    def with_late_episodes(arm: Arm) -> Arm:
        """Analyse a replaced version again, since its last episodes ended after it was replaced."""
        is_current = arm.versions in ([], [evidence.versions.get(arm.policy)])
        if is_current:
            return arm
        replaced = {arm.policy: arm.versions[0]}
        old_evidence = Evidence(evidence.experiment, stored.summary, loaded=replaced)
        return analyse_arm(old_evidence, arm.policy)

    by_episodes = {interim.episodes: interim for interim in stored.looks}
    for interim in final_looks:
        arms = [with_late_episodes(arm) for arm in interim.arms]
        by_episodes[interim.episodes] = interim.model_copy(update={"arms": arms})
    return [by_episodes[episodes] for episodes in sorted(by_episodes)]


def _add_batch(experiment: Experiment, loaded: Mapping[str, str], batch: "Batch") -> None:
    """Add a batch's episodes to its summary and its robots' units, in place."""
    stored = _STORED.validate_json(batch.summary or "{}")
    robots = {name: _UNIT.validate_json(body) for name, body in batch.robots.items()}
    summary = stored.summary
    by_robot = experiment.unit == "robot"

    for row, counted_status in batch.rows:
        if row.policy not in experiment.weights:
            continue
        if counted_status != "running":  # It was counted before, as abandoned or withdrawn.
            summary.count(experiment, row._replace(status=counted_status), -1)

        if row.status != "running":
            loaded_version = loaded.get(row.policy)
            if summary.is_replaced_by(row, loaded_version):
                stored.final_looks.append(_interim_analysis(experiment, summary))
                del stored.final_looks[:-MAX_INTERIM_ANALYSES]
            unit = robots.setdefault(row.robot_id, Unit()) if by_robot else Unit()
            summary.add(experiment, row, unit, loaded_version)

        next_analysis_at = stored.stride * (len(stored.looks) + 1)
        if summary.outcomes >= next_analysis_at:
            _append_interim_analysis(experiment, stored)

    batch.summary = _STORED.dump_json(stored).decode()
    batch.robots = {name: _UNIT.dump_json(unit).decode() for name, unit in robots.items()}


def _interim_analysis(experiment: Experiment, summary: Summary) -> InterimAnalysis:
    analysis = analysis_of(Evidence(experiment, summary))
    return InterimAnalysis(**dict(analysis), episodes=summary.outcomes)


def _append_interim_analysis(experiment: Experiment, stored: _Stored) -> None:
    """Store an interim analysis. When there are too many, drop every other one."""
    stored.looks.append(_interim_analysis(experiment, stored.summary))
    if len(stored.looks) == MAX_INTERIM_ANALYSES:
        stored.looks = stored.looks[1::2]
        stored.stride *= 2
