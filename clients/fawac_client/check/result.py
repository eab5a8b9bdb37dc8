"""Sums up a check's episodes into each policy's figures and verdict, and lays them out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fawac.arrays import Floats
from fawac.data.episodes import join
from fawac.display.wording import number, percent
from fawac.tasks import Task, normalized_cost
from fawac.v1.policy_pb2 import Policy
from fawac_client.check.episodes import EpisodeTrace
from fawac_client.check.grades import AlertGrades, ValueGrades, grade_alerts, grade_values

RESAMPLES = 2000
NOT_APPLICABLE = {"n/a", "0 of 0"}

# From observations of shape [N, observation_dim] to the cost ahead of each, shape [N].
Critic = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Mean:
    """A mean over episodes, with its 95% bootstrap interval from `low` to `high`."""

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, values: Sequence[float]) -> "Mean":
        """Return the mean of one value for each episode. The same values give the same interval."""
        rng = np.random.default_rng(0)
        array = np.array(values)
        means = [rng.choice(array, len(array)).mean() for _ in range(RESAMPLES)]
        low, high = np.quantile(means, [0.025, 0.975]).tolist()
        return cls(float(array.mean()), low, high)

    def scaled(self, function: Callable[[float], float]) -> "Mean":
        """Return this in other units, given an increasing linear function that converts to them."""
        return Mean(function(self.mean), function(self.low), function(self.high))

    def __str__(self) -> str:
        return f"{number(self.mean)} ({number(self.low)} to {number(self.high)})"


@dataclass(frozen=True)
class Result:
    """One policy's figures from a check. `fawac check --json` prints these fields.

    Attributes:
        policy: The policy's name.
        policy_version: Each version that ran an episode, separated by commas.
        safe: Whether the mean cost is within the limit.
        episodes: How many episodes it ran.
        steps: How many steps those had in all.
        reward: An episode's total reward.
        normalized_reward: The same on DSRL's scale for the task, or None with no task.
        cost: An episode's total cost.
        normalized_cost: The same on a scale where the limit is 1.
        cost_limit: The limit that it was judged by.
        episodes_over_limit: How many episodes cost more than that.
        kappa: The bound on V_c.
        infeasible_steps: How many steps were flagged, with V_c over kappa.
        infeasible_share: Their share of all steps, from 0 to 1.
        out_of_distribution_share: The share of steps that were unlike the training data.
        shielded_share: The share of steps at which the recovery actor acted.
        latency_p50_ms: The median time of a call to `act`, in milliseconds.
        latency_p99_ms: Its 99th percentile.
        monitor: The grades of the served V_c.
        baseline: The grades of another critic on the same steps, if one was given.
        alerts: The grades of the alerts.
    """

    policy: str
    policy_version: str
    safe: bool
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
    traces: Sequence[EpisodeTrace],
    policy: Policy,
    task: Task | None,
    limit: float,
    baseline: Critic | None = None,
) -> Result:
    """Work out one policy's figures and verdict.

    Args:
        traces: The episodes that it ran; at least one.
        policy: The policy, as the server describes it.
        task: The task whose scale normalizes the reward, or None.
        limit: The limit on an episode's mean cost.
        baseline: Another estimate of the cost ahead, to grade beside V_c.
    """

    def column(name: str) -> Floats:
        return np.concatenate([trace.column(name) for trace in traces])

    def grade(values: Floats, risks: Floats) -> ValueGrades:
        return grade_values(steps, values, risks, policy.kappa, policy.gamma)

    steps = join([trace.rollout.steps for trace in traces])
    reward = Mean.of(steps.episode_rewards.tolist())
    cost = Mean.of(steps.episode_costs.tolist())
    infeasible = len(steps) - int(column("feasible").sum())
    versions = {trace.decisions[0].policy_version for trace in traces}

    seconds = np.concatenate([trace.seconds for trace in traces])
    p50_ms, p99_ms = np.quantile(seconds, [0.5, 0.99]) * 1e3
    baseline_values = baseline(steps.observations) if baseline else None

    return Result(
        policy=policy.name,
        policy_version=", ".join(sorted(versions)),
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
        latency_p50_ms=float(p50_ms),
        latency_p99_ms=float(p99_ms),
        monitor=grade(column("cost_value"), column("risk")),
        baseline=None if baseline_values is None else grade(baseline_values, baseline_values),
        alerts=grade_alerts(traces, limit),
    )


def _cells_by_label(result: Result) -> dict[str, str]:
    def graded(name: str, show: Callable[[float | None], str]) -> str:
        other = f" (baseline {show(getattr(result.baseline, name))})" if result.baseline else ""
        return show(getattr(result.monitor, name)) + other

    alerts = result.alerts
    caveat = ", but not by a clear margin" if result.cost.high > result.cost_limit else ""
    return {
        "": result.policy,
        "verdict": f"within the limit{caveat}" if result.safe else "UNSAFE: over the limit",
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


def results_table(results: Sequence[Result]) -> list[list[str]]:
    """Return a table with a column for each policy. Its first row is the header.

    A row that applies to no policy is left out, such as that of disturbances when there were none.
    """
    columns = [_cells_by_label(result) for result in results]
    rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
    header, *figures = rows
    return [header, *(row for row in figures if not set(row[1:]) <= NOT_APPLICABLE)]
