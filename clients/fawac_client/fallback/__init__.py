"""What a client does, in place of raising, when a step gets no answer from its policy."""

import logging
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fawac.arrays import Floats
from fawac.bundle import read_bundle
from fawac.bundle.runtime import ModelOutput, Runtime
from fawac.errors import ConfigError, InferenceError, InvalidRequestError
from fawac.monitor.faults import observation_fault
from fawac.monitor.settings import MonitorSettings, StepResult
from fawac.names import in_order
from fawac_client.connection import CallError
from fawac_client.decision import Decision
from fawac_client.values import Numbers, Values, by_name, flat, numbers

# It is given an array, or a dict where `act` was given a mapping.
Fallback = Callable[[Any, CallError], Decision]
Observation = Floats | Mapping[str, float]

log = logging.getLogger(__name__)


class FixedAction:
    """A fallback that gives one action, which you know to be safe. It is never feasible.

    Args:
        action: Such as braking: `action_dim` numbers, or a mapping from the policy's names to them.

    Raises:
        ConfigError: A value is not finite.
    """

    def __init__(self, action: Values) -> None:
        self._names: tuple[str, ...] = ()
        if isinstance(action, Mapping):
            named = by_name(action)
            self._names = tuple(named)
            action = list(named.values())
        self._action = np.array(flat(action), np.float32)
        if not np.isfinite(self._action).all():
            raise ConfigError("A fixed action must be finite.")

    def require_names(self, names: tuple[str, ...], policy: str) -> None:
        """Raise InvalidRequestError for a misspelled name now, not when the server first fails."""
        if self._names and names:
            in_order(dict.fromkeys(self._names, 0.0), names, f"In the FixedAction, {policy}")

    def __call__(self, observation: Observation, error: CallError) -> Decision:
        return Decision(self._action.copy(), "fixed", error=error, action_names=self._names)


class OwnAction:
    """A fallback that gives each step's `own_action`, even NaN. It is never feasible.

    With it, every call of `act` needs one.
    """

    def __init__(self) -> None:
        self._action: Numbers = []

    def offer(self, action: Numbers) -> None:
        """Keep a step's `own_action` to fall back on. Raise InvalidRequestError if it is empty."""
        if not action:
            raise InvalidRequestError("The fallback is OwnAction, so give own_action at each step.")
        self._action = action

    def __call__(self, observation: Observation, error: CallError) -> Decision:
        action = self._action
        names = tuple(action) if isinstance(action, dict) else ()
        values = np.array(list(action.values()) if isinstance(action, dict) else action, np.float32)
        return Decision(values, "own", error=error, action_names=names, is_own_action=True)


class LocalPolicy:
    """A fallback that runs a bundle in this process. It needs the `robot` extra.

    As a client's fallback it carries on the episode, with its budget, alerts and shield. It never
    uses a shield that its bundle marks as harmful.

    Args:
        bundle: The bundle's folder.

    Raises:
        BundleError: It is missing or corrupt.
        ConfigError: It has no actor.
    """

    def __init__(self, bundle: Path | str) -> None:
        self._runtime = Runtime(read_bundle(Path(bundle)))
        self.settings = MonitorSettings.of(self._runtime.manifest)
        if not self.settings.has_actor:
            raise ConfigError(
                f"{bundle} has no actor. To fall back on your own controller, use OwnAction."
            )
        monitor = self._runtime.manifest.monitor
        harm = monitor.shield_harm() if monitor else None
        self.may_shield = harm is None
        if harm:
            log.warning("The fallback %s will act without its shield: %s.", bundle, harm)

    def __call__(self, observation: Observation, error: CallError) -> Decision:
        """Answer a lone step, which has no budget, alerts or shield.

        Raises:
            InferenceError: The policy uses the recent past, which a lone step does not have.
        """
        if self._runtime.needs_memory:
            raise InferenceError(
                f"{self._runtime.name} uses the recent past, so it cannot answer a lone step. Give "
                "it to a Client as its fallback, without wrapping it."
            ) from error
        output = self.read(numbers(observation), error)
        if output is None:
            return self.blind(None, False, error)
        result = self.settings.without_episode(
            output.cost_value, output.novelty, shield=False, cost_values=output.cost_values
        )
        return self.decide(output, result, error)

    def read(
        self, observation: Numbers, error: CallError | None, memory: Floats | None = None
    ) -> ModelOutput | None:
        """Run the graph, and return its output, or None if that or the observation is unusable.

        Args:
            observation: A list, or a dict by name.
            error: Why the fallback acts, given as the cause of any error.
            memory: The last step's, within an episode.

        Raises:
            InferenceError: The observation has the wrong length.
        """
        runtime = self._runtime
        size = self._runtime.manifest.observation_dim
        if isinstance(observation, dict):
            observation = in_order(observation, runtime.manifest.names.observation, runtime.name)
        if len(observation) != size:
            raise InferenceError(
                f"{runtime.name} needs an observation of {size} numbers; got {len(observation)}."
            ) from error
        if observation_fault(observation):
            return None
        _, (output,) = runtime.run_with_memory(np.array([observation], np.float32), [memory])
        return output if output.is_finite() else None

    def decide(self, reading: ModelOutput, ruling: StepResult, error: CallError) -> Decision:
        """Return the decision for the graph's output, `reading`, and its flags, `ruling`."""
        output = reading
        result = ruling
        decision = Decision(
            np.array(output.recovery_action if result.shielded else output.action, np.float32),
            "local",
            output.cost_value,
            self.settings.kappa,
            result.feasible,
            result.out_of_distribution,
            result.shielded,
            risk=output.risk,
            novelty=output.novelty,
            surprise=output.surprise,
            policy=self._runtime.name,
            policy_version=self._runtime.version,
            error=error,
            action_names=self._runtime.manifest.names.action,
        )
        if self.settings.kappa_of:
            return decision.with_costs(self.settings.named_values(output))
        return decision

    def blind(self, guess: ModelOutput | None, shielded: bool, error: CallError) -> Decision:
        """Return a decision, never feasible, for a state that is not known.

        Args:
            guess: The output for a guess at the state. With none, the action is the one nearest to
                0.
            shielded: Whether to give the recovery action.
            error: Why the fallback acts.
        """
        manifest = self._runtime.manifest
        least = np.clip(0, manifest.action_low, manifest.action_high).tolist()
        action, recovery = (guess.action, guess.recovery_action) if guess else (least, least)
        unknown = ModelOutput(action, math.nan, math.nan, math.nan, recovery, math.nan)
        unknown = unknown._replace(cost_values=[math.nan] * len(manifest.costs))
        return self.decide(unknown, StepResult(False, False, shielded), error)
