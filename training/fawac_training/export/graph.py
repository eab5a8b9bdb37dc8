"""Writes a policy as ONNX, checks it against torch, and reads it back.

The graph is built node by node, not traced. That keeps it to the few fused operators that
onnxruntime runs fastest, and its weights keep their names, so `calibrate` needs only the bundle.
"""

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from torch import Tensor

from fawac.arrays import Floats
from fawac.bundle import Bundle, memory
from fawac.bundle.runtime import MEMORY, NEXT_MEMORY, SURPRISE, Outputs
from fawac.errors import BundleError
from fawac_training.batches import Scaling
from fawac_training.export.builder import GraphBuilder
from fawac_training.export.parity import require_match, require_same_surprise
from fawac_training.monitor.novelty import SIZE_FLOOR
from fawac_training.monitor.policy import Policy
from fawac_training.monitor.response import ResponseModel
from fawac_training.monitor.response_networks import LOG_ERROR_BOUNDS
from fawac_training.networks import StackedMLP


def _build(policy: Policy) -> bytes:
    graph = GraphBuilder()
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
    graph: GraphBuilder, response: ResponseModel, state: str, ones: str, parts: list[int]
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
    require_same_surprise(graph, policy, observations[:20].astype(np.float32))
    return graph


def export_critic(network: StackedMLP, member: int, unit: Tensor, scaling: Scaling) -> bytes:
    """Return an ONNX model with `cost_value` alone, for `fawac check --baseline`.

    Args:
        network: The stacked value networks.
        member: Which of them is V_c.
        unit: The cost that an output of 1 stands for.
        scaling: The one that the network was trained with.
    """
    graph = GraphBuilder()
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
