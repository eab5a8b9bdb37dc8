"""Compiles a bundle's graph into C functions, so that a step runs only those that it needs."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import helper, numpy_helper

from fawac.bundle import Bundle, memory
from fawac.bundle.runtime import COST_VALUES, INPUT, MEMORY, NEXT_MEMORY, SURPRISE
from fawac.c_export.literals import c_floats
from fawac.c_export.operators import NodeWriter, Tensor
from fawac.errors import BundleError

EVERY_STEP = "values"  # The function whose results the others may use.


class _Node(NamedTuple):
    """A node that has been written.

    Attributes:
        inputs: The arrays that it reads.
        lines: Its statements, with those and its own in braces.
        size: Of its own array.
    """

    inputs: list[str]
    lines: list[str]
    size: int


class CompiledGraph:
    """A graph as the parts of a C file.

    Its function `values` computes all that every step needs. `action`, `recovery_action`, `risk`
    and `attribution` each compute that one output, and may be called after it.

    Args:
        bundle: The policy or the monitor.

    Attributes:
        constants: The initializer of each array of weights, by its name.
        kept: The size of each array that `values` leaves for the other functions.
        functions: The lines of each function's body.
        memory_size: 0 for a graph with no memory.
        widest_input: Of any matrix.

    Raises:
        BundleError: The graph has something that fawac never writes.
    """

    def __init__(self, bundle: Bundle) -> None:
        self.constants: dict[str, str] = {}
        self._constant_names: dict[bytes, str] = {}
        self._nodes: dict[str, _Node] = {}  # By its array, in order.
        self._memory_parts: list[Tensor] = []
        try:
            self._tensors = self._read(onnx.load_model_from_string(bundle.graph).graph, bundle)
            targets = self._targets(bundle.manifest.has_actor)
        except (ValueError, KeyError, TypeError, IndexError) as error:
            raise BundleError(
                f"The graph in {bundle.folder} cannot be written as C: {error}. Use a bundle as "
                "`fawac train` or `fawac monitor fit` left it."
            ) from None

        always = self._needed(targets[EVERY_STEP].values())
        nodes_of = {
            name: self._needed(each.values(), always if name != EVERY_STEP else ())
            for name, each in targets.items()
        }
        read_later = {
            array
            for name, nodes in nodes_of.items()
            if name != EVERY_STEP
            for array in [*(x.array for x in targets[name].values()), *self._inputs(nodes)]
        }
        self.kept = {x.strip("{}"): self._nodes[x].size for x in always if x in read_later}
        self.functions = {name: self._body(nodes_of[name], targets[name]) for name in targets}

        # Of an output that no function computes, the weights are left out.
        text = "".join(line for lines in self.functions.values() for line in lines)
        self.constants = {name: each for name, each in self.constants.items() if name in text}

    def _read(self, graph: Any, bundle: Bundle) -> dict[str, Tensor]:
        """Write every node, and return every tensor by its name."""
        tensors = {}
        for each in graph.initializer:
            values = numpy_helper.to_array(each)
            tensors[each.name] = Tensor("", values.shape, constant=values)
        self.memory_size = tensors[MEMORY].size if MEMORY in tensors else 0
        self.widest_input = max([1, *(x.shape[0] for x in tensors.values() if len(x.shape) == 2)])
        tensors[INPUT] = Tensor("g->observation", (1, bundle.manifest.observation_dim))
        tensors[MEMORY] = Tensor("g->memory", (1, self.memory_size))

        for number, node in enumerate(graph.node):
            inputs = [tensors[name] for name in node.input]
            if node.output[0] == NEXT_MEMORY:
                self._memory_parts = inputs
                continue
            array = f"{{{node.op_type.lower()}_{number}}}"
            attributes = {each.name: helper.get_attribute_value(each) for each in node.attribute}
            writer = NodeWriter(array, attributes, self._add_constant)
            tensors.update(zip(node.output, writer.write(node.op_type, inputs), strict=True))
            if writer.size:
                self._nodes[array] = _Node([x.array for x in inputs], writer.lines, writer.size)
        return tensors

    def _add_constant(self, values: NDArray[Any]) -> str:
        flat = np.ascontiguousarray(values, np.float32).ravel()
        if (key := flat.tobytes()) not in self._constant_names:
            self._constant_names[key] = f"weights_{len(self.constants):03}"
            self.constants[self._constant_names[key]] = c_floats(flat.tolist())
        return self._constant_names[key]

    def _targets(self, has_actor: bool) -> dict[str, dict[str, Tensor]]:
        """Return, for each function, the tensors that it computes by where they go."""
        tensors = self._tensors
        values = {
            "&g->cost_value": tensors["cost_value"],
            "g->cost_values": tensors.get(COST_VALUES, tensors["cost_value"]),
            "&g->novelty": tensors["novelty"],
        }
        targets = {EVERY_STEP: values, "risk": {"out": tensors["risk"]}}
        if has_actor:
            targets |= {name: {"out": tensors[name]} for name in ("action", "recovery_action")}
        if not self._memory_parts:
            return targets

        # The step itself writes the action into the memory. The attribution only explains alerts.
        values["&g->surprise"] = tensors[SURPRISE]
        start = 0
        for index, part in enumerate(self._memory_parts):
            if index == memory.NOVELTY_PART:
                targets["attribution"] = {"out": part}
            elif index and part.size:
                values[f"g->next_memory + {start}"] = part
            start += part.size
        return targets

    def _inputs(self, arrays: Iterable[str]) -> list[str]:
        return [each for array in arrays for each in self._nodes[array].inputs]

    def _needed(self, results: Iterable[Tensor], known: Sequence[str] = ()) -> list[str]:
        """Return the arrays to compute for these results, in order, apart from the `known`."""
        wanted = {each.array for each in results}
        for array, node in reversed(self._nodes.items()):
            if array in wanted and array not in known:
                wanted.update(node.inputs)
        return [array for array in self._nodes if array in wanted and array not in known]

    def _body(self, arrays: list[str], results: dict[str, Tensor]) -> list[str]:
        lines = []
        for array in arrays:
            node = self._nodes[array]
            if node.lines and array.strip("{}") not in self.kept:
                lines.append(f"float {array}[{node.size}];")
            lines += node.lines
        writer = NodeWriter("", {}, self._add_constant)
        lines += [f"copy({to}, {writer.pointer(x)}, {x.size});" for to, x in results.items()]

        names = {array.strip("{}"): array.strip("{}") for array in self._nodes}
        return [line.format_map(names | {x: f"g->{x}" for x in self.kept}) for line in lines]
