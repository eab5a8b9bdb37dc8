"""A whole check: from a server's address to each policy's result."""

import uuid
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fawac.bundle.runtime import INPUT, open_session
from fawac.display.progress import track
from fawac.errors import ConfigError
from fawac.sim.disturbances import Disturbance, Kind
from fawac.sim.environment import Simulator, environment_id
from fawac.tasks import find_task, get_task
from fawac.v1.policy_pb2 import Policy
from fawac_client.check.drive import MOST_AT_ONCE, Trace, drive
from fawac_client.check.result import Critic, Result, summarize
from fawac_client.client import Client
from fawac_client.connection import Security

SEEDS_PER_RUN = 100_000
STEP_DEADLINE_SECONDS = 5.0


@dataclass(frozen=True)
class CheckPlan:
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
    cost_limit: float | None = None
    baseline: Path | None = None
    security: Security | None = None


@dataclass(frozen=True)
class Check:
    """`results` has one entry, unless the server split the episodes among policies."""

    environment: str
    results: list[Result]
    traces: list[Trace]
    policies: dict[str, Policy]


def run_check(plan: CheckPlan, show_progress: bool = True) -> Check:
    with Client(plan.server, security=plan.security) as client:
        policies = {policy.name: policy for policy in client.policies()}
    if plan.policy and plan.policy not in policies:
        raise ConfigError(f"Unknown policy {plan.policy!r}. The server has: {', '.join(policies)}.")
    policy = policies.get(plan.policy) or next(p for p in policies.values() if p.is_default)
    task = get_task(plan.task) if plan.task else None if plan.env else find_task(policy.task)
    env = environment_id(
        plan.env or (None if plan.task else policy.env), task.name if task else None
    )
    baseline = _critic(plan.baseline, policy) if plan.baseline else None

    at_once = min(plan.robots, plan.episodes, MOST_AT_ONCE)
    simulators = [Simulator(env, policy.ending_cost) for _ in range(at_once)]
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
            cost_limit=plan.cost_limit,
            shield=plan.shield,
            security=plan.security,
        )

    seeds = range(plan.seed * SEEDS_PER_RUN, plan.seed * SEEDS_PER_RUN + plan.episodes)
    try:
        running = drive(connect, simulators, seeds, plan.robots, disturbance)
        traces = [
            trace for _, trace in zip(track(seeds, "check", show_progress), running, strict=True)
        ]
    finally:
        for simulator in simulators:
            simulator.close()
    traces.sort(key=lambda trace: trace.rollout.seed)

    results = []
    for name, served in policies.items():
        if own := [trace for trace in traces if trace.policy == name]:
            limit = served.cost_limit if plan.cost_limit is None else plan.cost_limit
            results.append(summarize(own, served, task, limit, baseline))
    return Check(task.name if task else env, results, traces, policies)


def _critic(path: Path, policy: Policy) -> Critic:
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
