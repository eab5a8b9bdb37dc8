"""One policy's figures from a check, and its verdict."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fawac.arrays import Floats
from fawac.data.episodes import join
from fawac.display.wording import number, percent
from fawac.tasks import Task, normalized_cost
from fawac.v1.policy_pb2 import Policy
from fawac_client.check.drive import Trace
from fawac_client.check.grades import AlertGrades, ValueGrades, grade_alerts, grade_values

RESAMPLES = 2000
NOT_APPLICABLE = {"n/a", "0 of 0"}

Critic = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Mean:
    """With a 95% bootstrap interval over episodes."""

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, values: Sequence[float]) -> "Mean":
        rng, array = np.random.default_rng(0), np.array(values)
        means = [rng.choice(array, len(array)).mean() for _ in range(RESAMPLES)]
        return cls(float(array.mean()), *np.quantile(means, [0.025, 0.975]).tolist())

    def scaled(self, function: Callable[[float], float]) -> "Mean":
        return Mean(function(self.mean), function(self.low), function(self.high))

    def __str__(self) -> str:
        return f"{number(self.mean)} ({number(self.low)} to {number(self.high)})"


@dataclass(frozen=True)
class Result:
    policy: str
    policy_version: str
    safe: bool  # The mean cost is within the limit.
    episodes: int
    steps: int
    reward: Mean
    normalized_reward: Mean | None
    cost: Mean
    normalized_cost: Mean
    cost_limit: float
    episodes_over_limit: int
    kappa: float
    infeasible_steps: int
    infeasible_share: float
    out_of_distribution_share: float
    shielded_share: float
    latency_p50_ms: float
    latency_p99_ms: float
    monitor: ValueGrades
    baseline: ValueGrades | None
    alerts: AlertGrades


def summarize(
    traces: Sequence[Trace],
    policy: Policy,
    task: Task | None,
    limit: float,
    baseline: Critic | None = None,
) -> Result:
    def column(name: str) -> Floats:
        return np.concatenate([trace.column(name) for trace in traces])

    def grade(values: Floats, risks: Floats) -> ValueGrades:
        return grade_values(steps, values, risks, policy.kappa, policy.gamma)

    steps = join([trace.rollout.steps for trace in traces])
    reward, cost = Mean.of(steps.episode_rewards.tolist()), Mean.of(steps.episode_costs.tolist())
    infeasible = len(steps) - int(column("feasible").sum())
    median, slowest = np.quantile(np.concatenate([t.seconds for t in traces]), [0.5, 0.99]) * 1e3
    other = baseline(steps.observations) if baseline else None
    return Result(
        policy=policy.name,
        policy_version=", ".join(sorted({t.decisions[0].policy_version for t in traces})),
        safe=cost.mean <= limit,
        episodes=len(traces),
        steps=len(steps),
        reward=reward,
        normalized_reward=reward.scaled(task.normalized_reward) if task else None,
        cost=cost,
        normalized_cost=cost.scaled(lambda value: normalized_cost(value, limit)),
        cost_limit=limit,
        episodes_over_limit=int((steps.episode_costs > limit).sum()),
        kappa=policy.kappa,
        infeasible_steps=infeasible,
        infeasible_share=infeasible / len(steps),
        out_of_distribution_share=float(column("out_of_distribution").mean()),
        shielded_share=float(column("shielded").mean()),
        latency_p50_ms=float(median),
        latency_p99_ms=float(slowest),
        monitor=grade(column("cost_value"), column("risk")),
        baseline=None if other is None else grade(other, other),
        alerts=grade_alerts(traces, limit),
    )


def _column(result: Result) -> dict[str, str]:
    def graded(name: str, show: Callable[[float | None], str]) -> str:
        other = f" (baseline {show(getattr(result.baseline, name))})" if result.baseline else ""
        return show(getattr(result.monitor, name)) + other

    alerts = result.alerts
    close = ", but not by a clear margin" if result.cost.high > result.cost_limit else ""
    return {
        "": result.policy,
        "verdict": f"within the limit{close}" if result.safe else "UNSAFE: over the limit",
        "episodes": str(result.episodes),
        "reward (95% interval)": str(result.reward),
        "  normalized": str(result.normalized_reward or "n/a"),
        "cost": str(result.cost),
        "  limit": number(result.cost_limit),
        "  normalized (1 is the limit)": str(result.normalized_cost),
        "episodes over the limit": str(result.episodes_over_limit),
        "states flagged (V_c > kappa)": percent(result.infeasible_share),
        "states out of distribution": percent(result.out_of_distribution_share),
        "actions shielded": percent(result.shielded_share),
        "V_c mean absolute error": graded("mean_absolute_error", number),
        "  in first halves of episodes": graded("early_error", number),
        "false flags": graded("false_flags", percent),
        "missed flags": graded("missed_flags", percent),
        "AUROC, cost within 10 steps": graded("auroc", number),
        "safe episodes that alerted": f"{alerts.safe_episodes_alerted} of {alerts.safe_episodes}",
        "  alerts per safe episode": number(alerts.alerts_per_safe_episode),
        "unsafe episodes caught": f"{alerts.unsafe_episodes_caught} of {alerts.unsafe_episodes}",
        "  median warning, steps": number(alerts.median_warning_steps),
        "disturbances noticed": f"{alerts.disturbances_noticed} of {alerts.disturbances}",
        "  median delay, steps": number(alerts.median_steps_to_notice),
        "latency p50 / p99, ms": f"{result.latency_p50_ms:.2f} / {result.latency_p99_ms:.2f}",
    }


def side_by_side(results: Sequence[Result]) -> list[list[str]]:
    """Return a table with a column for each policy. Its first row is the header.

    A row that applies to no policy is left out, such as that of disturbances when there were none.
    """
    columns = [_column(result) for result in results]
    rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
    header, *figures = rows
    return [header, *(row for row in figures if not set(row[1:]) <= NOT_APPLICABLE)]
