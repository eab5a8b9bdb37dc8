"""Decides from `--fallback` what is published when the policy's action cannot be."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fawac.errors import ConfigError
from fawac.names import listed
from fawac.v1.policy_pb2 import Policy
from fawac_client.ros.publishing.commands import topic_of
from fawac_client.ros.publishing.message_types import VELOCITIES_AND_EFFORTS, is_velocity_or_effort

OTHERS = "*"  # Stands for each of the action's names that has no choice of its own.
JOINT_POSITION = re.compile(r"[^.]+\.(?:position|points\[\d+\]\.positions)\.(.+)")
CHOICES = (
    "Give --fallback NAME=NUMBER for a value that is safe, NAME=hold:SIGNAL to hold the position "
    "that SIGNAL measures, or NAME=nothing to publish nothing."
)


@dataclass(frozen=True)
class Hold:
    """The choice to hold a measured position.

    Args:
        signal: The signal that measures it. If empty, the same joint in `joint_states`.
    """

    signal: str = ""


Choice = float | Hold | None  # None is to publish nothing.


@dataclass(frozen=True)
class FallbackPlan:
    """What the fallback publishes.

    Args:
        values: A number or a `Hold` for each field. A topic with none gets no message.
        assumed_zero: The fields that are 0 only because their names are those of a velocity or an
            effort. `check_type` must confirm that before anything is published.
    """

    values: dict[str, float | Hold]
    assumed_zero: list[str]

    @property
    def numbers(self) -> dict[str, float]:
        """The values that are fixed, and not held."""
        return {name: x for name, x in self.values.items() if not isinstance(x, Hold)}

    def check_type(self, topic: str, kind: str) -> None:
        """Raise ConfigError if a 0 that was assumed on `topic` is not rest in its type `kind`."""
        assumed = [name for name in self.assumed_zero if topic_of(name) == topic]
        if unknown := [name for name in assumed if not is_velocity_or_effort(name, kind)]:
            raise ConfigError(f"In a {kind}, 0 may not be rest for {listed(unknown)}. {CHOICES}")


def held_signals(values: Mapping[str, float | Hold]) -> list[str]:
    """Return the signals that measure the positions which `values` hold."""
    return [value.signal for value in values.values() if isinstance(value, Hold)]


def parse_fallback(flags: Sequence[str]) -> dict[str, Choice]:
    """Return the choice for each name, from the `[NAME=]CHOICE` of each `--fallback`.

    Raises:
        ConfigError: A choice is unknown, or a name is given twice.
    """
    choices: dict[str, Choice] = {}
    for flag in flags:
        name, _, text = (part.strip() for part in flag.rpartition("="))
        name = name or OTHERS
        word, _, signal = text.partition(":")
        if name in choices or (signal and name == OTHERS):
            raise ConfigError(f"Bad --fallback {flag!r}. Give each name once. {CHOICES}")
        if word == "hold":
            choices[name] = Hold(signal.strip())
        elif text == "nothing":
            choices[name] = None
        elif (number := _number(text)) is not None:
            choices[name] = number
        else:
            raise ConfigError(f"Bad --fallback {flag!r}. {CHOICES}")
    return choices


def plan_fallback(
    policy: Policy, choices: Mapping[str, Choice], constants: Mapping[str, str]
) -> FallbackPlan:
    """Return the fallback of a policy.

    Args:
        policy: The policy, with the names and the range of its action.
        choices: The user's choice for each name, as from `parse_fallback`.
        constants: The text of each constant field, which the fallback may override.

    Raises:
        ConfigError: It is not known what is safe for a field, or the choices do not fit.
    """
    actions = policy.action_names[:]
    known = [*actions, *constants]
    if actions and (strays := [name for name in choices if name not in (*known, OTHERS)]):
        raise ConfigError(f"--fallback does not know {listed(strays)}. It takes {listed(known)}.")

    chosen = {name: choices[name] for name in known if name in choices}
    if OTHERS in choices:
        others = choices[OTHERS]
        for name in actions:
            # To hold a position is to have no velocity.
            if not (isinstance(others, Hold) and _may_be_velocity_or_effort(name)):
                chosen.setdefault(name, others)
    assumed_zero = [name for name in actions if name not in chosen]
    _require_zero_to_be_rest(policy, assumed_zero)

    silent = {topic_of(name) for name, choice in chosen.items() if choice is None}
    for name, text in constants.items():
        # A constant velocity would drive the machine on through the fallback.
        is_moving = _number(text) and _may_be_velocity_or_effort(name)
        if is_moving and name not in chosen and topic_of(name) not in silent:
            assumed_zero.append(name)
    chosen |= dict.fromkeys(assumed_zero, 0.0)

    # In the action's order, so that a message's joints keep theirs.
    values = {name: choice for name in known if (choice := chosen.get(name)) is not None}
    if mixed := [name for name in values if topic_of(name) in silent]:
        raise ConfigError(
            f"A message is published whole or not at all, so --fallback must be `nothing` for "
            f"{listed(mixed)} too."
        )
    for name, value in values.items():
        if value == Hold():
            values[name] = Hold(_measurement_of(name, policy.observation_names))
        elif not (isinstance(value, Hold) or math.isfinite(value)):
            raise ConfigError(f"The --fallback of {name!r} must be finite.")
    return FallbackPlan(values, assumed_zero)


def _require_zero_to_be_rest(policy: Policy, names: Sequence[str]) -> None:
    if unknown := [name for name in names if not _may_be_velocity_or_effort(name)]:
        raise ConfigError(
            f"0 may be a move for {listed(unknown)}, not known to be a velocity or an effort. "
            f"{CHOICES}"
        )
    # The nearest value in such a range keeps the machine running, and 0 may be unsafe for it.
    ranges = zip(policy.action_names, policy.action_low, policy.action_high, strict=False)
    if running := [name for name, low, high in ranges if name in names and not low <= 0 <= high]:
        raise ConfigError(f"The policy's range for {listed(running)} does not hold 0. {CHOICES}")


def _may_be_velocity_or_effort(name: str) -> bool:
    return any(is_velocity_or_effort(name, kind) for kind in VELOCITIES_AND_EFFORTS)


def _measurement_of(name: str, observed: Sequence[str]) -> str:
    """Find the observed signal that measures a joint's position.

    Only `joint_states` will do: a joint's position on another topic may be a goal.
    """
    if joint := JOINT_POSITION.fullmatch(name):
        ending = f"/joint_states.position.{joint[1]}"
        signals = [signal for signal in observed if signal.endswith(ending)]
        if len(signals) == 1:
            return signals[0]
    raise ConfigError(
        f"The names do not tell which signal measures {name!r}. Say so, as "
        f"--fallback '{name}=hold:/joint_states.position.JOINT'."
    )


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None
