"""Checks that onnxruntime gives the same outputs for a graph as torch does for its policy."""

import numpy as np
import torch
from torch.nn import functional

from fawac.arrays import Floats
from fawac.bundle.memory import set_applied_action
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
from fawac_training.monitor.model import MonitorModel
from fawac_training.monitor.policy import Policy

TOLERANCE = 1e-5
HISTORY_TOLERANCE = 1e-3  # Of the range. A small change in a signal is mostly rounding error.
SURPRISE_TOLERANCE = 0.05  # It magnifies a rounding error as it does any other miss.


def require_same_episode(graph: bytes, policy: MonitorModel, observations: Floats) -> None:
    """Check what depends on the memory, as if these observations were the policy's own episode.

    Raises:
        TrainingError: The surprise differs, or an action that depends on the past does.
    """
    if (policy.response is None and policy.linear is None) or len(observations) < 3:
        return
    session = open_session(graph)
    # With no actor, actions that sweep their bounds stand in for a robot's own.
    scaling = policy.scaling
    actions = np.linspace(
        scaling.action_low, scaling.action_high, len(observations), dtype=np.float32
    )
    surprises = []
    feed: dict[str, Floats] = {}
    for step, row in enumerate(observations):
        feed[INPUT] = row[None]
        action, surprise, feed[MEMORY] = session.run(["action", SURPRISE, NEXT_MEMORY], feed)
        if isinstance(policy, Policy):
            actions[step] = action[0]
        set_applied_action(feed[MEMORY][0], actions[step])
        surprises.append(surprise[0])

    same_actions = not isinstance(policy, Policy) or _has_actions(policy, observations, actions)
    expected = policy.surprise(observations, actions)
    same_surprise = np.allclose(surprises, expected, SURPRISE_TOLERANCE, SURPRISE_TOLERANCE)
    if not (same_actions and same_surprise):
        output = "surprise" if same_actions else "action"
        raise TrainingError(
            f"onnxruntime's {output} differs from torch's. Nothing was exported. Try another seed."
        )


def _has_actions(policy: Policy, observations: Floats, actions: Floats) -> bool:
    """Return whether these are the actions that the policy gives in torch, in one episode."""
    nothing = np.zeros(len(actions))
    episode = one_episode([*observations, observations[-1]], actions, nothing, nothing, False)
    expected = policy(torch.as_tensor(policy.with_history(episode).observations))[0]
    last_actions = torch.as_tensor(episode.actions).roll(1, 0)
    is_first = torch.as_tensor(episode.step_numbers == 0)
    expected = policy.rate_limited(expected, last_actions, is_first)
    ranges = (policy.action_high - policy.action_low).numpy()
    return np.allclose(actions, expected, TOLERANCE, HISTORY_TOLERANCE * ranges)


def require_match(graph: bytes, policy: MonitorModel, observations: Floats) -> None:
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
    bounds = float(np.abs([policy.action_low.numpy(), policy.action_high.numpy()]).max(initial=0))
    # With no memory, the graph takes each row for an episode's first, whose history is zero.
    first_steps = functional.pad(
        torch.as_tensor(observations), (0, len(policy.mean) - policy.observation_dim)
    )
    if isinstance(policy, Policy):
        expected = dict(zip(Outputs._fields, policy(first_steps), strict=True))
        for name in ("action", "recovery_action"):
            expected[name] = policy.rate_limited(expected[name], expected[name], torch.tensor(True))
    else:
        names = ("cost_value", "risk", "novelty")
        expected = dict(zip(names, policy.judge(first_steps), strict=True))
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
