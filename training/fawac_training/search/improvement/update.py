"""Ours: repeats FAWAC's weighted update on steps that are simulated in the learned dynamics.

The paper's update can only favor actions that were logged. A round of this one tries actions around
the actor's own, finds their advantages by short rollouts, and fits the actor to them under the same
weights. Three things keep it from exploiting the model's flaws:

- A trust region: the tried actions lie close to the actor's own.
- Pessimism: an advantage shrinks where the ensemble's members disagree about it.
- The caller keeps a round only if the holdout model, which no round sees, finds it better.
"""

import torch
from torch import Tensor

from fawac_training.config import TrainConfig, Variant
from fawac_training.config.networks import FitConfig
from fawac_training.fitting import Learner, Stepper
from fawac_training.method.critics import Advantages
from fawac_training.method.multiplier import Multipliers
from fawac_training.method.weights import feasible_advantage
from fawac_training.networks import StackedMLP, take
from fawac_training.search.world.model import WorldModel

OWN_STATES_SHARE = 2 / 3  # Of a round's states. The rest are logged ones, lest it forget those.
OWN_EPISODES = 12  # In each member of the ensemble.


class _Regression(Learner):
    """Fits a copy of an actor to target actions [N, act] at states [N, obs]."""

    def __init__(self, actor: StackedMLP, states: Tensor, targets: Tensor, batch: int) -> None:
        super().__init__()
        self.net = actor.members([0]).requires_grad_(True)
        self.states = states
        self.targets = targets
        self.batch = batch

    def losses(self) -> dict[str, Tensor]:
        rows = torch.randint(len(self.states), (self.batch,), device=self.states.device)
        actions = torch.tanh(self.net(take(self.states, rows))[0])
        return {"actor": (actions - take(self.targets, rows)).square().mean()}


class PolicyImprover:
    """Runs rounds of the update for one variant.

    Args:
        world: The learned dynamics.
        config: The run's settings.
        variant: Whose weights to use.
    """

    def __init__(self, world: WorldModel, config: TrainConfig, variant: Variant) -> None:
        self._world = world
        self._config = config
        self._settings = config.improvement
        self._variant = variant

    def improve(self, actor: StackedMLP, spread: float, penalty: float) -> StackedMLP:
        """Run one round, and return the new actor.

        Args:
            actor: One network, which is left as it is.
            spread: The standard deviation of the tried actions around its own, in half ranges.
            penalty: The paper's nu, for advantages with a standard deviation of 1.
        """
        states = self._draw_states(actor)
        with torch.no_grad():
            own = torch.tanh(actor(states)[0])
            offset = spread * torch.randn_like(own)
            tried = torch.stack([own + offset, own - offset]).clamp(-1, 1)
            rewards, costs = self._returns(actor, states, tried)

        weights = self._weights(states, rewards, costs, penalty)
        # The action that minimizes the weighted squared error from the tried ones.
        targets = (weights[..., None] * tried).sum(0)
        fit = FitConfig(steps=self._settings.steps, learning_rate=self._settings.learning_rate)
        regression = _Regression(actor, states, targets, fit.batch)
        self._fit(regression, fit)
        return regression.net

    @torch.no_grad()
    def _draw_states(self, actor: StackedMLP) -> Tensor:
        """Return states [N, obs] from the actor's own simulated episodes, and from the log."""
        world = self._world
        rollouts = world.run(actor, world.first_states(OWN_EPISODES), keep_states=True)
        own_count = round(OWN_STATES_SHARE * self._settings.states)
        own_rows = torch.multinomial(rollouts.alive.flatten(), own_count, replacement=True)
        logged_rows = world.data.draw(self._settings.states - own_count)
        return torch.cat([rollouts.states.flatten(0, -2)[own_rows], world.data.states[logged_rows]])

    def _returns(self, actor: StackedMLP, states: Tensor, tried: Tensor) -> tuple[Tensor, Tensor]:
        """Return the discounted reward and cost of each tried action, with the actor acting after.

        Set points are held, so that an actor never learns to move one.

        Args:
            actor: One network.
            states: [N, obs].
            tried: [2, N, act].

        Returns:
            Two tensors of [members, 2, N].
        """
        world = self._world
        state = states.repeat(len(tried), 1).expand(world.members, -1, -1)
        action = tried.flatten(0, 1).expand(world.members, -1, -1)
        rewards = state.new_zeros(state.shape[:-1])
        costs = torch.zeros_like(rewards)
        weight = torch.ones_like(rewards)
        for _ in range(min(self._settings.horizon, max(world.episode_steps // 2, 1))):
            after = world.dynamics(state, action, state[..., world.dynamics.set_points.columns])
            # A cost that is all or nothing gives no hint of which way lowers it. This one does.
            reward, cost, end = world.reward_cost.softened(state, action, after)
            rewards += weight * reward
            costs += weight * cost
            weight *= self._config.gamma * (1 - end)

            state = after
            action = torch.tanh(actor(state.flatten(0, 1))).view_as(action)
        shape = (world.members, *tried.shape[:2])
        return rewards.view(shape), costs.view(shape)

    def _weights(self, states: Tensor, rewards: Tensor, costs: Tensor, penalty: float) -> Tensor:
        """Return the variant's weight of each tried action, [2, N], summing to 1 in each state."""

        def advantage_of(returns: Tensor) -> Tensor:
            centered = returns - returns.mean(1, keepdim=True)
            return centered / centered.std().clamp(min=1e-12)

        cost_value = costs.mean(0).amax(0)
        threshold = self._settings.threshold * self._config.feasibility_bound
        multiplier = None
        if self._variant == "m":
            multipliers = Multipliers(states, cost_value, [threshold], self._config.multiplier)
            self._fit(multipliers, self._config.multiplier)
            multiplier = multipliers.shares()[0]
        advantages = Advantages(advantage_of(rewards), advantage_of(costs), cost_value)
        by_member = feasible_advantage(self._variant, advantages, penalty, threshold, multiplier)

        # Each state's is scaled to its own size, plus the members' disagreement about it.
        mean = by_member.mean(0)
        disagreement = by_member.std(0).mean(0)
        scale = mean.std(0) + self._settings.pessimism * disagreement + 1e-9
        return torch.softmax(mean / scale / self._settings.temperature, dim=0)

    def _fit(self, learner: Learner, fit: FitConfig) -> None:
        device = self._world.data.device
        stepper = Stepper(learner.to(device), fit, device)
        for step in range(fit.steps):
            stepper(step)
        learner.requires_grad_(False)
