"""Runs a bundle's graph with onnxruntime."""

import math
import os
import struct
from collections.abc import Callable, Sequence
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from fawac.arrays import Floats
from fawac.bundle import memory as layout
from fawac.bundle.folder import Bundle
from fawac.bundle.memory import set_applied_action
from fawac.errors import BundleError, InferenceError

INPUT = "observation"
# Of a graph with a response model. Fed its own memory, it follows an episode.
MEMORY = "memory"
NEXT_MEMORY = "next_memory"
SURPRISE = "surprise"
COST_VALUES = "cost_values"  # Of a graph with several costs.
RISK_STEPS = 10  # The graph's `risk` is the chance of any cost within this many steps.
NOVELTY_BOUND = 1.0  # The graph scales novelty so that more than this is out of distribution.

# onnxruntime reads this as it is imported. Its telemetry uploads from the robot, and runs a thread
# for which a forked child hangs or aborts as it exits.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")


class Outputs(NamedTuple):
    """The graph's outputs for N observations. Actions are [N, action_dim], and the rest [N]."""

    action: Floats
    cost_value: Floats
    risk: Floats
    novelty: Floats
    recovery_action: Floats


class ModelOutput(NamedTuple):
    """The graph's outputs for one observation.

    Attributes:
        action: The policy's, within its bounds.
        cost_value: V_c. With several costs it is that of the one nearest to its kappa, scaled as if
            that kappa were the manifest's.
        risk: The chance of any cost within `RISK_STEPS`.
        novelty: Over 1 is out of distribution.
        recovery_action: What the shield would do.
        surprise: 0 for a graph with no response model.
        memory: For the next step's run; None for such a graph.
        cost_values: The V_c of each cost, if there are several.
    """

    action: list[float]
    cost_value: float
    risk: float
    novelty: float
    recovery_action: list[float]
    surprise: float = 0.0
    memory: Floats | None = None
    cost_values: Sequence[float] = ()

    def is_finite(self) -> bool:
        """Return whether no output is NaN or infinite."""
        action, value, risk, novelty, recovery, surprise, _, values = self
        return math.isfinite(
            sum(values, sum(action) + value + risk + novelty + sum(recovery) + surprise)
        )


def split_rows(outputs: Outputs) -> list[ModelOutput]:
    """Return a batch's outputs row by row."""
    return list(map(ModelOutput, *[output.tolist() for output in outputs]))


def open_session(graph: bytes) -> Any:
    """Return an onnxruntime session for an ONNX model, on one thread that does not spin."""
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
    """A policy's graph, loaded, checked and warmed. It does not keep the bundle's bytes.

    Args:
        bundle: The policy.

    Raises:
        BundleError: The graph does not run, or does not fit its manifest.
    """

    def __init__(self, bundle: Bundle) -> None:
        self.name = bundle.name
        self.version = bundle.version
        self.folder = bundle.folder
        self.manifest = bundle.manifest
        self.needs_memory = self.manifest.needs_memory
        self._names = list(Outputs._fields)
        self._has_several_costs = len(self.manifest.costs) > 1
        try:
            self._session = open_session(bundle.graph)
            remembers = any(each.name == NEXT_MEMORY for each in self._session.get_outputs())
            self.blank = layout.blank(self.manifest) if remembers else None
            for rows in (1, 3):
                self._warm(rows)
        except ImportError:
            raise
        except Exception as error:  # onnxruntime's errors share no narrower base.
            raise BundleError(
                f"The graph in {bundle.folder} does not run: {error}. Export it again."
            ) from None

    def _warm(self, rows: int) -> None:
        outputs = self(observations := np.zeros((rows, self.manifest.observation_dim), np.float32))
        for name, output in outputs._asdict().items():
            shape = (rows, self.manifest.action_dim) if name.endswith("action") else (rows,)
            if output.shape != shape:
                raise ValueError(f"{name} has shape {output.shape}, the manifest implies {shape}")
            if not np.isfinite(output).all():
                raise ValueError(f"{name} is not finite")
        _, (first, *_) = self.run_with_memory(observations, [None] * rows)
        if self._has_several_costs and len(first.cost_values) != len(self.manifest.costs):
            raise ValueError(f"{COST_VALUES} lacks a value for each of the manifest's costs")

    def __call__(self, observations: Floats) -> Outputs:
        return Outputs._make(self._session.run(self._names, {INPUT: observations}))

    def run_with_memory(
        self, observations: Floats, memories: Sequence[Floats | None]
    ) -> tuple[Outputs, list[ModelOutput]]:
        """Run a batch in which each row goes on from its own memory.

        Args:
            observations: [N, observation_dim], raw float32.
            memories: Each row's last `ModelOutput.memory`, or None at an episode's first step.

        Returns:
            The outputs as arrays, and row by row.
        """
        inputs = {INPUT: observations}
        names = self._names + [COST_VALUES] * self._has_several_costs
        if self.blank is not None:
            inputs[MEMORY] = np.array([self.blank if each is None else each for each in memories])
            names += [SURPRISE, NEXT_MEMORY]
        found = dict(zip(names, self._session.run(names, inputs), strict=True))

        outputs = Outputs._make(found[name] for name in self._names)
        columns = [
            *(each.tolist() for each in outputs),
            found[SURPRISE].tolist() if SURPRISE in found else repeat(0.0),
            map(np.copy, found[NEXT_MEMORY]) if NEXT_MEMORY in found else repeat(None),
            found[COST_VALUES].tolist() if COST_VALUES in found else repeat(()),
        ]
        return outputs, list(map(ModelOutput, *columns))

    def replay(self, observations: Floats, actions: Floats) -> Outputs:
        """Run the graph on a logged episode, as if it had been served with those actions applied.

        Args:
            observations: [steps, observation_dim], raw float32.
            actions: [steps, action_dim].
        """
        if not self.needs_memory:
            return self(observations)
        steps = []
        memory = None
        for observation, action in zip(observations, actions, strict=True):
            outputs, (row,) = self.run_with_memory(observation[None], [memory])
            steps.append(outputs)
            memory = row.memory
            set_applied_action(memory, action)
        return Outputs._make(map(np.concatenate, zip(*steps, strict=True)))

    def controller(self) -> Callable[[Floats], Floats]:
        """Return a function like `act` for one episode, which remembers that episode's steps."""
        self._require_actor()
        if not self.needs_memory:
            return self.act
        memory = None

        def act(observation: Floats) -> Floats:
            nonlocal memory
            outputs, (row,) = self.run_with_memory(observation[None], [memory])
            memory = row.memory
            return np.asarray(outputs.action[0])

        return act

    def act(self, observation: Floats) -> Floats:
        """Return the action [action_dim] for one observation [observation_dim].

        Raises:
            InferenceError: The policy uses the recent past, so use `controller`; or has no actor.
        """
        self._require_actor()
        if self.needs_memory:
            raise InferenceError(f"{self.name} uses the recent past. Run it with `controller()`.")
        action: Floats = self._session.run(["action"], {INPUT: observation[None]})[0][0]
        return action

    def _require_actor(self) -> None:
        if not self.manifest.has_actor:
            raise InferenceError(f"{self.name} has no actor, and only watches another controller.")


class SingleRowRuntime:
    """Runs one observation at a time, in buffers that are set aside once.

    That is quicker than `Runtime`, which makes new arrays for each call. It is not for use from
    several threads.

    Args:
        runtime: The loaded graph.
    """

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._action_dim = runtime.manifest.action_dim
        self._binding = None
        session = runtime._session
        if any(each.type != "tensor(float)" for each in session.get_outputs()):
            return

        observation_dim = runtime.manifest.observation_dim
        self._input = np.zeros(observation_dim, np.float32)
        # Several times quicker than assigning a list to the array.
        pack_into = struct.Struct(f"{observation_dim}f").pack_into
        self._write_input = partial(pack_into, self._input.data, 0)
        self._outputs = np.zeros(2 * self._action_dim + 4, np.float32)
        parts = np.split(self._outputs, np.cumsum([self._action_dim, 1, 1, 1, self._action_dim]))
        inputs = {INPUT: self._input}
        outputs = dict(zip(Outputs._fields, parts, strict=False))
        if runtime.blank is not None:
            self._memory = runtime.blank.copy()
            self._next_memory = runtime.blank.copy()
            inputs[MEMORY] = self._memory
            outputs |= {SURPRISE: parts[-1], NEXT_MEMORY: self._next_memory}
        self._cost_values = None
        if runtime._has_several_costs:
            self._cost_values = np.zeros(len(runtime.manifest.costs), np.float32)
            outputs[COST_VALUES] = self._cost_values

        self._binding = session.io_binding()
        self._run = session.run_with_iobinding
        for name, part in inputs.items():
            self._binding.bind_input(name, "cpu", 0, np.float32, (1, len(part)), part.ctypes.data)
        for name, part in outputs.items():
            shape = (1, len(part)) if name.endswith(("action", MEMORY, COST_VALUES)) else (1,)
            self._binding.bind_output(name, "cpu", 0, np.float32, shape, part.ctypes.data)

    def __call__(self, observation: Sequence[float], memory: Floats | None = None) -> ModelOutput:
        """Run the graph.

        Args:
            observation: `observation_dim` raw numbers. The caller has checked their count.
            memory: The last step's `ModelOutput.memory`, or None at an episode's first step.
        """
        if self._binding is None:
            _, (output,) = self._runtime.run_with_memory(
                np.array([observation], np.float32), [memory]
            )
            return output

        self._write_input(*observation)
        blank = self._runtime.blank
        if blank is not None:
            self._memory[:] = blank if memory is None else memory
        self._run(self._binding)

        values = self._outputs.tolist()
        size = self._action_dim
        cost_value, risk, novelty = values[size : size + 3]
        next_memory = None if blank is None else self._next_memory.copy()
        recovery = values[size + 3 : -1]
        cost_values = () if self._cost_values is None else self._cost_values.tolist()
        return ModelOutput(
            values[:size], cost_value, risk, novelty, recovery, values[-1], next_memory, cost_values
        )
