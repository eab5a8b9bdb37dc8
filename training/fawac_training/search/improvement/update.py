"""Ours: one FAWAC update of an actor, on its own steps in the learned dynamics.

The paper weighs logged actions by exp(advantage / lambda), so it can only favor what was logged.
Here the actions that are weighed are normal around the actor's own, with a variance v. Where the
advantage is linear, their weighted mean is the actor's action plus v * slope / lambda, and the
actor is fitted to that. Lambda is set in each state so that the move has a given size, which is the
trust region. Where the ensemble's members disagree about what follows, the slope is in doubt, and
the action is also pulled back toward that of the actor which imitates the log.
"""

import numpy as np
import torch
from torch import Tensor

from fawac.arrays import Floats
from fawac_training.config import TrainConfig, Variant
from fawac_training.config.networks import FitConfig
from fawac_training.fitting import Learner, Stepper
from fawac_training.limits import Limits
from fawac_training.method.critics import Advantages
from fawac_training.method.multiplier import Multipliers
from fawac_training.method.weights import feasible_advantage
from fawac_training.networks import StackedMLP, resample, take, with_blends
from fawac_training.search.improvement.slopes import AdvantageSlopes
from fawac_training.search.world.model import WorldModel

FIRST_PENALTY = 0.5
PENALTY_RATIO = 3.0  # The two penalties of an update are this many times under and over nu.
PENALTY_BOUNDS = (0.03, 10.0)
LEARNING_RATE_PER_STEP_SIZE = 0.04  # A small move would drown in the noise of a fixed rate.
FLAT_SLOPE = 0.05  # Of the median. Where the slope is this small, an action moves half as far.
SWEEPS = 10  # Of the costs in turn, to find the blend that suits them all.


class _Regression(Learner):
    """Fits copies of an actor to target actions [copies, N, act] at states [N, obs]."""

    def __init__(self, actor: StackedMLP, states: Tensor, targets: Tensor, batch: int) -> None:
        super().__init__()
        self.net = actor.members([0] * len(targets)).requires_grad_(True)
        self.states = states
        self.targets = targets
        self.batch = batch

    def losses(self) -> dict[str, Tensor]:
        rows = torch.randint(len(self.states), (self.batch,), device=self.states.device)
        actions = torch.tanh(self.net(take(self.states, rows)))
        return {"actor": (actions - self.targets.index_select(1, rows)).square().mean()}


class ActorUpdater:
    """Applies one variant's update again and again, and adapts its penalty.

    Each update is fitted under lower penalties, and for each cost under a higher one on that cost.
    Those actors are then blended so that each cost changes as wanted, to first order.

    Args:
        variant: Whose weights to use.
        config: The run's settings.
        first: The actor before any update, which imitates the log.
        world: Says whether an episode can end early, and holds the log.
        limits: By default, those of the config on a lone cost.

    Attributes:
        penalties: The paper's nu for each cost, for slopes of equal size in reward and in cost.
    """

    def __init__(
        self,
        variant: Variant,
        config: TrainConfig,
        first: StackedMLP,
        world: WorldModel,
        limits: Limits | None = None,
    ) -> None:
        self._first = first
        self._variant = variant
        self._config = config
        limits = limits or Limits(config)
        self._threshold = config.improvement.threshold * limits.kappa
        self._value_weights = world.data.rewards.new_tensor(limits.value_weights)[:, None]
        self.penalties = np.full(len(limits), FIRST_PENALTY)

        self._opening_steps = config.improvement.opening_steps if world.reward_cost.can_end else 0
        self._opening_steps = min(self._opening_steps, world.episode_steps // 10)
        is_opening = world.data.episodes.step_numbers < self._opening_steps
        self._logged_openings = world.data.states[torch.as_tensor(is_opening)]

    def update(
        self,
        actor: StackedMLP,
        slopes: AdvantageSlopes,
        step_size: float,
        cost_change: Floats | float,
    ) -> StackedMLP:
        """Return a copy of an actor whose actions have moved up the variant's advantage.

        Args:
            actor: One network.
            slopes: Of its advantages.
            step_size: How far to move each action, in half ranges.
            cost_change: The change that is wanted in an episode's total of each cost, [K].
        """
        count = len(self.penalties)
        is_raised = np.eye(1 + count, count, k=-1, dtype=bool)
        raised = self.penalties * PENALTY_RATIO
        copies = self._fitted(
            actor, slopes, step_size, np.where(is_raised, raised, self.penalties / PENALTY_RATIO)
        )

        moves = torch.tanh(copies(slopes.states)) - slopes.actions
        changes = (moves[:, None] * slopes.cost).sum((2, 3)).double().cpu().numpy()
        shares = _shares(changes[0] - cost_change, changes[0] - changes[1:])

        # Only half of the way to the blend's own penalty, since each update's slopes are noisy.
        self.penalties = np.clip(self.penalties * PENALTY_RATIO ** (shares - 0.5), *PENALTY_BOUNDS)
        return _moved(copies, shares)

    def _fitted(
        self,
        actor: StackedMLP,
        slopes: AdvantageSlopes,
        step_size: float,
        penalties: Floats,
    ) -> StackedMLP:
        """Return an updated copy of the actor for each row of penalties [copies, K]."""
        # The exponent is linear in A and A_c, so the variant's formula also holds for their slopes.
        reward = _normalized(slopes.reward)
        costs = torch.stack(list(map(_normalized, slopes.cost)))
        cost_values = self._value_weights * slopes.cost_values
        advantages = Advantages(reward, costs, cost_values[:, None])
        multiplier = None
        if self._variant == "m":
            multiplier = self._multiplier(slopes.states, cost_values)[:, None]
        slope = torch.stack(
            [
                feasible_advantage(self._variant, advantages, nu, self._threshold, multiplier).T
                for nu in reward.new_tensor(penalties)[..., None, None]
            ]
        )
        size = slope.norm(dim=-1, keepdim=True)
        moves = step_size * slope / (size + FLAT_SLOPE * size.median() + 1e-20)
        moves += self._pull_back(slopes, step_size)
        targets = (slopes.actions + moves).clamp(-1, 1)

        rows = resample(slopes.alive.cpu(), len(slopes.alive))
        states, targets = self._keeping_openings(
            slopes.states[rows], targets[:, rows], slopes.step_numbers[rows]
        )
        fit = FitConfig(
            steps=self._config.improvement.regression_steps,
            learning_rate=LEARNING_RATE_PER_STEP_SIZE * step_size,
        )
        regression = _Regression(actor, states, targets, fit.batch)
        _fit(regression, fit, targets.device)
        return regression.net

    def _pull_back(self, slopes: AdvantageSlopes, step_size: float) -> Tensor:
        """Return moves [N, act] toward the first actor, which grow where the members disagree."""
        settings = self._config.improvement
        excess = (slopes.disagreements - settings.free_disagreement).relu()
        shares = (step_size * settings.pessimism * excess).clamp(max=1)
        return shares[:, None] * (torch.tanh(self._first(slopes.states)[0]) - slopes.actions)

    def _keeping_openings(
        self, states: Tensor, targets: Tensor, step_numbers: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the training set with the first actor's actions as targets in the opening steps.

        Opening steps of logged episodes are added too. This is only for plants that can crash:
        a take-off is a small part of the log, so the model misses the crashes in it.

        Args:
            states: [N, obs].
            targets: [copies, N, act].
            step_numbers: Of those states in their episodes, [N].
        """
        if not self._opening_steps:
            return states, targets
        drawn = torch.randint(len(self._logged_openings), (len(states) // 4,))
        is_opening = step_numbers < self._opening_steps
        openings = torch.cat([states[is_opening], self._logged_openings[drawn]])
        kept = torch.tanh(self._first(openings)).expand(len(targets), -1, -1)
        states = torch.cat([states[~is_opening], openings])
        return states, torch.cat([targets[:, ~is_opening], kept], dim=1)

    def _multiplier(self, states: Tensor, cost_values: Tensor) -> Tensor:
        """Return FAWAC-M's nu(s) / nu_max for each cost at each step, [K, N]."""
        fit = FitConfig(steps=(self._config.improvement.regression_steps + 1) // 2)
        multipliers = Multipliers(states, cost_values, [self._threshold], fit)
        _fit(multipliers, fit, states.device)
        return multipliers.shares()[0]


def _shares(excess: Floats, savings: Floats) -> Floats:
    """Return how far to go toward each careful actor, from 0 to 1, so that no cost has an excess.

    Args:
        excess: By how much the bold actor raises each cost beyond what is wanted, [K].
        savings: How much each careful actor saves of each cost, against the bold one, [K, K].
    """
    shares = np.zeros(len(excess))
    for _ in range(SWEEPS):
        for cost in range(len(shares)):
            shares[cost] = 0
            left = excess[cost] - shares @ savings[:, cost]
            shares[cost] = np.clip(left / max(savings[cost, cost], 1e-12), 0, 1)
    return shares


def _moved(copies: StackedMLP, shares: Floats) -> StackedMLP:
    """Return the first network, moved toward each of the others by its share of the way."""
    blends = with_blends(copies, [(0, 1 + k, share) for k, share in enumerate(shares.tolist())])
    moved = copies.members([0])
    for own, blended in zip(moved.parameters(), blends.parameters(), strict=True):
        own.data = blended[copies.count :].sum(0, keepdim=True) - (len(shares) - 1) * own
    return moved


def _normalized(slope: Tensor) -> Tensor:
    """Scale slopes [N, act] to a root mean square of 1, and return them as [act, N]."""
    return slope.T / slope.square().mean().sqrt().clamp(min=1e-20)


def _fit(learner: Learner, fit: FitConfig, device: torch.device) -> None:
    stepper = Stepper(learner.to(device), fit, device)
    for step in range(fit.steps):
        stepper(step)
    learner.requires_grad_(False)
