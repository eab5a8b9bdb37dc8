"""Runs a graph as compiled C in this process, for a server with `--compile`."""

import _ctypes
import ctypes
import tempfile
import weakref
from pathlib import Path

import numpy as np

from fawac.bundle import Bundle, memory
from fawac.bundle.runtime import Runtime, SingleRowRuntime
from fawac.c_export import check
from fawac.c_export.compiler import build, find_compiler
from fawac.c_export.export import c_sources, write_sources
from fawac.errors import BundleError, ConfigError
from fawac.monitor.faults import observation_fault

CHECKED_STEPS = 100


class CompiledRuntime(SingleRowRuntime):
    """Does what a `SingleRowRuntime` does, without onnxruntime's cost for each operator.

    Args:
        runtime: The loaded graph, against which the compiled one is checked.
        bundle: What that was loaded from.

    Raises:
        ConfigError: There is no compiler, or it failed.
        BundleError: The graph cannot be written as C, or answers differently then.
    """

    def __init__(self, runtime: Runtime, bundle: Bundle) -> None:
        super().__init__(runtime)
        library = _compile(bundle, has_memory=runtime.blank is not None)
        weakref.finalize(self, _ctypes.dlclose, library._handle).atexit = False

        names = ("_input", "_memory", "_outputs", "_next_memory", "_cost_values")
        buffers = [getattr(self, name, None) for name in names]
        addresses = [None if each is None else each.ctypes.data for each in buffers]
        self._binding = (ctypes.c_void_p * len(names))(*addresses)
        self._run = library.run_graph
        self._require_same_answers(SingleRowRuntime(runtime), bundle)

    def _require_same_answers(self, reference: SingleRowRuntime, bundle: Bundle) -> None:
        last_memory = None
        for observation in check.made_up_episodes(bundle)[0].observations[:CHECKED_STEPS].tolist():
            if observation_fault(observation):
                continue
            outputs = (self(observation, last_memory), reference(observation, last_memory))
            ours, theirs = (np.hstack([x for x in each if x is not None]) for each in outputs)
            if not np.allclose(ours, theirs, rtol=check.TIE, atol=check.TIE * np.abs(theirs).max()):
                raise BundleError(
                    f"Compiled, {bundle.name} answers differently. Leave out --compile."
                )
            last_memory = outputs[1].memory


def _compile(bundle: Bundle, has_memory: bool) -> ctypes.PyDLL:
    compiler = find_compiler()
    if compiler is None:
        raise ConfigError("--compile needs a C compiler. Install gcc or clang, or set $CC.")
    parts = memory.parts(bundle.manifest.observation_dim, bundle.manifest.action_dim)
    flags = [
        "-O2",
        "-shared",
        "-fPIC",
        *[f"-DATTRIBUTION_START={sum(parts[: memory.NOVELTY_PART])}"] * has_memory,
    ]
    with tempfile.TemporaryDirectory(prefix="fawac-") as scratch:
        write_sources(c_sources(bundle), Path(scratch))
        library = build(Path(scratch), [*compiler, *flags], "native.c")
        try:
            return ctypes.PyDLL(str(library))  # It keeps Python's lock: a call is so short.
        except OSError as error:
            raise ConfigError(
                f"--compile needs a $TMPDIR from which code may run: {error}"
            ) from None
