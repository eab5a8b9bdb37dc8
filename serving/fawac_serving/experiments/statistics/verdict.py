"""Draws an experiment's conclusion from its intervals. Safety ranks before reward."""

from collections.abc import Sequence
from itertools import permutations
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from fawac.display.wording import number
from fawac_serving.experiments.statistics.analysis import (
    Analysis,
    Arm,
    Safety,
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

SAMPLE_RATIO_ALARM = 0.001  # Under this p-value, the arms did not get their stated shares.
MAX_ABANDONED_SHARE = 0.1  # A crashed robot reports nothing, so past this the means may flatter.
NOT_DECIDED = "Not decided yet"

Status = Literal["winner", "equivalent", "not decided", "no safe arm", "invalid"]


class _Verdict(NamedTuple):
    status: Status
    leaders: list[str]  # The winner, or the arms that tie.
    sentence: str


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
    """Return the report on episodes that are in memory.

    Args:
        experiment: The one that they belong to.
        rows: The episodes, in the order that they began.
        looks: How many evenly spaced interim analyses to put in its history.
    """
    evenly_spaced = np.linspace(0, len(rows), looks + 1).astype(int)
    sizes = np.unique(evenly_spaced)[1:].tolist()  # Without the first, which is 0.
    history = [
        InterimAnalysis(**dict(analysis_from_rows(experiment, rows[:size])), episodes=size)
        for size in sizes
    ]
    return report_of(evidence_from_rows(experiment, rows), history)


def report_of(evidence: Evidence, earlier: Sequence[InterimAnalysis] = ()) -> Report:
    """Return the report on the evidence, with these earlier analyses in its history."""
    experiment = evidence.experiment
    analysis = analysis_of(evidence)
    status, leaders, sentence = _verdict(evidence, analysis)
    if experiment.state != "running":
        sentence = sentence.replace(NOT_DECIDED, "It ended undecided")
    sentence = f"{sentence} {_advice(experiment, leaders)}".strip()
    if findings := [finding.reason for finding in experiment.over_limit.values()]:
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
        history=_history(earlier, analysis, evidence.summary.outcomes),
        reward_range=evidence.reward_range,
        cost_bound=evidence.cost_bound,
        margin=evidence.margin if evidence.reward_range else None,
    )


def _advice(experiment: Experiment, leaders: list[str]) -> str:
    """Say what to do about the winner, or the arms that tie, given what has been done already."""
    chosen = experiment.chosen
    if chosen is None:
        which = "any of them" if len(leaders) > 1 else "it"
        return f"You may stop now and promote {which}." if leaders else ""
    if chosen in experiment.stopped:
        return f"{chosen} was given all the traffic, and has since been stopped."

    done = f"It was rolled back, and {chosen} has all the traffic."
    if experiment.state == "promoted":
        done = f"{chosen} was promoted, and has all the traffic."
    if chosen in experiment.over_limit:
        return done
    if chosen in leaders:
        return f"{done} There is nothing more to do."
    if experiment.state == "promoted" and leaders:
        return f"{done} The figures favor {leaders[0]}."
    return f"{done} To compare the arms again, start a new experiment."


def _history(
    earlier: Sequence[InterimAnalysis], latest: Analysis, outcomes: int
) -> list[InterimAnalysis]:
    """Return the earlier analyses that the latest does not repeat, and then the latest."""
    if not outcomes:
        return []
    versions = [arm.versions for arm in latest.arms]
    kept = [
        interim
        for interim in earlier
        if interim.episodes < outcomes or [arm.versions for arm in interim.arms] != versions
    ]
    return [*kept, InterimAnalysis(**dict(latest), episodes=outcomes)]


def _lead_lower_bound(analysis: Analysis, arm: Arm, other: Arm) -> float:
    """Return how much more `arm` is shown to earn than `other`; minus infinity if unknown."""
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


def _limits_that_are(arm: Arm, safety: Safety) -> str:
    """Return "limit on tip", for the named costs with this safety; or else "cost limit"."""
    names = [each.limit.name for each in arm.figures if each.limit.name and each.safety == safety]
    return f"limit on {' and '.join(names)}" if names else "cost limit"


def _verdict(evidence: Evidence, analysis: Analysis) -> _Verdict:
    """Rule out the arms that are over their limits, and compare the rest."""
    experiment = evidence.experiment
    unsafe = [
        arm
        for arm in analysis.arms
        if arm.safety == "over limit" or arm.policy in experiment.stopped
    ]
    candidates = [arm for arm in analysis.arms if arm not in unsafe]

    if not candidates:
        verdict = _Verdict("no safe arm", [], "No arm is safe: stop, and deploy none of them.")
    elif analysis.sample_ratio_p < SAMPLE_RATIO_ALARM:
        sentence = (
            f"The arms did not get their stated shares of {experiment.unit}s, so they "
            "cannot be compared. Check that every replica loads every arm."
        )
        verdict = _Verdict("invalid", [], sentence)
    else:
        verdict = _compare(evidence, analysis, candidates)

    exceeded = {arm.policy: _limits_that_are(arm, "over limit") for arm in unsafe}
    warnings = "".join(f"{policy} is over its {limits}. " for policy, limits in exceeded.items())
    return verdict._replace(sentence=warnings + verdict.sentence)


def _compare(evidence: Evidence, analysis: Analysis, candidates: list[Arm]) -> _Verdict:
    """Return the verdict among the arms that are not shown to be over their limits."""

    def is_beaten(arm: Arm) -> bool:
        return any(_lead_lower_bound(analysis, other, arm) > 0 for other in candidates)

    def is_no_worse(arm: Arm, other: Arm) -> bool:
        is_within_margin = _lead_lower_bound(analysis, arm, other) >= -evidence.margin
        return is_within_margin and evidence.can_tie(arm.policy)

    leaders = [arm for arm in candidates if not is_beaten(arm)]
    leaders_tie = all(is_no_worse(arm, other) for arm, other in permutations(leaders, 2))
    if not (leaders and leaders_tie):
        return _no_leader(candidates)

    names = [arm.policy for arm in leaders]
    is_tie = len(leaders) > 1
    first = leaders[0]
    lead = "earns the most" if len(candidates) > 1 else "is the only arm left"
    tie = f"{' and '.join(names)} earn the same, to within {number(evidence.margin)}"

    if reason := _reason_to_wait(evidence, leaders, candidates):
        claim = tie if is_tie else f"{first.policy} {lead}"
        return _Verdict("not decided", [], f"{NOT_DECIDED}: {claim}, but {reason}")
    if is_tie:
        return _Verdict("equivalent", names, f"{tie}, and each is within its cost limit.")
    bounds = " and ".join(
        f"its {each.limit.quantity} is at most {each.limit.format(each.interval.high)} against a "
        f"limit of {each.limit.format(each.limit.bound)}"
        for each in first.figures
        if each.interval
    )
    sentence = f"{first.policy} wins: it {lead}, and {bounds}."
    return _Verdict("winner", names, sentence)


def _no_leader(candidates: list[Arm]) -> _Verdict:
    safe = " and ".join(arm.policy for arm in candidates if arm.safety == "within limit")
    shown = f"Shown within the limit: {safe}." if safe else "None is yet shown within its limit."
    sentence = f"{NOT_DECIDED}: no arm is shown to earn more than the rest. {shown}"
    return _Verdict("not decided", [], sentence)


def _reason_to_wait(evidence: Evidence, leaders: list[Arm], candidates: list[Arm]) -> str | None:
    """Say why the arms that earn the most cannot be declared yet, or return None."""
    for arm in leaders:
        if _often_abandoned(arm):
            return f"too many of {arm.policy}'s episodes were abandoned to trust its cost."
        if arm.safety != "within limit":
            undecided = _limits_that_are(arm, "not decided")
            return f"{arm.policy} is not shown to be within its {undecided}."
    for arm in candidates:
        if evidence.pending_units(arm.policy) > MAX_PENDING_SHARE * arm.units:
            return "many episodes still run, and those that ended first may mislead."
    return None


def _notes(evidence: Evidence, arm: Arm) -> list[str]:
    """Return the caveats on one arm's figures, as sentences."""
    name = arm.policy
    totals = evidence.totals(arm.policy)
    notes = []
    for limit in evidence.experiment.limits_of(name):
        own = totals.under(limit)
        if own.over_bound is not None:
            notes.append(
                f"An episode of {name} cost {number(own.over_bound)}, more than was thought "
                f"possible, so nothing bounds its mean {limit.label}. Start again with a higher "
                "--largest-cost."
            )
        if limit.max_share and arm.episodes:
            notes.append(
                f"For {name}, {limit.describe_count(own.episodes_over, arm.episodes)} That is for "
                "one look at independent episodes. The verdict takes more, since it holds however "
                "often you look."
            )
    if _often_abandoned(arm):
        notes.append(f"{arm.abandoned} of {name}'s episodes ended with no outcome.")
    if arm.overridden:
        notes.append(
            f"Something else mostly drove {arm.overridden} of {name}'s episodes, so they are left "
            "out. If it takes over when the policy does badly, the figures flatter the policy."
        )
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
