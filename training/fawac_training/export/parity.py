"""Checks that onnxruntime gives the same outputs for a graph as torch does for its policy."""

import numpy as np
import torch

from fawac.arrays import Floats
from fawac.bundle.runtime import INPUT, MEMORY, NEXT_MEMORY, SURPRISE, Outputs, open_session
from fawac.errors import TrainingError
from fawac_training.monitor.policy import Policy

TOLERANCE = 1e-5
SURPRISE_TOLERANCE = 0.05  # It magnifies a rounding error as it does any other miss.


def require_same_surprise(graph: bytes, policy: Policy, observations: Floats) -> None:
    """Check `surprise` as if these observations were an episode of the policy's own."""
    if policy.response is None or len(observations) < 3:
        return
    session = open_session(graph)
    found = []
    feed: dict[str, Floats] = {}
    for row in observations:
        surprise, feed[MEMORY] = session.run([SURPRISE, NEXT_MEMORY], feed | {INPUT: row[None]})
        found.append(surprise[0])
    states = torch.as_tensor(policy.scaling.states(observations))
    evidence = policy.response.evidence(states, policy(torch.as_tensor(observations))[0])
    if not np.allclose(
        found[2:], np.abs(evidence).max(axis=1), SURPRISE_TOLERANCE, SURPRISE_TOLERANCE
    ):
        raise TrainingError(
            "onnxruntime's surprise differs from torch's. Nothing was exported. Try another seed."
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
    expected = [each.numpy() for each in policy(torch.as_tensor(observations))]
    for rows in (slice(1), slice(None)):
        actual = session.run(list(Outputs._fields), {INPUT: observations[rows]})
        for name, want, got in zip(Outputs._fields, expected, actual, strict=True):
            size = bounds if name.endswith("action") else float(np.abs(want).max())
            error = float(np.abs(want[rows] - got).max()) / max(size, 1.0)
            if not error <= TOLERANCE:
                raise TrainingError(
                    f"onnxruntime's {name} differs from torch's by {error:.2g}, more than "
                    f"{TOLERANCE:g}. Nothing was exported. Try another seed, or smaller networks."
                )
