"""Ours: turns an estimate into a verdict (within, over, cannot tell), a reason and warnings."""

from collections.abc import Callable, Sequence

import numpy as np

from fawac.arrays import Flags, Floats
from fawac.bundle.manifest import Verdict
from fawac.costs.binomial import episodes_to_show, upper_bound
from fawac.costs.limits import CostLimit, describe_limits
from fawac.data.advice import PRICE_ENDINGS, advise, serving_warnings, stall_warnings
from fawac.data.episodes import Episodes
from fawac.display.wording import number
from fawac_training.config import TrainConfig
from fawac_training.search.behavior.returns import LOW_EXPLAINED_VARIANCE
from fawac_training.search.candidates import ExpectedPrior
from fawac_training.search.estimates import Estimate, Interval, nearest_cost
from fawac_training.search.evaluator import OffPolicyEvaluator

MOST_EARLY_ENDINGS = 0.2
MAX_DUPLICATE_SHARE = 0.2
IDLE_SHARE = 1 / 3
PROMISING_COST = 0.5  # Of the limit.
BEST_SHARE = 0.1  # Of the episodes that are expected to keep the limit.
MATERIAL_COST_SPREAD = 0.1  # Of the limit. Where costs differ by less, a constant is hard to beat.
TRIAL_EPISODES = 30  # That measure a mean cost well enough.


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
        self.limits = evaluator.limits
        self.episodes = self.context.dataset.episodes
        self.priced = self.context.dataset.ending_cost is not None
        rewards = self.episodes.episode_rewards
        is_expected_within = evaluator.behavior.returns.expected_cost <= evaluator.limit
        within = self.episodes.within(self.limits.each)
        if (within & is_expected_within).any():  # A lucky episode is no standard for a policy.
            within &= is_expected_within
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

    def looks_safe(self, estimate: Estimate) -> bool:
        """Return whether it is within the limits, though too few episodes may show a share so."""
        return estimate.cost_bound <= self.evaluator.limit and not self.distrust(estimate)

    def of(self, estimate: Estimate) -> Verdict:
        """Return "within" or "over" if a trusted interval lies on one side of the limit.

        Otherwise it is "cannot tell".
        """
        if self.looks_safe(estimate) and estimate.cost_interval[1] <= self.evaluator.limit:
            return "within"
        over = estimate.cost_interval[0] > self.evaluator.limit and not estimate.distrust
        return "over" if over else "cannot tell"

    @property
    def _try_it(self) -> str:
        needed = [episodes_to_show(each.max_share) for each in self.limits.each if each.max_share]
        count = max([TRIAL_EPISODES, *needed])
        return f"Record about {count:,} episodes of this policy, under supervision"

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
        limit = describe_limits(self._deciding_limits(chosen))
        if verdict == "cannot tell":
            why, advice = self._why(chosen)
            source = "These trials" if chosen.simulated else "This log"
            said = f"{source} cannot tell whether it keeps {limit}: {why}. {advice}"
        else:
            said = f"{verdict.capitalize()} {limit}."
        figures = f"{self._figures(chosen)} {self._comparison(chosen)}"
        return f"{said} {figures} {self._origin(chosen, rivals)}"

    def _deciding_limits(self, chosen: Estimate) -> list[CostLimit]:
        """Return the limits that keep the verdict from being "within", or else all of them."""
        end = 0 if self.of(chosen) == "over" else 1
        each = zip(self.limits.each, self.limits.bounds, chosen.each_cost, strict=True)
        failed = [limit for limit, bound, own in each if own.cost_interval[end] > bound]
        return failed if failed and not self.distrust(chosen) else list(self.limits.each)

    def _costs(self, means: Sequence[float] | Floats) -> str:
        """Describe a figure for each limit, as in "0.2 of tip and 1% with any current"."""
        phrases = []
        for limit, mean in zip(self.limits.each, means, strict=True):
            of = (
                f" with {limit.violation}"
                if limit.max_share
                else limit.name and f" in {limit.name}"
            )
            phrases.append(limit.format(mean) + of)
        return " and ".join(phrases)

    def _comparison(self, chosen: Estimate) -> str:
        """Set the promise beside what the log's own controllers did."""
        rewards = self.episodes.episode_rewards
        costs = self._costs(self.limits.measure(self.episodes.cost_totals).mean(axis=0))
        said = f"The log's episodes earn {number(rewards.mean())} at a cost of {costs}"

        returns = self.evaluator.behavior.returns
        best = best_careful_episodes(self.evaluator)
        best_reward = returns.reward.expected[best].mean()
        best_cost = self._costs([each.expected[best].mean() for each in returns.costs])
        is_better = chosen.reward_interval[0] > best_reward and not self.distrust(chosen)
        shown = "shown" if is_better else "not shown"
        return (
            f"{said}, and its best careful controllers about {number(best_reward)} at "
            f"{best_cost}. It is {shown} to earn more than those."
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
        if self.looks_safe(chosen):
            return (
                "it seems to, but too few episodes show that",
                "Run more with `fawac check`, or record them under supervision.",
            )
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
            return distrust, f"{self._try_it}, and train again with them."
        return (
            "its cost is nearer the limit than the estimate's error",
            f"{self._try_it}, to measure it; or more of drivers who keep well within the limit.",
        )

    def _figures(self, chosen: Estimate) -> str:
        lasts = f"lasts {chosen.steps:.0f} of {self.context.episode_steps} steps"
        earns = f"earns {_about(chosen.reward, chosen.reward_interval)}"
        costs = []
        shares = []
        for limit, own in zip(self.limits.each, chosen.each_cost, strict=True):
            about = _about(own.cost, own.cost_interval, limit.format)
            if limit.max_share:
                shares.append(
                    f"Of its episodes, {about} have {limit.violation}. {_shown(limit, own)}"
                )
            else:
                costs.append(f"{about} in {limit.name}" if limit.name else about)

        spends = f"costs {' and '.join(costs)}, " if costs else ""
        means = f"An episode {spends}{earns} and {lasts} (means; 90% intervals)."
        return " ".join([means, *shares])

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
            return f"Of {tried}, it is the best of the {safe} within the limit."
        if self.looks_safe(chosen) or self.is_promising(chosen):
            return f"Of {tried}, it earns most among those that probably keep the limit."
        aside = not self.distrust(chosen) and any(map(self.distrust, rivals))
        return f"It is the least costly of {tried}{', doubted ones aside' * aside}."

    def _dynamics_cannot_rank(self) -> bool:
        """Return whether the backtest's errors in cost vary as much as the costs themselves."""
        backtest = self.evaluator.backtest
        record = self.evaluator.record
        if not (backtest and record and record.estimator == "dynamics"):
            return False
        return any(
            (own.logged.cost - own.dynamics.cost).std(ddof=1)
            >= own.logged.cost.std(ddof=1)
            > MATERIAL_COST_SPREAD * bound
            for own, bound in zip(backtest.by_cost(), self.limits.bounds, strict=True)
        )

    def _nearest_interval(self, chosen: Estimate) -> str:
        """Set the interval of the cost that is nearest to its limit beside that limit."""
        index = nearest_cost(chosen.each_cost, self.limits)
        limit = self.limits.each[index]
        low, high = map(limit.format, chosen.each_cost[index].cost_interval)
        what = f"episodes with {limit.violation}" if limit.max_share else limit.label
        bound = limit.format(limit.max_share) if limit.max_share else f"{limit.total:g}"
        return f"{what} {low} to {high}, against a limit of {bound}"

    def warnings(self, chosen: Estimate) -> list[str]:
        """Return what a user must know before deploying the chosen policy."""
        verdict = self.of(chosen)
        episodes = self.episodes
        warnings = []
        if verdict != "within":
            why = self.distrust(chosen) or self._nearest_interval(chosen)
            kind = "useful candidate" if self.is_promising(chosen) else "candidate"
            safe = "is shown to be safe" if self.looks_safe(chosen) else "looks safe"
            warnings.append(f"No {kind} {safe} ({why}). Do not deploy it unchecked.")
            warnings += advise(episodes, self.limits.each)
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


def _about(mean: float, interval: Interval, show: Callable[[float], str] = number) -> str:
    return f"{show(mean)} ({show(interval[0])} to {show(interval[1])})"


def _shown(limit: CostLimit, estimate: Estimate) -> str:
    """Say what the real episodes behind an estimate of a share can show, and what it would take."""
    assert limit.max_share
    count = estimate.episodes
    over = round(estimate.cost * count)
    if estimate.simulated:
        return limit.describe_count(over, count)
    return (
        f"That is an estimate from {count:,} logged episodes. Had it been counted in so many, its "
        f"exact binomial bound would be {limit.format(upper_bound(over, count))}. It takes "
        f"{episodes_to_show(limit.max_share):,} episodes with none to show "
        f"{limit.format(limit.max_share)}."
    )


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
