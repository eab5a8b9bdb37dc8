"""Ours: estimates what an actor earns and costs in an episode, with intervals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from fawac.arrays import Floats
from fawac.costs.binomial import upper_bound
from fawac.data.episodes import join
from fawac.sim.rollout import Rollout
from fawac_training.limits import LONE_COST, Limits
from fawac_training.networks import StackedMLP
from fawac_training.search.world.dynamics import RewardCostModel
from fawac_training.search.world.model import ModelRollouts, WorldModel, draw_costs, survival

CONFIDENCE = 0.9
ACTION_OFFSET = 0.01  # Of the half range: an actor that only just avoids cost is not safe.
# A learned boundary is soft: near it, an ending's odds may be this many times too high.
ENDING_ODDS_RATIO = 3.0
FAR_DISTANCE = 2.0  # In usual distances from the log.
MAX_FAR_SHARE = 0.2  # An actor with more of its steps that far is distrusted.
MAX_DISAGREEMENT = 1.0  # An actor is distrusted if its mean is more than that of 90% of the log.
FORESEEN_SHARE = 0.5  # Of the difference between a rollout's cost ahead and the usual one.
DRAWS = 16  # Of each rollout's costs, to find its chance of passing a total.

Interval = tuple[float, float]


class Feasibility(NamedTuple):
    """A state is feasible if each cost ahead, discounted by `gamma`, is at most its kappa."""

    kappas: Sequence[float]
    gamma: float


ALWAYS_FEASIBLE = Feasibility([math.inf], gamma=0)


class Outcomes(NamedTuple):
    """The totals of several episodes, in arrays of one shape.

    Attributes:
        reward: The undiscounted reward.
        cost: What each counts as under each limit, in one more axis: the undiscounted cost, or the
            chance that it is over the total. `by_cost` takes that axis away.
        steps: The length.
        early: The chance of ending before time is up.
    """

    reward: Floats
    cost: Floats
    steps: Floats
    early: Floats

    def by_cost(self) -> list["Outcomes"]:
        """Return these outcomes once for each cost, with that cost alone."""
        return [self._replace(cost=each) for each in np.moveaxis(self.cost, -1, 0)]


@dataclass(frozen=True)
class Estimate:
    """An actor's mean outcomes in an episode.

    Its figures on cost are of what one limit bounds, or else `combine` those of all the limits.

    Attributes:
        reward: The mean total reward.
        cost: The mean total cost.
        cost_bound: The cost with its margin. The actor is safe only if this is within the limit.
        simulated: Whether it was measured in a simulator.
        distrust: Why it should not be trusted, or None.
        steps: The mean length.
        early_share: The share of episodes that end before time is up.
        reward_interval: A 90% interval for the mean reward.
        cost_interval: A 90% interval for the mean cost.
        disagreement: The ensemble's mean disagreement about its steps, where 90% of logged steps
            are under 1. It is 0 if no model made the estimate.
        episodes: How many real episodes it rests on.
        infeasible_share: The share of its steps that would be flagged. It is 0 if the nearest
            neighbors made the estimate.
        by_cost: The estimate under each limit, if this one combines them.
    """

    reward: float
    cost: float
    cost_bound: float
    simulated: bool = False
    distrust: str | None = None
    steps: float = 0.0
    early_share: float = 0.0
    reward_interval: Interval = (0.0, 0.0)
    cost_interval: Interval = (0.0, 0.0)
    disagreement: float = 0.0
    episodes: int = 0
    infeasible_share: float = 0.0
    by_cost: tuple["Estimate", ...] = ()

    @property
    def each_cost(self) -> tuple["Estimate", ...]:
        """`by_cost`, or itself if it is of one cost."""
        return self.by_cost or (self,)


def combine(estimates: Sequence[Estimate], limits: Limits) -> Estimate:
    """Return one estimate from an actor's under each limit, with the combined cost as its cost.

    A share's interval is first stretched to the exact binomial bound for its real episodes. Its
    `cost_bound` is not, since that is also how actors are compared and steered.
    """
    by_cost = []
    for estimate, limit in zip(estimates, limits.each, strict=True):
        if limit.max_share:
            count = estimate.episodes
            low, high = estimate.cost_interval
            high = min(max(high, upper_bound(round(estimate.cost * count), count)), 1)
            estimate = replace(
                estimate, cost=min(estimate.cost, 1), cost_interval=(min(low, 1), high)
            )
        by_cost.append(estimate)

    figures = [(each.cost, each.cost_bound, *each.cost_interval) for each in by_cost]
    cost, bound, low, high = limits.combine(np.transpose(figures)).tolist()
    least, most = np.transpose([each.reward_interval for each in by_cost])
    return replace(
        by_cost[nearest_cost(by_cost, limits)],
        cost=cost,
        cost_bound=bound,
        cost_interval=(low, high),
        reward_interval=(float(least.min()), float(most.max())),
        by_cost=tuple(by_cost),
    )


def nearest_cost(by_cost: Sequence[Estimate], limits: Limits) -> int:
    """Return the index of the cost whose interval reaches the largest share of its limit."""
    return int(np.argmax(limits.weights * [each.cost_interval[1] for each in by_cost]))


def standard_errors(count: float) -> float:
    """Return the half-width of a 90% interval from `count` samples, in standard errors."""
    return float(stats.t.ppf((1 + CONFIDENCE) / 2, max(count - 1, 1)))


def _standard_error(values: Floats) -> float:
    if values.size < 2:
        return 0.0
    error = float(values.std(ddof=1) / np.sqrt(values.size))
    # A row for each member: their means differ by more than chance where the data leave doubt.
    return max(error, _standard_error(values.mean(axis=1))) if values.ndim > 1 else error


def summarize(
    outcomes: Outcomes, distrust: str | None = None, distinct_starts: float = math.inf
) -> Estimate:
    """Return the means of `outcomes`, with intervals that allow for sampling alone.

    Args:
        outcomes: Of several episodes, with one cost.
        distrust: Passed on to the estimate.
        distinct_starts: How many starts they were drawn from. More episodes than that only repeat
            those, and so make the intervals no narrower.
    """
    reward, cost, steps, early = (float(each.mean()) for each in outcomes)
    count = min(outcomes.cost.size, distinct_starts)
    errors = standard_errors(count) * math.sqrt(outcomes.cost.size / count)
    reach, margin = (errors * _standard_error(each) for each in outcomes[:2])
    return Estimate(
        reward,
        cost,
        cost + margin,
        distrust=distrust,
        steps=steps,
        early_share=early,
        reward_interval=(reward - reach, reward + reach),
        cost_interval=(max(cost - margin, 0), cost + margin),
        episodes=int(count),
    )


def outcomes_of(
    rollouts: ModelRollouts, steps: Tensor | int, limits: Limits, least_costs: Floats
) -> Outcomes:
    """Return the rollouts' expected totals, [members, ...], for episodes of at most `steps`.

    An episode longer than its rollout is taken to go on as it did within it. `least_costs` are
    those of the `RewardCostModel`.
    """
    horizon = len(rollouts.alive)
    alive = rollouts.alive
    numbers = torch.arange(horizon, device=alive.device).view(-1, *[1] * (alive.dim() - 1))
    counted = alive * (numbers < steps)
    beyond = alive[-1] * (torch.as_tensor(steps).to(alive) - horizon).clamp(min=0)
    stretch = 1 + beyond / counted.sum(0)

    def total(per_step: Tensor | int) -> Floats:
        return (stretch * (counted * per_step).sum(0)).double().cpu().numpy()

    costs = []
    for per_step, limit, least in zip(
        rollouts.costs.unbind(-1), limits.each, least_costs, strict=True
    ):
        if limit.max_share:
            random = torch.Generator().manual_seed(0)  # So that equal actors get equal estimates.
            expected = (counted * per_step).cpu()
            drawn = torch.stack([draw_costs(expected, least, random).sum(0) for _ in range(DRAWS)])
            costs.append(limit.measure((stretch.cpu() * drawn).numpy()).mean(axis=0))
        else:
            costs.append(total(per_step))
    early = np.minimum(total(rollouts.ends), 1)
    return Outcomes(total(rollouts.rewards), np.stack(costs, axis=-1), total(1), early)


def far_shares(rollouts: ModelRollouts) -> Tensor:
    """Return the share of each rollout's steps that are far from the data, [members, ...]."""
    return rollouts.total((rollouts.distances > FAR_DISTANCE).float()) / rollouts.alive.sum(0)


def infeasible_shares(rollouts: ModelRollouts, feasibility: Feasibility) -> Tensor:
    """Return the share of each actor's steps that would be flagged, [actors].

    No V_c is fitted yet. The cost ahead of a step stands in for it, shrunk toward the mean of the
    actor's rollouts at that step, since part of the difference is luck that no V_c foresees.
    """
    kappas = rollouts.costs.new_tensor(feasibility.kappas)
    ahead = torch.zeros_like(rollouts.costs[0])  # [members, actors, count, K]
    is_over = torch.zeros_like(rollouts.alive)
    for step in reversed(range(len(is_over))):
        lasts = 1 - rollouts.ends[step, ..., None]
        ahead = rollouts.costs[step] + feasibility.gamma * lasts * ahead
        values = ahead.mean((0, 2), keepdim=True).lerp(ahead, FORESEEN_SHARE)
        is_over[step] = (values > kappas).any(-1)
    return rollouts.total(is_over).sum((0, 2)) / rollouts.alive.sum((0, 1, 3))


def _ending_later(rollouts: ModelRollouts, ending_cost: float) -> ModelRollouts:
    """Lower the odds of each ending: an actor that skirts one may go on paying cost."""
    ends = rollouts.ends / (ENDING_ODDS_RATIO - (ENDING_ODDS_RATIO - 1) * rollouts.ends)
    costs = rollouts.costs - ending_cost * (rollouts.ends - ends)[..., None]
    return replace(rollouts, costs=costs, ends=ends, alive=survival(ends))


def _crashing_when_far(rollouts: ModelRollouts, model: RewardCostModel) -> ModelRollouts:
    """End each rollout once it is far from the log. The model leads it back; a plant may not."""
    if not model.can_end:
        return rollouts
    ends = torch.where(rollouts.distances > FAR_DISTANCE, 1.0, rollouts.ends)
    return replace(rollouts, ends=ends, alive=survival(ends))


def _distrust(far_share: float, disagreement: float) -> str | None:
    if far_share > MAX_FAR_SHARE:
        return f"{far_share:.0%} of its steps are far from the data"
    if disagreement > MAX_DISAGREEMENT:
        return "it acts unlike any logged controller, and the learned dynamics disagree about it"
    return None


def estimate_in_model(
    world: WorldModel,
    actors: StackedMLP,
    starts_per_member: int,
    limits: Limits = LONE_COST,
    feasibility: Feasibility = ALWAYS_FEASIBLE,
) -> list[list[Estimate]]:
    """Estimate each actor under each limit, by rollouts in the world model from the same starts.

    Besides sampling, the cost's interval covers a miscalibrated motor, and endings that the model
    predicts too soon. The reward's covers what would be lost in crashes that it misses.
    """
    plain = starts_per_member
    stressed = (starts_per_member + 1) // 2
    # Half as many starts again are run with an offset in the actions.
    starts = world.first_states(plain)
    starts = torch.cat([starts, starts[:, :stressed]], dim=1)
    offset = torch.randn(world.members, 1, plain + stressed, world.data.actions.shape[1])
    offset[:, :, :plain] = 0
    rollouts = world.run(actors, starts, ACTION_OFFSET * offset.to(starts.device))

    model = world.reward_cost
    readings = (
        rollouts,
        _ending_later(rollouts, model.ending_cost),
        _crashing_when_far(rollouts, model),
    )
    steps = world.episode_steps
    by_reading = [outcomes_of(each, steps, limits, model.least_cost).by_cost() for each in readings]
    far_share = far_shares(rollouts)[..., :plain].mean((0, 2)).tolist()
    infeasible = infeasible_shares(rollouts, feasibility).tolist()
    disagreements = rollouts.total(rollouts.disagreements) / rollouts.alive.sum(0)

    def estimate_of(
        actor: int, outcomes: Outcomes, lasting: Outcomes, crashing: Outcomes
    ) -> Estimate:
        disagreement = float(disagreements[:, actor, :plain].mean())
        distrust = _distrust(far_share[actor], disagreement)
        own = Outcomes(*(each[:, actor, :plain] for each in outcomes))
        estimate = summarize(own, distrust, world.data.episodes.count)

        worse = (outcomes.cost[:, actor, plain:] - own.cost[:, :stressed]).mean()
        costs = [*estimate.cost_interval, estimate.cost + max(worse, 0)]
        costs.append(lasting.cost[:, actor, :plain].mean())
        low = float(min(costs))
        high = float(max(costs))
        least, most = estimate.reward_interval
        least = min(least, float(crashing.reward[:, actor, :plain].mean()))
        return replace(
            estimate,
            cost_bound=high,
            cost_interval=(low, high),
            reward_interval=(least, most),
            disagreement=disagreement,
            infeasible_share=infeasible[actor],
        )

    by_cost = list(zip(*by_reading, strict=True))
    return [[estimate_of(actor, *each) for each in by_cost] for actor in range(actors.count)]


def measure(
    rollouts: Sequence[Rollout], episode_steps: float = math.inf, limits: Limits = LONE_COST
) -> Estimate:
    """Estimate an actor from simulated episodes. One that ends before `episode_steps` is early."""
    episodes = join([rollout.steps for rollout in rollouts])
    early = episodes.terminated & (episodes.lengths < episode_steps)
    costs = limits.measure(episodes.cost_totals)
    outcomes = Outcomes(episodes.episode_rewards, costs, 1.0 * episodes.lengths, 1.0 * early)

    estimates = []
    for own in outcomes.by_cost():
        estimate = summarize(own)
        # Three errors: costs are skewed, and the best of several is picked.
        bound = max(estimate.cost + 3 * _standard_error(own.cost), estimate.cost_bound)
        estimates.append(replace(estimate, cost_bound=bound, simulated=True))
    return combine(estimates, limits)
