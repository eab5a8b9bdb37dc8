"""Finds signals that cannot be used. They are the plant's doing, unlike a mistake in a program."""

import math
from collections.abc import Mapping, Sequence

LARGEST_SIGNAL = 1e18  # No log may hold more, and an episode's sum of them still fits the wire.
LONGEST_MESSAGE = 300
NO_ANSWER = "the policy has no finite answer for this observation"


def is_usable(value: float) -> bool:
    """Return whether a value is a number, and small enough to be in a log."""
    return abs(value) < LARGEST_SIGNAL


def observation_fault(
    values: Sequence[float] | Mapping[str, float], names: Sequence[str] = ()
) -> str | None:
    """Say which value is the first that is unusable, or return None if all are usable.

    Args:
        values: A list, or a mapping from names.
        names: Of the list's values, where they have any.
    """
    if not isinstance(values, list) and isinstance(values, Mapping):
        return next((f"{k!r:.90} is {v:g}" for k, v in values.items() if not is_usable(v)), None)
    if math.hypot(*values) < LARGEST_SIGNAL:
        return None
    for index, value in enumerate(values):
        if not is_usable(value):
            name = f" ({names[index]!r})" if index < len(names) else ""
            return f"observation[{index}]{name} is {value:g}"
    return None


def screened(reward: float | None, cost: float | None) -> tuple[float | None, float | None, str]:
    """Return the reward and the cost, each None if it is unusable; and what was wrong, or ""."""
    fault = ""
    if reward is not None and not abs(reward) < LARGEST_SIGNAL:
        fault = f"the reward is {reward:g}"
        reward = None
    if cost is not None and not 0 <= cost < LARGEST_SIGNAL:
        fault = f"the cost is {cost:g}"
        cost = None
    return reward, cost, fault


def printable(text: str) -> str:
    """Return a robot's words, cut and escaped to fit one line of a log or a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:LONGEST_MESSAGE])
