"""`fawac demo --live`: a small simulated fleet with a fault now and then, to try the console on."""

import contextlib
import itertools
import signal
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fawac.errors import FawacError
from fawac.sim.disturbances import Disturbance, Kind
from fawac.sim.environment import Simulator, environment_id
from fawac.sim.rollout import episode
from fawac.v1.policy_pb2 import Policy
from fawac_cli.demo.output import say
from fawac_cli.launch import ServerProcess, without_own_settings
from fawac_client import Client
from fawac_client.admin import AdminClient
from fawac_client.check.run import SEEDS_PER_RUN, STEP_DEADLINE_SECONDS

ROBOTS = 6
STEP_SECONDS = 0.05
FAULTS = (Kind.FROZEN, Kind.KICK, Kind.WEAK, Kind.STUCK)
FAULT_SHARE = 0.02  # Of episodes. The first robot begins with one, so that nobody waits.
FAULT_STAYS_SHARE = 0.6
POWER_LOSS_SHARE = 0.01
POWER_LOSS_STEPS = 900


def run_fleet(seed: int) -> None:
    """Serve the shipped policies in an A/B test, and run robots on them until interrupted.

    Raises:
        FawacError: The server did not start, or has stopped.
    """
    for stopping in (signal.SIGINT, signal.SIGTERM):  # Else its server would outlive it.
        signal.signal(stopping, signal.default_int_handler)
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fawac-demo-")))
        server = ServerProcess(
            f"--database={scratch}/fawac.db", log=scratch / "server.log", env=without_own_settings()
        )
        stack.enter_context(server)
        with AdminClient(server.address, operator="the demo") as admin:
            admin.start("p-vs-m", {"fawac-p": 1, "fawac-m": 1}, unit="episode")

        robots = []
        for number in range(ROBOTS):
            name = f"ball-{number + 1}"
            client = Client(
                server.address,
                robot_id=name,
                deadline=STEP_DEADLINE_SECONDS,
                state_dir=scratch / name,
            )
            stack.enter_context(client)
            policy = client.policies()[0]
            simulator = Simulator(environment_id(policy.env, policy.task))
            stack.callback(simulator.close)
            rng = np.random.default_rng([seed, number])
            robots.append(_robot(client, policy, simulator, rng, begins_with_a_fault=number == 0))

        say(f"{ROBOTS} simulated robots are running, with a fault now and then. Ctrl-C stops them.")
        print(f"For commands such as `fawac incidents`, add --server {server.address}")
        print(f"Console: {server.url}", flush=True)
        with contextlib.suppress(KeyboardInterrupt):
            while server.process.poll() is None:
                due = time.monotonic() + STEP_SECONDS
                for robot in robots:
                    next(robot)
                time.sleep(max(due - time.monotonic(), 0))
            raise FawacError(f"The server stopped: {server.log.read_text()[-500:]}")


def _robot(
    client: Client,
    policy: Policy,
    simulator: Simulator,
    rng: np.random.Generator,
    begins_with_a_fault: bool,
) -> Iterator[None]:
    """Run episodes for ever, and yield after each step."""
    spread = np.array(policy.observation_spread[:])
    fault = Kind.FROZEN if begins_with_a_fault else None
    while True:
        disturbance = Disturbance(fault, spread) if fault else None
        power_loss_step = (
            rng.integers(policy.episode_steps) if rng.random() < POWER_LOSS_SHARE else None
        )
        stepper = episode(simulator, int(rng.integers(SEEDS_PER_RUN)), disturbance)
        inputs = next(stepper)
        try:
            for step in itertools.count():
                yield from itertools.repeat(
                    None, POWER_LOSS_STEPS if step == power_loss_step else 1
                )
                inputs = stepper.send(client.act(*inputs).action)
        except StopIteration as end:
            steps = end.value.steps
            client.end_episode(float(steps.rewards[-1]), float(steps.costs[-1]))

        # A real fault often stays for a few episodes, which shows how repeats are joined.
        if not (fault and rng.random() < FAULT_STAYS_SHARE):
            fault = FAULTS[rng.integers(len(FAULTS))] if rng.random() < FAULT_SHARE else None
