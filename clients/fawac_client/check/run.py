"""Runs a whole closed-loop check, from a server's address to each policy's result."""

import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fawac.bundle.description import limits_of
from fawac.bundle.runtime import INPUT, open_session
from fawac.costs.limits import CostLimit, PerCost, by_name, limits_for
from fawac.display.progress import track
from fawac.errors import ConfigError
from fawac.sim.disturbances import Disturbance, Kind
from fawac.sim.environment import Simulator, environment_id
from fawac.tasks import Task, find_task, get_task
from fawac.v1.policy_pb2 import Policy
from fawac_client.check.episodes import MOST_AT_ONCE, EpisodeTrace, run_episodes
from fawac_client.check.result import Critic, Result, summarize
from fawac_client.client import Client
from fawac_client.connection import Security

SEEDS_PER_RUN = 100_000  # So that checks with different seeds share no episode.
STEP_DEADLINE_SECONDS = 5.0


@dataclass(frozen=True)
class CheckPlan:
    """The settings of a check.

    Attributes:
        server: The server, as HOST:PORT or unix:PATH.
        policy: The policy to check. If empty, the server routes each episode.
        task: The DSRL task to simulate. With neither this nor `env`, the policy's own is used.
        env: A Gymnasium environment that reports a cost, as module:Id.
        episodes: How many episodes to run.
        seed: Chooses the episodes' seeds.
        robots: How many robots share the episodes.
        disturbance: The kind of fault to apply in every episode, or None.
        strength: Scales that fault; 1 is its usual size.
        shield: Whether the recovery actor may take over. None leaves it to the server.
        cost_limit: A limit on an episode's cost, in place of the bundle's; or some by name. The
            alerts follow it only in the first case.
        baseline: An iql-critic.onnx to grade beside V_c.
        security: The token and certificates, if the server needs them.
        max_share: The share of episodes that may be over a limit, in place of the bundle's.
    """

    server: str
    policy: str = ""
    task: str | None = None
    env: str | None = None
    episodes: int = 20
    seed: int = 0
    robots: int = 1
    disturbance: Kind | None = None
    strength: float = 1.0
    shield: bool | None = None
    cost_limit: PerCost | None = None
    baseline: Path | None = None
    security: Security | None = None
    max_share: PerCost | None = None


@dataclass(frozen=True)
class Check:
    """What a check found.

    Attributes:
        environment: The task's name, or else the environment's id.
        results: One entry, unless the server split the episodes among policies.
        traces: Every episode, in the order of their seeds.
        policies: All of the server's policies, by name.
        plan: What was run.
    """

    environment: str
    results: list[Result]
    traces: list[EpisodeTrace]
    policies: dict[str, Policy]
    plan: CheckPlan | None = None


def run_check(plan: CheckPlan, show_progress: bool = True) -> Check:
    """Run simulated episodes through a server, and grade each policy that acted.

    Args:
        plan: The server, and what to simulate.
        show_progress: Whether to show progress on standard error.

    Returns:
        The results, and the episodes behind them.

    Raises:
        CallError: The server cannot be reached, or refused a step.
        ConfigError: The policy or its simulator is unknown, or the baseline does not fit it.
        SimulatorError: The environment cannot be made, or does not fit the policy.
    """
    with Client(plan.server, security=plan.security) as client:
        policies = {policy.name: policy for policy in client.policies()}
    if plan.policy and plan.policy not in policies:
        raise ConfigError(f"Unknown policy {plan.policy!r}. The server has: {', '.join(policies)}.")
    policy = policies.get(plan.policy) or next(p for p in policies.values() if p.is_default)

    # A task or an environment in the plan wins over both of the policy's own.
    task = _task_to_simulate(plan, policy)
    policy_env = None if plan.task else policy.env
    env = environment_id(plan.env or policy_env, task.name if task else None)
    baseline = _load_critic(plan.baseline, policy) if plan.baseline else None

    cost_names = [limit.name for limit in _limits(plan, policy)]
    at_once = min(plan.robots, plan.episodes, MOST_AT_ONCE)
    simulators = [Simulator(env, policy.ending_cost, cost_names) for _ in range(at_once)]
    simulators[0].require_dimensions(policy.observation_dim, policy.action_dim, policy.name)
    spread = np.array(policy.observation_spread[:])
    disturbance = Disturbance(plan.disturbance, spread, plan.strength) if plan.disturbance else None
    fleet = f"check-{uuid.uuid4().hex[:6]}"  # Two checks at once must not share robots.

    def connect(robot: int) -> Client:
        return Client(
            plan.server,
            robot_id=f"{fleet}-{robot}",
            policy=plan.policy,
            deadline=STEP_DEADLINE_SECONDS,
            cost_limit=None if isinstance(plan.cost_limit, Mapping) else plan.cost_limit,
            shield=plan.shield,
            security=plan.security,
        )

    first_seed = plan.seed * SEEDS_PER_RUN
    seeds = range(first_seed, first_seed + plan.episodes)
    try:
        running = run_episodes(connect, simulators, seeds, plan.robots, disturbance)
        progress = track(seeds, "check", show_progress)
        traces = [trace for _, trace in zip(progress, running, strict=True)]
    finally:
        for simulator in simulators:
            simulator.close()
    traces.sort(key=lambda trace: trace.rollout.seed)

    results = []
    for name, served in policies.items():
        its_traces = [trace for trace in traces if trace.policy == name]
        if its_traces:
            results.append(summarize(its_traces, served, task, _limits(plan, served), baseline))
    return Check(task.name if task else env, results, traces, policies, plan)


def _limits(plan: CheckPlan, policy: Policy) -> tuple[CostLimit, ...]:
    """Return the policy's limits, with what the plan gives in their place."""
    own = limits_of(policy)
    names = [limit.name for limit in own]
    shares = {limit.name: limit.max_share for limit in own if limit.max_share}
    shares |= by_name(plan.max_share)
    # As in training, a share alone is of the episodes with any cost, whatever the mean may be.
    totals = {each.name: each.total for each in own if each.max_share or each.name not in shares}
    return limits_for(names, totals | by_name(plan.cost_limit), shares)


def _task_to_simulate(plan: CheckPlan, policy: Policy) -> Task | None:
    if plan.task:
        return get_task(plan.task)
    return None if plan.env else find_task(policy.task)


def _load_critic(path: Path, policy: Policy) -> Critic:
    graph = path.read_bytes()
    try:
        session = open_session(graph)
        session.run(["cost_value"], {INPUT: np.zeros((1, policy.observation_dim), np.float32)})
    except ImportError:
        raise
    except Exception:  # onnxruntime's errors share no narrower base.
        raise ConfigError(
            f"{path} is not a critic for {policy.observation_dim} observations. Give the "
            "iql-critic.onnx that `fawac train` wrote beside the bundle."
        ) from None
    return lambda observations: session.run(["cost_value"], {INPUT: observations})[0]
