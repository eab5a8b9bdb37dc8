"""Writes a policy as ONNX, checks it against torch, and reads it back.

The graph is built node by node, not traced. That keeps it to the few fused operators that
onnxruntime runs fastest, and its weights keep their names, so `calibrate` needs only the bundle.
"""

from typing import Any

import numpy as np
import onnx
import torch
from onnx import TensorProto, helper, numpy_helper
from torch import Tensor

from fawac.arrays import Floats
from fawac.bundle import Bundle, memory
from fawac.bundle.runtime import INPUT, MEMORY, NEXT_MEMORY, SURPRISE, Outputs, open_session
from fawac.errors import BundleError, TrainingError
from fawac_training.batches import Scaling
from fawac_training.monitor.novelty import SIZE_FLOOR
from fawac_training.monitor.policy import Policy
from fawac_training.monitor.response import LOG_ERROR_BOUNDS, ResponseModel
from fawac_training.networks import StackedMLP

OPSET = 17
IR_VERSION = 8
TOLERANCE = 1e-5
SURPRISE_TOLERANCE = 0.05  # It magnifies a rounding error as it does any other miss.


class _Graph:
    """Collects ONNX nodes and constants. A method that adds one returns its output's name."""

    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: dict[str, TensorProto] = {}

    def constant(self, name: str, value: Tensor | Floats | list[int]) -> str:
        array = value.cpu().numpy() if isinstance(value, Tensor) else np.asarray(value)
        self.constants[name] = numpy_helper.from_array(array, name)
        return name

    def add(self, operator: str, *inputs: str, name: str = "", **attributes: Any) -> str:
        name = name or f"{operator.lower()}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, list(inputs), [name], **attributes))
        return name

    def state(self, scaling: Scaling) -> str:
        centred = self.add("Sub", INPUT, self.constant("mean", scaling.mean))
        return self.add("Div", centred, self.constant("spread", scaling.spread))

    def network(self, name: str, network: StackedMLP, member: int, x: str) -> str:
        for depth, (weight, bias) in enumerate(network.layers()):
            x = self.add(
                "Gemm",
                self.add("Relu", x) if depth else x,
                self.constant(f"{name}.weights.{depth}/{member}", weight[member]),
                self.constant(f"{name}.biases.{depth}/{member}", bias[member]),
            )
        return x

    def column(self, x: str, name: str = "") -> str:
        return self.add("Squeeze", x, self.constant("_axis_1", [1]), name=name)

    def serialize(self, size: int, outputs: dict[str, list[int]]) -> bytes:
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


def _build(policy: Policy) -> bytes:
    graph = _Graph()
    size = len(policy.mean)
    low = policy.action_low
    high = policy.action_high
    state = graph.state(policy.scaling)

    for output, name in (("action", "actor"), ("recovery_action", "recovery")):
        unit = graph.add("Tanh", graph.network(name, getattr(policy, name), 0, state))
        x = graph.add("Mul", unit, graph.constant("_half_range", (high - low) / 2))
        x = graph.add("Add", x, graph.constant("_middle", (high + low) / 2))
        x = graph.add("Max", x, graph.constant("action_low", low))
        graph.add("Min", x, graph.constant("action_high", high), name=output)

    # V_c and the risk.
    value = graph.add("Softplus", graph.column(graph.network("monitor", policy.monitor, 0, state)))
    graph.add("Mul", value, graph.constant("value_unit", policy.value_unit), name="cost_value")
    risk = graph.column(graph.network("monitor", policy.monitor, 1, state))
    graph.add("Sigmoid", risk, name="risk")

    # As in `Novelty.forward`.
    origin, whiten, shift, offset, scale = (
        graph.constant(f"novelty.{name}", getattr(policy.novelty, name))
        for name in ("origin", "whiten", "shift", "offset", "scale")
    )
    shape = graph.constant("_by_component", [0, len(policy.novelty.offset), size + 1])
    x = graph.add("Sub", state, origin)
    if not policy.novelty.counted.all():
        x = graph.add("Mul", x, graph.constant("novelty.counted", policy.novelty.counted))
    x = graph.add("ReduceSumSquare", x, axes=[1])
    column = graph.add("Add", x, graph.constant("_size_floor", torch.tensor(SIZE_FLOOR)))
    x = graph.add("Concat", state, graph.add("Log", column), axis=1)
    whitened = graph.add("Reshape", graph.add("Gemm", x, whiten, shift), shape)
    far = graph.add("Add", graph.add("ReduceSumSquare", whitened, axes=[2], keepdims=0), offset)
    graph.add("Mul", graph.add("ReduceMin", far, axes=[1], keepdims=0), scale, name="novelty")

    shapes = {name: [len(low)] if name.endswith("action") else [] for name in Outputs._fields}
    if policy.response is not None:
        # What the nearest component says of each signal goes into the memory, for alerts to name.
        nearest = graph.add("Hardmax", graph.add("Neg", far))
        x = graph.add("Unsqueeze", nearest, graph.constant("_axis_2", [2]))
        x = graph.add("Flatten", graph.add("Mul", whitened, x))
        attribution = graph.add("MatMul", x, graph.constant("_blame", policy.novelty.attribution()))
        ones = graph.add("Pow", column, graph.constant("_zero", torch.tensor(0.0)))
        parts = memory.parts(size, len(low))
        kept = _respond(graph, policy.response, state, ones, parts)
        graph.add("Concat", "action", ones, state, *kept, attribution, axis=1, name=NEXT_MEMORY)
        shapes |= {SURPRISE: [], NEXT_MEMORY: [sum(parts)]}
    return graph.serialize(size, shapes)


def _respond(
    graph: _Graph, response: ResponseModel, state: str, ones: str, parts: list[int]
) -> list[str]:
    """Add `surprise`. Return what the memory keeps of the last step, and the evidence."""
    own = {name: graph.constant(f"response.{name}", x) for name, x in response.named_buffers()}
    rows = graph.add("Mul", graph.constant(MEMORY, torch.zeros(1, sum(parts))), ones)
    names = [f"part_{at}" for at in range(len(parts))]
    action, follows, before, earlier_action, followed, earlier_change, evidence, _ = names
    graph.nodes.append(
        helper.make_node("Split", [rows, graph.constant("_parts", parts)], names, axis=1)
    )

    # As in `ResponseModel.evidence`, for one step.
    change = graph.add("Sub", state, before)
    x = hidden = graph.add("Concat", earlier_action, action, before, earlier_change, change, axis=1)
    for layer in ("first", "second"):
        hidden = graph.add("Relu", graph.add("Gemm", hidden, own[layer], own[f"{layer}_bias"]))
    x = graph.add("Concat", hidden, x, axis=1)
    error, precision = (
        graph.add("Gemm", x, own[k], own[f"{k}_bias"]) for k in ("error", "precision")
    )
    bounds = [graph.constant(f"_bound_{at}", torch.tensor(-LOG_ERROR_BOUNDS[at])) for at in (1, 0)]
    precision = graph.add("Exp", graph.add("Clip", precision, *bounds))
    miss = graph.add("Asinh", graph.add("Mul", error, precision))

    repeats = graph.add("Sub", ones, graph.add("Abs", graph.add("Sign", change)))
    bounds = [graph.constant(*each) for each in (("_start", [0]), ("_sensed", parts[2:3]))]
    sensed = graph.add("Slice", miss, *bounds, graph.constant("_axis_1", [1]))
    x = graph.add("Mul", graph.add("Concat", miss, sensed, repeats, axis=1), own["gain"])
    kept = graph.add("Mul", evidence, own["decay"])
    evidence = graph.add("Add", kept, graph.add("Mul", x, graph.add("Mul", follows, followed)))
    graph.add("ReduceMax", graph.add("Abs", evidence), axes=[1], keepdims=0, name=SURPRISE)
    return [action, follows, change, evidence]


def _require_same_surprise(graph: bytes, policy: Policy, observations: Floats) -> None:
    """Check `surprise` as if these observations were an episode of the policy's own."""
    if policy.response is None or len(observations) < 3:
        return
    session = open_session(graph)
    found = []
    feed: dict[str, Floats] = {}
    for row in observations:
        surprise, feed[MEMORY] = session.run([SURPRISE, NEXT_MEMORY], feed | {INPUT: row[None]})
        found.append(surprise[0])
    states = torch.as_tensor(policy.scaling.states(observations))
    evidence = policy.response.evidence(states, policy(torch.as_tensor(observations))[0])
    if not np.allclose(
        found[2:], np.abs(evidence).max(axis=1), SURPRISE_TOLERANCE, SURPRISE_TOLERANCE
    ):
        raise TrainingError(
            "onnxruntime's surprise differs from torch's. Nothing was exported. Try another seed."
        )


def require_match(graph: bytes, policy: Policy, observations: Floats) -> None:
    """Check that onnxruntime gives torch's outputs, for one row and for a batch.

    Actions must agree within 1e-5, or that share of the bounds' size if it is over 1. Other outputs
    must agree likewise, relative to their own size.

    Args:
        graph: The serialized ONNX model.
        policy: The reference.
        observations: Raw, float32 [N, obs].

    Raises:
        TrainingError: An output differs.
    """
    session = open_session(graph)
    bounds = float(torch.maximum(policy.action_low.abs(), policy.action_high.abs()).max())
    expected = [each.numpy() for each in policy(torch.as_tensor(observations))]
    for rows in (slice(1), slice(None)):
        actual = session.run(list(Outputs._fields), {INPUT: observations[rows]})
        for name, want, got in zip(Outputs._fields, expected, actual, strict=True):
            size = bounds if name.endswith("action") else float(np.abs(want).max())
            error = float(np.abs(want[rows] - got).max()) / max(size, 1.0)
            if not error <= TOLERANCE:
                raise TrainingError(
                    f"onnxruntime's {name} differs from torch's by {error:.2g}, more than "
                    f"{TOLERANCE:g}. Nothing was exported. Try another seed, or smaller networks."
                )


def export_policy(policy: Policy, observations: Floats) -> bytes:
    """Return a policy as a serialized ONNX model, with its scaling and bounds inside.

    Args:
        policy: What to export.
        observations: Real, raw ones, [N, obs], on which the graph is checked.

    Raises:
        TrainingError: onnxruntime's outputs differ from torch's.
    """
    graph = _build(policy)
    sample = observations[:: max(1, len(observations) // 2000)]
    require_match(graph, policy, sample.astype(np.float32))
    _require_same_surprise(graph, policy, observations[:20].astype(np.float32))
    return graph


def export_critic(network: StackedMLP, member: int, unit: Tensor, scaling: Scaling) -> bytes:
    """Return an ONNX model with `cost_value` alone, for `fawac check --baseline`.

    Args:
        network: The stacked value networks.
        member: Which of them is V_c.
        unit: The cost that an output of 1 stands for.
        scaling: The one that the network was trained with.
    """
    graph = _Graph()
    value = graph.column(graph.network("critic", network, member, graph.state(scaling)))
    graph.add("Mul", value, graph.constant("value_unit", unit), name="cost_value")
    return graph.serialize(len(scaling.mean), {"cost_value": []})


def import_policy(bundle: Bundle) -> Policy:
    """Read a bundle's graph back into torch.

    Raises:
        BundleError: The graph is not as `export_policy` wrote it.
    """
    members: dict[str, list[Tensor]] = {}
    state: dict[str, Tensor] = {}
    for constant in onnx.load_model_from_string(bundle.graph).graph.initializer:
        name, stacked, _ = constant.name.partition("/")
        tensor = torch.tensor(numpy_helper.to_array(constant))
        if stacked:
            members.setdefault(name, []).append(tensor)
        elif not name.startswith("_") and name != MEMORY:
            state[name] = tensor
    try:
        return Policy.from_state(state | {k: torch.stack(each) for k, each in members.items()})
    except (KeyError, IndexError, RuntimeError):
        raise BundleError(
            f"The graph in {bundle.folder} was not written by fawac, or was rewritten since. "
            "Use the bundle as `fawac train` left it."
        ) from None
