"""Ours: an ensemble that learns from the data alone what an action leads to.

It lets an actor be run for whole episodes with no simulator. Where the members disagree, the
data do not settle what happens.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from fawac.arrays import Floats
from fawac_training.batches import Transitions
from fawac_training.config.networks import DynamicsConfig
from fawac_training.config.search import WorldModelConfig
from fawac_training.fitting import Learner
from fawac_training.history import History
from fawac_training.networks import StackedMLP, in_chunks, take
from fawac_training.search.world.set_points import SetPoints

# Gains on the outputs for reward, cost and ending.
# Costs and crashes switch on at a boundary, which takes large logits to draw.
SHARPNESS = (1.0, 8.0, 4.0)
DISAGREEMENT_SAMPLE = 4000  # Logged steps.
NEGLIGIBLE_DISAGREEMENT = 0.003  # In usual steps. A model this exact also holds far from its log.


class Folds:
    """Divides the episodes among an ensemble's members. Each member never sees its own.

    Attributes:
        of_episode: The member that each episode is held out from, [episodes].
        of_row: The same for each transition, [N].
    """

    def __init__(self, data: Transitions, members: int) -> None:
        self.of_episode = np.arange(data.episodes.count) % members
        of_row = np.repeat(self.of_episode, data.episodes.lengths)
        self.of_row = torch.as_tensor(of_row, device=data.device)
        self._members = torch.arange(members, device=data.device)[:, None]

    def visible(self, rows: Tensor) -> Tensor:
        """Return which of the rows, [members, N] or one [N] for all, each member may see."""
        return self.of_row[rows] != self._members


def _mean(losses: Tensor, rows: Tensor, folds: Folds | None) -> Tensor:
    return (losses if folds is None else losses * folds.visible(rows)[..., None]).mean()


class GatedNetwork(nn.Module):
    """An ensemble of networks with gated linear units and skip connections.

    Gates multiply, as rotations do, and the inputs reach every layer, as in linear motion.
    """

    def __init__(self, members: int, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.first = StackedMLP(members, [inputs, 2 * hidden])
        self.second = StackedMLP(members, [hidden + inputs, 2 * hidden])
        self.last = StackedMLP(members, [hidden + inputs, outputs])

    def forward(self, x: Tensor) -> Tensor:
        """Map [members, N, inputs], or one [N, inputs] for all, to [members, N, outputs]."""
        x = x.expand(self.first.count, -1, -1)
        hidden = functional.glu(self.first(x))
        hidden = functional.glu(self.second(torch.cat([hidden, x], dim=-1)))
        out: Tensor = self.last(torch.cat([hidden, x], dim=-1))
        return out


class DynamicsEnsemble(Learner):
    """Predicts the next state from the state and the action.

    Args:
        data: The transitions.
        config: The ensemble's size, the networks' width and the batch size.
        folds: The episodes to hold out from each member, if any.
        settings: Say how much more the better episodes count.
        history: The filters whose values end each state, if any. Those follow exactly from the
            rest, so the networks predict only the observation.
    """

    def __init__(
        self,
        data: Transitions,
        config: DynamicsConfig,
        folds: Folds | None = None,
        settings: WorldModelConfig = WorldModelConfig(),
        history: History | None = None,
    ) -> None:
        super().__init__()
        self.data = data
        self.config = config
        self.folds = folds
        self.moving_rows = torch.nonzero(~data.last)[:, 0]

        rewards = data.episodes.episode_rewards
        better = np.repeat(rewards >= np.median(rewards), data.episodes.lengths)
        again = torch.nonzero(torch.as_tensor(better, device=data.device) & ~data.last)[:, 0]
        self.rows = torch.cat([self.moving_rows, *[again] * (settings.good_episode_weight - 1)])

        self.history = history
        self.observation_dim = data.states.shape[1] - (history.size if history else 0)
        self.set_points = SetPoints(data, self.observation_dim)
        self._history_mean = data.states.new_tensor(data.scaling.mean[self.observation_dim :])
        self._history_spread = data.states.new_tensor(data.scaling.spread[self.observation_dim :])

        states = data.states[:, : self.observation_dim]
        changes = data.next_states[:, : self.observation_dim] - states  # Those of last steps are 0.
        self.unit = (changes.square_().sum(0) / len(self.moving_rows)).sqrt().clamp(min=1e-6)
        inputs = data.states.shape[1] + data.actions.shape[1]
        self.net = GatedNetwork(config.members, inputs, config.hidden, self.observation_dim)
        margin = (states.amax(0) - states.amin(0)) / 4
        self.lowest = states.amin(0) - margin
        self.highest = states.amax(0) + margin

    def forward(self, states: Tensor, actions: Tensor, set_points: Tensor | None = None) -> Tensor:
        """Return each member's next states, [members, N, obs], kept near the data's range.

        Args:
            states: [members, N, obs], or one [N, obs] for all.
            actions: Likewise, in [-1, 1].
            set_points: The next values of `self.set_points`, in place of the networks' guesses.
        """
        change: Tensor = self.net(torch.cat([states, actions], dim=-1))
        now = states[..., : self.observation_dim]
        after = (now + change * self.unit).clamp(self.lowest, self.highest)
        if set_points is not None:
            after[..., self.set_points.columns] = set_points
        if self.history is None:
            return after

        history = states[..., self.observation_dim :] * self._history_spread + self._history_mean
        history = self.history(history, after - now, actions.expand(*after.shape[:-1], -1))
        return torch.cat([after, (history - self._history_mean) / self._history_spread], dim=-1)

    def disagreement(self, states: Tensor, actions: Tensor) -> Tensor:
        """Return how far each member's prediction is from the next member's, [members, N].

        It is a root mean square over the signals, in usual steps. Set points do not count.

        Args:
            states: [members, N, obs].
            actions: [members, N, act], in [-1, 1].
        """
        inputs = torch.cat([states, actions], dim=-1)
        difference = self.net(inputs) - self.net(inputs.roll(1, 0)).roll(-1, 0)
        difference[..., self.set_points.columns] = 0
        disagreement: Tensor = difference.square().mean(-1).sqrt()
        return disagreement

    @torch.no_grad()
    def usual_disagreement(self) -> float:
        """Return the 90th percentile over logged steps, but at least `NEGLIGIBLE_DISAGREEMENT`."""
        rows = self.moving_rows[:: 1 + len(self.moving_rows) // DISAGREEMENT_SAMPLE]
        rows = rows.expand(self.config.members, -1)
        logged = self.disagreement(take(self.data.states, rows), take(self.data.actions, rows))
        return max(float(logged.quantile(0.9)), NEGLIGIBLE_DISAGREEMENT)

    def losses(self) -> dict[str, Tensor]:
        """Return the error in the change of state, in units of a usual step."""
        shape = (self.config.members, self.config.batch)
        rows = self.rows[torch.randint(len(self.rows), shape, device=self.data.device)]
        states = take(self.data.states, rows)
        change = self.net(torch.cat([states, take(self.data.actions, rows)], dim=-1))
        target = (take(self.data.next_states, rows) - states)[
            ..., : self.observation_dim
        ] / self.unit
        # Robust, since collisions and resets are jumps that no smooth network can fit.
        losses = functional.smooth_l1_loss(change, target, reduction="none", beta=0.1)
        return {"motion": _mean(losses, rows, self.folds)}


def has_graded_costs(costs: Floats) -> bool:
    """Return whether steps' costs come in sizes, and are not all or nothing."""
    return bool(costs.any() and np.quantile(costs[costs > 0], 0.1) < 0.99 * costs.max())


class RewardCostModel(Learner):
    """Predicts a step's reward, each of its K costs and whether it ends the episode.

    Args:
        data: The transitions.
        dynamics: Gives the folds, and the state after each episode's last step.
        config: The ensemble's size, the networks' width and the batch size.
        episode_steps: The length of an episode that does not end early.
        ending_cost: What the data's costs include at each terminal step.

    Attributes:
        least_cost: About the least of each cost that a step has if it has any, [K].
        graded: Whether each cost comes in sizes, [K].
    """

    def __init__(
        self,
        data: Transitions,
        dynamics: DynamicsEnsemble,
        config: DynamicsConfig,
        episode_steps: float = math.inf,
        ending_cost: float = 0.0,
    ) -> None:
        super().__init__()
        self.data = data
        self.config = config
        self.folds = dynamics.folds
        self.after = data.next_states.clone()
        last = data.last
        self.after[last] = in_chunks(dynamics, data.states[last], data.actions[last]).mean(0)

        # The ending's cost is left out, since a large one would swamp the steps' own costs.
        self.ending_cost = ending_cost
        costs = (data.costs - ending_cost * data.terminal[:, None]).clamp(min=0)
        charged = [each[each > 0] for each in costs.T]
        self.least_cost = np.array(
            [np.quantile(x.cpu(), 0.1) if len(x) else 1.0 for x in charged], float
        )
        self.reward_mean = data.rewards.mean()
        self.reward_unit = data.rewards.std().clamp(min=1e-12)
        self.largest_cost = costs.amax(0)
        self.rewards = (data.rewards - self.reward_mean) / self.reward_unit
        self.graded = torch.tensor(list(map(has_graded_costs, costs.T.cpu().numpy()))).to(
            data.device
        )
        usual_cost = torch.stack([each.mean() for each in charged])
        self.cost_unit = torch.where(self.graded, usual_cost, self.largest_cost)
        cost_share = costs / self.cost_unit.clamp(min=1e-30)

        # An ending just as time runs out says nothing of the state that it came in.
        in_time = torch.as_tensor(
            data.episodes.step_numbers + 1 < episode_steps, device=data.device
        )
        self.chances = torch.column_stack([cost_share, (data.terminal & in_time).float()])
        self.can_end = bool(self.chances[:, -1].any())
        reward_gain, cost_gain, end_gain = SHARPNESS
        self.sharpness = data.rewards.new_tensor(
            [reward_gain, *[cost_gain] * len(charged), end_gain]
        )
        inputs = 2 * data.states.shape[1] + data.actions.shape[1]
        sizes = [inputs, config.hidden, config.hidden, len(self.sharpness)]
        self.net = StackedMLP(config.members, sizes, functional.silu)

    def _logits(
        self, states: Tensor, actions: Tensor, after: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the network's outputs for the reward [...], the costs [..., K] and the ending."""
        out = self.net(torch.cat([after, states, actions], dim=-1)) * self.sharpness
        return out[..., 0], out[..., 1:-1], out[..., -1]

    def _cost_share(self, logit: Tensor) -> Tensor:
        """Return the cost in `cost_unit`. A graded one grows from a threshold, like a softplus."""
        return torch.where(self.graded, functional.softplus(logit), logit.sigmoid())

    def forward(
        self, states: Tensor, actions: Tensor, after: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the reward, the cost less any ending's, and the chance of an ending.

        Args:
            states: [members, N, obs].
            actions: [members, N, act], in [-1, 1].
            after: The states that those led to.

        Returns:
            [members, N], [members, N, K] and [members, N]. Reward and cost are in the data's units.
        """
        reward, cost, end = self._logits(states, actions, after)
        return (
            reward * self.reward_unit + self.reward_mean,
            (self._cost_share(cost) * self.cost_unit).clamp(max=self.largest_cost),
            end.sigmoid() * self.can_end,
        )

    def softened(
        self, states: Tensor, actions: Tensor, after: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return what `forward` does, in a form that gradients can be taken through.

        The cost includes the ending's, and has a slope on both sides of a boundary.
        """
        reward, cost, end = self._logits(states, actions, after)
        softplus = functional.softplus
        share = torch.where(self.graded, softplus(cost), softplus(cost / 4).log1p())
        return (
            reward * self.reward_unit + self.reward_mean,
            share * self.cost_unit
            + self.ending_cost * self.can_end * (end[..., None] / 2).sigmoid(),
            end.sigmoid() * self.can_end,
        )

    def losses(self) -> dict[str, Tensor]:
        """Return the reward's squared error, and the loss of the cost and the ending."""
        rows = self.data.draw(self.config.members, self.config.batch)
        tables = (self.after, self.data.states, self.data.actions)
        out = self.net(torch.cat([take(each, rows) for each in tables], dim=-1)) * self.sharpness
        reward = (out[..., :1] - self.rewards[rows, None]).square()
        wanted = take(self.chances, rows)
        chances = functional.binary_cross_entropy_with_logits(
            out[..., 1:], wanted, reduction="none"
        )
        # As with cross-entropy, a graded cost's gradient is the error, so the minimum is the mean.
        logits = out[..., 1:-1]
        error = (self._cost_share(logits) - wanted[..., :-1]).detach()
        graded = error.abs() + error * (logits - logits.detach())
        costs = torch.where(self.graded, graded, chances[..., :-1])
        chances = torch.stack([costs.sum(-1), chances[..., -1]], dim=-1)
        return {
            "reward": _mean(reward, rows, self.folds),
            "cost and end": _mean(chances, rows, self.folds),
        }
