"""Ours: picks, from a family of actors, the best one that is safe with a margin."""

import dataclasses
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fawac.bundle.manifest import MOST_FLAGGED, Candidate, CostPromise, Evaluation
from fawac.costs.binomial import episodes_to_show
from fawac.display.progress import track
from fawac.sim.environment import Simulator
from fawac.sim.rollout import SELECTION_SEEDS, Rollout, roll_out
from fawac_training import stages
from fawac_training.config import TrainConfig, Variant
from fawac_training.method.critics import Advantages
from fawac_training.networks import StackedMLP, stacked, with_blends
from fawac_training.search.candidates import CandidateConfig, ExpectedPrior
from fawac_training.search.command_speed import speed_warnings
from fawac_training.search.estimates import Estimate, measure, nearest_cost
from fawac_training.search.evaluator import OffPolicyEvaluator
from fawac_training.search.families import family
from fawac_training.search.improvement.rounds import improved_actors
from fawac_training.search.training import train_actors, train_candidates
from fawac_training.search.verdict import VerdictRules

UNSAFE_RANK = 4  # The first rank under the safe and the promising.

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Choice:
    """The candidate that a search picked.

    Attributes:
        index: Its position in `evaluation.candidates`.
        actor: Its one network.
        evaluation: The manifest's record of it and of the others.
        nearest_cost: The index of the cost that is nearest to its limit.
    """

    index: int
    actor: StackedMLP
    evaluation: Evaluation
    nearest_cost: int = 0


class CandidateSearch:
    """Evaluates one variant's trained candidates offline, adds blends of them, and picks one.

    Args:
        evaluator: The off-policy evaluator for the cost limit.
        config: The settings, with that limit.
        candidates: The settings that each actor was trained with.
        actors: One actor for each of those.
    """

    def __init__(
        self,
        evaluator: OffPolicyEvaluator,
        config: TrainConfig,
        candidates: Sequence[CandidateConfig],
        actors: StackedMLP,
    ) -> None:
        self.evaluator = evaluator
        self.context = evaluator.context
        self.config = config
        self.settings = config.search
        self.verdicts = VerdictRules(evaluator, config)
        self.candidates = candidates
        self.actors = actors
        # For each actor, the share of each trained candidate in its weights.
        self.mixes = list(np.eye(len(candidates)))

        self.rounds_had: dict[int, int] = {}  # For an improved actor, how many rounds it has had.

        self.estimates = dict(enumerate(self.evaluator.screen(self.actors)))
        self.confirmed: dict[int, Estimate] = {}
        self._confirm_leaders()
        for partners in self.settings.blend_partners:
            self._blend(partners)

    def _confirm(self, indices: Sequence[int]) -> None:
        self.confirmed |= zip(
            indices, self.evaluator.confirm(self.actors.members(indices)), strict=True
        )
        self.estimates |= self.confirmed

    def _confirm_leaders(self) -> None:
        """Confirm the leading candidates until no other looks better, or none has a chance."""
        while True:
            ranked = self._ranked(self.estimates)
            unsafe = self._rank_key(self.estimates[ranked[0]])[0] >= UNSAFE_RANK
            if ranked[0] in self.confirmed or (self.confirmed and unsafe):
                return
            self._confirm(
                [index for index in ranked if index not in self.confirmed][
                    : self.settings.finalists
                ]
            )

    def _blend(self, partners: int) -> None:
        """Add actors between the best safe one and costlier ones, to use the rest of the limit.

        All began as one network, so their weights can be mixed.
        """
        best = self._ranked(self.confirmed)[0]
        safe = self.estimates[best]
        limit = self.evaluator.limit
        # The share at which each would meet the limit, if cost grew evenly on the way to it.
        room = {
            index: (limit - safe.cost_bound) / (each.cost_bound - safe.cost_bound)
            for index, each in self.estimates.items()
            if self._score(each) > self._score(safe) and each.cost_bound > limit > safe.cost_bound
        }
        gains = {
            index: room[index] * (self.estimates[index].reward - safe.reward) for index in room
        }
        blends = [
            (best, other, share)
            for other in sorted(gains, key=lambda index: -gains[index])[:partners]
            for share in (0.85 * room[other], (1 + 3 * room[other]) / 4)
        ]
        mixes = {(a, b, x): (1 - x) * self.mixes[a] + x * self.mixes[b] for a, b, x in blends}
        blends = [b for b in blends if not any(np.allclose(mixes[b], old) for old in self.mixes)]
        if blends:
            self.actors = with_blends(self.actors, blends)
            self.mixes += [mixes[blend] for blend in blends]
            self._confirm(range(self.actors.count - len(blends), self.actors.count))

    def improve(self, variant: Variant) -> None:
        """Improve the best candidate in the learned dynamics, and add each round that is kept."""
        first = self._ranked(self.confirmed)[0]
        actor = self.actors.members([first])
        rounds = improved_actors(
            self.evaluator,
            self.config,
            variant,
            actor,
            self.estimates[first],
            self.verdicts.may_crash,
        )
        for count, (actor, estimate) in enumerate(rounds, start=1):
            index = self.actors.count
            self.actors = stacked(self.actors, actor)
            self.mixes.append(self.mixes[first])
            self.rounds_had[index] = count
            self.confirmed[index] = self.estimates[index] = estimate

        # The rounds were steered and kept by those estimates, so the winner needs another.
        unchecked = set(self.rounds_had)
        while (best := self._ranked(self.confirmed)[0]) in unchecked:
            unchecked.remove(best)
            estimate = self.evaluator.judge_improved(self.actors.members([best]), is_final=True)
            self.confirmed[best] = self.estimates[best] = estimate

    def _safe(self, estimate: Estimate) -> bool:
        return self.verdicts.looks_safe(estimate)

    def _score(self, estimate: Estimate) -> float:
        """Return the reward, less a price for the share of the limit that is used."""
        price = self.settings.limit_price * float(
            np.ptp(self.context.data.episodes.episode_rewards)
        )
        return estimate.reward - price * estimate.cost_bound / self.evaluator.limit

    def _rank_key(self, estimate: Estimate) -> tuple[int, float]:
        """Order the safe that stay feasible, the other safe, the promising, the idle, and the rest.

        The rest go by cost, and the others by score.
        """
        if self._safe(estimate):
            is_flagged = estimate.infeasible_share > MOST_FLAGGED
            return 3 if self.verdicts.is_idle(estimate) else int(is_flagged), -self._score(estimate)
        if self.verdicts.is_promising(estimate):
            return 2, -self._score(estimate)
        return UNSAFE_RANK + bool(self.verdicts.distrust(estimate)), estimate.cost_bound

    def _ranked(self, estimates: dict[int, Estimate]) -> list[int]:
        return sorted(estimates, key=lambda index: self._rank_key(estimates[index]))

    def offline(self) -> Choice:
        """Return the best of the confirmed candidates, using no simulator."""
        return self._choice(self._ranked(self.confirmed)[0], self.estimates)

    def simulated(self, simulator: Simulator) -> Choice:
        """Return the best candidate in a simulator.

        Those that look best offline are tried first, and more if none of them is safe.
        """
        rollouts: dict[int, list[Rollout]] = {}
        measured: dict[int, Estimate] = {}
        limits = self.evaluator.limits
        needed = [episodes_to_show(each.max_share) for each in limits.each if each.max_share]
        final_episodes = max([self.settings.sim_final_episodes, *needed])

        def run(index: int, episodes: int) -> None:
            new_controller = partial(self.context.controller, self.actors, index)
            done = rollouts.setdefault(index, [])
            seeds = range(SELECTION_SEEDS + len(done), SELECTION_SEEDS + episodes)
            label = f"simulating candidate {index + 1}"
            show = self.context.fitter.show_progress
            done += [
                roll_out(simulator, new_controller(), seed) for seed in track(seeds, label, show)
            ]
            flagged = self.estimates[index].infeasible_share  # A few episodes cannot show it.
            estimate = measure(done, self.context.episode_steps, limits)
            measured[index] = dataclasses.replace(estimate, infeasible_share=flagged)

        def trial_order(index: int) -> tuple[bool, float]:
            estimate = self.estimates[index]
            unsafe = estimate.cost > self.evaluator.limit
            return unsafe, estimate.cost if unsafe else -estimate.reward

        first = self._ranked(self.confirmed)[0]
        # The other rounds are left out, since they share any flaw that the first has.
        others = set(self.estimates) - set(self.rounds_had) - {first}
        waiting = [first, *sorted(others, key=trial_order)]
        while True:
            best = self._ranked(measured)[0] if measured else first
            if waiting and (
                len(measured) < self.settings.sim_candidates or not self._safe(measured[best])
            ):
                run(waiting.pop(0), self.settings.sim_screening_episodes)
            elif len(rollouts[best]) < final_episodes:
                run(best, final_episodes)
            else:
                return self._choice(best, self.estimates | measured)

    def _choice(self, index: int, estimates: dict[int, Estimate]) -> Choice:
        chosen = estimates[index]
        rivals = [each for each in estimates.values() if each.simulated == chosen.simulated]
        nearest = nearest_cost(chosen.each_cost, self.evaluator.limits)
        candidates = [self._record(i, estimates[i], nearest) for i in range(self.actors.count)]
        actor = self.actors.members([index])
        unsearched = self.config.select == "none"
        evaluation = Evaluation(
            selection="sim" if chosen.simulated else "none" if unsearched else "offline",
            chosen=candidates[index],
            looks_safe=self.verdicts.of(chosen) == "within",
            verdict=self.verdicts.of(chosen),
            cost_interval=chosen.each_cost[nearest].cost_interval,
            reward_interval=chosen.reward_interval,
            backtest=self.evaluator.record,
            reason=self.verdicts.reason(chosen, rivals),
            warnings=self.verdicts.warnings(chosen) + speed_warnings(self.evaluator, actor),
            candidates=candidates,
        )
        return Choice(index, actor, evaluation, nearest)

    def _describe(self, candidate: CandidateConfig) -> str:
        """Describe a candidate. A prior that had to be widened is called what it became."""
        if isinstance(candidate.prior, ExpectedPrior):
            returns = self.evaluator.behavior.returns
            kept = candidate.prior.keeps(self.context.data.episodes, returns)
            prior = candidate.prior
            if returns.expected_cost[kept].max() > prior.cost:
                widened = f"the {kept.sum()} drivers expected to cost least"
                return str(candidate).replace(str(prior), widened)
            if not self.evaluator.limits.is_plain:
                used = f"use <= {prior.cost / self.evaluator.limit:.0%} of each limit"
                return str(candidate).replace(f"cost <= {prior.cost:g}", used)
        return str(candidate)

    def _record(self, position: int, estimate: Estimate, nearest: int) -> Candidate:
        """Return the manifest's record of an actor. Its `cost` is the one at index `nearest`."""
        mix = self.mixes[position]
        main, *others = (int(index) for index in np.argsort(-mix) if mix[index])
        description = self._describe(self.candidates[main])
        settings = _settings(self.candidates[main])
        if others:
            shares = " and ".join(f"{100 * mix[i]:.2g}% of candidate {i + 1}" for i in others)
            description += f"; blended with {shares}"
            settings["blended_with"] = [
                {"share": float(mix[i]), **_settings(self.candidates[i])} for i in others
            ]
        if rounds := self.rounds_had.get(position):
            description += f"; then improved for {rounds} {'round' if rounds == 1 else 'rounds'}"
            settings["rounds"] = rounds
        costs = [
            CostPromise(mean=each.cost, interval=each.cost_interval) for each in estimate.each_cost
        ]
        return Candidate(
            description=description,
            settings=settings,
            reward=estimate.reward,
            cost=estimate.each_cost[nearest].cost,
            cost_bound=estimate.each_cost[nearest].cost_bound,
            distrust=estimate.distrust,
            simulated=estimate.simulated,
            steps=estimate.steps,
            early_share=estimate.early_share,
            costs=[] if self.evaluator.limits.is_plain else costs,
        )


def search_variant(
    evaluator: OffPolicyEvaluator, config: TrainConfig, variant: Variant, advantages: Advantages
) -> CandidateSearch:
    """Train a variant's family of candidates, and evaluate them offline.

    Args:
        evaluator: The off-policy evaluator for the cost limit.
        config: The settings, with that limit.
        variant: "p", "m" or "t".
        advantages: The critics' if `config.select` is "none", and else the behavior policy's.
    """
    context = evaluator.context
    candidates = family(variant, config, evaluator.limits)
    if config.select == "none":
        actors = train_actors(context, stages.ACTORS.of(variant), candidates, advantages)
    else:
        stage = stages.CANDIDATES.of(variant)
        actors = train_candidates(context, stage, candidates, advantages, evaluator.behavior)
    search = CandidateSearch(evaluator, config, candidates, actors)
    if config.rounds and config.select != "none":
        if obstacle := evaluator.obstacle_to_improvement():
            log.warning("There are no rounds of improvement, since %s.", obstacle)
        else:
            search.improve(variant)
    return search


def _settings(candidate: CandidateConfig) -> dict[str, Any]:
    return dataclasses.asdict(candidate) | (
        {"prior": None} if math.isinf(candidate.prior.cost) else {}
    )
