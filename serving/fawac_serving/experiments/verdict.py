"""Which policy is better, is it safe, and may one stop now? Safety ranks before reward."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from fawac.display.wording import number
from fawac_serving.experiments.analysis import Analysis, Arm, analyse
from fawac_serving.store.experiment import Experiment
from fawac_serving.store.outcome import Row

SAMPLE_RATIO_ALARM = 0.001
MOST_ABANDONED = 0.1  # A crashed robot reports nothing, so past this the means may flatter.

Status = Literal["winner", "not decided", "no safe arm", "invalid"]


class Look(Analysis):
    episodes: int


class Report(Analysis):
    experiment: Experiment
    status: Status
    winner: str | None
    sentence: str
    notes: list[str]
    history: list[Look]


def report_on(experiment: Experiment, rows: Sequence[Row], looks: int = 0) -> Report:
    analysis = analyse(experiment, rows)
    status, winner, sentence = _verdict(experiment, analysis)
    sizes = np.unique(np.linspace(0, len(rows), looks + 1).astype(int))[1:].tolist()
    return Report(
        **dict(analysis),
        experiment=experiment,
        status=status,
        winner=winner,
        sentence=sentence,
        notes=_notes(analysis),
        history=[Look(**dict(analyse(experiment, rows[:n])), episodes=n) for n in sizes],
    )


def _earns_more(analysis: Analysis, arm: Arm, other: Arm) -> bool:
    for difference in analysis.differences:
        pair, reward = (difference.policy, difference.against), difference.reward
        if pair == (arm.policy, other.policy) and reward.low is not None:
            return reward.low > 0
        if pair == (other.policy, arm.policy) and reward.high is not None:
            return reward.high < 0
    return False


def _often_abandoned(arm: Arm) -> bool:
    return arm.abandoned > MOST_ABANDONED * (arm.episodes + arm.abandoned)


def _verdict(experiment: Experiment, analysis: Analysis) -> tuple[Status, str | None, str]:
    over = [a for a in analysis.arms if a.safety == "over limit" or a.policy in experiment.stopped]
    rest = [arm for arm in analysis.arms if arm not in over]
    unsafe = "".join(f"{arm.policy} is over its cost limit. " for arm in over)
    if not rest:
        return "no safe arm", None, f"{unsafe}No arm is safe: stop, and deploy none of them."
    if analysis.sample_ratio_p < SAMPLE_RATIO_ALARM:
        return "invalid", None, (
            f"{unsafe}The arms did not get their stated shares of {experiment.unit}s, so they "
            "cannot be compared. Check that every replica loads every arm."
        )  # fmt: skip

    leaders = [a for a in rest if all(b is a or _earns_more(analysis, a, b) for b in rest)]
    if not leaders:
        safe = " and ".join(arm.policy for arm in rest if arm.safety == "within limit")
        shown = (
            f"Shown within the limit: {safe}." if safe else "None is yet shown within its limit."
        )
        return "not decided", None, (
            f"{unsafe}Not decided yet: no arm is shown to earn more than the rest. {shown} "
            "Keep it running."
        )  # fmt: skip
    leader = leaders[0]
    lead = "earns the most" if len(rest) > 1 else "is the only arm left"
    if _often_abandoned(leader):
        doubt = "too many of its episodes were abandoned to trust its cost. Find out why."
    elif leader.safety != "within limit" or leader.cost is None:
        doubt = "is not yet shown to be within its cost limit. Keep it running."
    else:
        return "winner", leader.policy, (
            f"{unsafe}{leader.policy} wins: it {lead}, and its mean cost is at most "
            f"{number(leader.cost.high)} against a limit of {number(leader.cost_limit)}. "
            "You may stop now and promote it."
        )  # fmt: skip
    return "not decided", None, f"{unsafe}Not decided yet: {leader.policy} {lead}, but {doubt}"


def _notes(analysis: Analysis) -> list[str]:
    notes = []
    for arm in analysis.arms:
        if _often_abandoned(arm):
            notes.append(f"{arm.abandoned} of {arm.policy}'s episodes ended with no outcome.")
        if len(arm.versions) > 1:
            notes.append(f"{arm.policy}'s figures mix the versions {', '.join(arm.versions)}.")
        if arm.moved:
            notes.append(
                f"{arm.moved} of {arm.policy}'s episodes come from robots that began in another "
                "arm. They count for its safety, but not in the differences."
            )
    return notes
