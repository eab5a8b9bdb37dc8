"""Ours: one network that imitates every logged episode, given a small latent code for each.

The codes are learned with the network, so episodes of similar controllers get similar codes.
"""

import torch
from torch import Tensor, nn

from fawac_training.batches import Transitions
from fawac_training.config.networks import FitConfig
from fawac_training.config.search import BehaviorConfig
from fawac_training.fitting import Learner
from fawac_training.networks import StackedMLP, in_chunks, mlp, take

CODE_GAIN = 4.0  # A code meets few rows of each batch, so it must move faster than the network.


class LatentBehaviorPolicy(Learner):
    """Behavior cloning with a learned code for each episode.

    Args:
        data: The transitions.
        config: The network's width and the batch size.
        settings: The codes' size and regularization.
    """

    def __init__(self, data: Transitions, config: FitConfig, settings: BehaviorConfig) -> None:
        super().__init__()
        self.data = data
        self.config = config
        self.settings = settings
        episodes = data.episodes
        self.episode_of_row = torch.as_tensor(episodes.episode_numbers, device=data.device)
        self.raw_codes = nn.Parameter(torch.zeros(episodes.count, settings.code_size))
        self.net = mlp(
            1, data.states.shape[1] + settings.code_size, config.hidden, data.actions.shape[1]
        )

    @property
    def codes(self) -> Tensor:
        """Each episode's code, [episodes, code size]."""
        return CODE_GAIN * self.raw_codes

    def forward(self, states: Tensor, codes: Tensor) -> Tensor:
        """Return mean actions [..., act] in [-1, 1], for states and codes of one batch shape."""
        inputs = torch.cat([states, codes], dim=-1)
        return torch.tanh(self.net(inputs.flatten(0, -2))).view(*states.shape[:-1], -1)

    def losses(self) -> dict[str, Tensor]:
        """Return the imitation error under noisy codes, plus the codes' penalty."""
        rows = self.data.draw(self.config.batch)
        codes = take(self.codes, self.episode_of_row[rows])
        actions = self(
            take(self.data.states, rows), codes + self.settings.code_noise * torch.randn_like(codes)
        )
        error = (actions - take(self.data.actions, rows)).square().mean()
        return {
            "imitation": error + self.settings.code_penalty * error.detach() * codes.square().mean()
        }

    def noise(self, rows: Tensor) -> Tensor:
        """Return the logged action minus the mean action at these rows, [..., act]."""
        codes = self.codes
        flat = rows.flatten()
        usual = in_chunks(
            lambda some: self(self.data.states[some], codes[self.episode_of_row[some]])[None], flat
        )
        return (self.data.actions[flat] - usual[0]).view(*rows.shape, -1)

    @torch.no_grad()
    def actors(self, codes: Tensor) -> StackedMLP:
        """Return one ordinary actor for each code, which is folded into its first bias."""
        actors = self.net.members([0] * len(codes))
        weight, bias = actors.layers()[0]
        bias += codes[:, None] @ weight[:, -self.settings.code_size :]
        weight.data = weight[:, : -self.settings.code_size].clone()
        return actors
