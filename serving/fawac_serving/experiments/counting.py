"""Brings an experiment's stored summary up to date. It blocks, so it runs off the event loop."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from pydantic import TypeAdapter

from fawac_serving.experiments.analysis import analysis_of
from fawac_serving.experiments.evidence import Evidence
from fawac_serving.experiments.summary import Summary, Unit
from fawac_serving.experiments.verdict import Look
from fawac_serving.store.experiment import Experiment

if TYPE_CHECKING:
    from fawac_serving.store.census import Batch, Census

MOST_LOOKS, FIRST_STRIDE = 30, 10
COUNTING_SECONDS = 0.4  # For one call, so that a backlog holds up no look.


@dataclass
class _Stored:
    summary: Summary = field(default_factory=Summary)
    looks: list[Look] = field(default_factory=list)
    stride: int = FIRST_STRIDE


_STORED, _UNIT = TypeAdapter(_Stored), TypeAdapter(Unit)


@dataclass(frozen=True)
class Count:
    evidence: Evidence
    looks: list[Look]
    is_whole: bool


def count(
    census: "Census", experiment: Experiment, loaded: Mapping[str, str], abandon_seconds: float
) -> Count:
    """`loaded` has the version that each arm now is."""
    census.abandon_stale(experiment.name, abandon_seconds)
    due, is_whole = time.monotonic() + COUNTING_SECONDS, False
    while not is_whole and time.monotonic() < due:
        is_whole = census.count(experiment, partial(_add, experiment, loaded))
    body, running = census.read(experiment)
    stored = _STORED.validate_json(body or "{}")
    return Count(Evidence(experiment, stored.summary, running, loaded), stored.looks, is_whole)


def _add(experiment: Experiment, loaded: Mapping[str, str], batch: "Batch") -> None:
    stored = _STORED.validate_json(batch.summary or "{}")
    robots = {name: _UNIT.validate_json(body) for name, body in batch.robots.items()}
    summary, by_robot = stored.summary, experiment.unit == "robot"
    for row, counted in batch.rows:
        if row.policy not in experiment.weights:
            continue
        if counted != "running":
            summary.count(experiment, row._replace(status=counted), -1)
        if row.status != "running":
            unit = robots.setdefault(row.robot_id, Unit()) if by_robot else Unit()
            summary.add(experiment, row, unit, loaded.get(row.policy))
        if summary.outcomes >= stored.stride * (len(stored.looks) + 1):
            _look(experiment, stored)
    batch.summary = _STORED.dump_json(stored).decode()
    batch.robots = {name: _UNIT.dump_json(unit).decode() for name, unit in robots.items()}


def _look(experiment: Experiment, stored: _Stored) -> None:
    analysis = analysis_of(Evidence(experiment, stored.summary))
    stored.looks.append(Look(**dict(analysis), episodes=stored.summary.outcomes))
    if len(stored.looks) == MOST_LOOKS:
        stored.looks, stored.stride = stored.looks[1::2], 2 * stored.stride
