"""Runs a bundle's graph with onnxruntime."""

import os
from typing import Any, NamedTuple

import numpy as np

from fawac.arrays import Floats
from fawac.bundle.folder import Bundle
from fawac.errors import BundleError

INPUT = "observation"
RISK_STEPS = 10  # The graph's `risk` is the chance of any cost within this many steps.
NOVELTY_BOUND = 1.0  # The graph scales novelty so that more than this is out of distribution.


class Outputs(NamedTuple):
    """The graph's outputs, one row an observation."""

    action: Floats
    cost_value: Floats
    risk: Floats
    novelty: Floats
    recovery_action: Floats


def open_session(graph: bytes) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    # Not a folder, so a graph that keeps its weights in some other file fails to load.
    options.add_session_config_entry(
        "session.model_external_initializers_file_folder_path", os.devnull
    )
    options.enable_cpu_mem_arena = False  # An arena keeps the largest batch's memory for ever.
    options.log_severity_level = 4
    return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])


class Runtime:
    """A verified, warmed policy. It does not keep the bundle's bytes."""

    def __init__(self, bundle: Bundle) -> None:
        self.name, self.version = bundle.name, bundle.version
        self.folder, self.manifest = bundle.folder, bundle.manifest
        self._names = list(Outputs._fields)
        try:
            self._session = open_session(bundle.graph)
            for rows in (1, 3):
                self._warm(rows)
        except ImportError:
            raise
        except Exception as error:  # onnxruntime's errors share no narrower base.
            raise BundleError(
                f"The graph in {bundle.folder} does not run: {error}. Export it again."
            ) from None

    def _warm(self, rows: int) -> None:
        outputs = self(np.zeros((rows, self.manifest.observation_dim), np.float32))
        for name, output in outputs._asdict().items():
            shape = (rows, self.manifest.action_dim) if name.endswith("action") else (rows,)
            if output.shape != shape:
                raise ValueError(f"{name} has shape {output.shape}, the manifest implies {shape}")
            if not np.isfinite(output).all():
                raise ValueError(f"{name} is not finite")

    def __call__(self, observations: Floats) -> Outputs:
        return Outputs._make(self._session.run(self._names, {INPUT: observations}))

    def act(self, observation: Floats) -> Floats:
        action: Floats = self._session.run(["action"], {INPUT: observation[None]})[0][0]
        return action
