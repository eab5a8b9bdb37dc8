"""A simulated robot for the demo's A/B test. Each runs in a process of its own."""

import contextlib
import select
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from fawac.errors import FawacError
from fawac.sim.environment import Simulator, environment_id
from fawac_client import Client
from fawac_client.check.run import STEP_DEADLINE_SECONDS


@contextlib.contextmanager
def robot_process(
    address: str, state_dir: Path, seeds: range
) -> Iterator["subprocess.Popen[bytes]"]:
    """Start a robot in a new Python process, and stop it when the `with` block ends.

    Args:
        address: The server, as HOST:PORT. It chooses each episode's policy.
        state_dir: A folder for the robot's bundles and reports. Its name is the robot's id.
        seeds: Consecutive seeds, one for each episode. The process exits after the last.

    Yields:
        The process.
    """
    arguments = map(str, (address, state_dir, seeds.start, seeds.stop))
    command = [sys.executable, "-m", __name__, *arguments]
    # In a session of its own it does not get Ctrl-C, to which it would add a traceback.
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as process:
        try:
            yield process
        finally:
            process.kill()


def _run_episodes(address: str, state_dir: Path, seeds: range) -> None:
    # Acting in this process spares each step a call to the server, which takes most of its time.
    with Client(
        address,
        robot_id=state_dir.name,
        deadline=STEP_DEADLINE_SECONDS,
        on_robot=True,
        state_dir=state_dir,
    ) as client:
        policy = client.policies()[0]
        simulator = Simulator(environment_id(policy.env, policy.task))
        for seed in seeds:
            if _is_parent_gone():
                return
            _run_episode(client, simulator, seed)


def _run_episode(client: Client, simulator: Simulator, seed: int) -> None:
    observation = simulator.reset(seed)
    reward: float | None = None
    cost: float | None = None
    while True:
        action = client.act(observation, reward, cost).action
        observation, reward, cost, terminated, truncated = simulator.step(action)
        if terminated or truncated:
            client.end_episode(reward, cost, observation, terminated)
            return


def _is_parent_gone() -> bool:
    """Return whether standard input has closed. The parent never writes to it."""
    readable, _, _ = select.select([sys.stdin], [], [], 0)
    return bool(readable)


if __name__ == "__main__":
    try:
        _run_episodes(sys.argv[1], Path(sys.argv[2]), range(int(sys.argv[3]), int(sys.argv[4])))
    except FawacError as error:
        sys.exit(f"A simulated robot stopped: {error}")
