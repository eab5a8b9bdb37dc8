"""Ours: keeps the strongest shield that does no harm in its trials, or else none."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fawac.bundle.manifest import Manifest, MonitorRecord, ShieldTrial
from fawac.bundle.parameters import DEFAULT_PARAMETERS
from fawac_training.monitor.policy import Policy
from fawac_training.networks import stacked, with_blends

STRENGTHS = (1.0, 0.5, 0.25)  # The recovery actor's share in each blend with the actor.
FEWEST_OVERRUNS = 6  # Fewer cannot show that a shield fails to halve them.
UNDISTURBED_MAX_REWARD_LOSS = 0.05
# The recovery actor was trained in the learned dynamics, so those show too little of its loss.
MODELED_MAX_REWARD_LOSS = UNDISTURBED_MAX_REWARD_LOSS / 2


class ShieldTrials(NamedTuple):
    """Ways to run the same episodes without a policy's shield and with it.

    Attributes:
        where: Ends a sentence about them, such as "in the simulator".
        disturbed: Runs episodes that each have a fault.
        undisturbed: Runs healthy ones, if it can.
        max_loss: The share of their reward that a shield may cost.
    """

    where: str
    disturbed: Callable[[Policy], ShieldTrial]
    undisturbed: Callable[[Policy], ShieldTrial] | None
    max_loss: float = UNDISTURBED_MAX_REWARD_LOSS


def with_monitor(manifest: Manifest, record: MonitorRecord) -> Manifest:
    """Return the manifest with this record, and with the shield's reserve that follows from it."""
    update: dict[str, object] = {"monitor": record}
    if parameters := manifest.monitor_parameters:  # A bundle from before them keeps its defaults.
        reserve = shield_reserve(manifest, record)
        update["monitor_parameters"] = parameters.model_copy(update={"shield_reserve": reserve})
    return manifest.model_copy(update=update)


def shield_reserve(manifest: Manifest, record: MonitorRecord) -> float:
    """Return the share of the limit that the shield guards.

    It is at most half of what the policy usually leaves, or the shield would act in every episode.
    """
    used = [
        usual.cost * manifest.episode_steps / limit.total
        for limit in manifest.limits
        if limit.total and (usual := record.usual_of(limit.name))
    ]
    return float(np.clip((1 - max(used, default=0)) / 2, 0, DEFAULT_PARAMETERS.shield_reserve))


def _weakened(policy: Policy, strength: float) -> Policy:
    """Return the policy with its recovery actor blended toward its actor, which it is at 0."""
    weakened = copy.deepcopy(policy)
    blends = with_blends(stacked(policy.actor, policy.recovery), [(0, 1, strength)])
    weakened.recovery = blends.members([2]).requires_grad_(False)
    return weakened


def without_shield(
    policy: Policy, record: MonitorRecord, reason: str
) -> tuple[Policy, MonitorRecord]:
    """Return the policy with its own action as its recovery action, and a record that says why."""
    return _weakened(policy, 0), record.model_copy(update={"no_shield": reason})


def _fails_to_halve(trial: ShieldTrial) -> bool:
    """Return whether over half of the overruns are left, by more than a standard error."""
    without, left = trial.over_limit
    return without >= FEWEST_OVERRUNS and left > (without + math.sqrt(without)) / 2


def _adds_overruns(trial: ShieldTrial, episodes: str) -> str | None:
    """Say that it put more episodes over the limit than chance would, or return None."""
    without, shielded = trial.over_limit
    if shielded - without <= max(2 * math.sqrt(without), 1):
        return None
    return (
        f"in {trial.episodes} {episodes}, it took those over the limit from {without} to {shielded}"
    )


def choose_shield(
    policy: Policy, record: MonitorRecord, trials: ShieldTrials
) -> tuple[Policy, MonitorRecord]:
    """Weaken a policy's shield until it keeps the reward, and drop it if it then does not help.

    Returns:
        The policy to export, and `record` with the last trials or the reason that there is none.
    """
    for strength in STRENGTHS:
        candidate = _weakened(policy, strength)
        calm = trials.undisturbed(candidate) if trials.undisturbed else None
        tried = record.model_copy(update={"undisturbed_shield": calm})
        episodes = f"undisturbed episodes {trials.where}"
        harm = calm and (calm.harm(episodes, trials.max_loss) or _adds_overruns(calm, episodes))
        if harm:
            continue

        disturbed = trials.disturbed(candidate)
        tried = tried.model_copy(update={"shield": disturbed})
        episodes = f"disturbed episodes {trials.where}"
        if harm := disturbed.harm(episodes) or _adds_overruns(disturbed, episodes):
            continue
        if not _fails_to_halve(disturbed):
            return candidate, tried

        without, left = disturbed.over_limit
        harm = (
            f"in {disturbed.episodes} {episodes}, {without} went over the limit without it and "
            f"{left} with it, which is more than half"
        )
        break
    return without_shield(policy, record, f"the best that was found failed its trial: {harm}")
