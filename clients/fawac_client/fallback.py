"""What a client does, in place of raising, when the server misses a step's deadline."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fawac.arrays import Floats
from fawac.errors import ConfigError, InferenceError
from fawac.names import in_order
from fawac_client.connection import CallError
from fawac_client.decision import Decision
from fawac_client.values import Values, by_name, flat

# It is given an array, or a dict where `act` was given a mapping.
Fallback = Callable[[Any, CallError], Decision]
Observation = Floats | Mapping[str, float]


class FixedAction:
    """An action that you know to be safe, such as braking. It never reads as feasible."""

    def __init__(self, action: Values) -> None:
        self._names: tuple[str, ...] = ()
        if isinstance(action, Mapping):
            named = by_name(action)
            self._names, action = tuple(named), list(named.values())
        self._action = np.array(flat(action), np.float32)
        if not np.isfinite(self._action).all():
            raise ConfigError("A fixed action must be finite.")

    def require_names(self, names: tuple[str, ...], policy: str) -> None:
        """So that a misspelled name shows at the first step, not when the server first fails."""
        if self._names and names:
            in_order(dict.fromkeys(self._names, 0.0), names, f"In the FixedAction, {policy}")

    def __call__(self, observation: Observation, error: CallError) -> Decision:
        return Decision(self._action.copy(), "fixed", error=error, action_names=self._names)


class LocalPolicy:
    """A bundle run in this process, without shield or alerts. Needs onnxruntime."""

    def __init__(self, bundle: Path | str) -> None:
        from fawac.bundle import read_bundle
        from fawac.bundle.runtime import Runtime

        self._runtime = Runtime(read_bundle(Path(bundle)))

    def __call__(self, observation: Observation, error: CallError) -> Decision:
        from fawac.bundle.runtime import NOVELTY_BOUND

        runtime, names = self._runtime, self._runtime.manifest.names
        if isinstance(observation, Mapping):
            listed = in_order(observation, names.observation, runtime.name)
            observation = np.array(listed, np.float32)
        size, kappa = runtime.manifest.observation_dim, np.float32(runtime.manifest.kappa)
        usable = len(observation) == size and np.isfinite(observation).all()
        outputs = runtime(observation[None]) if usable else None
        if outputs is None or not all(np.isfinite(output).all() for output in outputs):
            raise InferenceError(
                f"{runtime.name} has no finite answer: it needs {size} finite numbers, in the "
                "units of its training data."
            ) from error
        return Decision(
            outputs.action[0],
            "local",
            cost_value=float(outputs.cost_value[0]),
            kappa=float(kappa),
            feasible=bool(outputs.cost_value[0] <= kappa),
            out_of_distribution=bool(outputs.novelty[0] > NOVELTY_BOUND),
            risk=float(outputs.risk[0]),
            policy=runtime.name,
            policy_version=runtime.version,
            error=error,
            action_names=names.action,
        )
