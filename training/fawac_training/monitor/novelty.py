"""Ours: how unlike the training data an observation is, cheap enough for the served graph.

A mixture of full-covariance Gaussians is fitted to the data's states. Novelty is the distance to
the nearest component, in that component's own spread, so it also sees states whose values are
each ordinary but do not fit together. The logarithm of the observation's size is one more
coordinate: values in too large a unit all lie near zero, which is often the middle of the data.
"""

import warnings

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from torch import Tensor, nn
from torch.nn import functional

from fawac_training.batches import Transitions
from fawac_training.config.monitor import NoveltyConfig
from fawac_training.networks import in_chunks

FLAGGED_SHARE = 0.005  # Of the data. It defines a novelty of 1, so it is not a setting.
SIZE_FLOOR = 1e-8  # Keeps the logarithm finite.


class Novelty(nn.Module):
    """Scores how unlike the data a state is. 1 is the edge of the data.

    Args:
        components: Gaussians in the mixture.
        size: Values in an observation.
    """

    origin: Tensor  # The raw zero, as a standardized state.
    counted: Tensor  # 1 for the values that make up the size.
    whiten: Tensor
    shift: Tensor
    offset: Tensor
    scale: Tensor

    def __init__(self, components: int, size: int) -> None:
        super().__init__()
        self.register_buffer("origin", torch.zeros(size))
        self.register_buffer("counted", torch.ones(size))
        self.register_buffer("whiten", torch.zeros(size + 1, components * (size + 1)))
        self.register_buffer("shift", torch.zeros(components * (size + 1)))
        self.register_buffer("offset", torch.zeros(components))
        self.register_buffer("scale", torch.ones(()))

    def features(self, states: Tensor) -> Tensor:
        """Return states [..., obs] with the logarithm of their squared size appended."""
        size = ((states - self.origin) * self.counted).square().sum(-1, keepdim=True)
        return torch.cat([states, torch.log(size + SIZE_FLOOR)], dim=-1)

    def forward(self, states: Tensor) -> Tensor:
        """Return the novelty [...] of standardized states [..., obs]."""
        whitened = self.features(states) @ self.whiten + self.shift
        whitened = whitened.unflatten(-1, (len(self.offset), -1))
        return torch.amin(whitened.square().sum(-1) + self.offset, dim=-1) * self.scale

    def attribution(self) -> Tensor:
        """Return the matrix that says which signals make a state novel.

        It maps a component's whitened state to how far each value is from what the rest imply.
        """
        roots = self.whiten.unflatten(1, (len(self.offset), -1))
        return functional.normalize(roots, dim=2).flatten(1).T.contiguous()

    def widen_to(self, states: Tensor) -> None:
        """Move the edge outward, if need be, until nearly all states [N, obs] lie inside it."""
        scores = in_chunks(lambda chunk: self(chunk)[None], states)[0]
        self.scale /= max(float(np.quantile(scores.numpy(), 1 - FLAGGED_SHARE)), 1.0)


def fit_novelty(data: Transitions, seed: int, settings: NoveltyConfig) -> Novelty:
    """Fit the mixture to a sample of the data's states, which `seed` decides."""
    count, size = data.states.shape
    order = np.random.default_rng(seed).permutation(count)
    fitted, checked = (
        torch.as_tensor(data.scaling.states(data.episodes.observations[rows].astype(np.float32)))
        for rows in (order[: settings.fitted_states], order[-10 * settings.fitted_states :])
    )
    components = max(
        1, min(settings.components, count // (20 * size), settings.max_weights // size**2)
    )
    novelty = Novelty(components, size)
    novelty.origin[:] = torch.as_tensor(data.scaling.states(np.zeros(size, np.float32)))
    novelty.counted[:] = novelty.origin.abs() < settings.max_offset
    sample = novelty.features(fitted).double().numpy()
    mixture = GaussianMixture(
        components, reg_covar=settings.variance_floor, max_iter=20, random_state=seed
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        mixture.fit(sample)

    roots = mixture.precisions_cholesky_
    # Twice the negative log density, up to a constant: a broad component must not hide a stray.
    offset = -2 * np.log(mixture.weights_) - 2 * np.log(np.einsum("kii->ki", roots)).sum(1)
    novelty.whiten[:] = torch.as_tensor(np.concatenate(list(roots), axis=1))
    novelty.shift[:] = torch.as_tensor(-np.einsum("ki,kij->kj", mixture.means_, roots).ravel())
    novelty.offset[:] = torch.as_tensor(offset - offset.min())
    novelty.widen_to(checked)
    return novelty
