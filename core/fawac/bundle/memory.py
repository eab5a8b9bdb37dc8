"""What a graph carries from one step of an episode to the next, and how to read it.

In order: the action that was applied; 1 if the step just before was seen; that step's state; the
first two again, as they were a step earlier; the change into that state; the evidence of an
unexpected response; and each signal's part in that step's novelty. A policy that uses the recent
past has two more parts: 1 once its episode has begun, and its history. A policy with rate limits
ends with one more: 1 if the action that was applied is known.
"""

from collections.abc import Sequence

import numpy as np

from fawac.arrays import Floats
from fawac.bundle.manifest import Manifest

EVIDENCE_PART = 6
NOVELTY_PART = 7
MOST_SUSPECTS = 3
SUSPECTED_SHARE = 0.7  # Of the worst signal's score.
SUSPECTED_REPEATS = 0.6
ALL_TOGETHER = "the size of the whole observation"


def parts(
    observations: int, actions: int, history_size: int | None = None, is_rate_limited: bool = False
) -> list[int]:
    """Return the length of each part of the memory, in the order given above.

    The evidence holds each signal's fast sum of errors, and then each sensor's slow sum and its
    count of repeated values.
    """
    sizes = [*[actions, 1, observations] * 2, 3 * observations + actions, observations + 1]
    if history_size:
        sizes += [1, history_size]
    return [*sizes, 1] if is_rate_limited else sizes


def blank(manifest: Manifest) -> Floats:
    """Return the memory for an episode's first step."""
    dimensions = (manifest.observation_dim, manifest.action_dim, manifest.history_size)
    return np.zeros(sum(parts(*dimensions, bool(manifest.rate_limits))), np.float32)


def resumed(manifest: Manifest, action: Sequence[float] | Floats) -> Floats | None:
    """Return the memory for taking over in mid-episode, where only the last action is known.

    That is all that a rate limit needs. With none, or with no such action, there is no memory.
    """
    if not manifest.rate_limits or len(action) != manifest.action_dim:
        return None
    memory = blank(manifest)
    set_applied_action(memory, action)
    memory[-1] = 1
    return memory


def set_applied_action(memory: Floats | None, action: Sequence[float] | Floats) -> None:
    """Write the action that was applied into a memory, if there is one."""
    if memory is not None:
        memory[: len(action)] = action


def _part(manifest: Manifest, memory: Floats, index: int) -> Floats:
    sizes = parts(manifest.observation_dim, manifest.action_dim)
    start = sum(sizes[:index])
    return memory[start : start + sizes[index]]


def _labels(role: str, names: list[str], count: int) -> list[str]:
    return [f"{name!r:.60}" for name in names] or [f"{role}[{at}]" for at in range(count)]


def _worst(labels: list[str], scores: Floats) -> str:
    order = np.argsort(-scores, kind="stable")
    named = [labels[at] for at in order if scores[at] >= SUSPECTED_SHARE * scores[order[0]]]
    more = f" and {len(named) - MOST_SUSPECTS} more" * (len(named) > MOST_SUSPECTS)
    return ", ".join(named[:MOST_SUSPECTS]) + more


def unexpected_signals(manifest: Manifest, memory: Floats) -> str:
    """Name the signals that did most to raise the surprise.

    A sensor that repeats its value is named alone, since the errors of the others follow from it.
    """
    sensed = manifest.observation_dim
    acted = manifest.action_dim
    labels = _labels("observation", manifest.observation_names, sensed)
    labels += _labels("action", manifest.action_names, acted)
    evidence = np.abs(_part(manifest, memory, EVIDENCE_PART))
    misses, slow, repeats = np.split(evidence, [sensed + acted, -sensed])
    misses[:sensed] = np.maximum(misses[:sensed], slow)
    return _worst(labels, repeats if repeats.max() > SUSPECTED_REPEATS else misses)


def out_of_distribution_signals(manifest: Manifest, memory: Floats) -> str:
    """Name the signals that did most to raise the novelty."""
    labels = _labels("observation", manifest.observation_names, manifest.observation_dim)
    return _worst(
        [*labels, ALL_TOGETHER], np.square(_part(manifest, memory, NOVELTY_PART), dtype=float)
    )
