"""Ours: fitted evaluation of the served actor, by regression on that actor's own episodes.

V_c(s) is the expected discounted cost from s to the episode's end. Its targets are whole
returns, never bootstrapped, so they are bounded and cannot diverge. The risk is the chance of any
cost in the next few steps.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from fawac.arrays import Flags, Floats, Indices
from fawac.bundle.manifest import AlertCalibration, Manifest, MonitorRecord, Usual
from fawac.bundle.runtime import RISK_STEPS
from fawac.data.episodes import Episodes
from fawac.monitor.alert_rules import ALERT_RULES, UNEXPECTED
from fawac.monitor.runner import EpisodeRunner, StepInput
from fawac.monitor.settings import MonitorSettings
from fawac_training.batches import Scaling
from fawac_training.fitting import Learner
from fawac_training.monitor.model import MonitorModel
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


def value_units(manifest: Manifest) -> list[float]:
    """Return the `value_unit` of each of a bundle's costs."""
    return [value_unit(cost.kappa, cost.largest_step_cost) for cost in manifest.all_costs]


def cost_values(net: StackedMLP, unit: Sequence[float] | float, states: Tensor) -> Tensor:
    """Return the largest V_c [N] of standardized states [N, obs], from a network for each unit."""
    units = states.new_tensor(unit).view(-1, 1)
    return (units * functional.softplus(net(states)[: len(units), :, 0])).amax(0)


def combined_value(net: StackedMLP, manifest: Manifest) -> Callable[[Tensor], Tensor]:
    """Return a function from states [N, obs] to V_c [N], as the graph's `cost_value` gives it."""
    units = np.multiply(value_units(manifest), manifest.value_weights).tolist()
    return partial(cost_values, net.members(range(len(units))), units)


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
        net: A network for each cost's V_c, and a last one for the risk. They are trained in place.
        experience: Sets of episodes, each of which fills an equal part of every batch.
        scaling: Standardizes their observations.
        gamma: The discount.
        unit: From `value_units`; or one number for a lone cost.
        batch: Rows in a batch.
        device: Where to train.
    """

    def __init__(
        self,
        net: StackedMLP,
        experience: list[Experience],
        scaling: Scaling,
        gamma: float,
        unit: Sequence[float] | float,
        batch: int,
        device: torch.device,
    ) -> None:
        super().__init__()
        self.net = net.requires_grad_(True)
        self._answers = net.count
        self.share = max(1, batch // len(experience))
        self.tables = []
        self.value_rows = []
        for each in experience:
            episodes = each.episodes
            values = episodes.discounted(episodes.cost_columns, gamma) / unit
            answers = [values, episodes.cost_within(RISK_STEPS)[:, None]]
            table = np.hstack([episodes.observations, *answers], dtype=np.float32)
            states = table[:, : -net.count]
            states -= scaling.mean  # In place, since these are the largest arrays of a run.
            states /= scaling.spread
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
        return take(table, torch.stack([*[value_rows[slots].long()] * (self._answers - 1), even]))

    def losses(self) -> dict[str, Tensor]:
        """Return V_c's squared error and the risk's cross-entropy."""
        rows = torch.cat(list(map(self._draw, self.tables, self.value_rows)), dim=1)
        outputs = self.net(rows[..., : -self._answers])[..., 0]
        value = outputs[:-1]
        risk = outputs[-1]
        # The gradient of this loss is (V_c - target): the mean is its minimum, as with squared
        # error, but it does not vanish where the softplus is flat.
        error = (functional.softplus(value) - rows[0, :, -self._answers : -1].T).detach()
        pull = (error * value).mean()
        return {
            "V_c": error.square().mean() + pull - pull.detach(),
            "risk": functional.binary_cross_entropy_with_logits(risk, rows[-1, :, -1]),
        }


def _sample(episodes: Episodes) -> Tensor:
    return torch.as_tensor(episodes.observations[:: 1 + len(episodes) // 20_000])


def usual_of(policy: MonitorModel, episodes: Episodes, episode_steps: int, cost: int = 0) -> Usual:
    """Return the mean in a step and the mean V_c of the cost at this index, in its own episodes."""
    values = policy.cost_values(_sample(episodes))[:, cost]
    mean = episodes.cost_columns[:, cost].sum() / episodes.planned_lengths(episode_steps).sum()
    return Usual(cost=float(mean), cost_value=float(values.mean()))


def with_usual(
    record: MonitorRecord, policy: MonitorModel, episodes: Episodes, manifest: Manifest
) -> MonitorRecord:
    """Return `record` with what is usual for each cost, and the share of steps that are flagged."""
    names = episodes.cost_names
    steps = manifest.episode_steps
    usual = {name: usual_of(policy, episodes, steps, k) for k, name in enumerate(names)}
    fields = {"usual_by_cost": usual} if any(names) else {"usual": usual[""]}
    flagged = (policy.judge(_sample(episodes))[0] > manifest.kappa).float().mean()
    return record.model_copy(update={**fields, "flagged_share": float(flagged)})


def scored(
    policy: MonitorModel,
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


def step_after(costs: Sequence[float] | None, names: Sequence[str]) -> StepInput:
    """Return a runner's input that holds only the last step's costs, which have these names."""
    if costs is None:
        return StepInput([], reward=None, cost=None)
    named = dict(zip(names, costs, strict=True)) if any(names) else None
    return StepInput([], reward=None, cost=sum(costs), named_costs=named)


def alert_scores(
    policy: MonitorModel, manifest: Manifest, episodes: Episodes, surprises: Iterable[float] = ()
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
    settings = MonitorSettings.of(manifest)
    columns = episodes.cost_columns
    for span, is_safe in zip(episodes.spans(), episodes.within(manifest.limits), strict=True):
        if not is_safe or len(peaks) == MOST_SCORED_EPISODES:
            continue
        runner = EpisodeRunner(settings)
        outputs = policy.monitor_outputs(torch.as_tensor(episodes.observations[span]))
        last_costs = [None, *columns[span][:-1].tolist()]
        scores = []
        for output, costs in zip(outputs, last_costs, strict=True):
            runner.step(step_after(costs, episodes.cost_names), output, shield=False)
            scores.append(runner.monitor.score_of)
        peaks.append({rule.kind: max(each[rule.kind] for each in scores) for rule in rules})
    found = {rule.kind: [peak[rule.kind] for peak in peaks] for rule in rules}
    if policy.response is not None or policy.linear is not None:
        found[UNEXPECTED] = list(surprises)
    # Rounded upward, so that a threshold is never under the score it stands for.
    return {kind: sorted(float(f"{x * 1.001:.4g}") for x in own) for kind, own in found.items()}
