"""The data, settings and optimization loop that every stage of a run is given."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from fawac.arrays import Floats
from fawac.data.reader import Dataset
from fawac.errors import ConfigError, DataError
from fawac_training.batches import Scaling, Transitions
from fawac_training.config import TrainConfig
from fawac_training.fitting import Fitter, prepare_device
from fawac_training.history import History
from fawac_training.limits import Limits
from fawac_training.method.actors import controller
from fawac_training.networks import StackedMLP
from fawac_training.rate_limits import RateLimits, rate_limits_by_position

FEWEST_TRANSITIONS = 100


def _action_bounds(dataset: Dataset, config: TrainConfig) -> tuple[Floats, Floats]:
    actions = dataset.episodes.actions
    size = actions.shape[1]
    if config.action_low is None or config.action_high is None:
        if dataset.task:
            return np.full(size, -1, np.float32), np.full(size, 1, np.float32)
        return actions.min(axis=0).astype(np.float32), actions.max(axis=0).astype(np.float32)
    if len(config.action_low) != size:
        raise ConfigError(f"action_low and action_high need {size} numbers each, one an action.")
    return np.array(config.action_low, np.float32), np.array(config.action_high, np.float32)


class TrainingContext:
    """A dataset made ready for training. It holds no network.

    Args:
        dataset: The logged episodes, with any ending cost already added.
        config: The run's settings.
        checkpoints: The folder to save and resume stages in, or None to save nothing.
        show_progress: Whether to draw progress bars.

    Attributes:
        limits: The limit on each cost.
        max_changes: Each action's rate limit in the log's units, or None; empty if all are free.
        rate_limits: Those for scaled actions, or None.
        sensor_data: The transitions, with standardized observations.
        has_hidden_state: Whether the log shows that the observation is not the whole state.
        explores: Whether its actions vary enough to show what others would do.
        history: The filters that keep the recent past, or None if the policy is to be stateless.
        data: `sensor_data`, with any history appended to each observation.
        method_data: What the paper's critics and actors see. It is `data`, or has raw observations
            as in the paper if `config.scale` is off.
        digest: The SHA-256 of the episodes.
        episode_steps: The length of an episode that does not end early.
        fitter: Runs each stage's optimization.

    Raises:
        DataError: The dataset is too small.
        ConfigError: The device cannot be used, or a limit or a bound does not fit the data.
    """

    def __init__(
        self, dataset: Dataset, config: TrainConfig, checkpoints: Path | None, show_progress: bool
    ) -> None:
        episodes = dataset.episodes
        if len(episodes) < FEWEST_TRANSITIONS or episodes.last_steps.all():
            raise DataError(
                f"{dataset.name} has {len(episodes)} steps in {episodes.count} episodes. Training "
                f"needs at least {FEWEST_TRANSITIONS} steps, in episodes longer than one step."
            )
        self.dataset = dataset
        self.config = config
        self.limits = Limits(config, episodes)
        self.digest = episodes.digest()
        self.episode_steps = dataset.episode_steps

        device = prepare_device(config.device, config.threads)
        low, high = _action_bounds(dataset, config)
        scaling = Scaling.of(episodes, low, high)
        self.sensor_data = Transitions(episodes, scaling, device)
        self.max_changes = rate_limits_by_position(config.rate_limit, dataset)
        self.rate_limits = None
        if self.max_changes:
            self.rate_limits = RateLimits.of(self.max_changes, dataset, scaling)

        found = dataset.predictability
        self.has_hidden_state = bool(found and found.has_hidden_state)
        self.explores = not (found and found.unexplored_actions.size)
        self.history: History | None = None
        self.data = self.sensor_data
        # With no exploration the last action gives the next away, and an actor learns to copy it.
        needs_history = self.has_hidden_state and self.explores
        if config.history == "on" or (config.history == "auto" and needs_history):
            self.history = History.of(
                episodes.observation_dim, episodes.action_dim, config.history_filters
            )
            extended = self.history.appended_to(episodes, scaling)
            self.data = Transitions(extended, Scaling.of(extended, low, high), device)

        self.method_data = self.data
        if not config.scale:
            self.method_data = Transitions(self.data.episodes, self.data.scaling.unscaled(), device)

        identity = f"{self.digest} {low.tolist()} {high.tolist()} {config.gamma} {config.scale}"
        if (scaling.spread <= 1e-5 * np.abs(scaling.mean)).any():
            identity += " offsets"  # Checkpoints without this took such a signal for a constant.
        if self.history:
            identity += f" history {config.history_filters}"
        self.fitter = Fitter(config.seed, device, checkpoints, identity, show_progress, config)

    def controller(self, actors: StackedMLP, index: int = 0) -> Callable[[Floats], Floats]:
        """Return one actor as a function from raw observations to raw actions, for one episode."""
        return controller(actors, index, self.data.scaling, self.history, self.rate_limits)

    @property
    def lacks_needed_history(self) -> bool:
        """Whether the state is hidden and the policy has no history to make up for it."""
        return self.has_hidden_state and self.history is None
