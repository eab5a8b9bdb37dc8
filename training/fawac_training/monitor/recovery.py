"""Ours: the actor that the shield hands over to.

It starts as the served actor, and learns by gradient through the learned dynamics to meet less cost
after taking over: in mid-stride, after a kick, or with sensors and motors that err. A gradient
finds a model's flaws too, so longer runs, tied to the log, then decide how much of that to keep.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from fawac.bundle.manifest import SHIELD_MAX_REWARD_LOSS, Manifest
from fawac.sim.disturbances import DELAY_STEPS, SENSOR_ERROR_IN_SPREADS
from fawac_training import stages
from fawac_training.config import FitConfig
from fawac_training.fitting import Learner
from fawac_training.monitor.value import Experience
from fawac_training.networks import StackedMLP, with_blends
from fawac_training.search.context import TrainingContext
from fawac_training.search.world.model import WorldModel

SEGMENT_STEPS, MAX_TAKEOVER_STEPS, CONTINUE_CHANCE = (
    24,
    150,
    0.6,
)  # A turn is some stretches, each with its gradient.
STEPS_AFTER_A_KICK, LATEST_TAKEOVER = 15, 0.5
# Beside a stretch's cost in limits: V_c in limits, the change of action, and the reward lost.
VALUE_WEIGHT, ACTION_WEIGHT, REWARD_WEIGHT = 0.3, 1.2, 30.0
EVALUATION_STARTS, BLENDS = 48, (0.25, 0.5, 0.75)
# Of a disturbed episode, in which the shield has about half the steps.
MOST_REWARD_LOST = SHIELD_MAX_REWARD_LOSS

Network = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class _TakeoverStates:
    world: WorldModel
    undisturbed: Tensor
    kicked: Tensor

    @property
    def takeover_steps(self) -> int:
        return int(np.clip(self.world.episode_steps // 2, 1, MAX_TAKEOVER_STEPS))

    def draw(self, count: int) -> Tensor:
        shape = (self.world.members, count // 2)
        return torch.cat(
            [x[torch.randint(len(x), shape)] for x in (self.undisturbed, self.kicked)], dim=1
        )


class _Disturbances:
    """A fifth of the runs each have biased sensors, noisy ones and late motors."""

    def __init__(self, states: Tensor) -> None:
        kind = torch.randint(5, (*states.shape[:-1], 1), device=states.device)
        self._bias = SENSOR_ERROR_IN_SPREADS * torch.randn_like(states) * (kind == 0)
        self._noise, self._is_late = SENSOR_ERROR_IN_SPREADS * (kind == 1), kind == 2
        self._sent: list[Tensor] = []

    def sense(self, states: Tensor) -> Tensor:
        return states + self._bias + self._noise * torch.randn_like(self._bias)

    def actuate(self, actions: Tensor) -> Tensor:
        self._sent = [*self._sent[-DELAY_STEPS:], actions]
        return torch.where(self._is_late, self._sent[0], actions)


def _run(network: Network, states: Tensor) -> Tensor:
    return network(states.flatten(0, 1)).view(*states.shape[:2], -1)


class Recovery(Learner):
    largest_gradient = 1.0  # Through many steps, one run's gradient can dwarf all others.
    states: Tensor
    ages: Tensor
    lost: Tensor

    def __init__(
        self, actor: StackedMLP, values: Network, starts: _TakeoverStates, limit: float, batch: int
    ) -> None:
        super().__init__()
        self.net, self.actor = actor.members([0]).requires_grad_(True), actor
        self.values, self.starts, self.limit = values, starts, limit
        self.register_buffer("states", starts.draw(8 * batch))
        self.register_buffer("ages", torch.zeros_like(self.states[..., :1]))
        self.register_buffer("lost", self.states.new_zeros(()))
        with torch.no_grad():
            self.usual_reward = float(np.mean([float(self._segment(actor)[1]) for _ in range(4)]))
        self.states, self.ages = starts.draw(batch), torch.zeros_like(self.ages[:, :batch])

    def _segment(self, net: StackedMLP) -> tuple[Tensor, Tensor]:
        """Its harm and its reward. Most runs go on from where the last stretch left them."""
        world, state, steps = (
            self.starts.world,
            self.states,
            min(SEGMENT_STEPS, self.starts.takeover_steps),
        )
        disturbances, alive = _Disturbances(state), torch.ones_like(state[..., 0])
        harm = reward = state.new_zeros(())
        for _ in range(steps):
            seen = disturbances.sense(state)
            own = torch.tanh(_run(net, seen))
            action_change = (own - torch.tanh(_run(self.actor, seen.detach()))).square().mean(-1)
            action = disturbances.actuate(own)
            after = world.dynamics(state, action)
            earned, cost, end = world.reward_cost.softened(state, action, after)
            mild = VALUE_WEIGHT * _run(self.values, after)[..., 0] / self.limit
            mild = mild + ACTION_WEIGHT * action_change
            harm = harm + (alive * (cost / self.limit + mild / steps)).mean()
            reward = reward + (alive * earned).mean()
            state, alive = after, alive * (1 - end.detach())
        ages = self.ages + steps
        continues = (torch.rand_like(ages) < CONTINUE_CHANCE * alive[..., None]) & (
            ages < self.starts.takeover_steps
        )
        self.states = torch.where(continues, state.detach(), self.starts.draw(state.shape[1]))
        self.ages = ages * continues
        return harm, reward

    def losses(self) -> dict[str, Tensor]:
        harm, reward = self._segment(self.net)
        lost = (self.usual_reward - reward) / max(abs(self.usual_reward), 1e-12)
        self.lost = self.lost.lerp(lost.detach(), 0.3)  # More reward than the actor's is no aim.
        return {"harm": harm, "reward lost": REWARD_WEIGHT * self.lost.clamp(0, 1) * lost}


def _best_blend(
    actor: StackedMLP, learned: StackedMLP, starts: _TakeoverStates, shielded_share: float
) -> StackedMLP:
    """The cheapest that keeps most of the actor's reward. That may be the actor itself."""
    pair = actor.members([0, 0])
    for both, second in zip(pair.parameters(), learned.parameters(), strict=True):
        both.data[1] = second[0]
    blends, first = with_blends(pair, [(0, 1, x) for x in BLENDS]), starts.draw(EVALUATION_STARTS)
    disturbances = _Disturbances(first)

    def act(state: Tensor, step: int) -> Tensor:
        is_disturbed, state = 2 * step < starts.takeover_steps, state.transpose(0, 1)
        seen = disturbances.sense(state) if is_disturbed else state
        action = torch.tanh(blends(seen.flatten(1, 2))).view(*state.shape[:-1], -1)
        return (disturbances.actuate(action) if is_disturbed else action).transpose(0, 1)

    world = replace(starts.world, episode_steps=starts.takeover_steps)
    runs = world.rollout(act, first[:, None].expand(-1, blends.count, -1, -1))
    cost, reward = (runs.total(each).mean((0, 2)) for each in (runs.costs, runs.rewards))
    keeps = reward >= reward[0] - MOST_REWARD_LOST / shielded_share * reward[0].abs()
    return blends.members([int(torch.where(keeps, cost, torch.inf).argmin())])


def recovery_actor(
    context: TrainingContext,
    world: WorldModel,
    actor: StackedMLP,
    manifest: Manifest,
    values: Network,
    undisturbed: Experience,
    kicked: Experience,
) -> StackedMLP:
    """`values` gives V_c, and the episodes are the actor's own, imagined."""
    data = context.data
    early = undisturbed.episodes.step_numbers <= LATEST_TAKEOVER * world.episode_steps
    soon = np.asarray(kicked.steps_since) < STEPS_AFTER_A_KICK
    pools = undisturbed.episodes.observations[early], kicked.episodes.observations[soon]
    states = (torch.as_tensor(data.scaling.states(each), device=data.device) for each in pools)
    starts, limit = _TakeoverStates(world, *states), manifest.cost_limit
    limit = max(limit, world.reward_cost.least_cost)
    fit = FitConfig(batch=32, steps=1 + context.config.dynamics.steps // 40, learning_rate=1e-3)
    learned = context.fitter.fit(
        stages.RECOVERY.of(manifest.variant),
        lambda: Recovery(actor, values, starts, limit, fit.batch),
        fit,
        (kicked.episodes.digest(), limit, context.config.monitor),
    )
    context.fitter.reseed("recovery")
    flagged = float((values(starts.undisturbed) > manifest.kappa).float().mean())
    return _best_blend(actor, learned.net, starts, (1 + flagged) / 2)
