"""Writes a policy as an ONNX graph, and reads it back.

The graph is built node by node, not traced. That keeps it to the few fused operators that
onnxruntime runs fastest, and its weights keep their names, so `calibrate` needs only the bundle.
"""

from typing import NamedTuple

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
from fawac_training.monitor.novelty import SIZE_FLOOR, Novelty
from fawac_training.monitor.policy import Policy
from fawac_training.monitor.response import ResponseModel
from fawac_training.monitor.response_networks import LOG_ERROR_BOUNDS
from fawac_training.networks import StackedMLP


class _NoveltyNodes(NamedTuple):
    """The names of values on the way to `novelty` that the memory needs too."""

    squared_size: str  # [N, 1]
    whitened: str  # [N, components, obs + 1]
    distances: str  # [N, components]


def _build(policy: Policy) -> bytes:
    graph = GraphBuilder()
    state = graph.state(policy.scaling)
    _add_action(graph, policy, state, network="actor", output="action")
    _add_action(graph, policy, state, network="recovery", output="recovery_action")
    _add_cost_value_and_risk(graph, policy, state)
    novelty = _add_novelty(graph, policy.novelty, state)

    observations = len(policy.mean)
    actions = len(policy.action_low)
    shapes = {name: [actions] if name.endswith("action") else [] for name in Outputs._fields}
    if policy.response is not None:
        attribution = _add_attribution(graph, policy.novelty, novelty)
        # Any [N, 1] value to the power of 0 gives a column of ones, as tall as the batch.
        ones = graph.add("Pow", novelty.squared_size, graph.constant("_zero", torch.tensor(0.0)))
        parts = memory.parts(observations, actions)
        kept = _add_surprise(graph, policy.response, state, ones, parts)
        graph.add("Concat", "action", ones, state, *kept, attribution, axis=1, name=NEXT_MEMORY)
        shapes |= {SURPRISE: [], NEXT_MEMORY: [sum(parts)]}
    return graph.serialize(observations, shapes)


def _add_action(graph: GraphBuilder, policy: Policy, state: str, network: str, output: str) -> None:
    """Add an actor, and scale its output from [-1, 1] to the action's bounds."""
    low = policy.action_low
    high = policy.action_high
    action = graph.add("Tanh", graph.network(network, getattr(policy, network), 0, state))
    action = graph.add("Mul", action, graph.constant("_half_range", (high - low) / 2))
    action = graph.add("Add", action, graph.constant("_middle", (high + low) / 2))
    action = graph.add("Max", action, graph.constant("action_low", low))
    graph.add("Min", action, graph.constant("action_high", high), name=output)


def _add_cost_value_and_risk(graph: GraphBuilder, policy: Policy, state: str) -> None:
    value = graph.column(graph.network("monitor", policy.monitor, 0, state))
    value = graph.add("Softplus", value)
    graph.add("Mul", value, graph.constant("value_unit", policy.value_unit), name="cost_value")

    logit = graph.column(graph.network("monitor", policy.monitor, 1, state))
    graph.add("Sigmoid", logit, name="risk")


def _add_novelty(graph: GraphBuilder, novelty: Novelty, state: str) -> _NoveltyNodes:
    """Add `novelty`, as in `Novelty.forward`."""
    origin = graph.constant("novelty.origin", novelty.origin)
    whiten = graph.constant("novelty.whiten", novelty.whiten)
    shift = graph.constant("novelty.shift", novelty.shift)
    offset = graph.constant("novelty.offset", novelty.offset)
    scale = graph.constant("novelty.scale", novelty.scale)
    shape = graph.constant("_by_component", [0, len(novelty.offset), len(novelty.origin) + 1])

    from_zero = graph.add("Sub", state, origin)
    if not novelty.counted.all():
        from_zero = graph.add("Mul", from_zero, graph.constant("novelty.counted", novelty.counted))
    size = graph.add("ReduceSumSquare", from_zero, axes=[1])
    size = graph.add("Add", size, graph.constant("_size_floor", torch.tensor(SIZE_FLOOR)))
    features = graph.add("Concat", state, graph.add("Log", size), axis=1)

    whitened = graph.add("Reshape", graph.add("Gemm", features, whiten, shift), shape)
    distances = graph.add("ReduceSumSquare", whitened, axes=[2], keepdims=0)
    distances = graph.add("Add", distances, offset)
    least = graph.add("ReduceMin", distances, axes=[1], keepdims=0)
    graph.add("Mul", least, scale, name="novelty")
    return _NoveltyNodes(size, whitened, distances)


def _add_attribution(graph: GraphBuilder, novelty: Novelty, nodes: _NoveltyNodes) -> str:
    """Add each signal's part in the distance to the nearest component, for alerts to name."""
    is_nearest = graph.add("Hardmax", graph.add("Neg", nodes.distances))
    is_nearest = graph.add("Unsqueeze", is_nearest, graph.constant("_axis_2", [2]))
    nearest_alone = graph.add("Flatten", graph.add("Mul", nodes.whitened, is_nearest))
    return graph.add("MatMul", nearest_alone, graph.constant("_blame", novelty.attribution()))


def _add_surprise(
    graph: GraphBuilder, response: ResponseModel, state: str, ones: str, parts: list[int]
) -> list[str]:
    """Add `surprise`, as in `ResponseModel.evidence` for one step.

    Returns:
        The parts of the next memory that follow the state, up to the evidence.
    """
    weights = {name: graph.constant(f"response.{name}", x) for name, x in response.named_buffers()}

    def layer(name: str, x: str) -> str:
        return graph.add("Gemm", x, weights[name], weights[f"{name}_bias"])

    # The memory's default is one row of zeros, which the ones widen to the batch.
    rows = graph.add("Mul", graph.constant(MEMORY, torch.zeros(1, sum(parts))), ones)
    names = [f"part_{at}" for at in range(len(parts))]
    graph.nodes.append(
        helper.make_node("Split", [rows, graph.constant("_parts", parts)], names, axis=1)
    )
    action, saw_last, last_state, earlier_action, saw_earlier, earlier_change, evidence, _ = names

    # The networks' errors, in units of their usual errors.
    change = graph.add("Sub", state, last_state)
    inputs = graph.add("Concat", earlier_action, action, last_state, earlier_change, change, axis=1)
    hidden = graph.add("Relu", layer("first", inputs))
    hidden = graph.add("Relu", layer("second", hidden))
    features = graph.add("Concat", hidden, inputs, axis=1)
    errors = layer("error", features)
    precision = layer("precision", features)
    least = graph.constant("_bound_1", torch.tensor(-LOG_ERROR_BOUNDS[1]))
    most = graph.constant("_bound_0", torch.tensor(-LOG_ERROR_BOUNDS[0]))
    precision = graph.add("Exp", graph.add("Clip", precision, least, most))
    errors = graph.add("Asinh", graph.add("Mul", errors, precision))

    # This step's term of each sum.
    repeats = graph.add("Sub", ones, graph.add("Abs", graph.add("Sign", change)))
    start = graph.constant("_start", [0])
    stop = graph.constant("_sensed", parts[2:3])
    sensor_errors = graph.add("Slice", errors, start, stop, graph.constant("_axis_1", [1]))
    terms = graph.add("Concat", errors, sensor_errors, repeats, axis=1)
    terms = graph.add("Mul", terms, weights["gain"])

    # It counts only if both of the steps before were seen.
    decayed = graph.add("Mul", evidence, weights["decay"])
    terms = graph.add("Mul", terms, graph.add("Mul", saw_last, saw_earlier))
    evidence = graph.add("Add", decayed, terms)
    graph.add("ReduceMax", graph.add("Abs", evidence), axes=[1], keepdims=0, name=SURPRISE)
    return [action, saw_last, change, evidence]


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
