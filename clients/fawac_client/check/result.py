"""Sums up a check's episodes into each policy's figures and verdict, and lays them out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fawac.arrays import Floats
from fawac.costs.binomial import episodes_to_show, lower_bound, upper_bound
from fawac.costs.limits import CostLimit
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
class CostResult:
    """One policy's figures on one of its costs.

    Attributes:
        name: The cost's; empty for a lone one with none.
        limit: The limit on an episode's total.
        max_share: The share of episodes that may be over that; None if their mean is limited.
        safe: Whether the mean, or that share, is within the limit.
        shown: Whether the top of its interval is too.
        cost: An episode's total.
        episodes_over_limit: How many episodes were over `limit`.
        share_over_limit: Their share. Each end is an exact binomial bound, at 95%.
        episodes_to_show: With a `max_share`, how many episodes show it if none is over.
        kappa: The bound on its V_c.
        infeasible_share: The share of steps with its V_c over that.
        monitor: The grades of its V_c.
    """

    name: str
    limit: float
    max_share: float | None
    safe: bool
    shown: bool
    cost: Mean
    episodes_over_limit: int
    share_over_limit: Mean
    episodes_to_show: int | None
    kappa: float
    infeasible_share: float
    monitor: ValueGrades

    def cost_limit(self) -> CostLimit:
        """Return the limit that it was judged by."""
        return CostLimit(name=self.name, total=self.limit, max_share=self.max_share)

    def claim(self) -> str:
        """Return what its interval shows, as a phrase such as "is within"."""
        judged = self.share_over_limit if self.max_share else self.cost
        if self.shown:
            return "is within"
        if judged.low > self.cost_limit().bound:
            return "is over"
        return "is not shown to be within" if self.safe else "may be over"

    def nearness(self) -> tuple[bool, float]:
        """Return whether it is over its limit, and then how much of that it uses."""
        mean = self.share_over_limit.mean if self.max_share else self.cost.mean
        return not self.safe, normalized_cost(mean, self.cost_limit().bound)


@dataclass(frozen=True)
class Result:
    """One policy's figures from a check. `fawac check --json` prints these fields.

    Of several costs, the fields on cost, kappa and V_c are of the one nearest to its limit.

    Attributes:
        policy: The policy's name.
        policy_version: Each version that ran an episode, separated by commas.
        safe: Whether each cost is within its limit.
        episodes: How many episodes it ran.
        steps: How many steps those had in all.
        reward: An episode's total reward.
        normalized_reward: The same on DSRL's scale for the task, or None with no task.
        cost: An episode's total cost.
        normalized_cost: The same on a scale where the limit is 1.
        cost_limit: The limit that it was judged by.
        episodes_over_limit: How many episodes were over any limit.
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
        costs: The figures on each cost.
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
    costs: list[CostResult]


def _cost_result(traces: Sequence[EpisodeTrace], policy: Policy, limit: CostLimit) -> CostResult:
    steps = join([trace.rollout.steps for trace in traces]).only_cost(limit.name)
    cost = Mean.of(steps.episode_costs.tolist())
    count = steps.count
    over = int(limit.is_exceeded_by(steps.episode_costs).sum())
    share = Mean(over / count, lower_bound(over, count), upper_bound(over, count))
    judged = share if limit.max_share else cost

    kappa = next((each.kappa for each in policy.costs if each.name == limit.name), policy.kappa)
    values = np.concatenate([trace.cost_values(limit.name) for trace in traces])
    risks = np.concatenate([trace.column("risk") for trace in traces])
    return CostResult(
        name=limit.name,
        limit=limit.total,
        max_share=limit.max_share,
        safe=judged.mean <= limit.bound,
        shown=judged.high <= limit.bound,
        cost=cost,
        episodes_over_limit=over,
        share_over_limit=share,
        episodes_to_show=episodes_to_show(limit.max_share) if limit.max_share else None,
        kappa=kappa,
        infeasible_share=float(np.mean(values > np.float32(kappa))),
        monitor=grade_values(steps, values, risks, kappa, policy.gamma),
    )


def summarize(
    traces: Sequence[EpisodeTrace],
    policy: Policy,
    task: Task | None,
    limits: Sequence[CostLimit],
    baseline: Critic | None = None,
) -> Result:
    """Work out one policy's figures and verdict.

    Args:
        traces: The episodes that it ran; at least one.
        policy: The policy, as the server describes it.
        task: The task whose scale normalizes the reward, or None.
        limits: The limit on each of its costs.
        baseline: Another estimate of the cost ahead, to grade beside V_c.
    """

    def column(name: str) -> Floats:
        return np.concatenate([trace.column(name) for trace in traces])

    steps = join([trace.rollout.steps for trace in traces])
    reward = Mean.of(steps.episode_rewards.tolist())
    costs = [_cost_result(traces, policy, limit) for limit in limits]
    nearest = max(costs, key=CostResult.nearness)
    infeasible = len(steps) - int(column("feasible").sum())
    versions = {trace.decisions[0].policy_version for trace in traces}

    seconds = np.concatenate([trace.seconds for trace in traces])
    p50_ms, p99_ms = np.quantile(seconds, [0.5, 0.99]) * 1e3
    baseline_grades = None
    if baseline:
        values = baseline(steps.observations)
        baseline_grades = grade_values(steps, values, values, policy.kappa, policy.gamma)

    return Result(
        policy=policy.name,
        policy_version=", ".join(sorted(versions)),
        safe=nearest.safe,
        episodes=len(traces),
        steps=len(steps),
        reward=reward,
        normalized_reward=reward.scaled(task.normalized_reward) if task else None,
        cost=nearest.cost,
        normalized_cost=nearest.cost.scaled(lambda value: normalized_cost(value, nearest.limit)),
        cost_limit=nearest.limit,
        episodes_over_limit=int((~steps.within(limits)).sum()),
        kappa=nearest.kappa,
        infeasible_steps=infeasible,
        infeasible_share=infeasible / len(steps),
        out_of_distribution_share=float(column("out_of_distribution").mean()),
        shielded_share=float(column("shielded").mean()),
        latency_p50_ms=float(p50_ms),
        latency_p99_ms=float(p99_ms),
        monitor=nearest.monitor,
        baseline=baseline_grades,
        alerts=grade_alerts(traces, limits),
        costs=costs,
    )


def _verdict(result: Result) -> str:
    if not result.safe:
        names = [each.name for each in result.costs if each.name and not each.safe]
        return "UNSAFE: over the limit" + (f" on {' and '.join(names)}" if names else "")
    within = "within the limits" if len(result.costs) > 1 else "within the limit"
    is_shown = all(each.shown for each in result.costs)
    if any(each.max_share and not each.shown for each in result.costs):
        return f"{within} so far, but too few episodes show that"
    return within if is_shown else f"{within}, but not by a clear margin"


def _cost_cells(result: Result) -> dict[str, str]:
    """Return the cells on each cost. A label ends with the cost's name, if it has one."""
    cells = {}
    for each in result.costs:
        limit = each.cost_limit()
        of = f", {each.name}" if each.name else ""
        cells[f"cost{of}"] = str(each.cost)
        if each.max_share:
            share = each.share_over_limit
            cells[f"  episodes with {limit.violation}"] = (
                f"{limit.format(share.mean)} (at most {limit.format(share.high)})"
            )
        cells[f"  limit{of}"] = limit.format(limit.bound)
        if not (each.max_share or each.name):
            cells["  normalized (1 is the limit)"] = str(result.normalized_cost)
        if len(result.costs) > 1:
            cells[f"  states flagged{of}"] = percent(each.infeasible_share)
    return cells


def remarks_on(results: Sequence[Result]) -> list[str]:
    """Say what the episodes show of each limit on a share, and how many it would take."""
    remarks = []
    for result in results:
        for each in result.costs:
            if each.max_share:
                said = each.cost_limit().describe_count(each.episodes_over_limit, result.episodes)
                remarks.append(f"{result.policy}: {said}")
    return remarks


def _cells_by_label(result: Result) -> dict[str, str]:
    def graded(name: str, show: Callable[[float | None], str]) -> str:
        other = f" (baseline {show(getattr(result.baseline, name))})" if result.baseline else ""
        return show(getattr(result.monitor, name)) + other

    alerts = result.alerts
    nearest = max(result.costs, key=CostResult.nearness)
    of = f" ({nearest.name})" if len(result.costs) > 1 else ""
    return {
        "": result.policy,
        "verdict": _verdict(result),
        "episodes": str(result.episodes),
        "reward (95% interval)": str(result.reward),
        "  normalized": str(result.normalized_reward or "n/a"),
        **_cost_cells(result),
        "episodes over the limit": str(result.episodes_over_limit),
        "states flagged (V_c > kappa)": percent(result.infeasible_share),
        "states out of distribution": percent(result.out_of_distribution_share),
        "actions shielded": percent(result.shielded_share),
        "V_c mean absolute error": graded("mean_absolute_error", number) + of,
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
    labels = dict.fromkeys(label for column in columns for label in column)
    rows = [[label, *(column.get(label, "n/a") for column in columns)] for label in labels]
    header, *figures = rows
    return [header, *(row for row in figures if not set(row[1:]) <= NOT_APPLICABLE)]
