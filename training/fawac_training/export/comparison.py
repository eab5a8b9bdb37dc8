"""Draws a logged episode beside what each trained policy would do from the same start."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from fawac.arrays import Floats
from fawac.data.advice import columns
from fawac.display import plots
from fawac_training.networks import StackedMLP
from fawac_training.rate_limits import RateLimiter
from fawac_training.search.context import TrainingContext
from fawac_training.search.evaluator import OffPolicyEvaluator
from fawac_training.search.verdict import best_careful_episodes
from fawac_training.search.world.model import WorldModel

MOST_OBSERVATIONS = 4
MOST_ACTIONS = 2
LOG_COLOUR = "#aab0b6"


class Trace(NamedTuple):
    """One episode of T steps, in the log's units.

    Attributes:
        observations: [T, obs].
        actions: [T, act].
        rewards: [T].
        costs: [T, costs].
    """

    observations: Floats
    actions: Floats
    rewards: Floats
    costs: Floats


def same_start_traces(
    evaluator: OffPolicyEvaluator, actors: Mapping[str, StackedMLP]
) -> tuple[Trace, dict[str, Trace]]:
    """Return a typical episode of the log's best careful controllers, and each actor's from there.

    The actors run in the holdout model where there is one, since no round has trained in that.
    """
    episodes = evaluator.context.dataset.episodes
    best = np.flatnonzero(best_careful_episodes(evaluator))
    episode = int(best[np.argsort(episodes.episode_rewards[best])[len(best) // 2]])
    world = evaluator.holdout or evaluator.world

    first = episodes.starts[episode]
    rows = slice(first, first + min(episodes.lengths[episode], world.horizon))
    arrays = (episodes.observations, episodes.actions, episodes.rewards, episodes.cost_columns)
    logged = Trace(*(each[rows] for each in arrays))
    return logged, {name: _predicted(world, actor, episode) for name, actor in actors.items()}


def _predicted(world: WorldModel, actor: StackedMLP, episode: int) -> Trace:
    """Run an actor in the ensemble's first member, until the episode has probably ended."""

    limiter = RateLimiter(world.rate_limits)

    def act(states: Tensor, _: int) -> Tensor:
        return limiter(torch.tanh(actor(states.flatten(0, -2))).view(*states.shape[:-1], -1))

    data = world.data
    starts = data.states[data.episodes.starts[episode]].expand(world.members, 1, -1)
    replayed = np.full((world.members, 1), episode)
    rollouts = world.rollout(act, starts, keep_states=True, replayed=replayed)
    steps = int((rollouts.alive[:, 0, 0] > 0.5).sum())
    states, actions, rewards, costs = (
        each[:steps, 0, 0].cpu().numpy()
        for each in (rollouts.states, rollouts.actions, rollouts.rewards, rollouts.costs)
    )
    observations = data.scaling.observations(states)[:, : world.dynamics.observation_dim]
    return Trace(observations, data.scaling.raw_actions(actions), rewards, costs)


def same_start_figure(
    evaluator: OffPolicyEvaluator, actors: Mapping[str, StackedMLP]
) -> Figure | None:
    """Draw `same_start_traces`, or return None if the dynamics have not passed the backtest."""
    if not (evaluator.record and evaluator.record.estimator == "dynamics"):
        return None
    logged, predicted = same_start_traces(evaluator, actors)
    panels = _panels(evaluator.context, [logged, *predicted.values()])

    rows = math.ceil(len(panels) / 2)
    figure = plots.figure(height=0.6 + 1.9 * rows)
    for place, (title, (logged_line, *lines)) in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, 2, place)
        axes.plot(logged_line, color=LOG_COLOUR, lw=2.5)
        for line, colour in zip(lines, plots.COLOURS, strict=False):
            axes.plot(line, color=colour, lw=1.2)
        axes.set_title(title, fontsize=10)

    # The limit's line also widens the axis, or a negligible cost would fill the panel.
    limits = evaluator.limits
    for cost_axes, limit, size in zip(
        figure.axes[1:], limits.each, limits.step_costs, strict=False
    ):
        cost_axes.axhline(limit.total, color=plots.LIMIT_COLOUR, ls="--")
        cost_axes.set_ylim(top=max(cost_axes.get_ylim()[1], size))
    labels = ["logged", *(f"{name}, predicted" for name in predicted), "cost limit"]
    figure.legend(cost_axes.lines, labels, loc="outside upper center", ncols=5, frameon=False)
    figure.supxlabel("step", fontsize=10)
    return figure


def _panels(context: TrainingContext, traces: list[Trace]) -> list[tuple[str, list[Floats]]]:
    """Return each panel's title and its line for each trace, the logged one first.

    Of many signals, those are drawn in which the first policy differs most from the log.
    """
    dataset = context.dataset
    panels = [("reward so far", [each.rewards.cumsum() for each in traces])]
    for index, limit in enumerate(context.limits.each):
        panels.append((f"{limit.label} so far", [each.costs[:, index].cumsum() for each in traces]))
    for role, most in (("observation", MOST_OBSERVATIONS), ("action", MOST_ACTIONS)):
        names, whole_log = zip(*columns(dataset.episodes, dataset.names, role).items(), strict=True)
        values = [getattr(each, f"{role}s") for each in traces]
        steps = min(len(values[0]), len(values[1]))
        differences = np.abs(values[0][:steps] - values[1][:steps]).mean(axis=0)
        differences /= [each.std() + 1e-12 for each in whole_log]
        for column in sorted(np.argsort(-differences)[:most]):
            panels.append((names[column], [each[:, column] for each in values]))
    return panels
