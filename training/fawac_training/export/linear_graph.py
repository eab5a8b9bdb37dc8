"""Adds the linear response model to an ONNX graph, as in `LinearResponse.surprise` for one step."""

from typing import NamedTuple

import numpy as np
import torch

from fawac.arrays import Floats
from fawac.bundle.memory import LINEAR_MEANS, LINEAR_TRENDS
from fawac_training.export.builder import GraphBuilder
from fawac_training.monitor.linear import (
    EVIDENCE_STEPS,
    MEAN_STEPS,
    SETTLING_STEPS,
    VARIANCE_STEPS,
    LinearResponse,
)


class LinearMemory(NamedTuple):
    """The names of the model's parts of the memory."""

    steps: str
    means: str
    variances: str
    evidence: str


class LinearInputs(NamedTuple):
    """The names of what the model reads.

    Attributes:
        row: This step's state, and the raw action that led to it.
        last_row: Those of the step before.
        repeats: 1 for each observed value that is just as it was.
        saw_last: 1 if the step before was seen.
        saw_both: 1 if the one before that was too.
    """

    row: tuple[str, str]
    last_row: tuple[str, str]
    repeats: str
    saw_last: str
    saw_both: str


def add_linear_response(
    graph: GraphBuilder, model: LinearResponse, inputs: LinearInputs, last: LinearMemory
) -> tuple[LinearMemory, str]:
    """Add one step of the model.

    Returns:
        Its next memory; and the size of this step's errors together, [N, 1]. The surprise is the
        largest of that and of the memory's evidence, whatever its sign.
    """
    weights = {name: graph.constant(f"linear.{name}", x) for name, x in model.named_buffers()}
    size = len(model.trend_scale) // LINEAR_TRENDS
    actions = len(model.action_mean)
    centre = np.append(np.zeros(size - actions), model.action_mean.numpy())

    def constant(name: str, value: Floats | float) -> str:
        return graph.constant(f"_linear_{name}", np.asarray(value, np.float32))

    def decayed(name: str, total: str, steps: int, term: str) -> str:
        return graph.add("Add", graph.add("Mul", total, constant(name, 1 - 1 / steps)), term)

    # The running means. Each gives a new step 1 / steps of the weight, until that is its own rate.
    one = constant("one", 1)
    steps = graph.add("Min", graph.add("Add", last.steps, inputs.saw_last), weights["longest_run"])
    spans = graph.add(
        "Min", graph.add("Max", steps, one), constant("spans", np.repeat(MEAN_STEPS, size))
    )
    rows = graph.add("Concat", *inputs.row * LINEAR_MEANS, axis=1)
    rows = graph.add("Sub", rows, constant("centres", np.tile(centre, LINEAR_MEANS)))
    moves = graph.add(
        "Mul", graph.add("Sub", rows, last.means), graph.add("Div", inputs.saw_last, spans)
    )
    means = graph.add("Add", last.means, moves)

    # The trends' errors, relative to their earlier size.
    shape = (LINEAR_MEANS * size, LINEAR_TRENDS * size)
    differences = (np.eye(*shape) - np.eye(*shape, k=-size)) * model.trend_scale.numpy()
    trends = graph.add("Asinh", graph.add("MatMul", means, constant("differences", differences)))
    trends = graph.add("Gemm", trends, weights["trend_error"], weights["trend_error_bias"])
    trends = graph.add("Mul", trends, inputs.saw_last)
    squares = graph.add("Sub", graph.add("Mul", trends, trends), inputs.saw_last)
    squares = graph.add("Mul", squares, constant("variance_rate", 0.5 / VARIANCE_STEPS))
    variances = decayed("variance_kept", last.variances, VARIANCE_STEPS, squares)
    trends = graph.add("Div", trends, graph.add("Sqrt", graph.add("Add", variances, one)))

    # The row's errors.
    bias = model.row_error_bias.numpy() - np.tile(centre, 2) @ model.row_error.double().numpy()
    both_rows = graph.add("Concat", *inputs.row, *inputs.last_row, axis=1)
    errors = graph.add("Gemm", both_rows, weights["row_error"], constant("row_bias", bias))
    errors = graph.add("Mul", graph.add("Asinh", errors), inputs.saw_both)
    alone, whitened = graph.split(errors, "linear_errors", [size, size])

    excess = graph.add("Exp", graph.add("Mul", steps, constant("settling", -1 / SETTLING_STEPS)))
    excess = graph.add("Add", graph.add("Mul", excess, weights["start_allowance"]), one)
    settling = graph.add("Pow", excess, constant("root", -0.25))

    # An action has no repeats, so any values fill its places, which have no gain.
    gain = model.gain[:-1] / EVIDENCE_STEPS
    gain = torch.cat([gain[: len(gain) - actions], torch.zeros(actions)])
    repeats = graph.add("Mul", inputs.repeats, inputs.saw_last)
    terms = graph.add("Concat", trends, alone, repeats, inputs.row[1], axis=1)
    terms = graph.add("Mul", graph.add("Mul", terms, constant("gain", gain.numpy())), settling)
    evidence = decayed("evidence_kept", last.evidence, EVIDENCE_STEPS, terms)

    together = graph.add("Mul", graph.add("ReduceL2", whitened, axes=[1]), settling)
    together = graph.add("Mul", together, constant("last_gain", model.gain[-1].numpy()))
    return LinearMemory(steps, means, variances, evidence), together
