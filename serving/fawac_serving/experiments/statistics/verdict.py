"""Which policy is better, is it safe, and may one stop now? Safety ranks before reward."""

from collections.abc import Sequence
from itertools import permutations
from typing import Literal

import numpy as np
from pydantic import Field

from fawac.display.wording import number
from fawac_serving.experiments.statistics.analysis import (
    Analysis,
    Arm,
    analysis_from_rows,
    analysis_of,
)
from fawac_serving.experiments.statistics.evidence import (
    MAX_PENDING_SHARE,
    Evidence,
    evidence_from_rows,
)
from fawac_serving.experiments.statistics.forecast import Forecast, forecast
from fawac_serving.store.experiment import Experiment
from fawac_serving.store.outcome import Row

SAMPLE_RATIO_ALARM = 0.001
MAX_ABANDONED_SHARE = 0.1  # A crashed robot reports nothing, so past this the means may flatter.

Status = Literal["winner", "equivalent", "not decided", "no safe arm", "invalid"]


class InterimAnalysis(Analysis):
    """The analysis as it stood after a number of episodes."""

    episodes: int


class Report(Analysis):
    """An experiment's verdict, with the figures behind it and their history."""

    experiment: Experiment
    status: Status
    winner: str | None
    sentence: str
    notes: list[str]
    history: list[InterimAnalysis]
    equivalent: list[str] = Field(default_factory=list)
    forecast: Forecast | None = None
    # What the intervals and a tie rest on.
    reward_range: tuple[float, float] | None = None
    cost_bound: float | None = None
    margin: float | None = None


def report_from_rows(experiment: Experiment, rows: Sequence[Row], looks: int = 0) -> Report:
    """Return the report on episodes that are in memory, with this many looks in its history."""
    sizes = np.unique(np.linspace(0, len(rows), looks + 1).astype(int))[1:].tolist()
    history = [
        InterimAnalysis(**dict(analysis_from_rows(experiment, rows[:n])), episodes=n) for n in sizes
    ]
    return report_of(evidence_from_rows(experiment, rows), history)


def report_of(evidence: Evidence, earlier: Sequence[InterimAnalysis] = ()) -> Report:
    """Return the report on the evidence, with these earlier looks in its history."""
    analysis = analysis_of(evidence)
    experiment = evidence.experiment
    outcomes = evidence.summary.outcomes
    versions = [arm.versions for arm in analysis.arms]
    history = [
        look
        for look in earlier
        if look.episodes < outcomes or [arm.versions for arm in look.arms] != versions
    ]
    status, leaders, sentence = _verdict(evidence, analysis)
    if findings := [each.reason for each in experiment.over_limit.values()]:
        sentence = f"{' '.join(findings)} The rest is of the experiment itself. {sentence}"
    is_open = status == "not decided" and experiment.state == "running"
    return Report(
        **dict(analysis),
        experiment=experiment,
        status=status,
        winner=leaders[0] if status == "winner" else None,
        equivalent=leaders if status == "equivalent" else [],
        sentence=sentence,
        forecast=forecast(evidence) if is_open else None,
        notes=[note for arm in analysis.arms for note in _notes(evidence, arm)],
        history=[*history, InterimAnalysis(**dict(analysis), episodes=outcomes)]
        if outcomes
        else [],
        reward_range=evidence.reward_range,
        cost_bound=evidence.cost_bound,
        margin=evidence.margin if evidence.reward_range else None,
    )


def _lead_lower_bound(analysis: Analysis, arm: Arm, other: Arm) -> float:
    for difference in analysis.differences:
        pair = (difference.policy, difference.against)
        reward = difference.reward
        if pair == (arm.policy, other.policy) and reward.low is not None:
            return reward.low
        if pair == (other.policy, arm.policy) and reward.high is not None:
            return -reward.high
    return -np.inf


def _often_abandoned(arm: Arm) -> bool:
    return arm.abandoned > MAX_ABANDONED_SHARE * (arm.episodes + arm.abandoned)


def _verdict(evidence: Evidence, analysis: Analysis) -> tuple[Status, list[str], str]:
    experiment = evidence.experiment
    over = [a for a in analysis.arms if a.safety == "over limit" or a.policy in experiment.stopped]
    rest = [arm for arm in analysis.arms if arm not in over]
    unsafe = "".join(f"{arm.policy} is over its cost limit. " for arm in over)
    if not rest:
        return "no safe arm", [], f"{unsafe}No arm is safe: stop, and deploy none of them."
    if analysis.sample_ratio_p < SAMPLE_RATIO_ALARM:
        return "invalid", [], (
            f"{unsafe}The arms did not get their stated shares of {experiment.unit}s, so they "
            "cannot be compared. Check that every replica loads every arm."
        )  # fmt: skip

    leaders = [a for a in rest if not any(_lead_lower_bound(analysis, b, a) > 0 for b in rest)]
    are_level = all(
        _lead_lower_bound(analysis, a, b) >= -evidence.margin and evidence.can_tie(a.policy)
        for a, b in permutations(leaders, 2)
    )
    if not (leaders and are_level):
        safe = " and ".join(arm.policy for arm in rest if arm.safety == "within limit")
        shown = (
            f"Shown within the limit: {safe}." if safe else "None is yet shown within its limit."
        )
        lack = "no arm is shown to earn more than the rest"
        return "not decided", [], f"{unsafe}Not decided yet: {lack}. {shown}"

    names = [arm.policy for arm in leaders]
    (first, *others) = leaders
    lead = "earns the most" if len(rest) > 1 else "is the only arm left"
    tie = f"{' and '.join(names)} earn the same, to within {number(evidence.margin)}"
    if reason := _reason_to_wait(evidence, leaders, rest):
        claim = tie if others else f"{first.policy} {lead}"
        return "not decided", [], f"{unsafe}Not decided yet: {claim}, but {reason}"
    if others:
        return "equivalent", names, (
            f"{unsafe}{tie}, and each is within its cost limit. You may stop now and promote "
            "any of them."
        )  # fmt: skip
    return "winner", names, (
        f"{unsafe}{first.policy} wins: it {lead}, and its mean cost is at most "
        f"{number(first.cost.high if first.cost else None)} against a limit of "
        f"{number(first.cost_limit)}. You may stop now and promote it."
    )  # fmt: skip


def _reason_to_wait(evidence: Evidence, leaders: list[Arm], rest: list[Arm]) -> str | None:
    for arm in leaders:
        if _often_abandoned(arm):
            return f"too many of {arm.policy}'s episodes were abandoned to trust its cost."
        if arm.safety != "within limit":
            return f"{arm.policy} is not shown to be within its cost limit."
    if any(evidence.pending_units(arm.policy) > MAX_PENDING_SHARE * arm.units for arm in rest):
        return "many episodes still run, and those that ended first may mislead."
    return None


def _notes(evidence: Evidence, arm: Arm) -> list[str]:
    name = arm.policy
    totals = evidence.totals(arm.policy)
    notes = []
    if totals.cost_over_bound is not None:
        notes.append(
            f"An episode of {name} cost {number(totals.cost_over_bound)}, more than was thought "
            "possible, so nothing bounds its mean cost. Start again with a higher --largest-cost."
        )
    if _often_abandoned(arm):
        notes.append(f"{arm.abandoned} of {name}'s episodes ended with no outcome.")
    if arm.clipped and evidence.reward_range:
        low, high = map(number, evidence.reward_range)
        notes.append(
            f"{arm.clipped} of {name}'s rewards were outside {low} to {high}, and were clipped for "
            "the intervals. If that is usual, start again with a wider --reward-range."
        )
    versions = evidence.summary.totals.get(name, {})
    others = [each for version, each in versions.items() if version not in arm.versions]
    if count := sum(each.statuses.get("finished", 0) for each in others):
        notes.append(
            f"{name} is now version {evidence.versions[name]}, so {count} episodes of its other "
            "versions are left out, and the comparison began again."
        )
    if late := arm.moved + totals.after_ramp:
        notes.append(
            f"{late} of {name}'s episodes come from robots that began under other shares. They "
            "count for its safety, but not in the differences."
        )
    return notes
