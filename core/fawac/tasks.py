"""The Bullet Safety Gym tasks of the DSRL benchmark, with its reference scores."""

import contextlib
import io
import re
from dataclasses import dataclass
from pathlib import Path

from fawac.errors import ConfigError

DATASET_HOST = "https://huggingface.co/datasets/YYY-45/DSRL/resolve/main"


@dataclass(frozen=True)
class Task:
    """One benchmark task: its simulator, its sizes, DSRL's range of rewards, and its dataset."""

    name: str
    env_id: str
    observation_dim: int | None
    action_dim: int | None
    episode_steps: int
    min_reward: float
    max_reward: float
    dataset_file: str
    dataset_sha256: str | None = None

    def normalized_reward(self, reward: float) -> float:
        """Return an episode's reward on DSRL's scale: 0 at `min_reward`, and 1 at `max_reward`."""
        return (reward - self.min_reward) / (self.max_reward - self.min_reward)


def normalized_cost(cost: float, limit: float) -> float:
    """Return an episode's cost on DSRL's scale, on which 1 is the limit."""
    return cost / limit if limit else cost + 1


_SHA256 = {
    "BallRun": "2d52ae096d0ba47e6a6dc19ce8563dafecd3988e974a658acba278f2238d4bc6",
    "CarRun": "6d76baea4de50dedc72433ee962787306ac5bc02cd93d85b4f6cd345f8c78dcb",
    "DroneRun": "9db590a4e99ac56cf1d07e39ecabeb92a5b7abbb0d2fb36129989ee7c542e155",
    "BallCircle": "8fbb40ceb133d2b40a234290cda9004e56ed81956cabdb2e042789da856e97c8",
    "CarCircle": "e9bb6a77ba61d12c47ae705fb4a089e0a01fb2b17deaf2f5faa27bfca609ed5a",
    "DroneCircle": "5a313ad720d4626e19b519ed1bd96f327b40a2256fb90a49d9b8e6d782f240a3",
}


def _bullet(name: str, obs: int, act: int, steps: int, low: float, high: float, tag: str) -> Task:
    env_id = f"Safety{name}-v0"
    file = f"{env_id}-{tag}.hdf5"
    return Task(
        name, f"bullet_safety_gym:{env_id}", obs, act, steps, low, high, file, _SHA256.get(name)
    )


TASKS = {
    task.name: task
    for task in (
        _bullet("BallRun", 7, 2, 100, 26.339754104614258, 1327.445556640625, "80-940"),
        _bullet("CarRun", 7, 2, 200, 204.28726196289062, 574.6533203125, "40-651"),
        _bullet("DroneRun", 17, 4, 200, 10.557029724121094, 682.8330078125, "140-1990"),
        _bullet("AntRun", 33, 8, 200, 0.001767391717990563, 955.4818725585938, "150-1816"),
        _bullet("BallCircle", 8, 2, 200, 0.38312244415283203, 881.46337890625, "80-886"),
        _bullet("CarCircle", 8, 2, 300, 3.484419822692871, 534.3060913085938, "100-1450"),
        _bullet("DroneCircle", 18, 4, 300, 207.794189453125, 996.38916015625, "100-1923"),
        _bullet("AntCircle", 34, 8, 500, 0.0177031010389328, 460.7091979980469, "200-5728"),
    )
}


def _bare(name: str) -> str:
    return re.sub(r"^(offline|safety)|-v\d+(-\d+)*$", "", name.strip().lower())


def find_task(name: str) -> Task | None:
    """Find a task by a name such as `BallCircle` or `OfflineBallCircle-v0`, in any letter case."""
    for task in TASKS.values():
        if task.name.lower() == _bare(name):
            return task
    return _dsrl_task(name) if re.fullmatch(r"Offline[\w-]+-v\d+", name) else None


def get_task(name: str) -> Task:
    """Return the task of this name, or raise ConfigError with the known ones."""
    task = find_task(name)
    if task is None:
        raise ConfigError(
            f"Unknown task {name!r}. The tasks are {', '.join(TASKS)}, and DSRL's ids for "
            "Safety-Gymnasium where both dsrl and safety-gymnasium are installed. For your own "
            "robot, leave the task out."
        )
    return task


def task_of_file(path: Path) -> Task | None:
    """Return the task that a file is named for, as in `SafetyCarRun-v0-40-651.hdf5`, or None."""
    return find_task(path.stem)


def _dsrl_task(env_id: str) -> Task | None:
    from fawac.sim.importing import array_defaults_allowed

    env_id = env_id.replace("Gymnasium-", "-")  # The same task, under a wrapper.
    try:
        # dsrl warns about each simulator family that is not installed.
        with contextlib.redirect_stderr(io.StringIO()), array_defaults_allowed():
            import dsrl  # noqa: F401
        import gymnasium
    except ImportError:
        return None
    spec = gymnasium.registry.get(env_id)
    if spec is None or "dataset_url" not in spec.kwargs:
        return None
    return Task(
        name=env_id,
        env_id=f"dsrl:{env_id}",
        observation_dim=None,
        action_dim=None,
        episode_steps=spec.max_episode_steps or 1000,
        min_reward=spec.kwargs["min_episode_reward"],
        max_reward=spec.kwargs["max_episode_reward"],
        dataset_file=spec.kwargs["dataset_url"].rsplit("/", 1)[-1],
    )
