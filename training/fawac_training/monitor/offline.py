"""Ours: fits V_c with no simulator, in the learned dynamics, and tests whether it holds.

Undisturbed, V_c has little to explain, so most of the episodes are kicked: a random action is
held for some steps. V_c is first fitted in one ensemble and graded on the kicks of another, which
learned apart from it. Where they disagree, the log does not settle what follows a kick.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fawac.arrays import Floats
from fawac.bundle.manifest import BacktestRecord, KickGrades, Manifest
from fawac.data.episodes import Episodes
from fawac_training import stages
from fawac_training.monitor.grades import FITTED_STEPS, grade_kicks
from fawac_training.monitor.value import Experience, Monitor, cost_values
from fawac_training.networks import StackedMLP, mlp
from fawac_training.search.context import TrainingContext
from fawac_training.search.world.model import WorldModel

WHOLE_EPISODES, BRANCHES, KICKS = 48, 96, 160  # For each member of the ensemble.
KICK_STEPS, LATEST_KICK = (3, 25), 0.6
KICK_DATA_DISTANCE = (
    10.0  # Kept as near the log as other episodes, a kick would miss the worst it can do.
)
FOLLOWED_HORIZONS = 3  # Cost further ahead than so many times 1 / (1 - gamma) hardly counts.


def _kicked(world: WorldModel, actor: StackedMLP, whole: Episodes, gamma: float) -> Experience:
    """From states of `whole`, the actor's own episodes."""
    data, shape = world.data, (world.members, KICKS)
    early = np.flatnonzero(whole.step_numbers <= LATEST_KICK * world.episode_steps)
    rows = early[torch.randint(len(early), shape).numpy()]
    starts = torch.as_tensor(data.scaling.states(whole.observations[rows]), device=data.device)
    held = 2 * torch.rand(*shape, data.actions.shape[1], device=data.device) - 1
    lengths = torch.randint(*KICK_STEPS, shape, device=data.device)

    def act(state: Tensor, step: int) -> Tensor:
        own = torch.tanh(actor(state.flatten(0, 1))).view(*shape, -1)
        return torch.where(step < lengths[..., None], held, own)

    steps = min(world.episode_steps, KICK_STEPS[1] + round(FOLLOWED_HORIZONS / (1 - gamma)))
    loose_model = replace(world, episode_steps=steps, max_data_distance=KICK_DATA_DISTANCE)
    rollouts = loose_model.rollout(act, starts, keep_states=True)
    episodes = world.sample_episodes(rollouts, torch.as_tensor(whole.step_numbers[rows]))
    since = episodes.step_numbers - np.repeat(lengths.flatten().cpu().numpy(), episodes.lengths)
    return Experience.after(episodes, since, FITTED_STEPS)


def fit_offline(
    context: TrainingContext,
    actor: StackedMLP,
    manifest: Manifest,
    unit: float,
    backtest: BacktestRecord | None,
) -> tuple[StackedMLP, list[Experience], KickGrades | None, str | None]:
    """The monitor; its lessons (whole episodes, branches, kicks); its grades; and any distrust."""
    config, data, world = context.config, context.data, context.world
    context.fitter.reseed("monitor episodes")
    whole = world.episodes(actor, world.first_states(WHOLE_EPISODES))
    # Branches from logged states teach V_c about places that the actor itself avoids.
    rows = torch.randint(len(data), (world.members, BRANCHES))
    elapsed = torch.as_tensor(data.episodes.step_numbers)[rows]
    training_sets = [
        Experience(whole),
        Experience(world.episodes(actor, data.states[rows], elapsed)),
    ]
    training_sets.append(_kicked(world, actor, whole, config.gamma))
    other = _kicked(context.holdout_model, actor, whole, config.gamma) if backtest else None
    part = config.monitor.model_copy(update={"steps": (config.monitor.steps * 3 + 1) // 4})

    def fit(stage: stages.Stage, net: Callable[[], StackedMLP]) -> StackedMLP:
        return context.fitter.fit(
            stage.of(manifest.variant),
            lambda: Monitor(
                net(), training_sets, data.scaling, config.gamma, unit, part.batch, data.device
            ),
            part,
            ([each.episodes.digest() for each in training_sets], unit),
        ).net

    first = fit(stages.MONITOR, lambda: mlp(2, manifest.observation_dim, part.hidden, 1))
    if backtest is None or other is None:
        return first, training_sets, None, "the log has too few episodes to test it on"

    def values(observations: Floats) -> Floats:
        states = torch.as_tensor(data.scaling.states(observations), device=data.device)
        return cost_values(first, unit, states).cpu().numpy()

    # Two sets of dynamics err alike, so these grades get no benefit of the doubt.
    grades, shortfall = grade_kicks(values, other, manifest, tolerance=0)
    training_sets.append(other)
    return (
        fit(stages.MONITOR_REFIT, lambda: first),
        training_sets,
        grades,
        monitor_distrust(backtest, shortfall),
    )


def monitor_distrust(backtest: BacktestRecord, shortfall: str | None) -> str | None:
    if backtest.estimator != "dynamics":
        error = backtest.dynamics_error
        return f"it was fitted in dynamics that missed the cost of hidden episodes by {error:.3g}"
    return shortfall and f"after kicks in a second set of learned dynamics, {shortfall}"
