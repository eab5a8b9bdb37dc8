"""Ours: fits V_c with no simulator, in the learned dynamics, and tests whether it holds.

Undisturbed, V_c has little to explain, so most of the episodes are kicked: a random action is
held for some steps. V_c is first fitted in one ensemble and graded on the kicks of another, which
learned apart from it. Where they disagree, the log does not settle what follows a kick.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from fawac.arrays import Floats
from fawac.bundle.manifest import BacktestRecord, KickGrades, Manifest
from fawac.data.episodes import Episodes
from fawac_training import stages
from fawac_training.config import TrainConfig
from fawac_training.monitor.disturbances import for_disturbances
from fawac_training.monitor.grades import grade_kicks
from fawac_training.monitor.value import CostValueLearner, Experience, combined_value, value_units
from fawac_training.networks import StackedMLP, mlp
from fawac_training.rate_limits import RateLimiter
from fawac_training.search.estimates import FAR_DISTANCE
from fawac_training.search.evaluator import OffPolicyEvaluator
from fawac_training.search.world.model import WorldModel


@dataclass(frozen=True)
class OfflineMonitor:
    """V_c and the risk of one actor, as fitted in the world model.

    Attributes:
        net: A network for each cost's V_c, and a last one for the risk.
        undisturbed: The actor's whole episodes, or logged ones like them: see `_unkicked`.
        kicked: Its kicked episodes in the world model.
        episodes: How many episodes of all kinds it was fitted on.
        grades: How well V_c flagged the states after kicks in the holdout model, if there is one.
        distrust: Why V_c should not be trusted, or None.
    """

    net: StackedMLP
    undisturbed: Experience
    kicked: Experience
    episodes: int
    grades: KickGrades | None
    distrust: str | None


def fit_offline(
    evaluator: OffPolicyEvaluator, actor: StackedMLP, manifest: Manifest
) -> OfflineMonitor:
    """Fit an actor's V_c and risk in the world model, grade them, and refit with the graded kicks.

    Args:
        evaluator: Holds the world model, the holdout model and the backtest's result.
        actor: The one actor that will be served.
        manifest: Its bundle's, for the variant, kappa and gamma.
    """
    context = evaluator.context
    config = context.config
    data = context.data
    world = evaluator.world
    units = value_units(manifest)

    context.fitter.reseed("monitor episodes")
    undisturbed, branches = _unkicked(evaluator, actor)
    kicked = _kicked(world, actor, undisturbed.episodes, config)
    training_sets = [undisturbed, branches, _to_fit(evaluator, kicked)]
    holdout_kicks = None
    if evaluator.holdout:
        holdout_kicks = _kicked(evaluator.holdout, actor, undisturbed.episodes, config)

    fit = config.monitor.model_copy(update={"steps": (config.monitor.steps * 3 + 1) // 4})

    def train(stage: stages.Stage, start: Callable[[], StackedMLP]) -> StackedMLP:
        return context.fitter.fit(
            stage.of(manifest.variant),
            lambda: CostValueLearner(
                start(), training_sets, data.scaling, config.gamma, units, fit.batch, data.device
            ),
            fit,
            ([each.episodes.digest() for each in training_sets], *units),
        ).net

    net = train(stages.MONITOR, lambda: mlp(len(units) + 1, data.states.shape[1], fit.hidden, 1))

    def values(observations: Floats) -> Floats:
        states = torch.as_tensor(data.scaling.states(observations), device=data.device)
        return combined_value(net, manifest)(states).cpu().numpy()

    grades = None
    distrust: str | None = "the log has too few episodes to test it on"
    if evaluator.record and holdout_kicks:
        # Two learned models make similar errors, so these grades get no tolerance.
        grades, shortfall = grade_kicks(values, holdout_kicks, manifest, tolerance=0)
        distrust = monitor_distrust(evaluator.record, shortfall)
        training_sets.append(_to_fit(evaluator, holdout_kicks))
        net = train(stages.MONITOR_REFIT, lambda: net)

    episodes = sum(each.episodes.count for each in training_sets)
    return OfflineMonitor(net, undisturbed, kicked, episodes, grades, distrust)


def monitor_distrust(backtest: BacktestRecord, shortfall: str | None) -> str | None:
    """Say why a V_c that was fitted in the world model should not be trusted, or return None.

    Args:
        backtest: How well the model predicted held-out episodes.
        shortfall: How V_c fell short after kicks in the holdout model, if it did.
    """
    if backtest.estimator != "dynamics":
        error = backtest.dynamics_error
        return f"it was fitted in dynamics that missed the cost of hidden episodes by {error:.3g}"
    return shortfall and f"after kicks in a second set of learned dynamics, {shortfall}"


def _to_fit(evaluator: OffPolicyEvaluator, kicked: Experience) -> Experience:
    """Of kicks in dynamics that failed the backtest, keep the states that the log cannot value."""
    if not evaluator.dynamics_failed:
        return kicked
    world = evaluator.world
    states = torch.as_tensor(world.data.scaling.states(kicked.episodes.observations))
    is_far = (
        world.corrector.correction(states[None].to(world.data.device), FAR_DISTANCE).distance
        > FAR_DISTANCE
    )
    return replace(kicked, in_control=kicked.in_control & is_far[0].cpu().numpy())


def _unkicked(evaluator: OffPolicyEvaluator, actor: StackedMLP) -> tuple[Experience, Experience]:
    """Return the actor's whole episodes, and its branches from logged states.

    Branches teach V_c about places that the actor itself avoids. Dynamics that failed the backtest
    would teach it a wrong cost even on calm states, so the logged episodes that were run most like
    the actor then stand in for both.
    """
    data = evaluator.context.data
    if evaluator.dynamics_failed:
        is_similar = evaluator.behavior.neighbors.similar_episodes(actor)
        similar = Experience(data.episodes.select(is_similar))
        return similar, similar

    world = evaluator.world
    counts = evaluator.context.config.monitor_data
    whole = world.episodes(actor, world.first_states(counts.episodes))
    rows = torch.randint(len(data), (world.members, counts.branches))
    elapsed = torch.as_tensor(data.episodes.step_numbers)[rows]
    return Experience(whole), Experience(world.episodes(actor, data.states[rows], elapsed))


def _kicked(
    world: WorldModel, actor: StackedMLP, whole: Episodes, config: TrainConfig
) -> Experience:
    """From states of the actor's `whole` episodes, hold a random action and then let it act."""
    data = world.data
    settings = config.monitor_data
    shape = (world.members, settings.kicks)
    early = np.flatnonzero(whole.step_numbers <= settings.latest_kick * world.episode_steps)
    rows = early[torch.randint(len(early), shape).numpy()]
    starts = torch.as_tensor(data.scaling.states(whole.observations[rows]), device=data.device)

    shortest, longest = settings.kick_steps
    kick_actions = 2 * torch.rand(*shape, data.actions.shape[1], device=data.device) - 1
    lengths = torch.randint(shortest, longest, shape, device=data.device)

    limiter = RateLimiter(world.rate_limits, is_first=False)

    def act(state: Tensor, step: int) -> Tensor:
        actions = limiter(torch.tanh(actor(state.flatten(0, 1))).view(*shape, -1))
        limiter.last = torch.where(step < lengths[..., None], kick_actions, actions)
        return limiter.last

    steps = min(
        world.episode_steps, longest + round(settings.followed_horizons / (1 - config.gamma))
    )
    loose_model = replace(for_disturbances(world, settings), episode_steps=steps)
    rollouts = loose_model.rollout(act, starts, keep_states=True)

    episodes = world.sample_episodes(rollouts, torch.as_tensor(whole.step_numbers[rows]))
    since = episodes.step_numbers - np.repeat(lengths.flatten().cpu().numpy(), episodes.lengths)
    return Experience.after(episodes, since, settings.fitted_steps)
