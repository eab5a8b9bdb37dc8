"""What a client does, in place of raising, when the server misses a step's deadline."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fawac.arrays import Floats
from fawac.errors import ConfigError, InferenceError
from fawac_client.connection import CallError
from fawac_client.decision import Decision

Fallback = Callable[[Floats, CallError], Decision]


class FixedAction:
    """An action that you know to be safe, such as braking. It never reads as feasible."""

    def __init__(self, action: ArrayLike) -> None:
        self._action = np.array(action, np.float32).ravel()
        if not np.isfinite(self._action).all():
            raise ConfigError("A fixed action must be finite.")

    def __call__(self, observation: Floats, error: CallError) -> Decision:
        return Decision(self._action.copy(), "fixed", error=error)


class LocalPolicy:
    """A bundle run in this process, without shield or alerts. Needs onnxruntime."""

    def __init__(self, bundle: Path | str) -> None:
        from fawac.bundle import read_bundle
        from fawac.runtime import Runtime

        self._runtime = Runtime(read_bundle(Path(bundle)))

    def __call__(self, observation: Floats, error: CallError) -> Decision:
        from fawac.runtime import NOVELTY_BOUND

        runtime = self._runtime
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
        )
