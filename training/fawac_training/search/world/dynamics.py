"""Ours: an ensemble that learns from the data alone what an action leads to.

It lets an actor be run for whole episodes with no simulator. Where the members disagree, the
data do not settle what happens.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from fawac_training.batches import Transitions
from fawac_training.config import DynamicsConfig
from fawac_training.fitting import Learner
from fawac_training.networks import StackedMLP, in_chunks, take

# Costs and crashes switch on at a boundary, which takes large logits to draw.
SHARPNESS = (1.0, 8.0, 4.0)
GOOD_EPISODE_WEIGHT = 4


class GatedNetwork(nn.Module):
    """Gates multiply, as rotations do, and the inputs reach every layer, as in linear motion."""

    def __init__(self, members: int, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.first = StackedMLP(members, [inputs, 2 * hidden])
        self.second = StackedMLP(members, [hidden + inputs, 2 * hidden])
        self.last = StackedMLP(members, [hidden + inputs, outputs])

    def forward(self, x: Tensor) -> Tensor:
        x = x.expand(self.first.count, -1, -1)
        hidden = functional.glu(self.first(x))
        hidden = functional.glu(self.second(torch.cat([hidden, x], dim=-1)))
        out: Tensor = self.last(torch.cat([hidden, x], dim=-1))
        return out


class Motion(Learner):
    """The change of state, from the state and the action."""

    def __init__(self, data: Transitions, config: DynamicsConfig) -> None:
        super().__init__()
        self.data, self.config = data, config
        self.moving_rows = torch.nonzero(~data.last)[:, 0]
        # Candidates imitate the better episodes, so that is where the model must be right.
        rewards = data.episodes.episode_rewards
        better = np.repeat(rewards >= np.median(rewards), data.episodes.lengths)
        again = torch.nonzero(torch.as_tensor(better, device=data.device) & ~data.last)[:, 0]
        self.rows = torch.cat([self.moving_rows, *[again] * (GOOD_EPISODE_WEIGHT - 1)])
        self.inputs = torch.cat([data.states, data.actions], dim=1)
        changes = data.next_states - data.states
        self.unit = changes[self.moving_rows].square().mean(0).sqrt().clamp(min=1e-6)
        self.targets = changes / self.unit
        self.net = GatedNetwork(config.members, self.inputs.shape[1], config.hidden, len(self.unit))
        margin = (data.states.amax(0) - data.states.amin(0)) / 4
        self.lowest, self.highest = data.states.amin(0) - margin, data.states.amax(0) + margin

    def forward(self, states: Tensor, actions: Tensor) -> Tensor:
        change: Tensor = self.net(torch.cat([states, actions], dim=-1))
        return (states + change * self.unit).clamp(self.lowest, self.highest)

    def losses(self) -> dict[str, Tensor]:
        shape = (self.config.members, self.config.batch)
        rows = self.rows[torch.randint(len(self.rows), shape, device=self.data.device)]
        # Robust, since collisions and resets are jumps that no smooth network can fit.
        change = self.net(take(self.inputs, rows))
        return {"motion": functional.smooth_l1_loss(change, take(self.targets, rows), beta=0.1)}


class Consequences(Learner):
    """A step's reward, its cost and whether it ends the episode, given where it led."""

    def __init__(self, data: Transitions, motion: Motion, config: DynamicsConfig) -> None:
        super().__init__()
        self.data, self.config = data, config
        after = data.next_states.clone()
        last = data.last
        after[last] = in_chunks(motion, data.states[last], data.actions[last]).mean(0)
        self.inputs = torch.cat([after, data.states, data.actions], dim=1)
        self.reward_mean = data.rewards.mean()
        self.reward_unit = data.rewards.std().clamp(min=1e-12)
        self.largest_cost = data.costs.max()
        self.rewards = (data.rewards - self.reward_mean) / self.reward_unit
        # Cross-entropy finds the mean of anything in [0, 1], so costs need not be 0 or 1.
        cost_share = data.costs / self.largest_cost.clamp(min=1e-30)
        self.chances = torch.stack([cost_share, data.terminal.float()], dim=1)
        sizes = [self.inputs.shape[1], config.hidden, config.hidden, 3]
        self.net = StackedMLP(config.members, sizes, functional.silu)
        self.sharpness = data.rewards.new_tensor(SHARPNESS)

    def forward(
        self, states: Tensor, actions: Tensor, after: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        out = self.net(torch.cat([after, states, actions], dim=-1)) * self.sharpness
        reward, cost, end = out.unbind(-1)
        return (
            reward * self.reward_unit + self.reward_mean,
            cost.sigmoid() * self.largest_cost,
            end.sigmoid(),
        )

    def losses(self) -> dict[str, Tensor]:
        rows = self.data.draw(self.config.members, self.config.batch)
        out = self.net(take(self.inputs, rows)) * self.sharpness
        return {
            "reward": functional.mse_loss(out[..., 0], self.rewards[rows]),
            "cost and end": functional.binary_cross_entropy_with_logits(
                out[..., 1:], take(self.chances, rows)
            ),
        }
