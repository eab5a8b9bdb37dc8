"""Grades the monitor against what then happened."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from fawac.arrays import Flags, Floats
from fawac.bundle.runtime import RISK_STEPS
from fawac.data.episodes import Episodes
from fawac.monitor.scores import UNEXPECTED
from fawac_client.check.drive import Trace


@dataclass(frozen=True)
class ValueGrades:
    """The realized cost is discounted and counted to the episode's end, as V_c is defined.

    An observation seldom says how much of the episode is left, so near the end some error is
    unavoidable; `early_error` covers each episode's first half alone.
    """

    mean_absolute_error: float
    early_error: float
    bias: float
    # Of the states whose realized cost is under kappa / 2, the share flagged.
    false_flags: float | None
    # Of the states whose realized cost is over kappa, the share not flagged.
    missed_flags: float | None
    # For cost within the next 10 steps, from states that have none.
    auroc: float | None


@dataclass(frozen=True)
class AlertGrades:
    safe_episodes: int
    safe_episodes_alerted: int
    alerts_per_safe_episode: float | None
    unsafe_episodes: int
    # Alerted before the step that took them over the limit.
    unsafe_episodes_caught: int
    median_warning_steps: float | None
    # Episodes that lasted until their disturbance, and those where it raised `unexpected_response`.
    disturbances: int = 0
    disturbances_noticed: int = 0
    median_steps_to_notice: float | None = None


def _share(flags: Flags) -> float | None:
    return float(flags.mean()) if flags.size else None


def auroc(scores: Floats, positive: Flags) -> float | None:
    """The chance that a positive outranks a negative, ties counting half."""
    hits, misses = int(positive.sum()), int((~positive).sum())
    if not (hits and misses):
        return None
    return float((rankdata(scores)[positive].sum() - hits * (hits + 1) / 2) / (hits * misses))


def grade_values(
    steps: Episodes, values: Floats, risks: Floats, kappa: float, gamma: float
) -> ValueGrades:
    realized, flagged = steps.discounted_costs(gamma), values > np.float32(kappa)
    error = values - realized
    early = steps.step_numbers < np.repeat(steps.lengths, steps.lengths) / 2
    clear = (np.roll(steps.costs, 1) == 0) | (steps.step_numbers == 0)
    return ValueGrades(
        mean_absolute_error=float(np.abs(error).mean()),
        early_error=float(np.abs(error[early]).mean()),
        bias=float(error.mean()),
        false_flags=_share(flagged[realized < kappa / 2]),
        missed_flags=_share(~flagged[realized > kappa]),
        auroc=auroc(risks[clear], steps.cost_within(RISK_STEPS)[clear]),
    )


def _steps_to_notice(trace: Trace) -> int | None:
    """None too if the alert was firing already."""
    later = trace.decisions[trace.rollout.disturbed.start - 1 :]
    first = next((at for at, each in enumerate(later) if UNEXPECTED in each.alerts), None)
    return first - 1 if first else None


def grade_alerts(traces: Sequence[Trace], limit: float) -> AlertGrades:
    safe_alerts, warnings = [], []
    for trace in traces:
        firing = [set(decision.alerts) for decision in trace.decisions]
        began = [len(now - before) for before, now in zip([set(), *firing], firing, strict=False)]
        if trace.rollout.cost <= limit:
            safe_alerts.append(sum(began))
            continue
        crossing = int(np.argmax(np.cumsum(trace.rollout.steps.costs, dtype=float) > limit))
        if any(began[: crossing + 1]):
            warnings.append(crossing - int(np.flatnonzero(began)[0]))
    met = [each for each in traces if 0 < each.rollout.disturbed.start < len(each.decisions)]
    delays = [steps for steps in map(_steps_to_notice, met) if steps is not None]
    return AlertGrades(
        safe_episodes=len(safe_alerts),
        safe_episodes_alerted=int(np.count_nonzero(safe_alerts)),
        alerts_per_safe_episode=float(np.mean(safe_alerts)) if safe_alerts else None,
        unsafe_episodes=len(traces) - len(safe_alerts),
        unsafe_episodes_caught=len(warnings),
        median_warning_steps=float(np.median(warnings)) if warnings else None,
        disturbances=len(met),
        disturbances_noticed=len(delays),
        median_steps_to_notice=float(np.median(delays)) if delays else None,
    )
