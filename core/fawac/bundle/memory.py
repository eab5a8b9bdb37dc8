"""What a graph carries from one step of an episode to the next, and how to read it.

In order: the action that was applied; 1 if the step just before was seen; that step's state; the
first two again, as they were a step earlier; the change into that state, or a trace of the last one
if it had none; the evidence of an unexpected response; and each signal's part in that step's
novelty. A policy that uses the recent past has two more parts: 1 once its episode has begun, and
its history. The linear response model has the next four: a count of steps, running means, running
variances, and its own evidence. A policy with rate limits ends with one more: 1 if the action that
was applied is known.
"""

from collections.abc import Sequence

import numpy as np

from fawac.arrays import Floats
from fawac.bundle.manifest import Manifest

EVIDENCE_PART = 6
NOVELTY_PART = 7
# How many values the linear response model keeps for each signal.
LINEAR_MEANS = 4
LINEAR_TRENDS = LINEAR_MEANS - 1
LINEAR_SUMS = LINEAR_TRENDS + 2  # Of each trend's error, of the next row's, and of repeats.
MOST_SUSPECTS = 3
SUSPECTED_SHARE = 0.7  # Of the worst signal's score.
SUSPECTED_REPEATS = 0.6
ALL_TOGETHER = "the size of the whole observation"


def parts(
    observations: int,
    actions: int,
    history_size: int | None = None,
    is_rate_limited: bool = False,
    has_linear_response: bool = False,
) -> list[int]:
    """Return the length of each part of the memory, in the order given above.

    The evidence holds each signal's fast sum of errors, and then each sensor's slow sum and its
    count of repeated values.
    """
    sizes = [*[actions, 1, observations] * 2, 3 * observations + actions, observations + 1]
    if history_size:
        sizes += [1, history_size]
    if has_linear_response:
        signals = observations + actions
        sizes += [1, LINEAR_MEANS * signals, LINEAR_TRENDS * signals, LINEAR_SUMS * signals]
    return [*sizes, 1] if is_rate_limited else sizes


def blank(manifest: Manifest) -> Floats:
    """Return the memory for an episode's first step."""
    dimensions = (manifest.observation_dim, manifest.action_dim, manifest.history_size)
    sizes = parts(*dimensions, bool(manifest.rate_limits), bool(manifest.has_linear_response))
    return np.zeros(sum(sizes), np.float32)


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


def signal_names(manifest: Manifest) -> list[str]:
    """Return the name of each observed value and then of each action's, or else its position."""
    sensed = [f"observation[{at}]" for at in range(manifest.observation_dim)]
    acted = [f"action[{at}]" for at in range(manifest.action_dim)]
    return (manifest.observation_names or sensed) + (manifest.action_names or acted)


def _worst(scores: Floats) -> list[int]:
    order = np.argsort(-scores, kind="stable")
    return [int(at) for at in order if scores[at] >= SUSPECTED_SHARE * scores[order[0]]]


def unexpected_suspects(manifest: Manifest, memory: Floats) -> list[str]:
    """Return the names of the signals that did most to raise the surprise, the worst first.

    A sensor that repeats its value is named alone, since the errors of the others follow from it.
    """
    sensed = manifest.observation_dim
    signals = sensed + manifest.action_dim
    evidence = np.abs(_part(manifest, memory, EVIDENCE_PART))
    misses, slow, repeats = np.split(evidence, [signals, -sensed])
    misses[:sensed] = np.maximum(misses[:sensed], slow)
    if manifest.has_linear_response:
        stop = len(memory) - bool(manifest.rate_limits)
        linear = np.abs(memory[stop - LINEAR_SUMS * signals : stop]).reshape(LINEAR_SUMS, signals)
        misses = np.maximum(misses, linear[:-1].max(axis=0))
        repeats = np.maximum(repeats, linear[-1, :sensed])

    names = signal_names(manifest)
    return [names[at] for at in _worst(repeats if repeats.max() > SUSPECTED_REPEATS else misses)]


def novel_suspects(manifest: Manifest, memory: Floats) -> list[str]:
    """Return the names of the signals that did most to raise the novelty, the worst first."""
    names = [*signal_names(manifest)[: manifest.observation_dim], ALL_TOGETHER]
    scores = np.square(_part(manifest, memory, NOVELTY_PART), dtype=float)
    return [names[at] for at in _worst(scores)]


def describe_suspects(manifest: Manifest, suspects: Sequence[str]) -> str:
    """Return the first few suspects for a message. A user's own names are quoted."""
    own_names = {*manifest.observation_names, *manifest.action_names}
    shown = [f"{name!r:.60}" if name in own_names else name for name in suspects[:MOST_SUSPECTS]]
    more = f" and {len(suspects) - MOST_SUSPECTS} more" * (len(suspects) > MOST_SUSPECTS)
    return ", ".join(shown) + more


def unexpected_signals(manifest: Manifest, memory: Floats) -> str:
    """Name the signals that did most to raise the surprise."""
    return describe_suspects(manifest, unexpected_suspects(manifest, memory))


def out_of_distribution_signals(manifest: Manifest, memory: Floats) -> str:
    """Name the signals that did most to raise the novelty."""
    return describe_suspects(manifest, novel_suspects(manifest, memory))
