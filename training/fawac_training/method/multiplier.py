"""FAWAC-M's multiplier: a network nu(s) in [0, nu_max] that ascends nu(s) (V_c(s) - kappa)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from fawac_training.config.networks import FitConfig
from fawac_training.fitting import Learner
from fawac_training.networks import in_chunks, mlp


class Multipliers(Learner):
    """One multiplier network for each threshold and each cost.

    Args:
        states: [N, obs].
        cost_values: V_c of those states, [K, N]; or [N] for one cost.
        thresholds: The values of kappa. The paper has one, and our search tries several.
        config: The networks' width and the batch size.
    """

    def __init__(
        self, states: Tensor, cost_values: Tensor, thresholds: Sequence[float], config: FitConfig
    ) -> None:
        super().__init__()
        self.states = states
        self.batch = config.batch
        excess = torch.stack([cost_values - threshold for threshold in thresholds])
        self._shape = excess.shape
        self.excess = excess.view(-1, len(states))
        self.net = mlp(len(self.excess), states.shape[1], config.hidden, 1)
        self.unit = self.excess.abs().mean(1, keepdim=True).clamp(min=1e-12)

    def forward(self, states: Tensor) -> Tensor:
        """Return nu(s) / nu_max of states [N, obs], as [thresholds * K, N]."""
        return torch.sigmoid(self.net(states)[..., 0])

    def losses(self) -> dict[str, Tensor]:
        """Return minus the objective, with the gradient of projected ascent."""
        rows = torch.randint(len(self.states), (self.batch,), device=self.states.device)
        logit = self.net(self.states[rows])[..., 0]
        share = torch.sigmoid(logit).detach()
        excess = self.excess[:, rows] / self.unit
        # Projected ascent: a step shrinks near the bound it heads for, never near the other. The
        # sigmoid's own gradient vanishes at both, and would pin every state to the majority's.
        room = torch.where(excess > 0, 1 - share, share)
        objective = (share * excess).mean()
        ascent = (logit * room * excess).mean()
        return {"multiplier": -(objective + ascent - ascent.detach())}

    def shares(self) -> Tensor:
        """Return nu(s) / nu_max for every transition: for each threshold, in the shape of V_c."""
        return in_chunks(self, self.states).view(self._shape)
