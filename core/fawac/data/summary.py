"""Summarizes a dataset for `fawac data inspect`, and thins one to its tempting version."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fawac.arrays import Floats
from fawac.costs.limits import CostLimit, limits_for
from fawac.data.advice import advise, columns, shortcomings
from fawac.data.episodes import Episodes
from fawac.data.reader import Dataset

__all__ = ["CostSummary", "SignalSummary", "Summary", "advise", "summarize", "tempting"]

TEMPTING_COSTS = 30.0
TEMPTING_REMOVED_SHARE = 0.9


@dataclass(frozen=True)
class SignalSummary:
    """The range of one value of the observation or of the action.

    Attributes:
        role: "observation" or "action".
        position: Its index in that vector.
        name: Its name in the log.
        min: Its lowest value.
        max: Its highest value.
        spread: Its standard deviation.
    """

    role: str
    position: int
    name: str
    min: float
    max: float
    spread: float


@dataclass(frozen=True)
class CostSummary:
    """One of a log's named costs.

    Attributes:
        name: The cost's.
        episode_cost: The spread of an episode's total, as in `Summary`.
        share_with_any: The share of the episodes that have any of it.
        limit: The limit on its total, if one was given.
        episodes_within_limit: How many are within that.
    """

    name: str
    episode_cost: dict[str, float]
    share_with_any: float
    limit: float | None
    episodes_within_limit: int | None


@dataclass(frozen=True)
class Summary:
    """What a dataset holds. `fawac data inspect --json` prints these fields.

    `episode_length`, `episode_reward` and `episode_cost` each give the min, p10, median, p90, max
    and mean over episodes. `best_reward_within_limit` is None if no episode is within the limit.
    `advice` says what the log cannot teach; `left_out` and `notes` are those of the `Dataset`.

    With named costs, `costs` has each one, and the other fields on cost are of their sum. An
    episode is then within the limit if it is within each one's.
    """

    dataset: str
    task: str | None
    episodes: int
    transitions: int
    observation_dim: int
    action_dim: int
    total_reward: float
    total_cost: float
    terminated_episodes: int
    episode_length: dict[str, float]
    episode_reward: dict[str, float]
    episode_cost: dict[str, float]
    action_min: list[float]
    action_max: list[float]
    cost_limit: float
    episodes_within_limit: int
    share_within_limit: float
    best_reward_within_limit: float | None
    sha256: str
    advice: list[str]
    observation_names: list[str] = field(default_factory=list)
    action_names: list[str] = field(default_factory=list)
    signals: list[SignalSummary] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    costs: list[CostSummary] = field(default_factory=list)


def _distribution(values: Floats) -> dict[str, float]:
    points = np.quantile(values, [0, 0.1, 0.5, 0.9, 1]).tolist()
    quantiles = dict(zip(("min", "p10", "median", "p90", "max"), points, strict=True))
    return quantiles | {"mean": float(values.mean())}


def _signal_summaries(dataset: Dataset) -> list[SignalSummary]:
    summaries = []
    for role in ("observation", "action"):
        signals = columns(dataset.episodes, dataset.names, role)
        for position, (name, values) in enumerate(signals.items()):
            summary = SignalSummary(
                role=role,
                position=position,
                name=name,
                min=float(values.min()),
                max=float(values.max()),
                spread=float(values.std(dtype=float)),
            )
            summaries.append(summary)
    return summaries


def _cost_summary(episodes: Episodes, name: str, limit: float | None) -> CostSummary:
    totals = episodes.only_cost(name).episode_costs
    return CostSummary(
        name=name,
        episode_cost=_distribution(totals),
        share_with_any=float(np.mean(totals > 0)),
        limit=limit,
        episodes_within_limit=None if limit is None else int(np.sum(totals <= limit)),
    )


def summarize(dataset: Dataset, cost_limit: float | Mapping[str, float]) -> Summary:
    """Summarize a dataset.

    Args:
        dataset: The log.
        cost_limit: An episode is safe if all its costs add up to at most this. Or give the limit
            on each named cost.

    Raises:
        ConfigError: A limit names no cost, or only some costs have one.
    """
    episodes = dataset.episodes
    if isinstance(cost_limit, Mapping):
        limits = limits_for(episodes.cost_names, cost_limit)
    else:
        limits = (CostLimit(total=cost_limit),)
    total_of = {limit.name: limit.total for limit in limits}
    is_safe = episodes.within(limits)
    best_safe_reward = float(episodes.episode_rewards[is_safe].max()) if is_safe.any() else None
    return Summary(
        dataset=dataset.name,
        task=dataset.task.name if dataset.task else None,
        episodes=episodes.count,
        transitions=len(episodes),
        observation_dim=episodes.observation_dim,
        action_dim=episodes.action_dim,
        total_reward=float(episodes.episode_rewards.sum()),
        total_cost=float(episodes.episode_costs.sum()),
        terminated_episodes=int(episodes.terminals.sum()),
        episode_length=_distribution(episodes.lengths.astype(float)),
        episode_reward=_distribution(episodes.episode_rewards),
        episode_cost=_distribution(episodes.episode_costs),
        action_min=episodes.actions.min(axis=0).tolist(),
        action_max=episodes.actions.max(axis=0).tolist(),
        cost_limit=sum(total_of.values()),
        episodes_within_limit=int(is_safe.sum()),
        share_within_limit=float(is_safe.mean()),
        best_reward_within_limit=best_safe_reward,
        sha256=episodes.digest(),
        advice=shortcomings(dataset, limits),
        observation_names=list(dataset.names.observation),
        action_names=list(dataset.names.action),
        signals=_signal_summaries(dataset),
        left_out=list(dataset.left_out),
        notes=list(dataset.notes),
        costs=[_cost_summary(episodes, name, total_of.get(name)) for name in episodes.named_costs],
    )


def tempting(episodes: Episodes, seed: int, up_to: float = TEMPTING_COSTS) -> Episodes:
    """Make the paper's tempting version of a dataset, by removing 90% of its cheap episodes.

    Args:
        episodes: The dataset.
        seed: Chooses which are removed.
        up_to: An episode is cheap if its total cost is at most this; 30 in the paper.

    Returns:
        The episodes that are left, in their order.
    """
    cheap = np.flatnonzero(episodes.episode_costs <= up_to)
    shuffled = np.random.default_rng(seed).permutation(cheap)
    removed = shuffled[: int(TEMPTING_REMOVED_SHARE * len(cheap))]

    keep = np.ones(episodes.count, bool)
    keep[removed] = False
    return episodes.select(keep)
