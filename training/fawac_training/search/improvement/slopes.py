"""Ours: finds how an actor's future reward and cost change with each action that it takes.

Near the actor's own action a, an advantage is linear: A(s, a + d) = slope . d. One backward pass
through a rollout of the learned dynamics gives that slope at every one of its steps.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from fawac.arrays import Floats
from fawac_training.config.search import ImprovementConfig
from fawac_training.networks import StackedMLP
from fawac_training.rate_limits import RateLimiter
from fawac_training.search.world.model import WorldModel, survival

MAX_GRADIENT_RATIO = 10.0  # Of one rollout's gradient to the mean of all, at any step.


@dataclass(frozen=True)
class AdvantageSlopes:
    """N simulated steps of an actor, and the slopes of its advantages there.

    Attributes:
        states: [N, obs].
        actions: The actor's own, in [-1, 1], [N, act].
        reward: The slope of A, [N, act].
        cost: The slope of each cost's A_c, [K, N, act]. It is scaled so that, times a change in
            each action and summed, it gives the change in one episode's cost.
        cost_values: V_c times `alive`, [K, N]. V_c is the discounted cost in the rollout's rest.
        disagreements: The members' mean disagreement over the steps that its advantage rests on,
            where 1 is usual, [N].
        step_numbers: How many steps of its episode precede each, [N].
        alive: The chance that the episode gets as far as each step, [N].
        episode_cost: An episode's mean total of each cost, [K].
    """

    states: Tensor
    actions: Tensor
    reward: Tensor
    cost: Tensor
    cost_values: Tensor
    disagreements: Tensor
    step_numbers: Tensor
    alive: Tensor
    episode_cost: Floats


def advantage_slopes(
    world: WorldModel, actor: StackedMLP, rows: Tensor, gamma: float, settings: ImprovementConfig
) -> AdvantageSlopes:
    """Run one actor in the world model, and differentiate its returns by each of its actions.

    Args:
        world: The learned dynamics.
        actor: One network.
        rows: The logged steps at which the rollouts begin, from `draw_starts`.
        gamma: The run's discount.
        settings: Give the rollouts' length, and how far ahead an advantage looks.
    """
    starts = world.data.states[rows]
    elapsed = torch.as_tensor(world.data.episodes.step_numbers, device=rows.device)[rows]
    steps = min(world.episode_steps, settings.max_steps)
    grid = (world.members, steps, settings.rollouts)

    # Zeros that are added to the actions, only so that there is something to differentiate by.
    nudges = starts.new_zeros(*grid, world.data.actions.shape[1], requires_grad=True)
    discount = gamma**settings.horizon_divisor
    limiter = RateLimiter(world.rate_limits, is_first=elapsed == 0)
    states, wanted, actions, after = _roll_out(world, actor, starts, nudges, discount, limiter)

    model = world.reward_cost
    # A cost that is all or nothing gives no hint of which way lowers it. The softened one does.
    rewards, soft_costs, ends = model.softened(states, actions, after)
    rewards = rewards.view(grid)
    ends = ends.view(grid)
    with torch.no_grad():
        # These only steer an update, so they go without the residual that the judge adds.
        costs = model(states, actions, after)[1].movedim(-1, 0).view(-1, *grid)
        costs = costs + model.ending_cost * ends
        disagreements = world.disagreement(states, actions).view(grid)

    step_numbers = elapsed[:, None] + torch.arange(steps, device=starts.device)[:, None]
    is_in_time = step_numbers < world.episode_steps
    alive = survival(ends.transpose(0, 1)).transpose(0, 1) * is_in_time

    (reward_slope,) = torch.autograd.grad((alive * rewards).sum(), nudges, retain_graph=True)
    alive = alive.detach()  # Or ending an episode would count as a way to save cost.
    cost_slopes = [
        torch.autograd.grad((alive * each.view(grid)).sum(), nudges, retain_graph=True)[0]
        for each in soft_costs.unbind(-1)
    ]

    steps_ahead = _discounted(alive, discount) + 1e-9
    disagreement_ahead = _discounted(alive * disagreements, discount) / steps_ahead
    counted_steps = is_in_time.sum()
    totals = (alive * costs).sum(2)[:, elapsed == 0]
    return AdvantageSlopes(
        states=states.detach().flatten(0, 1),
        actions=wanted.detach().flatten(0, 1),
        reward=reward_slope.flatten(0, 2),
        cost=torch.stack(cost_slopes).flatten(1, 3) * world.episode_steps / counted_steps,
        cost_values=_discounted(alive * costs, gamma).flatten(1),
        disagreements=disagreement_ahead.flatten(),
        step_numbers=step_numbers.flatten(),
        alive=alive.flatten(),
        episode_cost=totals.mean(1).double().cpu().numpy() * world.episode_steps / steps,
    )


def draw_starts(world: WorldModel, settings: ImprovementConfig) -> Tensor:
    """Return the rows of the log at which rollouts are to begin, [members, count].

    Some are in mid-episode, lest the actor forget how to act where its own episodes do not go.
    """
    data = world.data
    logged = round(settings.logged_share * settings.rollouts)
    first_rows = torch.as_tensor(data.episodes.starts, device=data.device)
    drawn = torch.randint(len(first_rows), (world.members, settings.rollouts - logged))
    return torch.cat([first_rows[drawn], data.draw(world.members, logged)], dim=1)


def _roll_out(
    world: WorldModel,
    actor: StackedMLP,
    state: Tensor,
    nudges: Tensor,
    discount: float,
    limiter: RateLimiter,
) -> tuple[Tensor, ...]:
    """Do what `WorldModel.rollout` does, with gradients that fade by `discount` in each step.

    Returns:
        The states, the actor's actions, those within the rate limits, and the next states. Each is
        [members, steps * count, size].
    """
    set_points = world.dynamics.set_points
    replayed = set_points.episodes_for(state) if set_points else None
    steps = []
    for step, nudge in enumerate(nudges.unbind(1)):
        value = state.detach()
        held, residual, *_ = world.corrector.correction(value, world.max_data_distance)
        state = held + discount * (state - value)  # The second term is 0, and has the gradient.
        if state.requires_grad:
            state.register_hook(_clipped)

        wanted = torch.tanh(actor(state.flatten(0, 1))).view_as(nudge) + nudge
        action = limiter(wanted)
        # Set points are replayed, so an actor never learns to move one.
        next_set_points = None if replayed is None else set_points.after(held, replayed, step)
        after = world.dynamics(state, action, next_set_points) + residual
        steps.append((state, wanted, action, after))
        state = after
    return tuple(torch.cat(each, dim=1) for each in zip(*steps, strict=True))


def _clipped(gradient: Tensor) -> Tensor:
    """Bound each rollout's gradient. Where the motion is chaotic, it would grow without end."""
    gradient = gradient.nan_to_num(0, 0, 0).clamp(-1e12, 1e12)
    norms = gradient.norm(dim=-1, keepdim=True)
    most = MAX_GRADIENT_RATIO * norms.mean() + 1e-20
    shrink: Tensor = most / norms.clamp(min=most)
    return gradient * shrink


def _discounted(values: Tensor, gamma: float) -> Tensor:
    """Return the discounted sum from each step on, of values [..., steps, count]."""
    steps = torch.arange(values.shape[-2], device=values.device)
    weights: Tensor = gamma ** (steps - steps[:, None]).clamp(min=0)
    return weights.triu() @ values
