"""Ours: turns an estimate into a verdict (within, over, cannot tell), a reason and warnings."""

from collections.abc import Sequence

import numpy as np

from fawac.arrays import Flags
from fawac.bundle.manifest import Verdict
from fawac.data.advice import PRICE_ENDINGS, advise, serving_warnings, stall_warnings
from fawac.data.episodes import Episodes
from fawac.display.wording import number
from fawac_training.config import TrainConfig
from fawac_training.search.behavior.returns import LOW_EXPLAINED_VARIANCE
from fawac_training.search.candidates import ExpectedPrior
from fawac_training.search.estimates import Estimate, Interval
from fawac_training.search.evaluator import OffPolicyEvaluator

MOST_EARLY_ENDINGS = 0.2
MAX_DUPLICATE_SHARE = 0.2
IDLE_SHARE = 1 / 3
PROMISING_COST = 0.5  # Of the limit.
BEST_SHARE = 0.1  # Of the episodes that are expected to keep the limit.
MATERIAL_COST_SPREAD = 0.1  # Of the limit. Where costs differ by less, a constant is hard to beat.
TRY_IT = "Record about 30 episodes of this policy, under supervision"


class VerdictRules:
    """Decides and explains the verdicts of one dataset and cost limit.

    Args:
        evaluator: Gives the data, the limit and the backtest.
        config: The run's settings.
    """

    def __init__(self, evaluator: OffPolicyEvaluator, config: TrainConfig) -> None:
        self.evaluator = evaluator
        self.config = config
        self.context = evaluator.context
        self.episodes = self.context.dataset.episodes
        self.priced = self.context.dataset.ending_cost is not None
        rewards = self.episodes.episode_rewards
        within = self.episodes.episode_costs <= evaluator.limit
        self.poor = float(np.quantile(rewards, 0.02))
        self.good = float(np.quantile(rewards[within] if within.any() else rewards, 0.95))
        self.may_crash = not (self.priced or _endings_are_successes(self.episodes))
        self.duplicate_share = _duplicate_share(self.episodes)

    def _crashes(self, estimate: Estimate) -> bool:
        return self.may_crash and estimate.early_share > MOST_EARLY_ENDINGS

    def distrust(self, estimate: Estimate) -> str | None:
        """Say why a low estimate of cost should not be believed, or return None."""
        if self._crashes(estimate):
            return f"{estimate.early_share:.0%} of its episodes end early, which stops their cost"
        if self._has_duplicates(estimate):
            share = self.duplicate_share
            return f"{share:.0%} of its episodes repeat another's, so luck looks like skill"
        if self._ignores_hidden_state(estimate):
            return "its observations hide part of the state, and it was judged without the past"
        return estimate.distrust

    def _ignores_hidden_state(self, estimate: Estimate) -> bool:
        """Return whether the plant needs a history, and the learned dynamics were denied one.

        The backtest cannot see this: a replayed episode's own action noise gives away the hidden
        state, which a candidate does not have.
        """
        record = self.evaluator.record
        is_by_dynamics = not estimate.simulated and record and record.estimator == "dynamics"
        return bool(is_by_dynamics and self.context.lacks_needed_history)

    def _has_duplicates(self, estimate: Estimate) -> bool:
        """Return whether too many episodes have copies, which the backtest cannot hold out."""
        return self.duplicate_share > MAX_DUPLICATE_SHARE and not estimate.simulated

    def of(self, estimate: Estimate) -> Verdict:
        """Return "within" or "over" if a trusted interval lies on one side of the limit.

        Otherwise it is "cannot tell".
        """
        if estimate.cost_bound <= self.evaluator.limit and not self.distrust(estimate):
            return "within"
        over = estimate.cost_interval[0] > self.evaluator.limit and not estimate.distrust
        return "over" if over else "cannot tell"

    def is_idle(self, estimate: Estimate) -> bool:
        """Return whether it earns little more than the log's poorest episodes."""
        span = self.good - self.poor
        return span > 0 and estimate.reward < self.poor + IDLE_SHARE * span

    def is_promising(self, estimate: Estimate) -> bool:
        """Return whether it is probably safe, and more use than a policy that stands still."""
        likely = estimate.cost <= PROMISING_COST * self.evaluator.limit and not self.distrust(
            estimate
        )
        return likely and not (estimate.simulated or self.is_idle(estimate))

    def reason(self, chosen: Estimate, rivals: Sequence[Estimate]) -> str:
        """Return a paragraph with the verdict, its figures, and how `chosen` beat `rivals`."""
        verdict = self.of(chosen)
        limit = f"the limit of {self.config.cost_limit:g}"
        if verdict == "cannot tell":
            why, advice = self._why(chosen)
            source = "These trials" if chosen.simulated else "This log"
            said = f"{source} cannot tell whether it keeps {limit}: {why}. {advice}"
        else:
            said = f"{verdict.capitalize()} {limit}."
        figures = f"{self._figures(chosen)} {self._comparison(chosen)}"
        return f"{said} {figures} {self._origin(chosen, rivals)}"

    def _comparison(self, chosen: Estimate) -> str:
        """Set the promise beside what the log's own controllers did."""
        rewards = self.episodes.episode_rewards
        costs = self.episodes.episode_costs
        said = (
            f"The log's episodes earn {number(rewards.mean())} at a cost of {number(costs.mean())}"
        )

        returns = self.evaluator.behavior.returns
        best = best_careful_episodes(self.evaluator)
        best_reward = returns.reward.expected[best].mean()
        best_cost = returns.cost.expected[best].mean()
        is_better = chosen.reward_interval[0] > best_reward and not self.distrust(chosen)
        shown = "shown" if is_better else "not shown"
        return (
            f"{said}, and its best careful controllers about {number(best_reward)} at "
            f"{number(best_cost)}. It is {shown} to earn more than those."
        )

    def _why(self, chosen: Estimate) -> tuple[str, str]:
        """Return why the verdict is "cannot tell", and what to do about it."""
        distrust = self.distrust(chosen)
        record = self.evaluator.record
        if distrust and self._crashes(chosen):
            return distrust, PRICE_ENDINGS
        if distrust and self._has_duplicates(chosen):
            return distrust, "Give each episode once."
        if distrust and self._ignores_hidden_state(chosen):
            return distrust, "Train with --history on, or add the missing signals to the log."
        if chosen.simulated:
            return "its cost is too near the limit", "Run more episodes with `fawac check`."
        if distrust and not record:
            return distrust, "Record a few dozen, driven in different ways."
        share = self.evaluator.behavior.returns.cost.explained_variance
        if share < LOW_EXPLAINED_VARIANCE and chosen.cost_bound > self.evaluator.limit:
            return (
                f"cost is mostly luck here, and the way of driving explains {share:.0%} of it",
                "Record many episodes each of a few drivers more careful than any so far.",
            )
        if distrust:
            return distrust, f"{TRY_IT}, and train again with them."
        return (
            "its cost is nearer the limit than the estimate's error",
            f"{TRY_IT}, to measure it; or more of drivers who keep well within the limit.",
        )

    def _figures(self, chosen: Estimate) -> str:
        def about(mean: float, interval: Interval) -> str:
            return f"{number(mean)} ({number(interval[0])} to {number(interval[1])})"

        lasts = f"lasts {chosen.steps:.0f} of {self.context.episode_steps} steps"
        return (
            f"An episode costs {about(chosen.cost, chosen.cost_interval)}, earns "
            f"{about(chosen.reward, chosen.reward_interval)} and {lasts} (means; 90% intervals)."
        )

    def _origin(self, chosen: Estimate, rivals: Sequence[Estimate]) -> str:
        record = self.evaluator.record
        if chosen.simulated:
            where = "in the simulator"
        elif record and record.estimator == "lookalikes":
            where = "by the logged drivers most like them"
        elif record and record.reward_estimator == "lookalikes":
            where = (
                "for cost in the learned dynamics, and for reward by the logged drivers like them"
            )
        else:
            where = "in the learned dynamics"
        if self.config.select == "none":
            return f"Nothing was searched; actors are judged {where}."
        tried = f"{len(rivals)} candidates, judged {where}"
        if self.of(chosen) == "within":
            safe = sum(self.of(each) == "within" for each in rivals)
            return f"Of {tried}, it earns most for its cost among the {safe} within the limit."
        if self.is_promising(chosen):
            return f"Of {tried}, it earns most among those that probably keep the limit."
        aside = not self.distrust(chosen) and any(map(self.distrust, rivals))
        return f"It is the least costly of {tried}{', doubted ones aside' * aside}."

    def _dynamics_cannot_rank(self) -> bool:
        """Return whether the backtest's errors in cost vary as much as the costs themselves."""
        backtest = self.evaluator.backtest
        record = self.evaluator.record
        if not (backtest and record and record.estimator == "dynamics"):
            return False
        errors = backtest.logged.cost - backtest.dynamics.cost
        least = MATERIAL_COST_SPREAD * self.evaluator.limit
        return bool(errors.std(ddof=1) >= record.constant_error > least)

    def warnings(self, chosen: Estimate) -> list[str]:
        """Return what a user must know before deploying the chosen policy."""
        verdict = self.of(chosen)
        episodes = self.episodes
        limit = self.evaluator.limit
        warnings = []
        if verdict != "within":
            low, high = map(number, chosen.cost_interval)
            why = self.distrust(chosen) or f"cost {low} to {high}, against a limit of {limit:g}"
            kind = "useful candidate" if self.is_promising(chosen) else "candidate"
            warnings.append(f"No {kind} looks safe ({why}). Do not deploy it unchecked.")
            warnings += advise(episodes, limit)
        if not self.priced and chosen.early_share > MOST_EARLY_ENDINGS:
            warnings.append(
                f"The chosen policy ends {chosen.early_share:.0%} of its episodes early, and lasts "
                f"{chosen.steps:.0f} of {self.context.episode_steps} steps. {PRICE_ENDINGS}"
            )
        if self.is_idle(chosen):
            warnings.append(
                f"The chosen policy does next to nothing: it earns about {number(chosen.reward)}, "
                f"where the data's poorest episodes earn {number(self.poor)} and good ones "
                f"{number(self.good)}. Raise the limit, or log more that do the job safely."
            )
        if not chosen.simulated and self._dynamics_cannot_rank():
            warnings.append(
                "The learned dynamics told costly episodes from cheap ones no better than a "
                "constant does, so the estimate of cost is weak. Check it before you deploy it."
            )
        if self.context.history is None:
            warnings += stall_warnings(self.context.dataset)
        warnings += serving_warnings(episodes, self.context.dataset.names)
        return list(dict.fromkeys(warnings))


def best_careful_episodes(evaluator: OffPolicyEvaluator) -> Flags:
    """Return which episodes are those of the best controllers that keep the limit, [episodes].

    It goes by what their controllers are expected to do, or lucky episodes would pass for good.
    """
    prior = ExpectedPrior(evaluator.limit, BEST_SHARE)
    return prior.keeps(evaluator.context.dataset.episodes, evaluator.behavior.returns)


def _duplicate_share(episodes: Episodes) -> float:
    """Return the share of episodes that repeat another.

    They are compared by actions, rewards and costs, which stay the same where noise was added to a
    copy.
    """
    totals = [np.add.reduceat(episodes.actions, episodes.starts), episodes.episode_rewards]
    marks = np.column_stack([*totals, episodes.episode_costs, episodes.lengths])
    return 1 - len(np.unique(marks, axis=0)) / episodes.count


def _endings_are_successes(episodes: Episodes) -> bool:
    """Return whether short episodes earn more than long ones, and no less in each step."""
    lengths = episodes.lengths
    rewards = episodes.episode_rewards
    short = episodes.terminated & (lengths <= np.median(lengths)) & (lengths < lengths.max())
    long = ~short & ~episodes.cut_short
    if not (short.any() and long.any()):
        return False
    rates = rewards / lengths
    no_worse = rates[short].mean() >= rates[long].mean() - 1e-6 * np.abs(rates).mean()
    return bool(no_worse and rewards[short].mean() > rewards[long].mean())
