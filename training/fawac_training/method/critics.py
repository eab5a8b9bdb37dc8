"""Implicit Q-learning for reward and for cost. Neither depends on an actor, so all share them.

With L(u) = |tau - [u < 0]| u^2:

    Q   minimizes (r + gamma V(s') - Q(s, a))^2        V   minimizes L(Q(s, a) - V(s))
    Q_c minimizes (c + gamma V_c(s') - Q_c(s, a))^2    V_c minimizes L(V_c(s) - Q_c(s, a))

Each Q is a twin, read pessimistically. Nothing is bootstrapped past an episode's end, timeouts
included: where position is observed, last states never recur and their values run away.
"""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from fawac.errors import TrainingError
from fawac_training.batches import Transitions
from fawac_training.config.networks import CriticConfig
from fawac_training.fitting import Learner
from fawac_training.networks import in_chunks, mlp, take


@dataclass(frozen=True)
class Advantages:
    """The critics' values for each of N transitions, in the data's own units.

    Attributes:
        reward: A = Q(s, a) - V(s), [N].
        cost: A_c = Q_c(s, a) - V_c(s) for each of K costs, [K, N]; or [N] for one.
        cost_value: V_c(s), likewise.
    """

    reward: Tensor
    cost: Tensor
    cost_value: Tensor


class Critics(Learner):
    """Q and V for reward and cost. Row 0 of a stacked quantity is reward, and the rest costs.

    Args:
        data: The transitions.
        config: The networks' size, the expectile tau and the target networks' rate.
        gamma: The discount.
        scale: Ours: whether to scale values to about 1, and clamp targets to what is possible.
    """

    def __init__(self, data: Transitions, config: CriticConfig, gamma: float, scale: bool) -> None:
        super().__init__()
        self.data = data
        self.config = config
        self.gamma = gamma
        self.bounded = scale
        states = data.states.shape[1]
        actions = data.actions.shape[1]
        costs = data.costs.shape[1]
        self.q = mlp(2 * (1 + costs), states + actions, config.hidden, 1)
        self.v = mlp(1 + costs, states, config.hidden, 1)
        self.q_target = copy.deepcopy(self.q).requires_grad_(False)
        self._tracked = list(zip(self.q_target.parameters(), self.q.parameters(), strict=True))

        signals = torch.cat([data.rewards[None], data.costs.T])
        horizon = (1 - gamma ** int(data.episodes.lengths.max())) / (1 - gamma)
        typical = signals.square().mean(1, keepdim=True).sqrt() * horizon / 4
        self.unit = torch.where(typical > 0, typical, 1.0) if scale else torch.ones_like(typical)
        self.signals = signals / self.unit
        self.lowest = self.signals.amin(1, keepdim=True).clamp(max=0) * horizon
        self.highest = self.signals.amax(1, keepdim=True).clamp(min=0) * horizon
        self.better = torch.tensor([[1.0]] + [[-1.0]] * costs, device=data.device)

    def _pessimistic_q(self, state_actions: Tensor) -> Tensor:
        """Return the lower of the target twins for reward and the higher for cost, [1 + K, N]."""
        twins = self.q_target(state_actions).view(self.v.count, 2, -1)
        return torch.cat([twins[:1].amin(1), twins[1:].amax(1)])

    def losses(self) -> dict[str, Tensor]:
        """Return the four losses at the top of this file, on one batch."""
        data = self.data
        rows = self.data.draw(self.config.batch)
        states = take(data.states, rows)
        state_actions = torch.cat([states, take(data.actions, rows)], dim=1)
        with torch.no_grad():
            next_value = self.v(take(data.next_states, rows))[..., 0]
            if self.bounded:
                next_value = next_value.clamp(self.lowest, self.highest)
            target = self.signals[:, rows] + self.gamma * ~data.last[rows] * next_value
            q = self._pessimistic_q(state_actions)

        twins = self.q(state_actions).view(self.v.count, 2, -1)
        q_loss = (twins - target[:, None]).square().mean((1, 2))
        gain = self.better * (q - self.v(states)[..., 0])
        tau = self.config.expectile
        v_loss = (torch.where(gain < 0, 1 - tau, tau) * gain.square()).mean(1)
        return {"Q": q_loss[0], "Q_c": q_loss[1:].sum(), "V": v_loss[0], "V_c": v_loss[1:].sum()}

    @torch.no_grad()
    def after_step(self) -> None:
        """Move the target networks toward the learned ones."""
        for target, learned in self._tracked:
            target.lerp_(learned, self.config.polyak)

    def values(self, states: Tensor) -> Tensor:
        """Return V and each V_c of states [N, obs], as [1 + K, N] in the data's units."""
        return in_chunks(self.v, states)[..., 0] * self.unit

    def advantages(self) -> Advantages:
        """Return A, A_c and V_c for every transition.

        Raises:
            TrainingError: A critic diverged: over 1% of its values are far from any possible
                return.
        """
        states = self.data.states
        q = in_chunks(self._pessimistic_q, torch.cat([states, self.data.actions], dim=1))
        values = self.values(states)
        self._require_possible(values / self.unit, q)
        advantage = q * self.unit - values
        return Advantages(advantage[0], advantage[1:], values[1:])

    def _require_possible(self, *estimates: Tensor) -> None:
        slack = (self.highest - self.lowest) / 2 + 1
        for estimate in estimates:
            possible = (estimate >= self.lowest - slack) & (estimate <= self.highest + slack)
            for row, name in enumerate(["reward"] + ["cost"] * (len(estimate) - 1)):
                share = 1 - possible[row].float().mean().item()
                if share > 0.01 or not estimate[row].isfinite().all():
                    low, high = (self.unit[row] * b[row] for b in (self.lowest, self.highest))
                    raise TrainingError(
                        f"The {name} critic diverged: {share:.0%} of its values are far outside "
                        f"the possible {low.item():.4g} to {high.item():.4g}. Nothing was "
                        "exported. Lower critics.learning_rate, or use the default preset."
                    )
