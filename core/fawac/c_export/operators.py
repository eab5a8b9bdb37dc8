"""Writes each ONNX operator of a policy's graph as C statements, for a batch of one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fawac.c_export.literals import c_float

BLOCK = 32  # As in kernels.c.
FEWEST_WIDE_OUTPUTS = 24  # With fewer, most of a block would be padding.

# The value of an element, given those of the inputs and the node's attributes. A comparison is
# turned so that a NaN in the first input comes through.
ELEMENTWISE = {
    "Abs": "fabsf({0})",
    "Add": "{0} + {1}",
    "Asinh": "asinhf({0})",
    "Cast": "{0} != 0.0f ? 1.0f : 0.0f",  # The graphs cast only to and from truth values.
    "Clip": "at_most(at_least({0}, {1}), {2})",
    "Div": "{0} / {1}",
    "Equal": "{0} == {1} ? 1.0f : 0.0f",
    "Exp": "expf({0})",
    "Log": "logf({0})",
    "Max": "at_least({0}, {1})",
    "Min": "at_most({0}, {1})",
    "Mul": "{0} * {1}",
    "Neg": "-{0}",
    "Pow": "powf({0}, {1})",
    "Relu": "at_least({0}, 0.0f)",
    "Shrink": "fabsf({0}) <= {lambd} ? 0.0f : {0}",
    "Sigmoid": "1.0f / (1.0f + expf(-{0}))",
    "Sign": "{0} > 0.0f ? 1.0f : {0} < 0.0f ? -1.0f : {0}",
    "Softplus": "at_least({0}, 0.0f) + log1pf(expf(-fabsf({0})))",
    "Sqrt": "sqrtf({0})",
    "Sub": "{0} - {1}",
    "Tanh": "tanhf({0})",
    "Where": "{0} != 0.0f ? {1} : {2}",
}
# The value of a reduction over the last axis, given a pointer to a row and its length.
REDUCTIONS = {
    "ReduceL2": "sqrtf(dot({0}, {0}, {1}))",
    "ReduceMax": "largest({0}, {1})",
    "ReduceMin": "smallest({0}, {1})",
    "ReduceSumSquare": "dot({0}, {0}, {1})",
}


@dataclass(frozen=True)
class Tensor:
    """A value of the graph: some floats, row by row, in an array.

    Attributes:
        array: The array's name, in braces if it is one that a node writes.
        shape: With a batch of one.
        offset: Where it begins in the array.
        constant: Its values, if they are known at export. It then has no array.
    """

    array: str
    shape: tuple[int, ...]
    offset: int = 0
    constant: NDArray[Any] | None = None

    @property
    def size(self) -> int:
        """How many floats it has."""
        return math.prod(self.shape)

    def integers(self) -> list[int]:
        """Return its values, for one that gives axes or sizes. Raise ValueError if they vary."""
        if self.constant is None:
            raise ValueError("a shape is not constant")
        return [int(each) for each in self.constant.ravel()]


class NodeWriter:
    """Writes one node's statements.

    Args:
        array: The name of the array for its output.
        attributes: The node's.
        add_constant: Adds an array of weights to the file, and returns its name.

    Attributes:
        lines: The statements.
        size: How many floats that array needs; 0 if the node's outputs are only views.
    """

    def __init__(
        self, array: str, attributes: dict[str, Any], add_constant: Callable[[NDArray[Any]], str]
    ) -> None:
        self._array = array
        self._attributes = attributes
        self._add_constant = add_constant
        self.lines: list[str] = []
        self.size = 0

    def write(self, operator: str, inputs: Sequence[Tensor]) -> list[Tensor]:
        """Return the node's outputs. Raise ValueError for what fawac's graphs never hold."""
        if operator in ELEMENTWISE:
            return [self._elementwise(operator, inputs)]
        if operator in REDUCTIONS:
            return [self._reduction(operator, *inputs)]
        if operator in ("Gemm", "MatMul"):
            return [self._product(*inputs)]
        if operator == "Concat":
            return [self.concatenation(inputs)]
        if operator == "Hardmax":
            (x,) = inputs
            output = self._output(x.shape)
            self.lines.append(f"mark_largest({self._array}, {self.pointer(x)}, {x.size});")
            return [output]
        if operator in ("Gather", "Slice", "Split"):
            return _columns(operator, *inputs)
        return [replace(inputs[0], shape=_new_shape(operator, *inputs))]

    def pointer(self, x: Tensor) -> str:
        """Return an expression for the address of a tensor's first value."""
        array = x.array if x.constant is None else self._add_constant(x.constant)
        return f"{array} + {x.offset}" if x.offset else array

    def _output(self, shape: tuple[int, ...], size: int = 0) -> Tensor:
        self.size = max(size, math.prod(shape), 1)
        return Tensor(self._array, shape)

    def _element(self, x: Tensor, shape: tuple[int, ...]) -> str:
        """Return the element of `x` that broadcasts to element `i` of this shape."""
        if x.constant is not None and x.size == 1:
            return f"({c_float(x.constant.item())})"
        if x.size in (1, math.prod(shape)):
            index = "i" if x.size > 1 else "0"
        elif x.shape[-1] == 1 and x.size * shape[-1] == math.prod(shape):
            index = f"i / {shape[-1]}"
        else:
            raise ValueError(f"{x.shape} is broadcast to {shape}")
        array = x.array if x.constant is None else self._add_constant(x.constant)
        return f"{array}[{x.offset} + {index}]" if x.offset else f"{array}[{index}]"

    def _elementwise(self, operator: str, inputs: Sequence[Tensor]) -> Tensor:
        shape = np.broadcast_shapes(*(each.shape for each in inputs))
        output = self._output(shape)
        if output.size:
            numbers = {name: c_float(value) for name, value in self._attributes.items()}
            value = ELEMENTWISE[operator].format(
                *(self._element(x, shape) for x in inputs), **numbers
            )
            self.lines.append(
                f"for (int i = 0; i < {output.size}; i++) {self._array}[i] = {value};"
            )
        return output

    def _reduction(self, operator: str, x: Tensor) -> Tensor:
        if self._attributes["axes"] != [len(x.shape) - 1]:
            raise ValueError(f"{operator} is not over the last axis")
        length = x.shape[-1]
        output = self._output(x.shape[:-1] + (1,) * self._attributes.get("keepdims", 1))
        value = REDUCTIONS[operator].format(f"{self.pointer(x)} + i * {length}", length)
        self.lines.append(f"for (int i = 0; i < {output.size}; i++) {self._array}[i] = {value};")
        return output

    def _product(self, x: Tensor, matrix: Tensor, bias: Tensor | None = None) -> Tensor:
        """Write x @ matrix + bias, with the matrix laid out for the kernel that suits its shape."""
        if matrix.constant is None or self._attributes:
            raise ValueError("a matrix is not constant, or is scaled or turned")
        rows, columns = matrix.shape
        if columns < FEWEST_WIDE_OUTPUTS:
            output = self._output((1, columns))
            weights = self._add_constant(matrix.constant.T)
            value = f"dot({self.pointer(x)}, {weights} + i * {rows}, {rows})"
            self.lines.append(f"for (int i = 0; i < {columns}; i++) {self._array}[i] = {value};")
        else:
            blocks = math.ceil(columns / BLOCK)
            output = self._output((1, columns), blocks * BLOCK)
            padded = np.pad(matrix.constant, [(0, 0), (0, blocks * BLOCK - columns)])
            weights = self._add_constant(padded.reshape(rows, blocks, BLOCK).swapaxes(0, 1))
            self.lines.append(
                f"multiply({self._array}, {self.pointer(x)}, {rows}, {weights}, {blocks});"
            )
        if bias is not None:
            term = self._element(bias, output.shape)
            self.lines.append(f"for (int i = 0; i < {columns}; i++) {self._array}[i] += {term};")
        return output

    def concatenation(self, inputs: Sequence[Tensor]) -> Tensor:
        """Write the inputs end to end."""
        output = self._output((1, sum(each.size for each in inputs)))
        start = 0
        for each in filter(lambda each: each.size, inputs):
            self.lines.append(f"copy({self._array} + {start}, {self.pointer(each)}, {each.size});")
            start += each.size
        return output


def _columns(operator: str, x: Tensor, *arguments: Tensor) -> list[Tensor]:
    """Return the views that a Split, a Slice, or a Gather of neighbours makes of a row."""
    if operator == "Gather":
        indices = arguments[0].integers()
        if indices != list(range(indices[0], indices[0] + len(indices))):
            raise ValueError("it gathers values that are not neighbours")
        return [Tensor(x.array, (1, *arguments[0].shape), x.offset + indices[0])]
    if operator == "Split":
        sizes = arguments[0].integers()
        starts = np.cumsum([0, *sizes[:-1]]).tolist()
    else:
        starts, (stop,), _ = (each.integers() for each in arguments)
        sizes = [stop - starts[0]]
    return [
        Tensor(x.array, (1, size), x.offset + at) for at, size in zip(starts, sizes, strict=True)
    ]


def _new_shape(operator: str, x: Tensor, argument: Tensor | None = None) -> tuple[int, ...]:
    numbers = tuple(argument.integers()) if argument else ()
    empty = np.empty(x.shape)
    match operator:
        case "Identity":
            return x.shape
        case "Flatten":
            return (1, x.size)
        case "Reshape":  # A 0 keeps the batch's size.
            return empty.reshape([each or 1 for each in numbers]).shape
        case "Squeeze":
            return empty.squeeze(numbers).shape
        case "Unsqueeze":
            return np.expand_dims(empty, numbers).shape
    raise ValueError(f"it has the operator {operator}")
