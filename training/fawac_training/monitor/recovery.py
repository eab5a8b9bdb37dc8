"""Ours: trains the recovery actor, which the shield hands over to.

It starts as the served actor, and learns by gradient through the learned dynamics to meet less cost
after taking over: in mid-episode, after a kick, or with faulty sensors and motors. A gradient finds
a model's flaws too, so longer rollouts, tied to the log, then decide how much of the change to
keep.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from fawac.arrays import Floats
from fawac.bundle.manifest import SHIELD_MAX_REWARD_LOSS, Manifest
from fawac_training import stages
from fawac_training.config.monitor import RecoveryConfig
from fawac_training.config.networks import FitConfig
from fawac_training.fitting import Learner
from fawac_training.monitor.disturbances import Disturbances
from fawac_training.monitor.value import Experience
from fawac_training.networks import StackedMLP, with_blends
from fawac_training.rate_limits import RateLimiter
from fawac_training.search.context import TrainingContext
from fawac_training.search.estimates import far_shares
from fawac_training.search.world.model import WorldModel

TRUSTED_DISAGREEMENT = 0.5

Network = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class _TakeoverStates:
    """The states [N, obs] at which the shield may take over, and for how many steps."""

    world: WorldModel
    undisturbed: Tensor
    kicked: Tensor
    takeover_steps: int

    def draw(self, count: int) -> Tensor:
        """Return states [members, count, obs], half of them from after a kick."""
        shape = (self.world.members, count // 2)
        return torch.cat(
            [x[torch.randint(len(x), shape)] for x in (self.undisturbed, self.kicked)], dim=1
        )


def _run(network: Network, states: Tensor) -> Tensor:
    return network(states.flatten(0, 1)).view(*states.shape[:2], -1)


class Recovery(Learner):
    """Learns a recovery actor by backpropagation through segments of a takeover.

    Args:
        actor: The served actor, which it starts as.
        values: Maps states [N, obs] to V_c [N].
        starts: Where takeovers begin, and the world model to run them in.
        limits: The limit on each cost, which is its unit in the loss.
        value_limit: The unit of V_c in the loss.
        batch: Takeovers in each member of the ensemble.
        settings: The segments' length and the loss's weights.
    """

    largest_gradient = 1.0  # Through many steps, one run's gradient can dwarf all others.
    states: Tensor
    ages: Tensor
    lost: Tensor

    def __init__(
        self,
        actor: StackedMLP,
        values: Network,
        starts: _TakeoverStates,
        limits: Sequence[float],
        value_limit: float,
        batch: int,
        settings: RecoveryConfig,
    ) -> None:
        super().__init__()
        self.settings = settings
        self.net = actor.members([0]).requires_grad_(True)
        self.actor = actor
        self.values = values
        self.starts = starts
        self.limits = starts.undisturbed.new_tensor(limits)
        self.value_limit = value_limit

        # The served actor's usual reward is measured first, on a larger batch.
        self.register_buffer("states", starts.draw(8 * batch))
        self.register_buffer("ages", torch.zeros_like(self.states[..., :1]))
        self.register_buffer("lost", self.states.new_zeros(()))
        with torch.no_grad():
            self.usual_reward = float(np.mean([float(self._segment(actor)[1]) for _ in range(4)]))
        self.states = starts.draw(batch)
        self.ages = torch.zeros_like(self.ages[:, :batch])

    def _segment(self, net: StackedMLP) -> tuple[Tensor, Tensor]:
        """Run one segment, and return its loss and its reward.

        Most takeovers go on from where the last segment left them.
        """
        world = self.starts.world
        state = self.states
        steps = min(self.settings.segment_steps, self.starts.takeover_steps)
        disturbances = Disturbances(state, world.dynamics.observation_dim)
        limiter = RateLimiter(world.rate_limits, is_first=False)
        alive = torch.ones_like(state[..., 0])
        harm = reward = state.new_zeros(())
        for _ in range(steps):
            seen = disturbances.sense(state)
            own = torch.tanh(_run(net, seen))
            action_change = (own - torch.tanh(_run(self.actor, seen.detach()))).square().mean(-1)
            action = disturbances.actuate(limiter(own))
            after = world.dynamics(state, action, state[..., world.dynamics.set_points.columns])
            earned, cost, end = world.reward_cost.softened(state, action, after)

            penalty = (
                self.settings.value_weight * _run(self.values, after)[..., 0] / self.value_limit
            )
            penalty = penalty + self.settings.action_weight * action_change
            doubt = (world.disagreement(state, action) - TRUSTED_DISAGREEMENT).clamp(min=0)
            penalty = penalty + self.settings.disagreement_weight * doubt
            harm = harm + (alive * ((cost / self.limits).sum(-1) + penalty / steps)).mean()
            reward = reward + (alive * earned).mean()
            state = after
            alive = alive * (1 - end.detach())

        ages = self.ages + steps
        is_drawn = torch.rand_like(ages) < self.settings.continue_chance * alive[..., None]
        continues = is_drawn & (ages < self.starts.takeover_steps)
        self.states = torch.where(continues, state.detach(), self.starts.draw(state.shape[1]))
        self.ages = ages * continues
        return harm, reward

    def losses(self) -> dict[str, Tensor]:
        """Return the segment's loss, and a penalty while it earns less than the served actor."""
        harm, reward = self._segment(self.net)
        lost = (self.usual_reward - reward) / max(abs(self.usual_reward), 1e-12)
        self.lost = self.lost.lerp(lost.detach(), 0.3)  # More reward than the actor's is no aim.
        return {
            "harm": harm,
            "reward lost": self.settings.reward_weight * self.lost.clamp(0, 1) * lost,
        }


def _best_blend(
    actor: StackedMLP,
    learned: StackedMLP,
    starts: _TakeoverStates,
    limits: Sequence[float],
    shielded_share: float,
    settings: RecoveryConfig,
) -> StackedMLP:
    """Return the cheapest blend that earns nearly as much, near the log. It may be the actor."""
    pair = actor.members([0, 0])
    for both, second in zip(pair.parameters(), learned.parameters(), strict=True):
        both.data[1] = second[0]
    blends = with_blends(pair, [(0, 1, x) for x in settings.blends])
    first = starts.draw(settings.evaluation_starts)
    disturbances = Disturbances(first, starts.world.dynamics.observation_dim)

    limiter = RateLimiter(starts.world.rate_limits, is_first=False)

    def act(state: Tensor, step: int) -> Tensor:
        is_disturbed = 2 * step < starts.takeover_steps
        state = state.transpose(0, 1)
        seen = disturbances.sense(state) if is_disturbed else state
        action = limiter(torch.tanh(blends(seen.flatten(1, 2))).view(*state.shape[:-1], -1))
        return (disturbances.actuate(action) if is_disturbed else action).transpose(0, 1)

    world = replace(starts.world, episode_steps=starts.takeover_steps)
    runs = world.rollout(act, first[:, None].expand(-1, blends.count, -1, -1))
    cost = (runs.total_costs().mean((0, 2)) / first.new_tensor(limits)).sum(-1)
    reward = runs.total(runs.rewards).mean((0, 2))
    # The bound is for a whole disturbed episode, in which the shield has only some of the steps.
    keeps = reward >= reward[0] - SHIELD_MAX_REWARD_LOSS / shielded_share * reward[0].abs()
    far = far_shares(runs).mean((0, 2))
    keeps &= far <= far[0] + settings.max_far_growth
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
    """Train a recovery actor, and blend it with the served one to limit the reward lost.

    Args:
        context: The run's data and settings.
        world: The model to train it in.
        actor: The served actor.
        manifest: Its bundle's, for the variant, the cost limit and kappa.
        values: Maps states [N, obs] to V_c [N].
        undisturbed: The actor's own episodes in that model.
        kicked: Its kicked episodes there.

    Returns:
        One network, of the actor's shape.
    """
    data = context.data
    settings = context.config.recovery
    early = undisturbed.episodes.step_numbers <= settings.latest_takeover * world.episode_steps
    soon = np.asarray(kicked.steps_since) < settings.steps_after_kick

    def states(observations: Floats) -> Tensor:
        return torch.as_tensor(data.scaling.states(observations), device=data.device)

    starts = _TakeoverStates(
        world,
        undisturbed=states(undisturbed.episodes.observations[early]),
        kicked=states(kicked.episodes.observations[soon]),
        takeover_steps=int(np.clip(world.episode_steps // 2, 1, settings.max_takeover_steps)),
    )

    totals = [limit.total for limit in manifest.limits]
    limits = np.maximum(totals, world.reward_cost.least_cost).tolist()
    value_limit = float(np.max(np.multiply(limits, manifest.value_weights)))
    fit = FitConfig(batch=32, steps=1 + context.config.dynamics.steps // 40, learning_rate=1e-3)
    learned = context.fitter.fit(
        stages.RECOVERY.of(manifest.variant),
        lambda: Recovery(actor, values, starts, limits, value_limit, fit.batch, settings),
        fit,
        (kicked.episodes.digest(), *limits, context.config.monitor),
    )

    context.fitter.reseed("recovery")
    flagged = float((values(starts.undisturbed) > manifest.kappa).float().mean())
    return _best_blend(actor, learned.net, starts, limits, (1 + flagged) / 2, settings)
