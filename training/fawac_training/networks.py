"""Small networks held as stacked matrices, so that one call runs many of them."""

import copy
import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn


class StackedMLP(nn.Module):
    """Several independent multilayer perceptrons of one shape.

    Args:
        count: How many networks.
        sizes: The widths of the input, each hidden layer and the output.
        activation: Applied after each hidden layer.
    """

    def __init__(
        self, count: int, sizes: Sequence[int], activation: Callable[[Tensor], Tensor] = torch.relu_
    ) -> None:
        super().__init__()
        self.count = count
        self.activation = activation
        self.weights = nn.ParameterList()
        self.biases = nn.ParameterList()
        for inputs, outputs in pairwise(sizes):
            bound = inputs**-0.5  # As torch.nn.Linear starts.
            self.weights.append(torch.empty(count, inputs, outputs).uniform_(-bound, bound))
            self.biases.append(torch.empty(count, 1, outputs).uniform_(-bound, bound))

    def layers(self) -> list[tuple[Tensor, Tensor]]:
        """Return each layer's weight [count, in, out] and bias [count, 1, out]."""
        # Indexing a ParameterList costs as much as a small matrix product.
        return list(zip(self.weights.parameters(), self.biases.parameters(), strict=True))

    def forward(self, x: Tensor) -> Tensor:
        """Map [count, batch, in], or one [batch, in] for all, to [count, batch, out]."""
        *hidden, (weight, bias) = self.layers()
        if x.dim() == 2:
            x = x.expand(self.count, -1, -1)
        for hidden_weight, hidden_bias in hidden:
            x = self.activation(torch.baddbmm(hidden_bias, x, hidden_weight))
        if weight.shape[2] > 1:
            return torch.baddbmm(bias, x, weight).float()
        if x.dtype is torch.bfloat16:
            # Summed in float32, since advantages are small differences of large values.
            parts = (x * weight.mT.to(x.dtype)).unflatten(-1, (-1, math.gcd(x.shape[-1], 16)))
            return torch.sum(parts.sum(-2).float(), -1, keepdim=True) + bias
        # BLAS is several times slower with one output column than with one output row.
        return torch.baddbmm(bias, weight.mT, x.mT).mT

    def members(self, indices: Sequence[int]) -> "StackedMLP":
        """Return a copy that holds only these networks. An index may repeat."""
        chosen = copy.deepcopy(self)
        chosen.count = len(indices)
        for parameter in chosen.parameters():
            parameter.data = parameter.data[list(indices)]
        return chosen


@torch.no_grad()
def with_blends(networks: StackedMLP, blends: Sequence[tuple[int, int, float]]) -> StackedMLP:
    """Return a copy of `networks`, followed by interpolations of their weights.

    Args:
        networks: The networks to blend.
        blends: For each new network: two indices, and the share of the second in it.
    """
    more = networks.members([*range(networks.count), *(first for first, _, _ in blends)])
    for parameter in more.parameters():
        for place, (_, second, share) in enumerate(blends, start=networks.count):
            parameter[place].lerp_(parameter[second], share)
    return more


@torch.no_grad()
def stacked(first: StackedMLP, second: StackedMLP) -> StackedMLP:
    """Return a copy of the networks of `first`, followed by those of `second`, of one shape."""
    both = first.members([*range(first.count), *[0] * second.count])
    for parameter, more in zip(both.parameters(), second.parameters(), strict=True):
        parameter[first.count :] = more
    return both


def mlp(count: int, inputs: int, hidden: int, outputs: int) -> StackedMLP:
    """Return `count` networks with two hidden ReLU layers of width `hidden`."""
    return StackedMLP(count, [inputs, hidden, hidden, outputs])


def take(table: Tensor, rows: Tensor) -> Tensor:
    """Return `table[rows]`, at a fraction of the cost of general indexing."""
    return table.index_select(0, rows.flatten()).view(*rows.shape, *table.shape[1:])


def resample(weights: Tensor, count: int) -> Tensor:
    """Return `count` row numbers, in which each row appears in proportion to its weight.

    It is systematic resampling, and uses no random numbers.
    """
    totals = weights.double().cumsum(0)
    marks = (torch.arange(count, dtype=torch.float64) + 0.5) * (totals[-1] / count)
    return torch.searchsorted(totals, marks, out_int32=True)


@torch.no_grad()
def in_chunks(function: Callable[..., Tensor], *rows: Tensor, size: int = 4096) -> Tensor:
    """Apply a stacked function to a whole dataset in bounded memory, with no gradient.

    Args:
        function: Maps tensors [n, ...] to one of [count, n, ...].
        *rows: Its arguments, each [N, ...].
        size: The most rows in a call.

    Returns:
        [count, N, ...].
    """
    chunks = zip(*(tensor.split(size) for tensor in rows), strict=True)
    return torch.cat([function(*chunk) for chunk in chunks], dim=1)
