"""Ours: how unlike the training data an observation is, cheap enough for the served graph.

A mixture of full-covariance Gaussians is fitted to the data's states. Novelty is the distance to
the nearest component, in that component's own spread, so it also sees states whose values are
each ordinary but do not fit together.
"""

import warnings

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from torch import Tensor, nn

from fawac_training.networks import in_chunks

COMPONENTS = 24
FITTED_STATES = 12_000
MOST_WEIGHTS = 40_000  # Keeps the score cheap where observations are long.
VARIANCE_FLOOR = 1e-3
FLAGGED_SHARE = 0.005


class Novelty(nn.Module):
    """Scaled so that 1 is the edge of the data."""

    whiten: Tensor
    shift: Tensor
    offset: Tensor
    scale: Tensor

    def __init__(self, components: int, size: int) -> None:
        super().__init__()
        self.register_buffer("whiten", torch.zeros(size, components * size))
        self.register_buffer("shift", torch.zeros(components * size))
        self.register_buffer("offset", torch.zeros(components))
        self.register_buffer("scale", torch.ones(()))

    def forward(self, states: Tensor) -> Tensor:
        whitened = (states @ self.whiten + self.shift).unflatten(-1, (len(self.offset), -1))
        return (whitened.square().sum(-1) + self.offset).amin(-1) * self.scale

    def widen_to(self, states: Tensor) -> None:
        """Moves the edge outward, if need be, until nearly all of these states lie inside it."""
        self.scale /= max(self.edge_of(states), 1.0)

    def edge_of(self, states: Tensor) -> float:
        scores = in_chunks(lambda chunk: self(chunk)[None], states)[0]
        return float(np.quantile(scores.cpu().numpy(), 1 - FLAGGED_SHARE))


def fit_novelty(states: Tensor, seed: int) -> Novelty:
    count, size = states.shape
    rows = np.random.default_rng(seed).permutation(count)
    sample = states[rows[:FITTED_STATES]].cpu().double().numpy()
    components = max(1, min(COMPONENTS, len(sample) // (20 * size), MOST_WEIGHTS // size**2))
    mixture = GaussianMixture(components, reg_covar=VARIANCE_FLOOR, max_iter=20, random_state=seed)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        mixture.fit(sample)

    roots = mixture.precisions_cholesky_
    # Twice the negative log density, up to a constant: a broad component must not hide a stray.
    offset = -2 * np.log(mixture.weights_) - 2 * np.log(np.einsum("kii->ki", roots)).sum(1)
    novelty = Novelty(components, size)
    novelty.whiten[:] = torch.as_tensor(np.concatenate(list(roots), axis=1))
    novelty.shift[:] = torch.as_tensor(-np.einsum("ki,kij->kj", mixture.means_, roots).ravel())
    novelty.offset[:] = torch.as_tensor(offset - offset.min())
    novelty.to(states.device)
    novelty.scale /= max(novelty.edge_of(states[rows[-10 * FITTED_STATES :]]), 1.0)
    return novelty
