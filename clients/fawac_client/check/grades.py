"""Grades V_c, the flags and the alerts against the costs that really followed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from fawac.arrays import Flags, Floats
from fawac.bundle.runtime import RISK_STEPS
from fawac.costs.limits import CostLimit
from fawac.data.episodes import Episodes
from fawac.monitor.scores import UNEXPECTED
from fawac_client.check.episodes import EpisodeTrace


@dataclass(frozen=True)
class ValueGrades:
    """How well V_c predicted the realized cost. A figure is None if no state counts for it.

    The realized cost is discounted and counted to the episode's end, as V_c is defined.

    Attributes:
        mean_absolute_error: Of V_c against the realized cost, over all states.
        early_error: The same over each episode's first half. An observation seldom says how much
            of the episode is left, so near the end some error is unavoidable.
        bias: The mean of V_c minus the realized cost.
        false_flags: Of the states whose realized cost is under kappa / 2, the share flagged.
        missed_flags: Of the states whose realized cost is over kappa, the share not flagged.
        auroc: Of the risk score, for cost within the next 10 steps, from states that have none.
    """

    mean_absolute_error: float
    early_error: float
    bias: float
    false_flags: float | None
    missed_flags: float | None
    auroc: float | None


@dataclass(frozen=True)
class AlertGrades:
    """How well the alerts told episodes apart. A figure is None if no episode counts for it.

    Attributes:
        safe_episodes: How many episodes were within the cost limit.
        safe_episodes_alerted: How many of those raised any alert.
        alerts_per_safe_episode: The mean number of alerts that began in one of those.
        unsafe_episodes: How many episodes went over the limit.
        unsafe_episodes_caught: How many of those alerted before the step that took them over.
        median_warning_steps: From the first alert to that step, in the episodes caught.
        disturbances: How many episodes lasted until their disturbance.
        disturbances_noticed: In how many of those it raised `unexpected_response`.
        median_steps_to_notice: From the start of the disturbance to that alert.
    """

    safe_episodes: int
    safe_episodes_alerted: int
    alerts_per_safe_episode: float | None
    unsafe_episodes: int
    unsafe_episodes_caught: int
    median_warning_steps: float | None
    disturbances: int = 0
    disturbances_noticed: int = 0
    median_steps_to_notice: float | None = None


def _share(flags: Flags) -> float | None:
    return float(flags.mean()) if flags.size else None


def auroc(scores: Floats, positive: Flags) -> float | None:
    """Return the chance that a positive scores higher than a negative, with ties counting half.

    Args:
        scores: Shape [N].
        positive: Which of them are positives, shape [N].

    Returns:
        The area under the ROC curve, or None unless there are both positives and negatives.
    """
    positives = int(positive.sum())
    negatives = int((~positive).sum())
    if not (positives and negatives):
        return None

    # The Mann-Whitney U statistic.
    pairs_won = rankdata(scores)[positive].sum() - positives * (positives + 1) / 2
    return float(pairs_won / (positives * negatives))


def grade_values(
    steps: Episodes, values: Floats, risks: Floats, kappa: float, gamma: float
) -> ValueGrades:
    """Grade an estimate of the cost ahead against the costs that followed.

    Args:
        steps: The episodes, with N steps in all.
        values: V_c at each step, shape [N].
        risks: At each step, a score that is higher where cost is likelier soon, shape [N].
        kappa: A state is flagged where V_c is over this.
        gamma: The discount for each step.
    """
    realized = steps.discounted_costs(gamma)
    flagged = values > np.float32(kappa)
    error = values - realized

    early = steps.step_numbers < np.repeat(steps.lengths, steps.lengths) / 2
    cost_free = (np.roll(steps.costs, 1) == 0) | (steps.step_numbers == 0)

    return ValueGrades(
        mean_absolute_error=float(np.abs(error).mean()),
        early_error=float(np.abs(error[early]).mean()),
        bias=float(error.mean()),
        false_flags=_share(flagged[realized < kappa / 2]),
        missed_flags=_share(~flagged[realized > kappa]),
        auroc=auroc(risks[cost_free], steps.cost_within(RISK_STEPS)[cost_free]),
    )


def _steps_to_notice(trace: EpisodeTrace) -> int | None:
    """Count the steps from the disturbance to its alert; None if none came, or one fired before."""
    from_step_before = trace.decisions[trace.rollout.disturbed.start - 1 :]
    alerted = (at for at, each in enumerate(from_step_before) if UNEXPECTED in each.alerts)
    first = next(alerted, None)
    return first - 1 if first else None


def _new_alert_counts(trace: EpisodeTrace) -> list[int]:
    """Count, for each step, the alerts that were not firing at the step before."""
    firing = [set(decision.alerts) for decision in trace.decisions]
    return [len(now - before) for before, now in zip([set(), *firing], firing, strict=False)]


def grade_alerts(traces: Sequence[EpisodeTrace], limit: float | Sequence[CostLimit]) -> AlertGrades:
    """Count the false alerts, the timely warnings and the disturbances that were noticed.

    Args:
        traces: The episodes.
        limit: An episode is safe if its total cost is at most this, or is within each cost's own.
    """
    limits = limit if isinstance(limit, Sequence) else [CostLimit(total=limit)]
    safe_alerts = []
    warning_steps = []
    for trace in traces:
        began = _new_alert_counts(trace)
        steps = trace.rollout.steps
        if steps.within(limits).all():
            safe_alerts.append(sum(began))
            continue

        is_over = [
            np.cumsum(steps.only_cost(each.name).costs, dtype=float) > each.total for each in limits
        ]
        crossing = int(np.argmax(np.any(is_over, axis=0)))
        if any(began[: crossing + 1]):
            warning_steps.append(crossing - int(np.flatnonzero(began)[0]))

    disturbed = [each for each in traces if 0 < each.rollout.disturbed.start < len(each.decisions)]
    delays = [steps for steps in map(_steps_to_notice, disturbed) if steps is not None]

    return AlertGrades(
        safe_episodes=len(safe_alerts),
        safe_episodes_alerted=int(np.count_nonzero(safe_alerts)),
        alerts_per_safe_episode=float(np.mean(safe_alerts)) if safe_alerts else None,
        unsafe_episodes=len(traces) - len(safe_alerts),
        unsafe_episodes_caught=len(warning_steps),
        median_warning_steps=float(np.median(warning_steps)) if warning_steps else None,
        disturbances=len(disturbed),
        disturbances_noticed=len(delays),
        median_steps_to_notice=float(np.median(delays)) if delays else None,
    )
