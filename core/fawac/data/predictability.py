"""Ours: tests whether a log's observations hide part of the state, and whether its actions explore.

Both tests are regressions on a sample of the steps, scored on other steps. They need no torch, and
take about a second.
"""

from dataclasses import dataclass

import numpy as np

from fawac.arrays import Flags, Floats, Indices
from fawac.data.episodes import Episodes

PAST_ACTIONS = 8
PAST_CHANGES = 3
# The past of a longer observation would outweigh the log itself, so only its actions count.
MAX_REMEMBERED_SIGNALS = 24
SAMPLED_STEPS = 12_000
FEWEST_STEPS = 600
MAX_RANDOM_FEATURES = 400
STEPS_PER_FEATURE = 20
HELD_OUT_BLOCK = 50  # Steps. Neighboring ones are alike, so they are held out together.
HELD_OUT_SHARE = 0.25
RIDGE = 1e-4
MOVING_SHARE = 0.2  # A signal that changes in fewer of the steps is a set point or a mode.

# The state counts as hidden if the past removes this share of the error, and also this many times
# what the action does. A fit is never exact, so the past helps a little on any smooth plant.
LEAST_PAST_GAIN = 0.1
PAST_TO_ACTION_RATIO = 1.25
NEGLIGIBLE_ERROR = 0.02
# An action does not explore if what the past leaves open of it is under this share of its spread.
LEAST_EXPLORATION = 0.1
# Such an action came from a controller with a state if, without the past, what is left open of it
# passes that share and grows this many times.
MEMORY_RATIO = 2.0


@dataclass(frozen=True)
class Predictability:
    """How well a log's next observations, and its actions, follow from what came before.

    Each error is that of the change in an observed signal, as a share of a constant's error,
    averaged over the signals.

    Attributes:
        error_without_action: Given the observation alone.
        error: Given the observation and the action.
        error_with_past: Given also the last few actions and changes.
        exploration: For each action value, the standard deviation of what the observation and the
            past leave unexplained, as a share of its own. Shape [action_dim].
        unexplained_without_past: The same, for what the observation alone leaves unexplained.
    """

    error_without_action: float
    error: float
    error_with_past: float
    exploration: Floats
    unexplained_without_past: Floats

    @property
    def past_gain(self) -> float:
        """The share of the error that knowing the past removes."""
        return 1 - self.error_with_past / self.error if self.error else 0.0

    @property
    def has_hidden_state(self) -> bool:
        """Whether the past says much that the observation does not, as with dead time."""
        by_action = self.error_without_action - self.error
        by_past = self.error - self.error_with_past
        least = max(
            LEAST_PAST_GAIN * self.error, PAST_TO_ACTION_RATIO * by_action, NEGLIGIBLE_ERROR
        )
        return by_past > least

    @property
    def unexplored_actions(self) -> Indices:
        """The action values that a fixed controller set, with no noise or variety."""
        return np.flatnonzero(self.exploration < LEAST_EXPLORATION)

    @property
    def remembered_actions(self) -> Indices:
        """The unexplored action values whose controller keeps a state, as a ramp does."""
        least = np.maximum(MEMORY_RATIO * self.exploration, LEAST_EXPLORATION)
        needs_past = self.unexplained_without_past > least
        return np.flatnonzero(needs_past & (self.exploration < LEAST_EXPLORATION))


def predictability(episodes: Episodes) -> Predictability | None:
    """Run both tests, or return None if the log has too few steps, or no signal that moves."""
    rng = np.random.default_rng(0)
    rows = np.flatnonzero((episodes.step_numbers >= PAST_ACTIONS) & ~episodes.last_steps)
    if len(rows) < FEWEST_STEPS:
        return None
    rows = rng.choice(rows, min(len(rows), SAMPLED_STEPS), replace=False)
    blocks = rows // HELD_OUT_BLOCK
    is_held_out = (rng.random(blocks.max() + 1) < HELD_OUT_SHARE)[blocks]

    def change_after(steps: Indices) -> Floats:
        return np.subtract(
            episodes.observations[steps + 1], episodes.observations[steps], dtype=float
        )

    changes = change_after(rows)
    changes = _standardized(changes[:, (changes != 0).mean(axis=0) > MOVING_SHARE])
    if not changes.size or is_held_out.all() or not is_held_out.any():
        return None

    observations = _standardized(episodes.observations[rows])
    actions = _standardized(episodes.actions[rows])
    past = [episodes.actions[rows - back] for back in range(1, PAST_ACTIONS + 1)]
    if episodes.observation_dim <= MAX_REMEMBERED_SIGNALS:
        past += [change_after(rows - back) for back in range(1, PAST_CHANGES + 1)]
    past_features = _standardized(np.hstack(past))
    of_observation = _random_features(observations, rng)
    of_both = _random_features(np.hstack([observations, actions]), rng)

    def error(*features: Floats) -> float:
        errors = np.abs(_held_out_residuals(np.hstack(features), changes, is_held_out)).mean(axis=0)
        constant = np.abs(changes - np.median(changes, axis=0))[is_held_out].mean(axis=0)
        return float(np.minimum(errors / np.maximum(constant, 1e-9), 1).mean())

    def unexplained(*features: Floats) -> Floats:
        return np.asarray(
            _held_out_residuals(np.hstack(features), actions, is_held_out).std(axis=0)
        )

    varies = actions.any(axis=0)  # A constant action has a warning of its own.
    return Predictability(
        error_without_action=error(of_observation),
        error=error(of_both),
        error_with_past=error(of_both, past_features),
        exploration=np.where(varies, unexplained(of_observation, past_features), 1.0),
        unexplained_without_past=unexplained(of_observation),
    )


def _standardized(values: Floats) -> Floats:
    centered = values - values.mean(axis=0, dtype=float)
    return np.asarray(
        centered / np.maximum(centered.std(axis=0), 1e-12) * (np.ptp(values, axis=0) > 0)
    )


def _random_features(inputs: Floats, rng: np.random.Generator) -> Floats:
    """Return the inputs, a constant and random ReLUs of them, so that a linear fit can bend."""
    rows, size = inputs.shape
    count = min(MAX_RANDOM_FEATURES, rows // STEPS_PER_FEATURE)
    hidden = inputs @ rng.normal(0, size**-0.5, (size, count)) + rng.normal(0, 0.7, count)
    return np.hstack([inputs, np.ones((rows, 1)), np.maximum(hidden, 0)])


def _held_out_residuals(features: Floats, targets: Floats, is_held_out: Flags) -> Floats:
    """Fit a ridge regression to the other rows, and return its errors on the held-out ones."""
    fitted = features[~is_held_out]
    gram = fitted.T @ fitted + RIDGE * len(fitted) * np.eye(fitted.shape[1])
    weights = np.linalg.solve(gram, fitted.T @ targets[~is_held_out])
    return np.asarray(targets[is_held_out] - features[is_held_out] @ weights)
