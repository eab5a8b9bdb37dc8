"""Checks that onnxruntime gives the same outputs for a graph as torch does for its policy."""

import numpy as np
import torch
from torch.nn import functional

from fawac.arrays import Floats
from fawac.bundle.runtime import (
    COST_VALUES,
    INPUT,
    MEMORY,
    NEXT_MEMORY,
    SURPRISE,
    Outputs,
    open_session,
)
from fawac.data.episodes import one_episode
from fawac.errors import TrainingError
from fawac_training.monitor.policy import Policy

TOLERANCE = 1e-5
HISTORY_TOLERANCE = 1e-3  # Of the range. A small change in a signal is mostly rounding error.
SURPRISE_TOLERANCE = 0.05  # It magnifies a rounding error as it does any other miss.


def require_same_episode(graph: bytes, policy: Policy, observations: Floats) -> None:
    """Check what depends on the memory, as if these observations were the policy's own episode.

    Raises:
        TrainingError: The surprise differs, or an action that depends on the past does.
    """
    if policy.response is None or len(observations) < 3:
        return
    session = open_session(graph)
    actions = []
    surprises = []
    feed: dict[str, Floats] = {}
    for row in observations:
        feed[INPUT] = row[None]
        action, surprise, feed[MEMORY] = session.run(["action", SURPRISE, NEXT_MEMORY], feed)
        actions.append(action[0])
        surprises.append(surprise[0])

    nothing = np.zeros(len(actions))
    episode = one_episode([*observations, observations[-1]], actions, nothing, nothing, False)
    expected_actions = policy(torch.as_tensor(policy.with_history(episode).observations))[0]
    last_actions = torch.as_tensor(episode.actions).roll(1, 0)
    is_first = torch.as_tensor(episode.step_numbers == 0)
    expected_actions = policy.rate_limited(expected_actions, last_actions, is_first)
    ranges = (policy.action_high - policy.action_low).numpy()
    same_actions = np.allclose(actions, expected_actions, TOLERANCE, HISTORY_TOLERANCE * ranges)

    states = torch.as_tensor(policy.sensor_scaling.states(observations))
    evidence = policy.response.evidence(states, torch.as_tensor(episode.actions))
    expected = np.abs(evidence).max(axis=1)
    same_surprise = np.allclose(surprises[2:], expected, SURPRISE_TOLERANCE, SURPRISE_TOLERANCE)
    if not (same_actions and same_surprise):
        output = "surprise" if same_actions else "action"
        raise TrainingError(
            f"onnxruntime's {output} differs from torch's. Nothing was exported. Try another seed."
        )


def require_match(graph: bytes, policy: Policy, observations: Floats) -> None:
    """Check that onnxruntime gives torch's outputs, for one row and for a batch.

    Actions must agree within 1e-5, or that share of the bounds' size if it is over 1. Other outputs
    must agree likewise, relative to their own size.

    Args:
        graph: The serialized ONNX model.
        policy: The reference.
        observations: Raw, float32 [N, obs].

    Raises:
        TrainingError: An output differs.
    """
    session = open_session(graph)
    bounds = float(torch.maximum(policy.action_low.abs(), policy.action_high.abs()).max())
    # With no memory, the graph takes each row for an episode's first, whose history is zero.
    first_steps = functional.pad(
        torch.as_tensor(observations), (0, len(policy.mean) - policy.observation_dim)
    )
    expected = dict(zip(Outputs._fields, policy(first_steps), strict=True))
    for name in ("action", "recovery_action"):
        expected[name] = policy.rate_limited(expected[name], expected[name], torch.tensor(True))
    if policy.cost_count > 1:
        expected[COST_VALUES] = policy.cost_values(first_steps)

    for rows in (slice(1), slice(None)):
        actual = session.run(list(expected), {INPUT: observations[rows]})
        for name, got in zip(expected, actual, strict=True):
            want = expected[name].numpy()
            size = bounds if name.endswith("action") else float(np.abs(want).max())
            error = float(np.abs(want[rows] - got).max()) / max(size, 1.0)
            if not error <= TOLERANCE:
                raise TrainingError(
                    f"onnxruntime's {name} differs from torch's by {error:.2g}, more than "
                    f"{TOLERANCE:g}. Nothing was exported. Try another seed, or smaller networks."
                )
