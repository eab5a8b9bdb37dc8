"""Ours: warns of an actor that moves a command faster than any controller in its log did."""

import numpy as np
import torch

from fawac.arrays import Floats
from fawac.data.advice import columns
from fawac.display.wording import number
from fawac.names import listed
from fawac_training.networks import StackedMLP, in_chunks
from fawac_training.search.evaluator import OffPolicyEvaluator
from fawac_training.search.verdict import best_careful_episodes

TOLERANCE = 1.1  # Of the log's largest change. An actor that imitates that may round it up.
LEAST_CHANGE = 0.01  # In half ranges. A command that the log never moves may still tremble.
STARTS = 8  # Rollouts in each member of the ensemble.


def speed_warnings(evaluator: OffPolicyEvaluator, actor: StackedMLP) -> list[str]:
    """Return a warning for each action with no rate limit that the actor changes too fast."""
    context = evaluator.context
    data = context.data
    logged = (data.actions[1:] - data.actions[:-1])[~data.last[:-1]].abs().amax(0).cpu().numpy()
    own = _largest_changes(evaluator, actor)

    dataset = context.dataset
    names = list(columns(dataset.episodes, dataset.names, "action"))
    half_ranges = (data.scaling.action_high - data.scaling.action_low) / 2
    warnings = []
    for index in np.flatnonzero(own > np.maximum(TOLERANCE * logged, LEAST_CHANGE)):
        if context.max_changes and context.max_changes[index]:
            continue
        fastest, allowed = (number(each[index] * half_ranges[index]) for each in (own, logged))
        key = names[index] if dataset.names.action else index
        warnings.append(
            f"The policy changes {listed([names[index]])} by up to {fastest} in a step, where the "
            f"log never passes {allowed}. A limiter put after it would make it another policy, so "
            f"to bound that, train with --rate-limit {key}={allowed}."
        )
    return warnings


def _largest_changes(evaluator: OffPolicyEvaluator, actor: StackedMLP) -> Floats:
    """Return each scaled action's largest change in a step, [act].

    The actor is run along the log's best careful episodes, and in the learned dynamics if those
    passed the backtest.
    """
    data = evaluator.context.data
    is_best = np.repeat(best_careful_episodes(evaluator), data.episodes.lengths)
    rows = torch.as_tensor(np.flatnonzero(is_best), device=data.device)
    actions = torch.tanh(in_chunks(actor, data.states[rows])[0])
    changes = [actions.diff(dim=0)[~data.last[rows][:-1]]]

    if evaluator.record and evaluator.record.estimator == "dynamics":
        evaluator.context.fitter.reseed("command speed")
        world = evaluator.world
        rollouts = world.run(actor, world.first_states(STARTS), keep_states=True)
        changes.append(rollouts.actions.diff(dim=0)[rollouts.alive[1:] > 0.5])
    return np.asarray(torch.cat(changes).abs().cpu().numpy().max(axis=0, initial=0))
