"""Ours: measures what the shield saves and what it costs, in the learned dynamics."""

import torch
from torch import Tensor

from fawac.bundle.manifest import Manifest, ShieldTrial
from fawac.monitor.runner import EpisodeRunner
from fawac.monitor.settings import MonitorSettings
from fawac_training.config.monitor import MonitorDataConfig
from fawac_training.monitor.disturbances import TimedDisturbances, for_disturbances
from fawac_training.monitor.policy import Policy
from fawac_training.monitor.value import step_after
from fawac_training.rate_limits import RateLimiter
from fawac_training.search.world.model import WorldModel

LARGE_SURPRISE = 1e9


class _ShieldedPolicy:
    """Acts in a batch of model rollouts, shielding each by the rule that a server uses."""

    def __init__(
        self,
        world: WorldModel,
        policy: Policy,
        manifest: Manifest,
        episodes: int,
        shield: bool,
        faults: TimedDisturbances | None,
    ) -> None:
        self._world = world
        self._policy = policy
        self._shield = shield
        self._faults = faults
        settings = MonitorSettings.of(manifest)
        self._runners = [EpisodeRunner(settings) for _ in range(episodes)]
        self._cost_names = manifest.cost_names
        self._limiter = RateLimiter(world.rate_limits)
        self._previous: tuple[Tensor, Tensor] | None = None

    def __call__(self, states: Tensor, step: int) -> Tensor:
        """Return scaled actions [members, episodes, act] for states [members, episodes, obs]."""
        policy = self._policy
        seen = self._faults.sense(states, step) if self._faults else states
        rows = seen.flatten(0, 1).cpu()
        actions = torch.tanh(policy.actor(rows)[0])
        if self._shield:
            recovery_actions = torch.tanh(policy.recovery(rows)[0])
            is_shielded = self._is_shielded(states, rows, step)
            actions = torch.where(is_shielded[:, None], recovery_actions, actions)
        actions = self._limiter(actions.view(*states.shape[:2], -1).to(states.device))
        if self._faults:
            actions = self._faults.actuate(actions, step)
        self._previous = (states, actions)
        return actions

    def _is_shielded(self, states: Tensor, seen: Tensor, step: int) -> Tensor:
        last_costs: list[list[float] | None] = [None] * len(self._runners)
        if self._previous is not None:
            _, costs, _ = self._world.reward_cost(*self._previous, states)
            last_costs = costs.flatten(0, 1).tolist()

        observations = seen * self._policy.spread + self._policy.mean
        outputs = self._policy.monitor_outputs(observations, with_novelty=False)
        if self._faults:
            for index in self._faults.is_noticed(step).flatten().nonzero()[:, 0].tolist():
                outputs[index] = outputs[index]._replace(surprise=LARGE_SURPRISE)

        shielded = []
        for runner, output, costs in zip(self._runners, outputs, last_costs, strict=True):
            answer = runner.step(step_after(costs, self._cost_names), output, shield=True)
            shielded.append(answer.shielded)
        return torch.tensor(shielded)


def try_shield(
    world: WorldModel,
    policy: Policy,
    manifest: Manifest,
    settings: MonitorDataConfig = MonitorDataConfig(),
    disturbed: bool = False,
) -> ShieldTrial:
    """Run the same model rollouts without the shield and with it.

    The rollouts stay near the log, so the trial can miss harm that lies beyond it.

    Args:
        world: The learned dynamics.
        policy: The actor, the recovery actor and V_c.
        manifest: The bundle's, with its monitor's record, from which the shield's rule follows.
        settings: Say how many rollouts to run, and how far a disturbed one may stray.
        disturbed: Whether each has a fault.
    """
    starts = world.first_states(settings.shield_trials)
    episodes = world.members * settings.shield_trials
    if disturbed:
        world = for_disturbances(world, settings)
    over_limit = []
    mean_rewards = []
    for shield in (False, True):
        with torch.random.fork_rng():  # Both runs draw the same faults.
            faults = (
                TimedDisturbances(starts, policy.observation_dim, world.horizon)
                if disturbed
                else None
            )
            act = _ShieldedPolicy(world, policy, manifest, episodes, shield, faults)
            runs = world.rollout(act, starts)
        totals = starts.new_tensor([limit.total for limit in manifest.limits])
        over_limit.append(int((runs.total_costs() > totals).any(-1).sum()))
        mean_rewards.append(float(runs.total(runs.rewards).mean()))
    return ShieldTrial(episodes=episodes, over_limit=over_limit, mean_reward=mean_rewards)
