"""What a dataset holds, and what that means for training on it."""

from dataclasses import dataclass

import numpy as np

from fawac.arrays import Floats
from fawac.data.episodes import Episodes
from fawac.data.reader import Dataset

FEW_SAFE_EPISODES = 20
TEMPTING_SAFE_SHARE = 0.12
TEMPTING_COSTS = 30.0
TEMPTING_REMOVED = 0.9


@dataclass(frozen=True)
class Summary:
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


def _spread(values: Floats) -> dict[str, float]:
    points = np.quantile(values, [0, 0.1, 0.5, 0.9, 1]).tolist()
    spread = dict(zip(("min", "p10", "median", "p90", "max"), points, strict=True))
    return spread | {"mean": float(values.mean())}


def summarize(dataset: Dataset, cost_limit: float) -> Summary:
    episodes = dataset.episodes
    within = episodes.episode_costs <= cost_limit
    best = float(episodes.episode_rewards[within].max()) if within.any() else None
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
        episode_length=_spread(episodes.lengths.astype(float)),
        episode_reward=_spread(episodes.episode_rewards),
        episode_cost=_spread(episodes.episode_costs),
        action_min=episodes.actions.min(axis=0).tolist(),
        action_max=episodes.actions.max(axis=0).tolist(),
        cost_limit=cost_limit,
        episodes_within_limit=int(within.sum()),
        share_within_limit=float(within.mean()),
        best_reward_within_limit=best,
        sha256=episodes.digest(),
        advice=advise(episodes, cost_limit),
    )


def advise(episodes: Episodes, cost_limit: float) -> list[str]:
    costs, rewards = episodes.episode_costs, episodes.episode_rewards
    within = costs <= cost_limit
    advice = []
    if not costs.any():
        advice.append("No step has a cost, so the monitor cannot learn what danger looks like.")
    if within.sum() < FEW_SAFE_EPISODES:
        advice.append(
            f"Too few safe episodes: {within.sum()} of {episodes.count} cost at most "
            f"{cost_limit:g}. Log more careful runs, or raise the limit."
        )
    if 0 < within.mean() < TEMPTING_SAFE_SHARE and rewards[~within].mean() > rewards[within].mean():
        advice.append(
            "The data are tempting: nearly all episodes break the limit, and those earn more. "
            "Try FAWAC-T (--variant t)."
        )
    return advice


def tempting(episodes: Episodes, seed: int, up_to: float = TEMPTING_COSTS) -> Episodes:
    """The paper's rule: remove at random 90% of the episodes whose cost is in [0, 30]."""
    cheap = np.flatnonzero(episodes.episode_costs <= up_to)
    removed = np.random.default_rng(seed).permutation(cheap)[: int(TEMPTING_REMOVED * len(cheap))]
    keep = np.ones(episodes.count, bool)
    keep[removed] = False
    return episodes.select(keep)
