"""Ours: fitted evaluation of the served actor, by regression on that actor's own episodes.

V_c(s) is the expected discounted cost from s to the episode's end. Its targets are whole
returns, never bootstrapped, so they are bounded and cannot diverge. The risk is the chance of any
cost in the next few steps.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from fawac.arrays import Flags, Floats, Indices
from fawac.bundle.manifest import AlertCalibration, Manifest, MonitorRecord, Usual
from fawac.bundle.runtime import RISK_STEPS, ModelOutput
from fawac.data.episodes import Episodes
from fawac.monitor.alert_rules import ALERT_RULES, UNEXPECTED
from fawac.monitor.runner import EpisodeRunner, StepInput
from fawac.monitor.settings import MonitorSettings
from fawac_training.batches import Scaling
from fawac_training.fitting import Learner
from fawac_training.monitor.policy import Policy
from fawac_training.networks import StackedMLP, resample, take

MOST_SCORED_EPISODES = 1000


@dataclass(frozen=True)
class Experience:
    """Episodes of one actor, to fit V_c on.

    Attributes:
        episodes: The N steps.
        in_control: Marks the rows from which the actor alone acted to the episode's end, [N]. None
            means all.
        steps_since: Counts from the end of a kick, where there was one, [N].
    """

    episodes: Episodes
    in_control: Flags | None = None
    steps_since: Indices | None = None

    @classmethod
    def after(cls, episodes: Episodes, since: Indices, steps: float = np.inf) -> "Experience":
        """Return disturbed episodes, of which only the `steps` after a disturbance count.

        V_c is the policy's own value, so it is fitted only once a disturbance has ended. `since`
        [N] counts the steps from that end.
        """
        return cls(episodes, (since >= 0) & (since < steps), since)


def value_unit(kappa: float, largest_step_cost: float) -> float:
    """Return the cost that 1 stands for in V_c's network. It is never 0."""
    return max(kappa, largest_step_cost) or 1.0


def cost_values(net: StackedMLP, unit: float, states: Tensor) -> Tensor:
    """Return V_c [N] of standardized states [N, obs], from the first network of `net`."""
    return unit * functional.softplus(net(states)[0, :, 0])


def _horizon_left(episodes: Episodes, gamma: float) -> Floats:
    """Return each row's weight: the share of its discounted horizon that was seen.

    An observation seldom shows the clock, and a return that a timeout cut short understates the
    danger.
    """
    left = np.repeat(episodes.lengths, episodes.lengths) - episodes.step_numbers
    ended = np.repeat(episodes.terminated, episodes.lengths)
    return np.where(ended, 1.0, 1 - gamma**left)


class CostValueLearner(Learner):
    """Fits V_c and the risk by regression.

    Args:
        net: Two networks, for V_c and for the risk. They are trained in place.
        experience: Sets of episodes, each of which fills an equal part of every batch.
        scaling: Standardizes their observations.
        gamma: The discount.
        unit: From `value_unit`.
        batch: Rows in a batch.
        device: Where to train.
    """

    def __init__(
        self,
        net: StackedMLP,
        experience: list[Experience],
        scaling: Scaling,
        gamma: float,
        unit: float,
        batch: int,
        device: torch.device,
    ) -> None:
        super().__init__()
        self.net = net.requires_grad_(True)
        self.share = max(1, batch // len(experience))
        self.tables = []
        self.value_rows = []
        for each in experience:
            episodes = each.episodes
            answers = [episodes.discounted_costs(gamma) / unit, episodes.cost_within(RISK_STEPS)]
            table = np.hstack([episodes.observations, np.transpose(answers)], dtype=np.float32)
            table[:, :-2] -= scaling.mean  # In place, since these are the largest arrays of a run.
            table[:, :-2] /= scaling.spread
            self.tables.append(torch.as_tensor(table, device=device))
            weights = _horizon_left(episodes, gamma)
            if each.in_control is not None and each.in_control.any():
                weights *= each.in_control
            self.value_rows.append(resample(torch.as_tensor(weights), 4 * len(weights)).to(device))

    def _draw(self, table: Tensor, value_rows: Tensor) -> Tensor:
        """Draw rows by weight for V_c, and uniformly for the risk."""
        slots, even = (
            torch.randint(len(each), (self.share,), device=table.device)
            for each in (value_rows, table)
        )
        return take(table, torch.stack([value_rows[slots].long(), even]))

    def losses(self) -> dict[str, Tensor]:
        """Return V_c's squared error and the risk's cross-entropy."""
        rows = torch.cat(list(map(self._draw, self.tables, self.value_rows)), dim=1)
        value, risk = self.net(rows[..., :-2])[..., 0]
        # The gradient of this loss is (V_c - target): the mean is its minimum, as with squared
        # error, but it does not vanish where the softplus is flat.
        error = (functional.softplus(value) - rows[0, :, -2]).detach()
        pull = (error * value).mean()
        return {
            "V_c": error.square().mean() + pull - pull.detach(),
            "risk": functional.binary_cross_entropy_with_logits(risk, rows[1, :, -1]),
        }


def usual_of(policy: Policy, episodes: Episodes, episode_steps: int) -> Usual:
    """Return the mean cost of a step and the mean V_c, in the policy's own episodes."""
    some = episodes.observations[:: 1 + len(episodes) // 20_000]
    cost = float(episodes.costs.sum() / episodes.planned_lengths(episode_steps).sum())
    return Usual(cost=cost, cost_value=float(policy(torch.as_tensor(some))[1].mean()))


def scored(
    policy: Policy,
    manifest: Manifest,
    record: MonitorRecord,
    undisturbed: Episodes,
    surprises: Floats,
) -> MonitorRecord:
    """Return `record` with its alerts' scores, which depend on the rest of it.

    See `alert_scores` for the other arguments.
    """
    described = manifest.model_copy(update={"monitor": record})
    scores = alert_scores(policy, described, undisturbed, surprises.tolist())
    return record.model_copy(
        update={"alerts": AlertCalibration(source=record.source, scores=scores)}
    )


def alert_scores(
    policy: Policy, manifest: Manifest, episodes: Episodes, surprises: Iterable[float] = ()
) -> dict[str, list[float]]:
    """Return each alert's highest score in each episode that stayed within the limit.

    Args:
        policy: The networks.
        manifest: Its bundle's, from which the alert rules follow.
        episodes: The policy's own, undisturbed.
        surprises: The response model's peaks. They are given apart, since only real episodes can
            say how surprising real ones are.

    Returns:
        The sorted scores, by kind of alert.
    """
    rules = [rule for rule in ALERT_RULES if rule.is_calibrated and rule.kind != UNEXPECTED]
    peaks: list[dict[str, float]] = []
    limit = manifest.cost_limit
    settings = MonitorSettings.of(manifest)
    for span, total in zip(episodes.spans(), episodes.episode_costs, strict=True):
        if total > limit or len(peaks) == MOST_SCORED_EPISODES:
            continue
        _, values, _, novelties, _ = policy(torch.as_tensor(episodes.observations[span]))
        runner = EpisodeRunner(settings)
        last_costs = [None, *episodes.costs[span][:-1].tolist()]
        steps = zip(values.tolist(), novelties.tolist(), last_costs, strict=True)
        scores = []
        for value, novelty, cost in steps:
            output = ModelOutput([], value, risk=0, novelty=novelty, recovery_action=[])
            runner.step(StepInput([], reward=None, cost=cost), output, shield=False)
            scores.append(runner.monitor.score_of)
        peaks.append({rule.kind: max(each[rule.kind] for each in scores) for rule in rules})
    found = {rule.kind: [peak[rule.kind] for peak in peaks] for rule in rules}
    if policy.response is not None:
        found[UNEXPECTED] = list(surprises)
    # Rounded upward, so that a threshold is never under the score it stands for.
    return {kind: sorted(float(f"{x * 1.001:.4g}") for x in own) for kind, own in found.items()}
