"""Writes a policy as an ONNX graph, and reads it back.

The graph is built node by node, not traced. That keeps it to the few fused operators that
onnxruntime runs fastest, and its weights keep their names, so `calibrate` needs only the bundle.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import onnx
import torch
from onnx import numpy_helper
from torch import Tensor

from fawac.arrays import Floats
from fawac.bundle import Bundle, memory
from fawac.bundle.runtime import COST_VALUES, MEMORY, NEXT_MEMORY, SURPRISE, Outputs
from fawac.errors import BundleError
from fawac_training.batches import Scaling
from fawac_training.export.builder import GraphBuilder
from fawac_training.export.linear_graph import LinearInputs, LinearMemory, add_linear_response
from fawac_training.export.parity import require_match, require_same_episode
from fawac_training.history import History
from fawac_training.monitor.model import MonitorModel
from fawac_training.monitor.novelty import SIZE_FLOOR, Novelty
from fawac_training.monitor.policy import Policy
from fawac_training.monitor.response import SETTLED_CHANGE, ResponseModel
from fawac_training.monitor.response_networks import LOG_ERROR_BOUNDS
from fawac_training.networks import StackedMLP

HISTORY_PREFIX = "history_"  # Of the constants that standardize the history.


class _NoveltyNodes(NamedTuple):
    """The names of values on the way to `novelty` that the memory needs too."""

    squared_size: str  # [N, 1]
    whitened: str  # [N, components, obs + 1]
    distances: str  # [N, components]


class _Memory(NamedTuple):
    """The names of the parts of the `memory` input, which fawac.bundle.memory describes.

    A missed step clears `saw_last`, so that it adds no surprise, and leaves `has_begun`, so that
    the history goes on.
    """

    action: str
    saw_last: str
    last_state: str
    earlier_action: str
    saw_earlier: str
    earlier_change: str
    evidence: str
    attribution: str
    has_begun: str = ""
    history: str = ""
    knows_action: str = ""
    linear: LinearMemory | None = None


def _build(model: MonitorModel) -> bytes:
    graph = GraphBuilder()
    policy = model if isinstance(model, Policy) else None
    actions = len(model.action_low)
    shapes = {name: [actions] if name.endswith("action") else [] for name in Outputs._fields}

    if model.cost_count > 1:
        shapes[COST_VALUES] = [model.cost_count]

    state = graph.state(model.sensor_scaling)
    novelty = _add_novelty(graph, model.novelty, state)
    if policy and policy.response is None:  # As in the first release, whose graphs have no memory.
        _add_actors(graph, policy, state, _add_bounds(graph, policy, None))
        _add_values(graph, policy, state)
        return graph.serialize(policy.observation_dim, shapes)

    # Any [N, 1] value to the power of 0 gives a column of ones, as tall as the batch.
    ones = graph.add("Pow", novelty.squared_size, graph.constant("_zero", torch.tensor(0.0)))
    history_size = policy.history.size if policy and policy.history else None
    is_rate_limited = bool(policy and policy.rate_limits)
    has_linear = model.linear is not None
    parts = memory.parts(model.observation_dim, actions, history_size, is_rate_limited, has_linear)
    last = _add_memory(graph, parts, ones, is_rate_limited, has_linear)
    change = graph.add("Sub", state, last.last_state)

    inputs = state
    history_parts = []
    if policy and policy.history:
        history = _add_history(graph, policy, policy.history, last, change)
        scaling = replace(
            policy.scaling,
            mean=policy.scaling.mean[policy.observation_dim :],
            spread=policy.scaling.spread[policy.observation_dim :],
        )
        standardized = graph.state(scaling, history, prefix=HISTORY_PREFIX)
        inputs = graph.add("Concat", state, standardized, axis=1)
        history_parts = [ones, history]
    if policy:
        _add_actors(graph, policy, inputs, _add_bounds(graph, policy, last))
    else:  # The runner puts the robot's own action in their place.
        graph.add("Identity", last.action, name="action")
        graph.add("Identity", last.action, name="recovery_action")
    _add_values(graph, model, inputs)

    is_repeat = graph.add("Equal", change, "_zero")
    trace = _add_trace(graph, last, is_repeat)
    evidence, linear_parts = _add_surprise(graph, model, last, state, change, is_repeat, trace)
    attribution = _add_attribution(graph, model.novelty, novelty)
    kept = ["action", ones, state, last.action, last.saw_last, graph.add("Add", change, trace)]
    kept += [evidence, attribution]
    kept += [*history_parts, *linear_parts, *[ones] * is_rate_limited]
    graph.add("Concat", *kept, axis=1, name=NEXT_MEMORY)
    return graph.serialize(
        model.observation_dim, shapes | {SURPRISE: [], NEXT_MEMORY: [sum(parts)]}
    )


def _add_memory(
    graph: GraphBuilder, parts: list[int], ones: str, is_rate_limited: bool, has_linear: bool
) -> _Memory:
    # Its default is one row of zeros, which the ones widen to the batch.
    rows = graph.add("Mul", graph.constant(MEMORY, torch.zeros(1, sum(parts))), ones)
    names = graph.split(rows, "part", parts)
    knows_action = names.pop() if is_rate_limited else ""
    linear = None
    if has_linear:
        linear = LinearMemory(*names[-len(LinearMemory._fields) :])
        del names[-len(linear) :]
    fields: dict[str, Any] = dict(zip(_Memory._fields, names, strict=False))
    return _Memory(**fields, knows_action=knows_action, linear=linear)


def _add_history(
    graph: GraphBuilder, policy: Policy, history: History, last: _Memory, change: str
) -> str:
    """Add this step's history, as in `History.forward`. It is zero at an episode's start."""
    width = (policy.action_high - policy.action_low).clamp(min=1e-12)
    one = graph.constant("_one", torch.tensor(1.0))
    action = graph.add("Sub", last.action, graph.constant("action_low", policy.action_low))
    action = graph.add("Mul", action, graph.constant("_per_half_range", 2 / width))
    action = graph.add("Sub", action, one)
    action = graph.add("Clip", action, graph.constant("_minus_one", torch.tensor(-1.0)), one)

    step = graph.add("Mul", graph.add("Concat", change, action, axis=1), last.has_begun)
    taken_in = graph.add("MatMul", step, graph.constant("history.intake", history.intake))
    return graph.add("Gemm", last.history, graph.constant("history.carry", history.carry), taken_in)


def _add_bounds(
    graph: GraphBuilder, policy: Policy, last: _Memory | None
) -> tuple[str, str] | None:
    """Add the least and the most that any rate limits allow this step's action to be."""
    if policy.rate_limits is None or last is None:
        return None
    for name, value in policy.rate_limits.named_buffers():
        graph.constant(f"rate_limits.{name}", value)
    half_range = graph.constant("_half_range", (policy.action_high - policy.action_low) / 2)
    middle = graph.constant("_middle", (policy.action_high + policy.action_low) / 2)
    max_change = graph.add("Mul", "rate_limits.max_change", half_range)
    knows_action = graph.add("Cast", last.knows_action, to=onnx.TensorProto.BOOL)

    def bound(operator: str, at_first: str) -> str:
        first = graph.add("Add", graph.add("Mul", at_first, half_range), middle)
        return graph.add("Where", knows_action, graph.add(operator, last.action, max_change), first)

    return bound("Sub", "rate_limits.first_low"), bound("Add", "rate_limits.first_high")


def _add_actors(
    graph: GraphBuilder, policy: Policy, state: str, bounds: tuple[str, str] | None
) -> None:
    _add_action(graph, policy, state, bounds, network="actor", output="action")
    _add_action(graph, policy, state, bounds, network="recovery", output="recovery_action")


def _add_values(graph: GraphBuilder, model: MonitorModel, state: str) -> None:
    _add_cost_value(graph, model, state)
    logit = graph.column(graph.network("monitor", model.monitor, model.cost_count, state))
    graph.add("Sigmoid", logit, name="risk")


def _add_action(
    graph: GraphBuilder,
    policy: Policy,
    state: str,
    bounds: tuple[str, str] | None,
    network: str,
    output: str,
) -> None:
    """Add an actor, scale its output from [-1, 1] to the action's range, and keep it in bounds."""
    low = policy.action_low
    high = policy.action_high
    action = graph.add("Tanh", graph.network(network, getattr(policy, network), 0, state))
    action = graph.add("Mul", action, graph.constant("_half_range", (high - low) / 2))
    action = graph.add("Add", action, graph.constant("_middle", (high + low) / 2))
    if bounds:
        action = graph.add("Min", graph.add("Max", action, bounds[0]), bounds[1])
    action = graph.add("Max", action, graph.constant("action_low", low))
    graph.add("Min", action, graph.constant("action_high", high), name=output)


def _add_cost_value(graph: GraphBuilder, model: MonitorModel, state: str) -> None:
    """Add `cost_value`, and with several costs also the `cost_values` that it combines."""
    logits = [graph.network("monitor", model.monitor, k, state) for k in range(model.cost_count)]
    if len(logits) == 1:
        value = graph.add("Softplus", graph.column(logits[0]))
        graph.add("Mul", value, graph.constant("value_unit", model.value_unit), name="cost_value")
        return

    values = graph.add("Softplus", graph.add("Concat", *logits, axis=1))
    graph.add("Mul", values, graph.constant("value_unit", model.value_unit), name=COST_VALUES)
    weighted = graph.add("Mul", COST_VALUES, graph.constant("value_weights", model.value_weights))
    graph.add("ReduceMax", weighted, axes=[1], keepdims=0, name="cost_value")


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


def _add_trace(graph: GraphBuilder, last: _Memory, is_repeat: str) -> str:
    """Add 0 where a signal changed; else its last change, clipped to `SETTLED_CHANGE`."""
    least = graph.constant("_minus_settled", torch.tensor(-SETTLED_CHANGE))
    most = graph.constant("_settled", torch.tensor(SETTLED_CHANGE))
    clipped = graph.add("Clip", last.earlier_change, least, most)
    return graph.add("Where", is_repeat, clipped, "_zero")


def _add_surprise(
    graph: GraphBuilder,
    model: MonitorModel,
    last: _Memory,
    state: str,
    change: str,
    is_repeat: str,
    trace: str,
) -> tuple[str, Sequence[str]]:
    """Add `surprise`. Return the networks' new evidence, and the linear model's new memory."""
    saw_both = graph.add("Mul", last.saw_last, last.saw_earlier)
    evidence = last.evidence
    if model.response is not None:
        evidence = _add_evidence(
            graph, model.response, last, change, trace, saw_both, model.observation_dim
        )

    scores = evidence
    linear_parts: Sequence[str] = ()
    if model.linear is not None and last.linear is not None:
        rows = (state, last.action), (last.last_state, last.earlier_action)
        repeats = graph.add("Cast", is_repeat, to=onnx.TensorProto.FLOAT)
        inputs = LinearInputs(*rows, repeats, last.saw_last, saw_both)
        linear, together = add_linear_response(graph, model.linear, inputs, last.linear)
        scores = graph.add("Concat", evidence, linear.evidence, together, axis=1)
        linear_parts = linear
    graph.add("ReduceMax", graph.add("Abs", scores), axes=[1], keepdims=0, name=SURPRISE)
    return evidence, linear_parts


def _add_evidence(
    graph: GraphBuilder,
    response: ResponseModel,
    last: _Memory,
    change: str,
    trace: str,
    saw_both: str,
    observations: int,
) -> str:
    """Add the networks' evidence, as in `ResponseModel.evidence` for one step."""
    weights = {name: graph.constant(f"response.{name}", x) for name, x in response.named_buffers()}

    def layer(name: str, x: str) -> str:
        return graph.add("Gemm", x, weights[name], weights[f"{name}_bias"])

    # The networks' errors, in units of their usual errors.
    earlier_change = graph.add("Shrink", last.earlier_change, lambd=SETTLED_CHANGE)
    past = [last.earlier_action, last.action, last.last_state, earlier_change]
    inputs = graph.add("Concat", *past, change, axis=1)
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
    start = graph.constant("_start", [0])
    stop = graph.constant("_sensed", [observations])
    sensor_errors = graph.add("Slice", errors, start, stop, graph.constant("_axis_1", [1]))
    repeats = graph.add("Div", graph.add("Abs", trace), "_settled")
    terms = graph.add("Concat", errors, sensor_errors, repeats, axis=1)
    terms = graph.add("Mul", terms, weights["gain"])

    # It counts only if both of the steps before were seen.
    decayed = graph.add("Mul", last.evidence, weights["decay"])
    return graph.add("Add", decayed, graph.add("Mul", terms, saw_both))


def export_policy(policy: MonitorModel, observations: Floats) -> bytes:
    """Return a policy, or a monitor alone, as a serialized ONNX model with its scaling inside.

    Args:
        policy: What to export.
        observations: Real, raw ones, [N, obs], on which the graph is checked.

    Raises:
        TrainingError: onnxruntime's outputs differ from torch's.
    """
    graph = _build(policy)
    sample = observations[:: max(1, len(observations) // 2000)]
    require_match(graph, policy, sample.astype(np.float32))
    require_same_episode(graph, policy, observations[:20].astype(np.float32))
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
        if "history.carry" in state:
            for name in ("mean", "spread"):
                state[name] = torch.cat([state[name], state.pop(HISTORY_PREFIX + name)])
        return Policy.from_state(state | {k: torch.stack(each) for k, each in members.items()})
    except (KeyError, IndexError, RuntimeError):
        raise BundleError(
            f"The graph in {bundle.folder} was not written by fawac, or was rewritten since. "
            "Use the bundle as `fawac train` left it."
        ) from None
