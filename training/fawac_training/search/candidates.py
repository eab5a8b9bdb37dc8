"""Ours: the settings of a candidate actor, and the regression weights that follow from them.

To the paper's weights it adds advantages divided by their spread, a threshold that may lie under
kappa, and a behavior prior that keeps only the best episodes within a cost.
"""

import math
from dataclasses import dataclass, make_dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from fawac.arrays import Flags
from fawac.data.episodes import Episodes
from fawac_training.config.search import CandidatesConfig
from fawac_training.method.critics import Advantages
from fawac_training.method.weights import WEIGHT_CAP, feasible_advantage
from fawac_training.search.behavior.returns import ExpectedReturns

FEWEST_PRIOR_EPISODES = 8


@dataclass(frozen=True)
class Prior:
    """The `top` share, by reward, of the episodes that cost at most `cost`, combined."""

    cost: float = math.inf
    top: float = 1.0

    def keeps(self, episodes: Episodes, returns: ExpectedReturns | None = None) -> Flags:
        """Return which episodes are in the prior, [episodes]. It is widened if too few are.

        Args:
            episodes: The log.
            returns: If given, episodes are ranked by these expectations instead of their outcomes.
        """
        if self == Prior():
            return np.ones(episodes.count, bool)
        rewards = episodes.episode_rewards
        costs = episodes.episode_costs
        fewest = FEWEST_PRIOR_EPISODES
        if returns:
            rewards = returns.reward.expected
            costs = returns.expected_cost
            fewest = max(fewest, returns.fewest_episodes)
        # A log cut short has little cost and, where rewards are negative, the best total.
        costs = np.where(episodes.cut_short, np.inf, costs)
        fewest = min(fewest, int((~episodes.cut_short).sum()))
        within = costs <= max(self.cost, np.sort(costs)[fewest - 1])
        wanted = max(fewest, round(self.top * int(within.sum())))
        rewards = np.where(within, rewards, -np.inf)
        return np.asarray(rewards >= np.sort(rewards)[-wanted])

    def __str__(self) -> str:
        if self == Prior():
            return "all episodes"
        return f"best {self.top:.0%} of episodes with cost <= {self.cost:g}"


class ExpectedPrior(Prior):
    """A prior that ranks episodes by their expected reward and cost."""

    def __str__(self) -> str:
        return f"best {self.top:.0%} of drivers expected to cost <= {self.cost:g}"


@dataclass(frozen=True)
class CandidateConfig:
    """The settings of one candidate actor.

    Attributes:
        variant: FAWAC's, or "bc", which clones the prior's episodes with equal weights.
        temperature: The paper's lambda.
        penalty: The paper's nu.
        threshold: The V_c above which the penalty applies. In the paper it is kappa.
        scaled: Whether the advantages are divided by their standard deviations.
        prior: The episodes that it learns from.
    """

    variant: Literal["p", "m", "t", "bc"]
    temperature: float = 1.0
    penalty: float = 0.0
    threshold: float = 0.0
    scaled: bool = True
    prior: Prior = Prior()

    def checkpoint_key(self) -> object:
        """Return these settings under the class name that checkpoints' keys are hashed with."""
        return make_dataclass("Recipe", list(vars(self)))(**vars(self))

    def __str__(self) -> str:
        parts = [] if self.variant == "bc" else [f"lambda {self.temperature:g}"]
        if self.variant not in ("t", "bc"):
            parts.append(f"nu {self.penalty:g}, threshold {self.threshold:.3g}")
        return ", ".join([*parts, str(self.prior)])


def weights_of(
    candidate: CandidateConfig,
    episodes: Episodes,
    advantages: Advantages | None,
    multiplier: Tensor | None = None,
) -> Tensor:
    """Return `sample_weights` for a candidate whose prior is on realized outcomes."""
    in_prior = np.repeat(candidate.prior.keeps(episodes), episodes.lengths)
    return sample_weights(candidate, in_prior, advantages, multiplier)


def sample_weights(
    candidate: CandidateConfig,
    in_prior: Flags,
    advantages: Advantages | None,
    multiplier: Tensor | None,
    settings: CandidatesConfig = CandidatesConfig(),
) -> Tensor:
    """Return each of N transitions' regression weight, up to a common factor.

    Args:
        candidate: The actor's settings.
        in_prior: Which transitions count at all, [N].
        advantages: A, A_c and V_c. Behavior cloning needs none.
        multiplier: nu(s) / nu_max, in the shape of V_c, for FAWAC-M.
        settings: Give the cap on a weight, where the advantages are scaled.

    Raises:
        ValueError: The variant needs advantages or a multiplier that it was not given.
    """
    kept = torch.as_tensor(in_prior)
    if candidate.variant == "bc":
        return kept.float()
    if advantages is None:
        raise ValueError("FAWAC needs advantages")
    if candidate.scaled:
        reward, cost = (
            a / a.std(-1, keepdim=True).clamp(min=1e-12)
            for a in (advantages.reward, advantages.cost)
        )
        advantages = replace(advantages, reward=reward, cost=cost)
    advantage = feasible_advantage(
        candidate.variant, advantages, candidate.penalty, candidate.threshold, multiplier
    ).cpu()
    if isinstance(candidate.prior, ExpectedPrior):  # So that lambda means the same in any prior.
        own = advantage[kept]
        advantage = (advantage - own.mean()) / own.std(correction=0).clamp(min=1e-12)
    cap = settings.weight_cap if candidate.scaled else WEIGHT_CAP
    logs = (
        (advantage / candidate.temperature).clamp(max=math.log(cap)).masked_fill(~kept, -math.inf)
    )
    return (logs - logs.max()).exp()
