"""Collects the nodes and constants of an ONNX graph."""

from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from torch import Tensor

from fawac.arrays import Floats
from fawac.bundle.runtime import INPUT, MEMORY, NEXT_MEMORY
from fawac_training.batches import Scaling
from fawac_training.networks import StackedMLP

OPSET = 17
IR_VERSION = 8


class GraphBuilder:
    """Collects ONNX nodes and constants. A method that adds one returns its output's name."""

    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: dict[str, TensorProto] = {}

    def constant(self, name: str, value: Tensor | Floats | list[int]) -> str:
        """Add a constant. `import_policy` skips those whose names begin with an underscore."""
        array = value.cpu().numpy() if isinstance(value, Tensor) else np.asarray(value)
        self.constants[name] = numpy_helper.from_array(array, name)
        return name

    def add(self, operator: str, *inputs: str, name: str = "", **attributes: Any) -> str:
        """Add a node with one output, which is numbered unless it is given a `name`."""
        name = name or f"{operator.lower()}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, list(inputs), [name], **attributes))
        return name

    def split(self, x: str, name: str, sizes: list[int]) -> list[str]:
        """Add the cutting of `x` into blocks of columns, whose names begin with `name`."""
        names = [f"{name}_{at}" for at in range(len(sizes))]
        lengths = self.constant(f"_{name}s", sizes)
        self.nodes.append(helper.make_node("Split", [x, lengths], names, axis=1))
        return names

    def state(self, scaling: Scaling, x: str = INPUT, prefix: str = "") -> str:
        """Add the standardizing of `x`, with constants whose names begin with `prefix`."""
        centred = self.add("Sub", x, self.constant(f"{prefix}mean", scaling.mean))
        return self.add("Div", centred, self.constant(f"{prefix}spread", scaling.spread))

    def network(self, name: str, network: StackedMLP, member: int, x: str) -> str:
        """Add one member of a stack of ReLU networks, applied to `x`."""
        for depth, (weight, bias) in enumerate(network.layers()):
            x = self.add(
                "Gemm",
                self.add("Relu", x) if depth else x,
                self.constant(f"{name}.weights.{depth}/{member}", weight[member]),
                self.constant(f"{name}.biases.{depth}/{member}", bias[member]),
            )
        return x

    def column(self, x: str, name: str = "") -> str:
        """Add the squeezing of `x` from [N, 1] to [N]."""
        return self.add("Squeeze", x, self.constant("_axis_1", [1]), name=name)

    def serialize(self, size: int, outputs: dict[str, list[int]]) -> bytes:
        """Check the graph, and return it as bytes.

        Args:
            size: Values in an observation.
            outputs: Each output's shape, less the first axis.
        """

        def described(name: str, shape: list[int]) -> onnx.ValueInfoProto:
            return helper.make_tensor_value_info(name, TensorProto.FLOAT, ["N", *shape])

        results = [described(name, shape) for name, shape in outputs.items()]
        constants = list(self.constants.values())
        inputs = [described(INPUT, [size])]
        if NEXT_MEMORY in outputs:  # An input with a default, so a caller may leave it out.
            inputs.append(described(MEMORY, outputs[NEXT_MEMORY]))
        graph = helper.make_graph(self.nodes, "fawac", inputs, results, constants)
        opsets = [helper.make_opsetid("", OPSET)]
        model = helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION)
        onnx.checker.check_model(model, full_check=True)
        return bytes(model.SerializeToString())
