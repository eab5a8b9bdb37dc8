"""Ours: each logged action's advantage under its own episode's behavior policy.

The paper's advantages are those of the policy being improved. One critic for a whole log mixes all
its controllers, and credits an action with the returns of whichever tends to take it. These values
see the episode's code, and the advantage sums their temporal differences over the next few steps.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from fawac_training.config.networks import FitConfig
from fawac_training.fitting import Learner
from fawac_training.networks import StackedMLP, in_chunks, take
from fawac_training.search.behavior.policy import LatentBehaviorPolicy


class BehaviorValues(Learner):
    """V and V_c, by regression on whole returns. Row 0 is for reward, and the rest for K costs.

    Args:
        behavior: Gives the data, each episode's code and the settings.
        episode_steps: The length of an episode that does not end early.
        gamma: The run's discount, which `settings.horizon_divisor` shortens.
        config: The networks' width and the batch size.
    """

    def __init__(
        self, behavior: LatentBehaviorPolicy, episode_steps: int, gamma: float, config: FitConfig
    ) -> None:
        super().__init__()
        self.settings = behavior.settings
        self.data = behavior.data
        self.batch = config.batch
        self.codes = behavior.codes
        self.episode_of_row = behavior.episode_of_row
        self.gamma = gamma**self.settings.horizon_divisor
        episodes = self.data.episodes
        self.signals = torch.cat([self.data.rewards[None], self.data.costs.T])
        returns = self._discounted(self.signals, self.gamma)
        self.mean = returns.mean(1, keepdim=True)
        self.unit = returns.std(1, keepdim=True)
        self.targets = (returns - self.mean) / self.unit.clamp(min=1e-12)

        # When time would have run out: the real length would give a crash away.
        planned = episodes.planned_lengths(episode_steps)
        left = np.repeat(planned, episodes.lengths) - episodes.step_numbers
        self.time_left = returns.new_tensor(self.gamma**left)[:, None]

        inputs = self.data.states.shape[1] + self.settings.code_size + 1
        sizes = [inputs, config.hidden, config.hidden, 1]
        self.net = StackedMLP(len(self.signals), sizes, functional.silu)

    def _discounted(self, per_step: Tensor, gamma: float) -> Tensor:
        return per_step.new_tensor(self.data.episodes.discounted(per_step.T.cpu().numpy(), gamma).T)

    def forward(self, rows: Tensor) -> Tensor:
        """Return the standardized values at these N rows of the data, [1 + K, N]."""
        codes = take(self.codes, self.episode_of_row[rows])
        inputs = torch.cat([take(self.data.states, rows), codes, take(self.time_left, rows)], dim=1)
        values: Tensor = self.net(inputs)[..., 0]
        return values

    def losses(self) -> dict[str, Tensor]:
        """Return each squared error, plus a group-sparsity penalty on the inputs."""
        rows = self.data.draw(self.batch)
        error = (self(rows) - self.targets[:, rows]).square().mean(1)
        first_weights, _ = self.net.layers()[0]
        input_norms = first_weights.norm(dim=2).sum(1)
        loss = error + self.settings.sparsity * error.detach() * input_norms
        return {"V": loss[0], "V_c": loss[1:].sum()}

    def advantages(self) -> Tensor:
        """Return A and A_c of every transition, [1 + K, N], in the data's units."""
        rows = torch.arange(len(self.data), device=self.data.device)
        values = in_chunks(self, rows) * self.unit + self.mean
        td_errors = self.signals + self.gamma * ~self.data.last * values.roll(-1, 1) - values
        return self._discounted(td_errors, self.gamma * self.settings.trace)
